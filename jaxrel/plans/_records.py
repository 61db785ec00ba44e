"""Record values."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import namespace
from jaxrel._core.checks import whole
from jaxrel._core.record import quoted, static
from jaxrel._data.columns import Numbers, require
from jaxrel._data.life_data import LifeData, assemble
from jaxrel._data.rows import Rows
from jaxrel._model.life_model import standard_exponential
from jaxrel._model.lifetime import Lifetime, reachable_log_time
from jaxrel._model.params import Params
from jaxrel._numerics.special import log_neg_log1mexp
from jaxrel.plans._built_in import Blocks, BuiltInPlan, expect_failures, read_times, running_sum, unit_times


class Records(BuiltInPlan):
    """The first ``n`` records of a sequence of lives: each is longer than all before it, or with ``lower`` shorter.

    Given the last upper record, the next is a life that is known to exceed it, so the data are left-truncated there.
    Lower records are right-truncated in the same way. The numbers of the trials are not used.

    >>> Records(n=3).observe([50.0, 102.0, 197.0])
    LifeData(3 failures, 0 suspensions)
    """

    n: int = static()
    lower: bool = static(default=False)

    truncates = True

    def __post_init__(self) -> None:
        if self.lower not in (True, False):
            raise ValueError(f"lower must be true or false, not {quoted(self.lower)}")
        self._set(n=whole(self.n, "n"), lower=bool(self.lower))

    @property
    def slots(self) -> int:
        return self.n

    def observe(self, times: Numbers) -> LifeData:
        """Record the ``times``, in the order in which they came."""
        expect_failures(self, times := read_times(times), self.n, self.n)
        steps, rule = namespace(times).diff(times), "lower records must fall" if self.lower else "records must rise"
        require(steps < 0 if self.lower else steps > 0, times[:-1], f"{rule}, but do not after")
        blocks = self._record(times)
        places = {kind: np.arange(self.n - rows.size, self.n) for kind, rows in blocks.items()}
        return assemble(None, (places, self.n), pad=True, **blocks)

    def observation(self, data: LifeData) -> object:
        return unit_times(data.exact)[:: -1 if self.lower else 1]

    def _record(self, times: Array) -> Blocks:
        limit = Rows(times[:-1], np.ones(self.n - 1))
        return {"exact": Rows(times, np.ones(self.n))} | (
            {"cutoff" if self.lower else "entry": limit} if self.n > 1 else {}
        )

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        # -log R at the upper records is a Poisson process, and so is -log F at the lower ones.
        levels = running_sum(standard_exponential(key, (self.n,)))
        log_hazards = log_neg_log1mexp(jnp.log(levels)) if self.lower else jnp.log(levels)
        return self._record(jnp.exp(reachable_log_time(family, log_hazards, params)))
