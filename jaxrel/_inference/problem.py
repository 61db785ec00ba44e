"""A posterior density, in the coordinates that every method works in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._inference.integrand import Integrand
from jaxrel._inference.optimum import outcome_status
from jaxrel._inference.space import Space
from jaxrel._model.data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.likelihood import Likelihood
from jaxrel._model.params import Params
from jaxrel._model.prior import Prior, gamma_kernel, log_density
from jaxrel._model.status import Status, flag, worst
from jaxrel._numerics.newton import Maximum, maximise
from jaxrel._numerics.record import Record
from jaxrel._numerics.special import eps, finite_or


class Problem(Record):
    """What defines a posterior."""

    family: Family
    data: LifeData
    prior: Prior
    tilt: Integrand | None = None
    """A logarithm to add to the log prior, so that nodes can be placed for an integrand far from the posterior."""

    def frozen(self) -> "Problem":
        """The same problem with no derivatives, for searches and for placing nodes."""
        return lax.stop_gradient(self)


class Conditional(NamedTuple):
    """The gamma posterior of theta, given the other parameters."""

    shape: Array
    log_rate: Array
    log_marginal: Array
    """The log density of the other coordinates, with theta integrated out."""


class Density:
    """The unnormalised posterior in coordinates x, one for each of `names`.

    Two structures change the coordinates. An exponent theta comes last, as log(theta). A pair
    that enters only through its product s becomes log(s) and the logarithm of its first factor.

    Searches and samplers use sheared coordinates y, in which log(theta) is measured from its
    profile value. That straightens the curved ridge between a shape and its scale.
    """

    def __init__(self, problem: Problem) -> None:
        family, self.prior, self.tilt = problem.family, problem.prior, problem.tilt
        self.family, self.likelihood = family, Likelihood(family, problem.data)
        self._space = Space(self.likelihood, self.prior.order, self.prior)
        ones = Params({**dict.fromkeys(family._readable, jnp.ones(())), **family.fixed})

        def plain(name: str) -> bool:
            """Whether it can be placed last: it is any positive number, and no other's range can depend on it."""
            others = (other for other in self.prior.order if name in self.prior.reads(other))
            dependent = any(not self._space.range(other, ones).is_positive for other in others)
            return self._space.range(name, ones).is_positive and not dependent

        theta, pair = self.likelihood.theta, family.unidentified
        self.theta = theta if theta and theta in self.prior.order and plain(theta) else None
        self.ridge = family._definition.product if pair and all(map(plain, pair)) else None
        special = (self.theta, *(self.ridge or ()))
        order = [name for name in self.prior.order if name not in special]
        if self.prior.joint or not any(self.prior.reads(name) for name in order):
            # Given the spread, a location is close to normal; alone it has heavy tails. So it goes last.
            order.sort(key=lambda name: family._ranges[name].is_real)
        self._space.names = tuple(order)
        self.names = self._space.names + (self.ridge or ())[:2] + ((self.theta,) if self.theta else ())
        self.sheared = self.theta is not None and self.likelihood.profiled

        exponent = self.likelihood.exponent
        self.conjugate = bool(
            self.theta
            and self.sheared
            and not self.tilt
            and not (exponent and exponent.power)
            and gamma_kernel(self.prior.entry(self.theta, ones))
            and not any(self.theta in self.prior.reads(name) for name in self.prior.order)
        )

    def _others(self, x: Any) -> tuple[Params, Array]:
        """Every parameter but theta."""
        params, log_jacobian = self._space.point(x)
        if self.ridge:
            log_product, log_first = x[len(self._space.names)], x[len(self._space.names) + 1]
            for name, log_value in zip(self.ridge, (log_product, log_first, log_product - log_first), strict=True):
                params = params.with_log(name, log_value)
            log_jacobian += log_product
        return params, log_jacobian

    def _with_theta(self, params: Params, log_jacobian: Array, log_theta: Array) -> tuple[Params, Array]:
        exponent = self.likelihood.exponent
        assert exponent
        params = exponent.solve(params, log_theta)
        log_power = jnp.log(jnp.abs(exponent.power(params))) if exponent.power else 0.0
        return params, log_jacobian + params.log(exponent.name) - log_power

    def point(self, x: Any) -> tuple[Params, Array]:
        """The parameters at ``x``, and the log Jacobian. A list keeps ``vmap`` from batching every coordinate."""
        return self._with_theta(*self._others(x), x[-1]) if self.theta else self._others(x)

    def __call__(self, x: Any) -> Array:
        params, log_jacobian = self.point(x)
        return self.likelihood(params) + self.log_prior(params, log_jacobian)

    def log_prior(self, params: Params, log_jacobian: Array, names: tuple[str, ...] | None = None) -> Array:
        """The log prior of the coordinates; NaN so far out that the prior and the Jacobian cancel to noise."""
        value = self.prior.log_density(params, names) + log_jacobian
        value = value + self.tilt(self.family, params) if self.tilt else value
        return jnp.where(eps() * jnp.abs(log_jacobian) < 1e-3, value, jnp.nan)

    def along_theta(self, x: Any) -> tuple[Callable[[Array], Array], Array]:
        """The log density as a function of the last sheared coordinate, and the shear, y - x."""
        others = self._others(x)
        log_likelihood, shear = self.likelihood.along_theta(others[0])
        shear = shear if self.sheared else jnp.zeros(())

        def evaluate(last: Array) -> Array:
            params, log_jacobian = self._with_theta(*others, last - shear)
            return log_likelihood(params) + self.log_prior(params, log_jacobian)

        return evaluate, shear

    def at_sheared(self, y: Array) -> tuple[Array, Array]:
        """The log density at ``y``, and the same point in coordinates x."""
        if not self.sheared:
            return self(y), y
        evaluate, shear = self.along_theta(y)
        return evaluate(y[-1]), y.at[-1].add(-shear)

    def conditional(self, x: Any) -> Conditional:
        """Under a gamma prior, theta^(shape - 1) exp(-rate theta) times the likelihood is a gamma kernel too."""
        params, log_jacobian = self._others(x)
        log_rates, log_exposure = self.likelihood.totals(params)
        kernel = self.theta and gamma_kernel(self.prior.entry(self.theta, params))
        assert kernel
        prior_shape, prior_rate, log_constant = kernel
        shape = prior_shape + self.likelihood.failures
        log_rate = log_exposure if prior_rate is None else jnp.logaddexp(log_exposure, jnp.log(prior_rate))
        others = (name for name in self.prior.order if name != self.theta)
        log_prior = sum(log_density(self.prior.entry(name, params), params, name) for name in others) + log_constant
        integral = jnp.where(shape > 0, lax.lgamma(shape) - shape * log_rate, jnp.nan)
        return Conditional(shape, log_rate, log_rates + integral + log_prior + log_jacobian)

    def start(self) -> Array:
        """Sheared coordinates to search from: the best of the likelihood's guesses and the middle of each range."""
        guesses = []
        for params in self.likelihood.starts():
            logs = [params.log(name) for name in self.names[len(self._space.names) :]]
            x = jnp.concatenate([self._space.locate(params), jnp.array(logs, dtype=float)])
            if self.sheared:
                x = x.at[-1].set(jnp.log(jnp.maximum(self.likelihood.failures, 0.5)))
            elif self.theta and self.likelihood.exponent:
                x = x.at[-1].set(self.likelihood.exponent.log_theta(params))
            guesses.append(finite_or(x, 0.0))
        if len(guesses) == 1:
            return guesses[0]
        candidates = jnp.stack(guesses)
        return candidates[jnp.argmax(finite_or(jax.vmap(self.at_sheared)(candidates)[0], -jnp.inf))]

    def unit(self, y: Array) -> Array:
        plain = len(self._space.names)
        return jnp.concatenate([self._space.unit(y[:plain]), jnp.ones(y.size - plain)])

    def peak(self, collapse: bool, tolerance: float = 1e-2) -> tuple[Maximum, Array]:
        """The mode in sheared coordinates, without the last if ``collapse`` integrates theta out, and a status."""
        start = self.start()[: len(self.names) - collapse]

        def objective(y: Array) -> Array:
            return self.conditional(y).log_marginal if collapse else self.at_sheared(y)[0]

        if start.size:
            found = maximise(objective, start, unit=self.unit(start), tolerance=tolerance)
        else:
            found = Maximum(start, objective(start), jnp.zeros((0, 0)), jnp.zeros((), int))
        no_mode = Status.NOT_CONVERGED if self.prior.proper else Status.IMPROPER_POSTERIOR
        code = outcome_status(found.outcome, no_mode, no_mode)
        if self.conjugate:
            code = worst(flag(self.conditional(start).shape <= 0, Status.IMPROPER_POSTERIOR), code)
        return found, worst(self.checks(), code)

    def checks(self) -> Array:
        """What can be told without a search."""
        valid = self.likelihood.valid() & self.prior.valid()
        # Along the ridge two power priors leave a power of one factor, which no data can make integrable.
        pair = [self.prior.entries.get(name) for name in self.family.unidentified]
        improper = bool(pair) and all((kernel := gamma_kernel(entry)) and kernel[1] is None for entry in pair)
        return worst(flag(~valid, Status.INVALID_INPUT), flag(improper, Status.IMPROPER_POSTERIOR))
