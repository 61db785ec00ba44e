"""Better coordinates for two structures that many families have.

An exponent theta comes last, as x = log(theta). In y it is measured from its profile value, which
straightens the curved ridge between a shape and its scale. Under a gamma prior it integrates out.

A pair that enters only through its product s becomes log(s) and the logarithm of its first factor.
Along the second of those the likelihood is constant, so only the prior is evaluated.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._core.arrays import Data, Flag, Pair
from jaxrel._core.status import Status, flag, worst
from jaxrel._model.exponent import ExponentLikelihood
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._numerics import trapezoid
from jaxrel._numerics.log_gamma import LogGamma
from jaxrel._numerics.newton import maximise
from jaxrel._numerics.special import finite_or, log_sum_exp, nan_unless
from jaxrel._seam.density import Chart, Density, Line, Section, log_prior
from jaxrel.priors._laws import Entry, GammaKernel
from jaxrel.priors._prior import Prior, Term


def best_chart(model: FullModel, data: Data, prior: Prior, tilt: Term | None) -> Chart:
    chart = _StructuredChart(model, data, prior, tilt)
    return chart if chart.exponent or chart.ridge else Chart(model, data, prior, tilt)


class _StructuredChart(Chart):
    def __init__(self, model: FullModel, data: Data, prior: Prior, tilt: Term | None) -> None:
        def positive(name: str) -> bool:
            form = prior.form(name)
            return (form is None or form.positive) and model.ranges[name].is_positive and name not in model.data_bound

        def movable(name: str) -> bool:
            """Whether it can be placed last: it is any positive number, and no other's range can depend on it."""
            readers = (other for other in prior.order if name in prior.reads(other))
            return name in prior.order and positive(name) and all(map(positive, readers))

        shortcut, pair = model.shortcut(data), model.unidentified
        self.exponent = exponent = shortcut.exponent if shortcut and movable(shortcut.exponent.name) else None
        self.ridge = model.product if pair and all(map(movable, pair)) else None
        self.pair = frozenset(pair if self.ridge else ())
        super().__init__(model, data, prior, tilt, [*self.pair, *([exponent.name] if exponent else [])])
        self.sheared = bool(exponent and shortcut and shortcut.is_kernel)
        if exponent and self.sheared and not exponent.power and (form := prior.form(exponent.name)) and form.kernel:
            self.collapsible = all(exponent.name not in term.reads for term in self.terms if term.name != exponent.name)
            self.last_is_alike = not prior.reads(exponent.name)

    def others(self, x: Any) -> tuple[Params, Array]:
        """Every parameter but the exponent."""
        params, log_jacobian = self.space.point(x)
        if self.ridge:
            log_product, log_first = x[len(self.space.names)], x[len(self.space.names) + 1]
            for name, log_value in zip(self.ridge, (log_product, log_first, log_product - log_first), strict=True):
                params = params.with_log(name, log_value)
            log_jacobian += log_product
        return params, log_jacobian

    def with_theta(self, params: Params, log_jacobian: Array, log_theta: Array) -> tuple[Params, Array]:
        exponent = self.exponent
        assert exponent
        params = exponent.solve(params, log_theta)
        log_power = jnp.log(jnp.abs(exponent.power(params))) if exponent.power else 0.0
        return params, log_jacobian + params.log(exponent.name) - log_power

    def point(self, x: Any) -> tuple[Params, Array]:
        return self.with_theta(*self.others(x), x[-1]) if self.exponent else self.others(x)

    @property
    def has_sections(self) -> bool:
        if self.size == 3 and self.ridge and self.exponent:
            return not any(self.exponent.name in term.reads and term.reads & self.pair for term in self.terms)
        return self.size <= 2

    @property
    def lines_read_data(self) -> bool:
        return self.size == 2 and not (self.sheared or self.ridge)

    @property
    def has_identified_prior(self) -> bool:
        return bool(self.ridge) or super().has_identified_prior

    def axes_read(self, reads: frozenset[str]) -> tuple[int, ...]:
        if not self.ridge or self.nested:
            return super().axes_read(reads)
        return ((0,) if reads & self.pair else ()) + ((1,) if self.exponent and self.exponent.name in reads else ())

    def density(self) -> Density:
        return _StructuredDensity(self)


class _StructuredDensity(Density):
    chart: _StructuredChart

    @property
    def _kernel(self) -> ExponentLikelihood:
        return cast(ExponentLikelihood, self.likelihood)

    def _along_theta(self, x: object, terms: Sequence[Term]) -> tuple[Callable[[Array], Array], Array]:
        """The log density as a function of the last y, which needs no further pass over the exact rows, and y - x."""
        others = self.chart.others(x)
        log_likelihood, log_exposure = self._kernel.along_theta(others[0])
        shift = log_exposure if self.chart.sheared else jnp.zeros(())

        def evaluate(last: Array) -> Array:
            params, log_jacobian = self.chart.with_theta(*others, last - shift)
            return log_likelihood(params) + log_prior(terms, params, log_jacobian)

        return evaluate, shift

    def at(self, y: Array) -> Pair:
        if not self.chart.sheared:
            return self(y), y
        evaluate, shift = self._along_theta(y, self.chart.terms)
        return evaluate(y[-1]), jnp.append(y[:-1], y[-1] - shift)

    def straighten(self, x: Array) -> Array:
        return jnp.append(x[:-1], x[-1] + self._along_theta(x, ())[1]) if self.chart.sheared else x

    def collapsed(self, y: object, terms: Sequence[Term] | None = None) -> tuple[Array, LogGamma]:
        """A gamma prior times the likelihood is a gamma kernel too."""
        chart, (params, log_jacobian) = self.chart, self.chart.others(y)
        assert chart.exponent
        entry = chart.prior.entry(chart.exponent.name, params)
        assert entry and entry.kernel
        kernel, (log_rates, log_exposure) = entry.kernel, self._kernel.totals(params)
        log_rate = log_exposure if kernel.rate is None else jnp.logaddexp(log_exposure, jnp.log(kernel.rate))
        last = LogGamma(kernel.shape + self._kernel.failures, log_rate)
        others = (term for term in (chart.terms if terms is None else terms) if term.name != chart.exponent.name)
        constant = kernel.log_constant + entry.pieces[0].log_share
        return sum(
            (term.log_density(params) for term in others), log_rates + last.log_mass + constant + log_jacobian
        ), last

    def section(self, first: Array, peak: Array) -> Section:
        chart = self.chart
        if self.size == 1:
            return super().section(first, peak)
        x, lines = [first, *peak[1:]], [self._ridge_line(first, peak)] if chart.ridge else []
        rest = [term for term in chart.terms if not term.reads & chart.pair]
        if chart.collapsible:
            level, last = self.collapsed(x, rest)
            return Section(level, lines, last)
        if (exponent := chart.exponent) is None:
            params, log_jacobian = chart.point(x)
            return Section(self.likelihood(params) + log_prior(rest, params, log_jacobian), lines)
        evaluate, shift = self._along_theta(x, rest)

        def guesses() -> list[Array]:
            """Where the data put theta, and where it is if the prior holds the parameter at its value at the peak."""
            held = chart.params(self.at(peak)[1]).log(exponent.name)
            return [peak[-1], exponent.log_theta(chart.others(x)[0].with_log(exponent.name, held)) + shift]

        return Section(0.0, [*lines, Line(evaluate, guesses, shift=shift)])

    def _pair_kernels(self) -> list[GammaKernel]:
        """The two factors' priors, if both are gamma kernels that read nothing."""
        entries = [self.chart.prior.entries.get(name) for name in self.chart.model.unidentified]
        kernels = [entry.kernel for entry in entries if isinstance(entry, Entry) and entry.kernel]
        return kernels if len(kernels) == 2 and not self.chart.prior.joint else []

    def _ridge_line(self, log_product: Array, peak: Array) -> Line:
        terms, kernels = [term for term in self.chart.terms if term.reads & self.chart.pair], self._pair_kernels()

        def along(log_first: Array) -> Array:
            return log_prior(terms, self.chart.others([log_product, log_first])[0], jnp.zeros(()))

        if len(terms) != 2 or not kernels or any(kernel.rate is None for kernel in kernels):
            return Line(along, lambda: [peak[1]])
        # Given s, two gamma priors make the first factor generalised inverse Gaussian, whose mode is known.
        one, other = kernels
        level, tilt = 2 * jnp.sqrt(one.rate * other.rate) * jnp.exp(log_product / 2), one.shape - other.shape
        centre = (log_product + jnp.log(other.rate / one.rate)) / 2 + jnp.arcsinh(tilt / level)
        return Line(along, lambda: [centre], jnp.minimum(lax.rsqrt(jnp.hypot(level, tilt)), 2.0))

    def guesses(self) -> list[Array]:
        chart, guesses = self.chart, []
        for params in self.starts():
            last = [params.log(name) for name in (chart.ridge or ())[:2]]
            if chart.sheared:
                last.append(jnp.log(jnp.maximum(self._kernel.failures, 0.5)))
            elif chart.exponent:
                last.append(chart.exponent.log_theta(params))
            guesses.append(jnp.concatenate([chart.space.locate(params), jnp.stack(last)]))
        return guesses

    def checks(self) -> Array:
        chart, kernels = self.chart, self._pair_kernels()
        # Along the ridge two power priors leave a power of one factor, which no data can make integrable.
        improper: Flag = bool(kernels) and all(kernel.rate is None for kernel in kernels)
        if chart.collapsible and not self.proper:
            improper |= self.collapsed(self.start())[1].shape <= 0
        return worst(super().checks(), flag(improper, Status.IMPROPER_POSTERIOR))

    def identified_log_prior(self, params: Params) -> Array:
        if not self.chart.ridge:
            return super().identified_log_prior(params)
        product, first, second = self.chart.ridge

        def along(log_first: Array) -> Array:
            point = params.with_log(first, log_first).with_log(second, params.log(product) - log_first)
            return self.chart.prior.log_density(point)

        found = lax.stop_gradient(maximise(lambda v: along(v[0]), params.log(first)[None]))
        centre, scale = found.x[0], jnp.minimum(lax.rsqrt(found.curvature[0, 0]), 2.0)
        extent = trapezoid.extent(lax.stop_gradient(jax.vmap(along)(centre + scale * trapezoid.scan_points())), 40.0)
        offsets, log_steps = trapezoid.nodes(extent, 101)
        log_terms = finite_or(jax.vmap(along)(centre + scale * offsets), -jnp.inf) + log_steps
        total = log_sum_exp(log_terms)
        return nan_unless(~trapezoid.is_rough(jnp.exp(log_terms - total)), total) + jnp.log(scale)
