"""The protocol that every plan follows, whether it is built in or a user's."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxrel._core.keywords import takes_model
from jaxrel._core.record import Record
from jaxrel._data.columns import Numbers
from jaxrel._model.model import Model


class Plan(Record):
    """How a test is run and stopped. Subclass it, or use `plans.Custom`, for a sampling scheme of your own.

    A subclass defines `simulate`, and may state its number of units as ``n``. Annotated attributes become the
    constructor's arguments, as in a dataclass. Its ``repr`` labels it in a study, and sets its random numbers there.

    Examples
    --------
    >>> import jax
    >>> from jaxrel import LifeData, families
    >>> class Delayed(Plan):
    ...     n: int
    ...     start: float
    ...
    ...     def simulate(self, key, model, params):
    ...         life = model.sample(key, params, (self.n,))
    ...         early = life < self.start
    ...         return LifeData.from_intervals(life * ~early, life * ~early + self.start * early)
    >>> Delayed(20, 0.5).sample(jax.random.key(0), families.exponential, {"rate": 1.0})
    LifeData(20 failures, 0 suspensions)
    """

    def simulate(self, key: Array, model: Any, params: Mapping[str, Any]) -> Any:
        """One test's data, drawn with ``key`` from ``model`` at ``params``. Their shapes must not depend on chance."""
        if type(self).sample is not Plan.sample:
            return self.sample(key, model, params)
        raise ValueError(f"{type(self).__name__} needs a method simulate(self, key, model, params) that returns data")

    @takes_model
    def sample(self, key: Array, family: Model, params: Mapping[str, Any] | None = None) -> Any:
        """Simulate one test of ``family`` at ``params``, with a random ``key``. Use ``jax.vmap`` over keys for many."""
        from jaxrel.plans._ready import sample

        return sample(self, key, family, params)

    def observe(self, times: Numbers) -> Any:
        """Check the observed failure ``times`` against the plan, and add the units that it censored."""
        raise ValueError(f"{self!r} only simulates: give it a method observe, or build the observed data yourself")
