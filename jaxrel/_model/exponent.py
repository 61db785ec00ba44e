"""A parameter that is an exponent of the reliability or of the cdf."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel._compile import fast
from jaxrel._core.arrays import Pair, Scalar
from jaxrel._data.rows import Rows
from jaxrel._model.params import Params
from jaxrel._numerics.special import finite_or

Totals = Callable[[Params], Pair]


class Exponent(NamedTuple):
    """Declares that R(t) = G(t)^theta, or that F(t) = G(t)^theta, with G free of theta.

    Then theta has a closed-form profile and, under a gamma prior, a gamma posterior.

    Attributes
    ----------
    name : the parameter that is theta, or that theta is a power of.
    of : ``"reliability"`` or ``"cdf"``.
    power : if given, theta = params[name] ** power(params). The Weibull scale has power -shape.
    totals : optional faster sums. With H = -log G, ``totals(exact, censored)`` returns a function
        of the parameters. It gives the sum of log abs(H') over the exact rows, and the logarithm of
        the sum of H over both sets of rows.

    Examples
    --------
    >>> import jaxrel as rel
    >>> lomax = rel.families.Family("Lomax", ["k"], cdf=lambda t, p: 1 - (1 + t) ** -p["k"], exponent=Exponent("k"))
    >>> print(f"{rel.mle(lomax, rel.LifeData.from_times([1.0, 3.0])).params['k']:.3f}")
    0.962
    """

    name: str
    of: Literal["reliability", "cdf"] = "reliability"
    power: Callable[[Params], Array | float] | None = None
    totals: Callable[[Rows, Rows], Totals] | None = None

    def log_theta(self, params: Params) -> Array:
        return params.log(self.name) * (self.power(params) if self.power else 1.0)

    def solve(self, params: Params, log_theta: Array) -> Params:
        """``params`` with the parameter set to give this ``log_theta``."""
        return params.with_log(self.name, log_theta / (self.power(params) if self.power else 1.0))


class Shortcut(NamedTuple):
    """An exponent that is free, and that can change without another pass over the exact rows."""

    exponent: Exponent
    is_kernel: bool
    """Whether the whole likelihood is a gamma kernel in theta, exp(log rates) theta^failures exp(-theta exposure)."""


class ExponentLikelihood:
    """What the likelihood of a model with a `Shortcut` adds. A subclass sets the three attributes."""

    exponent: Exponent
    failures: Array
    totals: Totals
    """The kernel's log rates and log exposure, which theta does not change."""

    def beyond_kernel(self, params: Params) -> Scalar:
        """What the rows that are no part of the kernel add."""
        return 0.0

    def along_theta(self, params: Params) -> tuple[Callable[[Params], Array], Array]:
        """The log-likelihood at points that differ from ``params`` in theta alone, and the log exposure or else 0."""
        log_rates, log_exposure = self.totals(params)

        def evaluate(point: Params) -> Array:
            log_theta = self.exponent.log_theta(point)
            kernel = self.failures * log_theta + log_rates - fast.exp(log_theta + log_exposure)
            return kernel + self.beyond_kernel(point)

        return evaluate, finite_or(log_exposure, 0.0)

    def profile(self, params: Params, at_least: float = 0.0) -> tuple[Params, Array]:
        """The kernel's best theta for the other parameters, and the log-likelihood there."""
        log_rates, log_exposure = self.totals(params)
        log_theta = jnp.log(jnp.maximum(self.failures, at_least)) - log_exposure
        return self.exponent.solve(params, log_theta), self.failures * (log_theta - 1.0) + log_rates
