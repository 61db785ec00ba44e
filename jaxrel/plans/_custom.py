"""A plan from a user's simulator."""

from collections.abc import Callable, Mapping

from jax import Array

from jaxrel._core.arrays import Data
from jaxrel._core.checks import whole
from jaxrel._core.record import quoted, static
from jaxrel._model.formula import Code
from jaxrel._model.params import ParamValues
from jaxrel.plans._plan import Plan


class Custom(Plan):
    """Your own sampling scheme, for a study or a bootstrap.

    Parameters
    ----------
    name : its label in a study, which also sets its random numbers there.
    simulate : a ``jax.numpy`` function of ``(key, params)`` that returns one test's data: `LifeData` for a family, or
        any pytree of arrays for a `models.Custom`. Their shapes must not depend on chance.
    n : the number of units, for a study's table. By default it is counted in one simulated test.

    Examples
    --------
    >>> import jax
    >>> from jaxrel import LifeData, families
    >>> def whole_days(key, params):
    ...     day = families.weibull.sample(key, params, (20,)) // 1
    ...     return LifeData.from_intervals(day, day + 1)
    >>> Custom("daily", whole_days).sample(jax.random.key(0), families.weibull, {"shape": 2.0, "scale": 9.0})
    LifeData(20 failures, 0 suspensions)
    """

    name: str = static()
    n: int | None = static()
    _simulator: Code

    def __init__(
        self, name: str, simulate: Callable[[Array, Mapping[str, Array]], object], n: int | None = None
    ) -> None:
        if not isinstance(name, str) or not callable(simulate):
            raise ValueError(
                f"plans.Custom needs a name and a function of (key, params), not {quoted(name)} and {quoted(simulate)}"
            )
        self._set(name=name, n=None if n is None else whole(n, "n"), _simulator=Code(simulate))

    def simulate(self, key: Array, model: object, params: ParamValues) -> Data:
        return self._simulator(key, params)

    def __repr__(self) -> str:
        return self.name
