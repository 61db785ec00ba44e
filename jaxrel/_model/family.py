"""The record that describes a lifetime distribution."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.traced import Pinned
from jaxrel._core.record import as_floats, internal, is_concrete, quoted, remembered, static
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData, last_survival
from jaxrel._data.rows import Rows
from jaxrel._model.curves import Curve, Curves, End
from jaxrel._model.exponent import Exponent, Shortcut
from jaxrel._model.formula import Code, Formula, Logarithm
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.likelihood import FURTHER_GUESSES, FamilyLikelihood, guessed_parameters, rows_outside_kernel
from jaxrel._model.model import Hints
from jaxrel._model.params import POSITIVE, Names, Params, Range, read_boundary_parameters, read_ranges
from jaxrel._model.rewriting import Rewritten
from jaxrel._model.typed import DEFINING, Request, understood

T = TypeVar("T")
_OWN = ("jaxrel.families.", "jaxrel.models.")


class Definition(NamedTuple):
    """What a family is, apart from its functions."""

    name: str
    ranges: tuple[tuple[str, Range], ...]
    exponent: tuple[str, Any] | None
    upper: str | float | None
    product: tuple[str, str, str] | None
    closed: Names = ()


class Family(LifeModel, Lifetime):
    """A lifetime distribution with named parameters.

    Give one of ``cdf``, ``reliability``, ``pdf``, ``log_cdf``, ``log_reliability`` and ``log_cumulative_hazard``, and
    what is missing is derived. Each is a pure, elementwise ``jax.numpy`` function of ``(t, params)``. Type it as the
    paper prints it: it is rewritten so that it keeps its digits in both tails, and refused if it is no distribution.
    Where a power or a logarithm in it has no value, as before a threshold, no unit fails.
    The functions are read at each call, so a constant that they use may be edited in between.

    Parameters
    ----------
    name : a label for reports.
    parameters : names of positive parameters, or a dict from each name to its range, as a
        ``(low, high)`` pair or a NumPyro constraint.
    log_pdf, log_hazard : by default, derivatives of the above.
    quantile : a function of ``(p, params)``. By default a root search.
    log_time : log t as a function of ``(log H, params)``, where H = -log R(t): a quantile function
        that keeps both tails.
    time : t as a function of ``(H, params)``, if that is faster than ``log_time``. Simulation uses it.
    log_mean : a function of ``params``. By default a numerical integral.
    initial : a function from `LifeData` to a dict of starting values, or a list of such dicts.
        By default the search starts from several points of a coarse grid.
    exponent : an `Exponent`, which opens the fast paths. By default one is looked for in the formula.
    upper : the number, or the name of the parameter, at which the support ends. By default it is looked for.
    closed : the parameters whose maximum may lie at a finite end of their range. A fit there is ``ON_BOUNDARY``.
    product : ``("s", "a", "b")`` if ``a`` and ``b`` enter only through s = a b. The functions
        above then read, and ``initial`` gives, ``s`` alone.

    Examples
    --------
    >>> logistic = Family("half logistic", ["scale"], cdf=lambda t, params: jnp.tanh(t / (2 * params["scale"])))
    >>> print(f"{logistic.quantile(0.5, {'scale': 1.0}):.4f}")
    1.0986
    """

    definition: Definition = static()
    functions: dict[str, Code | Formula]
    rewritten: Rewritten | None
    """The curves that algebra has derived from a user's formula, once the family is traced."""
    _identified: bool = static()
    _is_traced: bool = static()
    _internal = ("definition", "functions", "rewritten", "curves")

    def __init__(
        self,
        name: str,
        parameters: Sequence[str] | Mapping[str, object],
        *,
        cdf: Curve | None = None,
        reliability: Curve | None = None,
        pdf: Curve | None = None,
        log_cdf: Curve | None = None,
        log_reliability: Curve | None = None,
        log_cumulative_hazard: Curve | None = None,
        log_pdf: Curve | None = None,
        log_hazard: Curve | None = None,
        quantile: Curve | None = None,
        log_time: Curve | None = None,
        time: Curve | None = None,
        log_mean: Callable[[Params], Array] | None = None,
        initial: Callable[[LifeData], object] | None = None,
        exponent: Exponent | None = None,
        upper: str | float | None = None,
        closed: Sequence[str] = (),
        product: tuple[str, str, str] | None = None,
    ) -> None:
        ranges = read_ranges(parameters)
        upper, closed = _read_upper(upper), read_boundary_parameters(closed, ranges)
        for declared in (exponent and exponent.name, isinstance(upper, str) and upper, *(product or ())[1:]):
            if declared and not (declared in ranges and ranges[declared].is_positive):
                raise ValueError(f"{declared!r} must be a positive parameter of {name}")
        if not (cdf or reliability or pdf or log_cdf or log_reliability or log_cumulative_hazard or log_pdf):
            raise ValueError(
                "a family needs one of cdf, reliability, pdf, log_cdf, log_reliability and log_cumulative_hazard"
            )
        if pdf and log_pdf:
            raise ValueError("give pdf or log_pdf, not both")
        if taken := set(closed) & {upper, exponent and exponent.name, *(product or ())}:
            raise ValueError(f"{taken.pop()} cannot be closed, since it is an exponent, a factor or the support's end")
        given: dict[str, Any] = {
            "cdf": cdf,
            "reliability": reliability,
            "pdf": pdf,
            "log_cdf": log_cdf,
            "log_reliability": log_reliability,
            "log_cumulative_hazard": log_cumulative_hazard,
            "log_pdf": log_pdf,
            "log_hazard": log_hazard,
            "quantile": quantile,
            "log_time": log_time,
            "time": time,
            "log_mean": log_mean,
            "initial": initial,
            "power": exponent and exponent.power,
            "totals": exponent and exponent.totals,
        }
        given = {role: function for role, function in given.items() if function}
        declaration = exponent and (exponent.name, exponent.of)
        self._set(
            definition=Definition(name, tuple(ranges.items()), declaration, upper, product and tuple(product), closed),  # type: ignore[arg-type]
            functions={role: Code(function) for role, function in given.items()},
            fixed={},
            rewritten=None,
            _identified=False,
            # This package's own formulas read nothing that can change.
            _is_traced=all(str(getattr(f, "__module__", "")).startswith(_OWN) for f in given.values()),
        )

    @property
    def name(self) -> str:
        return self.definition.name

    @property
    def ranges(self) -> dict[str, Range]:
        ranges, product = dict(self.definition.ranges), self.product
        if not (self._identified and product):
            return ranges
        return {product[0]: POSITIVE} | {name: bounds for name, bounds in ranges.items() if name not in product}

    @property
    def product(self) -> tuple[str, str, str] | None:
        return self.definition.product

    @property
    def plain_family(self) -> Self:
        return self

    @property
    def upper(self) -> str | float | None:
        """The parameter or the number at which the support ends, as it was given or, in a fit, found."""
        return self.definition.upper or (self.rewritten.program.upper if self.rewritten else None)

    @property
    def exponent(self) -> Exponent | None:
        declared, functions = self.definition.exponent, self.functions
        if declared:
            return Exponent(*declared, functions.get("power"), functions.get("totals"))
        return self.rewritten.exponent if self.rewritten else None

    @property
    def curves(self) -> Curves:
        derived, own = self.rewritten.curves if self.rewritten else {}, dict[str, Any](self.functions)
        if self.rewritten and self.rewritten.program.role:
            del own[self.rewritten.program.role]
        if "pdf" in own:
            own["log_pdf"] = Logarithm(own.pop("pdf"))
        # Where the user gave the density or the hazard as well, both come from that.
        replaced = {"log_pdf", "log_hazard"} if own.keys() & {"log_pdf", "log_hazard"} else set()
        given = {role: x for role, x in derived.items() if role not in replaced} | own
        given |= {"end": End(self.upper)} if self.upper else {}
        several_modes = bool(self.rewritten and self.rewritten.program.findings.has_several_modes)
        return Curves(given, "start" in given or "end" in given, several_modes)

    def identified(self) -> Self:
        return self._replace(_identified=True) if self.unidentified else self

    def traced(self) -> Self:
        if self._is_traced:
            return self
        names = self._names

        def read(role: str, code: Any) -> Code | Formula:
            label = f"the {role} of {self.name}"
            if role in _TRIALS:
                return Code(Pinned(code.function, lambda function: _TRIALS[role](function, names), label))
            return Formula.of(code, names, label, pointwise=role not in ("log_mean", "power"))

        family = self._replace(
            functions={role: read(role, code) for role, code in self.functions.items()}, _is_traced=True
        )
        return family._replace(rewritten=Family._rewrite(family, names))

    def __getstate__(self) -> dict[str, object]:
        """The algebra holds traces, so it is done again."""
        return super().__getstate__() | {"rewritten": self.rewritten is not None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self._set(**state | {"rewritten": None})
        self._set(rewritten=self._rewrite(self._names) if state["rewritten"] else None)

    @property
    def _names(self) -> Names:
        """Those that its functions may read."""
        return tuple(dict.fromkeys([*dict(self.definition.ranges), *(self.product or ())[:1]]))

    def _rewrite(self, names: Names) -> Rewritten | None:
        """Check the formula that defines the family, and rewrite it if it is the only one."""
        roles = [role for role in DEFINING if role in self.functions] or [
            "pdf" if "pdf" in self.functions else "log_pdf"
        ]
        if len(roles) > 1 or not isinstance(formula := self.functions[roles[0]], Formula):
            return None
        definition = self.definition
        ranges = tuple((name, dict(definition.ranges).get(name, POSITIVE)) for name in names)
        alone = not (definition.exponent or self.product or self.functions.keys() & {"pdf", "log_pdf", "log_hazard"})
        return understood(formula, Request(self.name, roles[0], ranges, definition.upper, definition.closed, alone))

    @property
    @remembered
    def hints(self) -> Hints:
        built_in = self._is_traced and not any(isinstance(function, Formula) for function in self.functions.values())
        keeps_digits = built_in or bool(self.rewritten and self.rewritten.program.keeps_digits)
        return Hints(self.definition.closed, well_behaved=built_in, keeps_digits=keeps_digits)

    @internal
    def as_power_law(self, time_power: Callable[[Params], object], log_level: Curve) -> Self:
        """Declare that log H is linear in log t: give the slope with its logarithm, and log H from log t."""
        return self._replace(functions=self.functions | {"time_power": Code(time_power), "log_level": Code(log_level)})

    @internal
    def with_reliability(self, reliability: Curve) -> Self:
        """Give R(t) itself, where that is quicker than the way through its logarithm."""
        return self._replace(functions=self.functions | {"reliability": Code(reliability)})

    def under(self, conditions: Conditions) -> Lifetime:
        return self

    def likelihood(self, data: LifeData) -> FamilyLikelihood:
        return FamilyLikelihood(self, data)

    @property
    def start_count(self) -> int | None:
        return None if "initial" in self.functions else 1 + FURTHER_GUESSES * len(guessed_parameters(self))

    def check(self, data: LifeData) -> None:
        end = self.upper
        if isinstance(end, float) and is_concrete(data) and last_survival(data) >= end:
            raise ValueError(
                f"the time {last_survival(data):g} is at or beyond {end:g}, where the support of {self.name} ends"
            )
        if (
            isinstance(end, str)
            and end in self.fixed
            and is_concrete(self.fixed, data)
            and last_survival(data) >= self.fixed[end]
        ):
            raise ValueError(
                f"the time {last_survival(data):g} is at or beyond {end} = {self.fixed[end]:g}, where the support ends"
            )

    @property
    def data_bound(self) -> tuple[str, ...]:
        return (self.upper,) if isinstance(self.upper, str) else ()

    def range(self, name: str, data: LifeData) -> Range:
        return Range(last_survival(data), math.inf) if name == self.upper else self.ranges[name]

    def shortcut(self, data: LifeData) -> Shortcut | None:
        exponent = self.exponent
        if exponent is None or not data.exact.size or exponent.name not in self.free:
            return None
        return Shortcut(exponent, not rows_outside_kernel(exponent, data))


def exponent_of(model: FullModel) -> Exponent | None:
    return model.plain_family.exponent if model.plain_family else None


def families_in(tree: object) -> list[Family]:
    """Every family from which the models in a pytree are made."""
    return [leaf for leaf in jax.tree.leaves(tree, _is_family) if _is_family(leaf)]


def without_rewriting(tree: T) -> T:
    """A pytree with each family's formulas as they were typed, and without what algebra has derived from them."""
    return jax.tree.map(lambda x: x._replace(rewritten=None) if _is_family(x) else x, tree, is_leaf=_is_family)


def _is_family(node: object) -> bool:
    return isinstance(node, Family)


def _read_upper(upper: Any) -> str | float | None:
    if upper is None or isinstance(upper, str):
        return upper
    if isinstance(upper, bool) or not is_concrete(upper) or np.ndim(upper) or not as_floats(upper, "upper") > 0:
        raise ValueError(f"upper must be a positive number or the name of a parameter, not {quoted(upper)}")
    return float(upper) if upper < math.inf else None


def _trial_rows() -> Rows:
    return Rows(jnp.arange(1.0, 4.0), jnp.ones(3))


_TRIALS: dict[str, Callable[[Any, Names], Any]] = {
    "initial": lambda function, _: function(LifeData(*[_trial_rows()] * 6, jnp.zeros(()))),  # type: ignore[call-arg,arg-type]
    "totals": lambda function, names: function(_trial_rows(), _trial_rows())(
        Params(dict.fromkeys(names, jnp.ones(())))
    ),
}
