"""The terms of a `models.Regression`. Each has one coefficient, but for a `Factor`.

With a ``reference``, the term's value there is subtracted, so that the intercept describes a unit at that level.
"""

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._compile import fast, vectors
from jaxrel._compile.traced import Traced
from jaxrel._core.arrays import Real
from jaxrel._core.checks import check_choice
from jaxrel._core.record import Record, as_scalar, internal, is_concrete, quoted, remembered, show, static
from jaxrel._core.status import warn
from jaxrel._data.conditions import PART, Conditions, Labels, Ramp, Steps, as_label, by_step, check_grouped, only, take
from jaxrel._model.params import Names

__all__ = ["Arrhenius", "Eyring", "Factor", "Linear", "Power", "Term"]


_ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0, "F": -459.67}


def temperature_unit(name: str) -> str | None:
    """The unit that a name or a heading gives, if it does."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    for unit, word in (("K", "kelvin"), ("F", "fahrenheit"), ("C", "celsius")):
        letter = unit.lower()
        marked = words[1:] and words[-1] == letter
        if marked or {word, f"{word}s", f"temp{letter}", f"deg{letter}"} & set(words) or f"\u00b0{unit}" in name:
            return unit
    return None


def _column(conditions: Conditions, name: str) -> Any:
    """``part`` is always read as labels, since it may be meant for a mixture. Here numbers become so again."""
    if name == PART and isinstance(column := conditions[name], Labels):
        with contextlib.suppress(ValueError):
            return take(np.array(column.names, float), column.codes)
    return conditions[name]


class BaseTerm(Record):
    """What a regression asks of a term."""

    name: str = static()

    @property
    def labels(self) -> Names:
        """One for each coefficient."""
        return (self.name,)

    @property
    def reads(self) -> Names:
        return (self.name,)

    @property
    def example(self) -> dict[str, object]:
        return dict.fromkeys(self.reads, 1.0)

    def traced(self) -> Self:
        return self

    def resolved(self, conditions: Conditions) -> Self:
        """Raise unless the term has a value in every row."""
        raise NotImplementedError

    def columns(self, conditions: Conditions) -> list[Array]:
        """Its values under constant conditions, which are not finite where it has none."""
        raise NotImplementedError

    def known(self, target: str) -> dict[str, float]:
        """The coefficients that its law fixes, by label, when it acts on this parameter."""
        return {}

    def check_data(self, conditions: Conditions) -> None:
        """Warn of values that are allowed, but look mistaken."""

    def _check_name(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"{type(self).__name__} needs a name as text, not {quoted(self.name)}")

    def _numbers(self, conditions: Conditions, name: str) -> Array:
        column = _column(conditions, name)
        if isinstance(column, Labels):
            raise ValueError(
                f"{self!r} needs numbers, but {name} has text such as {quoted(column.names[-1])}: use terms.Factor"
            )
        if isinstance(column, Ramp):
            # A ramp may rise from 0, where it spends no time.
            return column.levels + 1e-6 * (column.levels[..., 1:2] - column.levels) * (
                column.levels == column.levels[..., :1]
            )
        return column.levels if isinstance(column, Steps) else column


class _Transform(BaseTerm):
    reference: Real | None = None
    _above: ClassVar[float] = -np.inf
    _rule: ClassVar[str] = "finite"

    def __post_init__(self) -> None:
        self._check_name()
        if self.reference is not None:
            self._set(reference=as_scalar(self.reference, "reference"))
            self._check(self.reference, f"the reference of {self.name}")

    def _check(self, values: ArrayLike, subject: str) -> None:
        if is_concrete(values) and np.any(np.asarray(values) <= self._above):
            raise ValueError(f"{subject} must be {self._rule} under {type(self).__name__}, but is {np.min(values):g}")

    def _transform(self, x: Array) -> Array:
        return x

    def resolved(self, conditions: Conditions) -> Self:
        self._check(self._numbers(conditions, self.name), self.name)
        return self

    def columns(self, conditions: Conditions) -> list[Array]:
        value = self._transform(jnp.asarray(_column(conditions, self.name)))
        return [value if self.reference is None else value - self._transform(jnp.asarray(self.reference))]

    def __repr__(self) -> str:
        reference = "" if self.reference is None else f", reference={show(self.reference)}"
        return f"{type(self).__name__}({self.name!r}{reference})"


class Linear(_Transform):
    """The covariate itself.

    Parameters
    ----------
    name : the covariate that it reads.
    reference : a value of the covariate at which the term is 0, so that the intercept is that of this level.

    Examples
    --------
    >>> import jaxrel as rel
    >>> rel.models.Regression(rel.families.weibull, scale=Linear("load")).parameters
    ('shape', 'scale.intercept', 'scale.load')
    """


class Power(_Transform):
    """Its logarithm, which makes life an inverse power of the stress.

    Parameters
    ----------
    name : the covariate that it reads.
    reference : a value of the covariate at which the term is 0, so that the intercept is that of this level.

    Examples
    --------
    >>> import jaxrel as rel
    >>> rel.models.Regression(rel.families.weibull, scale=Power("volts")).parameters
    ('shape', 'scale.intercept', 'scale.volts')
    """

    _above, _rule = 0.0, "positive"

    def _transform(self, x: Array) -> Array:
        return fast.log(x)


class Arrhenius(_Transform):
    """11604.518 / T, for the temperature T in kelvin. On a scale or log life, its coefficient is the activation energy.

    Parameters
    ----------
    name : the covariate that it reads.
    reference : a value of the covariate at which the term is 0, so that the intercept is that of this level.
    unit : ``"C"``, ``"K"`` or ``"F"``. By default it is Celsius, unless the name says otherwise, as ``TempK`` does.
        Without it, data that look like another unit get a warning.

    Examples
    --------
    >>> import jaxrel as rel
    >>> rel.models.Regression(rel.families.weibull, scale=Arrhenius("celsius")).parameters
    ('shape', 'scale.intercept', 'scale.celsius')
    """

    unit: str | None = static(default=None)

    def __post_init__(self) -> None:
        if self.unit is not None:
            check_choice(self.unit, "unit", tuple(_ABSOLUTE_ZERO))
        super().__post_init__()

    @property
    def _unit(self) -> str:
        return self.unit or temperature_unit(self.name) or "C"

    @property
    def _above(self) -> float:  # type: ignore[override]
        return _ABSOLUTE_ZERO[self._unit]

    @property
    def _rule(self) -> str:  # type: ignore[override]
        return f"above absolute zero, {self._above:g} {self._unit},"

    @internal
    def kelvin(self, x: Real) -> Real:
        return (x - self._above) / 1.8 if self._unit == "F" else x - self._above

    def _transform(self, x: Array) -> Array:
        return jnp.where(x > self._above, 11604.518 / self.kelvin(x), jnp.nan)

    def check_data(self, conditions: Conditions) -> None:
        if self.unit or not is_concrete(values := self._numbers(conditions, self.name)):
            return
        low, high, named = np.min(values), np.max(values), temperature_unit(self.name)
        if (low >= 250 and not named) or (named == "K" and low < 200):
            likely = "Celsius" if named else "kelvin"
            warn(
                f"{self.name} runs from {low:g} to {high:g}, which looks like {likely}, but is read in {self._unit}."
                f" Say which it is, as in {type(self).__name__}({self.name!r}, unit={'C' if named else 'K'!r})."
            )

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + (f", unit={self._unit!r}" if self._unit != "C" else "") + ")"


class Eyring(Arrhenius):
    """Eyring's law: life is proportional to exp(E / k T) / T, with E in eV. It is `Arrhenius` times a power of T.

    That power is the coefficient ``"log(name)"``. It is fixed at -1, or at 1 on a ``rate``, ``theta`` or ``hazard``.

    Parameters
    ----------
    name, reference, unit : as in `Arrhenius`.

    Examples
    --------
    >>> import jaxrel as rel
    >>> rel.models.Regression(rel.families.weibull, scale=Eyring("kelvin")).free
    ('shape', 'scale.intercept', 'scale.kelvin')
    """

    @property
    def labels(self) -> tuple[str, ...]:
        return self.name, f"log({self.name})"

    def known(self, target: str) -> dict[str, float]:
        return {self.labels[1]: 1.0 if target in ("rate", "theta", "hazard") else -1.0}

    def columns(self, conditions: Conditions) -> list[Array]:
        kelvin = self.kelvin(jnp.asarray(_column(conditions, self.name)))
        ratio = kelvin if self.reference is None else kelvin / self.kelvin(self.reference)
        return [*super().columns(conditions), fast.log(ratio)]


class Factor(BaseTerm):
    """An indicator for each level but the first, with coefficients such as ``"scale.supplier[b]"``.

    ``levels`` are labels or numbers. By default they are those of the data or the plan, sorted.

    Parameters
    ----------
    name : the covariate that it reads.

    Examples
    --------
    >>> import jaxrel as rel
    >>> rel.models.Regression(rel.families.weibull, scale=Factor("supplier", ["a", "b"])).parameters
    ('shape', 'scale.intercept', 'scale.supplier[b]')
    """

    levels: Sequence[Any] | None = static(default=None)

    def __post_init__(self) -> None:
        self._check_name()
        if self.levels is not None:
            given = [self.levels] if isinstance(self.levels, str) else list(self.levels)
            self._set(levels=tuple(map(str if any(isinstance(x, str) for x in given) else float, given)))
            if not given or len(set(self.levels)) < len(given):
                raise ValueError(f"the levels of {self.name} must be distinct, and there must be some")

    @property
    @remembered
    def labels(self) -> tuple[str, ...]:
        return tuple(f"{self.name}[{as_label(level)}]" for level in (self.levels or ("", "..."))[1:])

    @property
    def example(self) -> dict[str, object]:
        if self.levels is None:
            raise ValueError(f"{self!r} needs its levels= here")
        return {self.name: self.levels[0]}

    def resolved(self, conditions: Conditions) -> Self:
        check_grouped(column := conditions[self.name], repr(self))
        if not isinstance(column, Labels) and not is_concrete(column):
            if self.levels is None:
                raise ValueError(f"{self!r} cannot find its levels among traced numbers: give levels=")
            return self
        seen = column.names if isinstance(column, Labels) else np.unique(self._numbers(conditions, self.name)).tolist()
        if self.levels is None:
            return self._replace(levels=tuple(seen))
        for level in (x for x in seen if x not in self.levels):
            # An array may hold a level in float32.
            if not any(level == x or (isinstance(x, float) and level == float(np.float32(x))) for x in self.levels):
                raise ValueError(
                    f"{self.name} has the unknown level {quoted(level)}: the levels are {quoted(self.levels)}"
                )
        return self

    def columns(self, conditions: Conditions) -> list[Array]:
        column = conditions[self.name]
        if isinstance(column, Labels):
            places = {label: place for place, label in enumerate(column.names)}
            marks = jnp.asarray(column.codes)[..., None] == np.array([places.get(x, -1) for x in self.levels or ()])
        else:
            marks = jnp.asarray(column)[..., None] == jnp.array(self.levels, float)
        return vectors.unstack(jnp.where(marks.any(-1, keepdims=True), 1.0 * marks[..., 1:], jnp.nan))

    def __repr__(self) -> str:
        return f"Factor({self.name!r}{'' if self.levels is None else f', levels={self.levels!r}'})"


class _Asked(dict[str, Any]):
    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, jnp.ones(()))


def _mixes_rows(function: Callable[..., Any], traced: Traced, names: list[str]) -> bool:
    """Whether it reads whole columns, as x - x.mean() does."""
    with jax.ensure_compile_time_eval():
        columns = {name: jnp.asarray(np.array([0.3, 2.9, 470.0]) * (1 + i)) for i, name in enumerate(names)}
        try:
            together, apart = function(columns), traced(columns)
        except (TypeError, ValueError):
            return False
    return is_concrete(together, apart) and not np.allclose(together, apart, rtol=1e-3, equal_nan=True)


class Term(BaseTerm):
    """Your own ``jax.numpy`` function of the dict of covariates: a square, an interaction, Eyring's law.

    It is read at each call, as a family's functions are. ``reference`` is a dict of covariates.

    ``label`` names its coefficient.

    >>> Term("square", lambda x: jnp.log(x["ksi"]) ** 2)
    Term('square')
    """

    _function: Callable[[Mapping[str, Array]], object] | None = static()
    _traced: Traced | None
    reference: dict[str, Array] | None

    def __init__(self, label: str, function: Callable[[Mapping[str, Array]], object], reference: Any = None) -> None:
        if not callable(function) or not isinstance(reference, Mapping | None):
            raise ValueError(
                "a Term needs a label, a function of the dict of covariates and, if any, a dict as reference"
            )
        values = None if reference is None else {name: as_scalar(x, "reference") for name, x in reference.items()}
        self._set(name=label, _function=function, _traced=None, reference=values)
        self._check_name()

    @property
    def reads(self) -> tuple[str, ...]:
        assert self._traced
        return self._traced.reads

    @property
    def example(self) -> dict[str, object]:
        return super().example | only(self.reference or {}, self.reads)

    def traced(self) -> Self:
        if (function := self._function) is None:
            return self
        asked, role = _Asked(), f"the term {self.name}"
        Traced.of(lambda _: jnp.asarray(function(asked), float), [], role)
        traced = Traced.of(lambda values: jnp.asarray(function(values), float), list(asked), role)
        if traced.shapes != ((),) or not traced.reads or _mixes_rows(function, traced, list(asked)):
            raise ValueError(f"{role} must give one number for one unit at a time, as x['volts'] ** 2 does")
        if self.reference is not None and (missing := set(traced.reads) - set(self.reference)):
            raise ValueError(f"the reference of {role} lacks {missing.pop()}")
        return self._replace(_function=None, _traced=traced)

    def resolved(self, conditions: Conditions) -> Self:
        for name in self.reads:
            self._numbers(conditions, name)
        used = only(conditions, self.reads)
        with jax.ensure_compile_time_eval():
            if is_concrete(self, used) and not all(np.isfinite(self.columns(x)[0]).all() for x in by_step(used)[1]):
                raise ValueError(f"the term {self.name} is not finite at some value of {', '.join(self.reads)}")
        return self

    def columns(self, conditions: Conditions) -> list[Array]:
        assert self._traced
        conditions = {name: _column(conditions, name) for name in self.reads}
        return [self._traced(conditions) - (0.0 if self.reference is None else self._traced(self.reference))]

    def __repr__(self) -> str:
        return f"Term({self.name!r})"
