"""What models share whose units come in lots, each with an effect of its own."""

import functools
import inspect
import zlib
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.programs import program
from jaxrel._core.arrays import AnyArray, ByName
from jaxrel._core.checks import whole
from jaxrel._core.record import internal, is_concrete, quoted, static
from jaxrel._data.conditions import (
    CAUSE,
    PART,
    Conditions,
    Labels,
    Steps,
    as_given,
    as_label,
    matching,
    only,
    read_conditions,
    shape_of,
    take,
)
from jaxrel._data.life_data import LifeData, subset
from jaxrel._data.lots import lot_column, lot_places, padded_count, same_kind, tested_lots
from jaxrel._data.repairs import SYSTEM
from jaxrel._data.reshaping import compact
from jaxrel._data.rows import Rows
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.model import Hints
from jaxrel._model.params import POSITIVE, Names, Params, ParamValues, Range, without_gradients
from jaxrel._model.parts import EFFECT
from jaxrel._numerics.peaked import placed
from jaxrel.models._composite import Wrapper, check_part, part_in_words
from jaxrel.models._lot_likelihood import LotLikelihood
from jaxrel.models._process import Process, WrapsProcesses

_MOST_NODES = 700


class InLots(WrapsProcesses, Wrapper):
    """It is its own `Effects`. A subclass says how z is distributed, and what it does to a lifetime."""

    by: str = static()
    nodes: int = static()
    _data: LifeData | None
    """Those that it is bound to, from which a tested lot's effect is learned."""
    _most_lots: int | None = static()

    has_closed_form: ClassVar[bool] = False
    """Whether `integrated` applies where the hazards are proportional."""

    wrapped, is_outermost = "model", True

    @classmethod
    @internal
    def inside(cls: Any, process: Process, /, *arguments: object, **options: object) -> Process | None:
        """The lots of a process are its systems, unless ``by`` is given."""
        if not process.takes_lots:
            return None
        given = inspect.signature(cls.__init__).bind(None, None, *arguments, **options).arguments
        return process.around(cls, *arguments, **options, **({} if "by" in given else {"by": SYSTEM}))

    def _in_lots(self, model: LifeModel, by: str, nodes: int) -> None:
        if not isinstance(by, str) or not by or by in (CAUSE, PART):
            raise ValueError(f'by must name a covariate of labels, such as "lot", not {quoted(by)}')
        self._set(by=by, nodes=whole(nodes, "nodes", 11), _data=None, _most_lots=None)
        check_part(model, self)
        if (traced := model.traced()).is_mixed:
            raise ValueError(f"{type(self).__name__} takes a family or a regression, and not a mixture")
        if by in traced.needs:
            raise ValueError(f"{model.name} already reads {by}: give each {by} a coefficient or an effect, not both")
        self._wrap(model, self.spread)

    @property
    def spread(self) -> str:
        """The name of the parameter that says how much the lots differ."""
        return next(iter(self.spreads))

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges | {self.spread: POSITIVE}

    @property
    def hints(self) -> Hints:
        hints = super().hints
        return hints._replace(boundary_parameters=(*hints.boundary_parameters, self.spread), well_behaved=False)

    @property
    def accepts(self) -> Names:
        return *super().accepts, self.by

    @property
    def example(self) -> dict[str, object]:
        return self.base.example | {self.by: "1"}

    def resolved_for_data(self, conditions: Conditions) -> Self:
        if self.by not in conditions or isinstance(conditions[self.by], Steps):
            raise ValueError(f'{self.name} needs the {self.by} of each unit, as in covariates={{"{self.by}": labels}}')
        return super().resolved_for_data(conditions)._replace(_data=None, _most_lots=None)

    def check(self, data: LifeData) -> None:
        self.member.check(data)

    def bound(self, data: LifeData) -> Self:
        column = lot_column(data, self.by)
        counted = is_concrete(column) and not isinstance(column, Labels)
        self._check_distinct(column)
        most = padded_count(np.unique(column).size) if counted else None
        return super().bound(data)._replace(_data=data, _most_lots=most)

    def resolved(self, conditions: Conditions) -> Self:
        if self.by in conditions:
            self._check_distinct(conditions[self.by])
        return super().resolved(conditions)

    def _check_distinct(self, lots: Any) -> None:
        if isinstance(lots, Labels | Steps) or not is_concrete(lots):
            return
        if np.unique(lots).size > np.unique(np.asarray(lots, jnp.result_type(float))).size:
            raise ValueError(f"some numbers in {self.by} are equal in float32: give them as text")

    @property
    def has_nodes(self) -> bool:
        return True

    def refined(self) -> Self | None:
        return self._replace(nodes=3 * self.nodes - 2) if 3 * self.nodes < _MOST_NODES else None

    def likelihood(self, data: LifeData) -> LotLikelihood:
        return LotLikelihood(self, data)

    def log_likelihood(self, data: LifeData, params: ParamValues) -> Array:
        model = self.traced().for_data(data)
        values = model.checked(params)
        if any(map(np.ndim, values.values())) or not is_concrete(data):
            raise ValueError(f"{self.name} has a term for each {self.by}, which needs known data and scalar parameters")
        terms = _terms(model.bound(data), data, values)
        return terms[np.array(list(tested_lots(data, self.by).values()))]

    @property
    def effects(self) -> Self:
        return self

    @internal
    def places(self, data: LifeData) -> tuple[ByName, int]:
        return lot_places(data, self.by, self._most_lots)

    @internal
    def tested(self, conditions: Conditions) -> LifeData:
        if (data := self._data) is None:
            raise ValueError(f"a tested {self.by} has no fixed true value: ask a fit or a posterior about it")
        if not is_concrete(data, conditions[self.by]):
            return data
        known, column = tested_lots(data, self.by), lot_column(data, self.by)
        labels = list(dict.fromkeys(map(as_label, np.ravel(as_given(only(conditions, [self.by]))[self.by]))))
        for label in labels:
            if label not in known:
                raise ValueError(f"no unit came from {self.by} {quoted(label)}. For a new one, leave {self.by} out")
        wanted = [same_kind(read_conditions({self.by: label})[self.by], column) for label in labels]
        return compact(
            subset(data, lambda rows: np.any([matching(rows, {self.by: x}) for x in wanted], axis=0), pad=True)
        )

    @internal
    def effect_of(self, data: LifeData, conditions: Conditions) -> LotLikelihood:

        def chosen(rows: Conditions) -> AnyArray:
            if self.by not in conditions:
                return np.zeros(shape_of(rows), bool)
            column, wanted = rows[self.by], conditions[self.by]
            if isinstance(column, Labels) and isinstance(wanted, Labels):
                return matching(rows, {self.by: wanted})
            if isinstance(column, Labels):
                return same_kind(column, wanted) == wanted
            return column == same_kind(wanted, column)

        assert data.conditions
        masks = {kind: chosen(rows) for kind, rows in data.conditions.items()}
        blocks = {kind: Rows(getattr(data, kind).time, getattr(data, kind).count * x) for kind, x in masks.items()}
        return LotLikelihood(self, data._replace(**blocks), as_one_lot=True)

    def under(self, conditions: Conditions) -> Lifetime:
        if self.by in conditions:
            raise ValueError(
                f"only the built-in targets of one lifetime, such as targets.quantile, can name a tested {self.by}"
            )
        return self._of_new_lot(conditions)

    @internal
    def given_effects(self, key: Array | None = None) -> "GivenEffects":
        return GivenEffects(self._replace(fixed={}), key, fixed=self.fixed)

    @property
    @internal
    def shifted(self) -> str | None:
        raise NotImplementedError

    @internal
    def shift(self, z: Array, params: Params) -> Array:
        raise NotImplementedError

    @internal
    def given(self, conditions: Conditions, effect: Callable[[Params], Array]) -> Lifetime:
        raise NotImplementedError

    @internal
    def log_density(self, z: Array, params: Params) -> Array:
        raise NotImplementedError

    @internal
    def draw(self, key: Array, params: Params) -> Array:
        """A new lot's standardised effect."""
        return self.spread_evenly(jax.random.uniform(key, (1,)), params)[0]

    @internal
    def spread_evenly(self, p: Array, params: Params) -> Array:
        """The quantiles of a new lot's standardised effect."""
        rule = placed(lambda z: self.log_density(z, without_gradients(params)), (1,))
        return rule.quantiles(lambda z: self.log_density(z, params), p)

    def _of_new_lot(self, conditions: Conditions) -> Lifetime:
        raise NotImplementedError

    def _options(self, *others: str) -> str:
        return ", ".join([part_in_words(self.base), *others, f"by={self.by!r}"])


@program
def _terms(model: InLots, data: LifeData, values: ByName) -> Array:
    return model.likelihood(data).terms(model.derive(Params(values)))


class GivenEffects(Wrapper):
    base: InLots
    key: Array | None

    @property
    def effects(self) -> None:
        """Given their effects, the units are independent."""

    @property
    def name(self) -> str:
        return self.base.name

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges

    @property
    def needs(self) -> Names:
        return *self.base.needs, EFFECT if self.key is None else self.base.by

    def under(self, conditions: Conditions) -> Lifetime:
        if self.key is None:
            return self.base.given(conditions, lambda _: conditions[EFFECT])
        return self.base.given(conditions, functools.partial(self.drawn, conditions[self.base.by]))

    def drawn(self, lot: Labels, params: Params) -> Array:
        """A lot's effect follows from its name, so every arm that tests the lot sees the same one."""
        if isinstance(lot, Labels):
            word = take(np.array([zlib.crc32(name.encode()) for name in lot.names], np.uint32), lot.codes)
        else:
            word = _word_of(lax.stop_gradient(jnp.asarray(lot, float)))
        assert self.key is not None
        return self.base.draw(jax.random.fold_in(self.key, word), params)


def _word_of(number: Array) -> Array:
    """Its bits in single precision. If those lose some of its digits, the lost ones are mixed in."""
    rounded = jnp.asarray(number, jnp.float32)
    word = lax.bitcast_convert_type(rounded, jnp.uint32)
    if number.dtype == jnp.float32:
        return word
    # Single precision tells apart any two numbers of six digits.
    digits = number * 10 ** (5 - jnp.floor(jnp.log10(jnp.maximum(jnp.abs(number), 1e-30))))
    is_short = (jnp.abs(digits - jnp.round(digits)) < 1e-10) & (jnp.abs(number) < 1e6)
    bits = lax.bitcast_convert_type(number, jnp.uint64)
    # The last 29 bits are those that rounding loses. An odd multiplier spreads them, and keeps them distinct.
    lost = (bits & np.uint64(2**29 - 1)).astype(jnp.uint32) * np.uint32(0x9E3779B1)
    return jnp.where(is_short, word, word ^ lost)
