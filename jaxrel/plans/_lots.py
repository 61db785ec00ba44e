"""One plan, run on each of several lots."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._core.checks import whole
from jaxrel._core.record import internal, quoted, static
from jaxrel._data import conditions as settings
from jaxrel._data.conditions import Conditions, Labels
from jaxrel._data.life_data import LifeData, assemble, covariates_of, named_blocks
from jaxrel._data.lots import lot_column, padded_count, tested_lots
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel.plans._built_in import BuiltInPlan
from jaxrel.plans._full import FullPlan
from jaxrel.plans._plan import is_built_in
from jaxrel.plans._several import Arms


class Lots(BuiltInPlan):
    """The same test on each of several lots, which are labelled "1", "2" and so on.

    Under a `models.RandomEffect` or a `models.Frailty`, each lot gets an effect of its own. For lots that are tested
    differently, give each of `Arms` a lot as a condition. Arms that name one lot share its effect.

    Parameters
    ----------
    plan : the test of one lot, which may have `Arms`.
    lots : how many there are.
    by : the covariate that holds their labels.

    Examples
    --------
    >>> from jaxrel.plans import TypeI
    >>> Lots(TypeI(5, 100.0), lots=2).observe([[71.0], [12.0, 30.5, 88.0]])
    LifeData(4 failures, 6 suspensions; lot)
    """

    plan: Any
    lots: int = static()
    by: str = static(default="lot")

    def __post_init__(self) -> None:
        if not isinstance(self.plan, BuiltInPlan) or not is_built_in(self.plan) or self.plan.data_kind is not LifeData:
            raise ValueError(f"Lots repeats a life test, such as plans.TypeI(10, 500), not {quoted(self.plan)}")
        if not isinstance(self.by, str) or self.by in self.plan.conditions:
            raise ValueError(f"by must name a covariate that the plan does not set, not {quoted(self.by)}")
        self._set(lots=whole(self.lots, "lots"))

    def traced(self) -> Self:
        return self._replace(plan=self.plan.traced())

    @property
    def _labels(self) -> Labels:
        """There are spare labels, so that plans with nearly as many lots share programs."""
        names, codes = np.unique(np.arange(1, padded_count(self.lots) + 1).astype(str), return_inverse=True)
        return Labels(codes[: self.lots].astype(np.int32), tuple(names.tolist()))

    @property
    def _arms(self) -> Arms:
        return Arms([(self.plan, {self.by: str(lot + 1)}) for lot in range(self.lots)])

    @property
    def conditions(self) -> Conditions:
        (rows,) = settings.shape_of(self.plan.conditions) or (1,)
        lots, own = np.divmod(np.arange(self.lots * rows), rows)
        return settings.take(self.plan.conditions, own) | {self.by: settings.take(self._labels, lots)}

    @property
    def n(self) -> ArrayLike:
        """The number of units on test, in all lots."""
        return self.lots * self.plan.n

    @property
    def slots(self) -> int:
        return self.lots * self.plan.slots

    @property
    def draws(self) -> int:
        return self.lots * self.plan.draws

    @property
    def parts(self) -> list[tuple[FullPlan, Conditions]]:
        return self.plan.parts * self.lots

    def observe(self, times: Sequence[object]) -> LifeData:  # type: ignore[override]
        """Record the ``times``: a list with what the plan's own ``observe`` takes for each lot."""
        return self._arms.observe(times)

    def run(self, key: Array, model: FullModel, params: Params, conditions: Conditions) -> LifeData:
        def one(key: Array, lot: Labels) -> LifeData:
            return self.plan.run(key, model, params, conditions | {self.by: lot})

        tests = jax.vmap(one)(jax.random.split(key, self.lots), self._labels)
        blocks, table = jax.tree.map(lambda x: lax.collapse(x, 0, 2), (named_blocks(tests), tests.conditions))
        return assemble(table, pad=False, **blocks)

    @internal
    def check_produced(self, data: LifeData) -> None:
        """The lots may have any labels."""
        lots = tested_lots(data, self.by) if self.by in covariates_of(data) else {}
        if len(lots) != self.lots or data.units != self.n:
            raise ValueError(f"{quoted(self)} cannot have produced {data!r}, with {len(lots)} values of {self.by}")
        column = lot_column(data, self.by)
        for label in list(lots)[:100]:
            self.plan.check_produced(data.at(**{self.by: label if isinstance(column, Labels) else float(label)}))
