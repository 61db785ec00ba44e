"""Failure modes that are tied by a copula."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import Pair
from jaxrel._core.checks import check_choice
from jaxrel._core.record import as_scalar, is_concrete, show, static
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Derived, Lifetime
from jaxrel._model.likelihood import ALL_ROWS, by_row
from jaxrel._model.params import Params
from jaxrel._numerics.special import log_sum_exp
from jaxrel._numerics.stirling import exp_remainder, log1p_ratio
from jaxrel.models._competing import CompetingLikelihood, CompetingRisks, FirstOf
from jaxrel.models._parts import Parts


def _clayton(levels: Array, tau: Array) -> Pair:
    """From each mode's log H: the unit's log H, and the logarithm of the factor on each mode's hazard.

    With theta = 2 tau / (1 - tau), exp(theta H) - 1 is the sum of the modes' exp(theta H_j) - 1.
    """
    theta, own = 2 * tau / (1 - tau), jnp.exp(levels)
    x = theta * own
    largest = jnp.max(x, axis=0)
    near = largest < 1.0
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    summed = log_sum_exp(levels + jnp.log1p(small * exp_remainder(small)), axis=0)
    early = summed + jnp.log(log1p_ratio(jnp.sum(jnp.expm1(small), axis=0)))
    top = jnp.max(large, axis=0)
    late = top + jnp.log(jnp.sum(jnp.exp(large - top), axis=0) - (len(levels) - 1) * jnp.exp(-top))
    total = jnp.where(near, early, jnp.log(late / jnp.where(near, 1.0, theta)))
    return total, x - theta * jnp.exp(total)


def _gumbel(levels: Array, tau: Array) -> Pair:
    """With theta = 1 / (1 - tau), H^theta is the sum of the modes' H_j^theta."""
    theta, reached = 1 / (1 - tau), levels > -jnp.inf
    levels = jnp.where(reached, levels, 0.0)
    total = log_sum_exp(theta * levels, 1.0 * reached, axis=0) / theta
    return total, (theta - 1) * (levels - jnp.where(total > -jnp.inf, total, 0.0))


_COPULAS = {"clayton": _clayton, "gumbel": _gumbel}


class DependentRisks(CompetingRisks):
    """`CompetingRisks` whose modes' reliabilities are joined by a copula, with a dependence that you give.

    Failure times and causes cannot tell the dependence (Tsiatis, 1975), so it is an assumption. ``jax.grad`` in ``tau``
    shows how much that matters, even at 0, where the modes are independent. ``target.at(cause=label)`` is one mode's
    life with the others removed.

    Parameters
    ----------
    families, shared : as in `CompetingRisks`.
    tau : Kendall's rank correlation of any two modes' lives, from 0 up to but not including 1.
    copula : ``"clayton"``, under which long lives go together most, or ``"gumbel"``, under which short ones do.

    Examples
    --------
    >>> from jaxrel import families
    >>> DependentRisks({"a": families.exponential, "b": families.exponential}, tau=0.5)
    DependentRisks({'a': exponential, 'b': exponential}, tau=0.5, copula='clayton')
    """

    tau: ArrayLike
    copula: str = static()

    def __init__(
        self, families: Mapping[str, LifeModel], tau: float, copula: str = "clayton", shared: Sequence[str] = ()
    ) -> None:
        check_choice(copula, "copula", tuple(_COPULAS))
        if is_concrete(tau := as_scalar(tau, "tau")) and not 0 <= tau < 1:
            raise ValueError(f"tau must be at least 0 and below 1, got {show(tau)}")
        Parts.__init__(self, families, shared)
        self._set(tau=tau, copula=copula)

    @property
    def name(self) -> str:
        return f"dependent risks of {self._kinds}"

    def _arguments(self) -> str:
        return f"{super()._arguments()}, tau={show(self.tau)}, copula={self.copula!r}"

    def under(self, conditions: Conditions) -> Lifetime:
        if not isinstance(alone := super().under(conditions), FirstOf):
            return alone

        def joined(t: Array, params: Params) -> Pair:
            return _COPULAS[self.copula](alone.each("log_cumulative_hazard", t, params), jnp.asarray(self.tau))

        def among_others(place: int, life: Lifetime) -> Lifetime:
            def log_hazard(t: Array, params: Params) -> Array:
                return life.curve("log_hazard", t, params) + joined(t, params)[1][place]

            return Derived([life], life.has_digits, log_hazard=log_hazard)

        modes = {label: among_others(place, life) for place, (label, life) in enumerate(alone.modes.items())}
        return FirstOf(modes, lambda t, params: joined(t, params)[0])

    def likelihood(self, data: LifeData) -> "_DependentLikelihood":
        return _DependentLikelihood(self, data)


class _DependentLikelihood(CompetingLikelihood):
    """The whole unit's likelihood, and each cause's share of the hazard."""

    def __call__(self, params: Params) -> Array:
        data, lives = self.data, self._lives
        total = by_row({kind: life.curves for kind, life in lives.items()}, data, params, ALL_ROWS)
        if causes := self._causes_in("exact"):
            hazards = lives["exact"].each("log_hazard", data.exact.time, params)
            total += self._of_causes("exact", causes, hazards - log_sum_exp(hazards, axis=0))
        return self._with_untimed_causes(total, params)

    def valid(self) -> Array:
        return super().valid() & (self.model.tau >= 0) & (self.model.tau < 1)
