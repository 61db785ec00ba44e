"""A log posterior as a function of a vector.

There are two sets of coordinates. From x the parameters follow with no pass over the data, so
nodes and draws are kept in x. Searches and samplers move in y, where the density is closer to
normal. They differ at most by a shift of the last coordinate, so volumes are the same in both.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import ByName, Data, Pair
from jaxrel._core.status import Status, StatusCode, flag, worst
from jaxrel._data import protocol
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._numerics.log_gamma import LogGamma
from jaxrel._numerics.special import eps, finite_or
from jaxrel._seam.space import Space, unlimited
from jaxrel.priors._laws import Entry
from jaxrel.priors._prior import Prior, Term


class Line(NamedTuple):
    """The part of a log density that changes along one coordinate of y, with the first held still."""

    log_density: Callable[[Array], Array]
    guesses: Callable[[], Sequence[Array]]
    """Where its mode may be."""
    width: Array | None = None
    """Its spread, if that is known. The first guess is then the mode itself."""
    shift: Any = 0.0
    """y - x."""


class Section(NamedTuple):
    """The log density at one value of the first coordinate: a level, plus a term for each other coordinate."""

    level: Any
    lines: Sequence[Line] = ()
    last: LogGamma | None = None
    """The last coordinate's distribution, if it is integrated out."""


class Chart:
    """The map from x to named parameters."""

    collapsible = False
    """Whether the last coordinate can be integrated out exactly."""
    last_is_alike = False
    """Whether its distribution then has the same shape wherever the others are."""

    def __init__(
        self, model: FullModel, data: Data, prior: Prior, tilt: Term | None, apart: Sequence[str] = ()
    ) -> None:
        self.model, self.data, self.prior = model, data, prior
        self.terms = prior.terms() + ([tilt] if tilt else [])
        names = [name for name in prior.order if name not in apart]
        if prior.joint or not any(prior.reads(name) for name in names):
            # Given the spread, a location is close to normal; alone it has heavy tails. So it goes last.
            # A coefficient with no limits goes after those with some, so that its axis can allow for them.
            linear = model.basis.names if model.basis else ()
            names.sort(key=lambda name: (model.ranges[name].is_real, name in linear and unlimited(name, prior)))
        self.space, self.size = Space(model, data, names, prior), len(prior.order)

    def point(self, x: Any) -> tuple[Params, Array]:
        """The parameters at ``x``, and the log Jacobian. A list keeps ``vmap`` from batching every coordinate."""
        return self.space.point(x)

    def params(self, x: object) -> Params:
        return self.point(x)[0]

    def unit(self, y: Array) -> Array:
        """The size of a large change in each coordinate."""
        return self.space.unit(y)

    def unbounded(self, x: Array) -> ByName:
        """Each free parameter on its own unbounded scale."""
        params = self.params(x)
        return {name: self.model.ranges[name].locate(params, name) for name in self.model.free}

    @property
    def has_sections(self) -> bool:
        """Whether the other coordinates are independent given the first."""
        return self.size <= 2

    @property
    def nested(self) -> bool:
        """Whether there are three coordinates, each of which depends on those before."""
        return self.size == 3 and not self.has_sections

    @property
    def lines_read_data(self) -> bool:
        """Whether each node of a `Section` needs a pass over the data."""
        return self.size == 2

    @property
    def well_behaved(self) -> bool:
        """False if the density may have plateaus, cliffs, or places where a formula has no value."""
        return self.model.hints.well_behaved and not self.nested

    @property
    def has_costly_tails(self) -> bool:
        """Whether R(t), and so a target, is itself a sum over many nodes."""
        return self.model.has_costly_tails

    @property
    def has_identified_prior(self) -> bool:
        """Whether `Density.identified_log_prior` is known."""
        return not self.model.unidentified

    def axes_read(self, reads: frozenset[str]) -> tuple[int, ...]:
        """The coordinates after the first, counted from 0, along which a function of these parameters can change."""
        # In a triangular map, a parameter is sure to ignore only those after it.
        needed = (n for n in range(1, self.size) if reads <= {*self.space.names[:n], *self.model.fixed})
        return tuple(range(next(needed, self.size) - 1))

    def density(self) -> "Density":
        return Density(self)


class Density:
    """The unnormalised log posterior. Making one prepares the data, so make it outside any loop."""

    def __init__(self, chart: Chart) -> None:
        self.chart, self.size, self.proper = chart, chart.size, chart.prior.proper
        self.likelihood = chart.model.likelihood(chart.data)
        self.rows = protocol.size(chart.data)
        self.may_have_rivals = not chart.well_behaved or not chart.prior.log_concave

    def __call__(self, x: object) -> Array:
        params, log_jacobian = self.chart.point(x)
        return self.likelihood.restricted(params) + log_prior(self.chart.terms, params, log_jacobian)

    def at(self, y: Array) -> Pair:
        """The log density at ``y``, and the same point as x."""
        return self(y), y

    def mirrored(self, y: Array) -> Pair:
        """Like `at`, but where interchangeable parts are out of order it is the density with the parts in order.

        A sampler can then cross the edge at which they change places. Every order must be equally within the
        coordinates' reach, so this needs priors that limit no parameter's range.
        """
        chart, (params, log_jacobian) = self.chart, self.chart.point(y)
        limits = {name: entry.range for name, entry in chart.prior.entries.items() if isinstance(entry, Entry)}
        if (ordered := chart.model.canonical(params)) is params or len(limits) < len(chart.prior.entries):
            return self.at(y)
        ranges = chart.model.ranges
        ends = [(low <= ranges[name].low) & (high >= ranges[name].high) for name, (low, high) in limits.items()]
        value = self.likelihood(params) + log_prior(chart.terms, ordered, log_jacobian)
        in_order = jnp.stack([ordered[name] == params[name] for name in chart.model.free]).all()
        allowed = in_order | jnp.array(ends, bool).all()
        return jnp.where(allowed, value, -jnp.inf), jnp.where(in_order, y, chart.space.locate(ordered))

    def straighten(self, x: Array) -> Array:
        """The point as y."""
        return x

    def collapsed(self, y: object) -> tuple[Array, LogGamma]:
        """The log density of all coordinates but the last, and the distribution of the last x given them."""
        raise NotImplementedError

    def section(self, first: Array, peak: Array) -> Section:
        """The density where the first coordinate has this value. ``peak`` is the mode, as y."""
        if self.size == 1:
            return Section(self([first]))
        return Section(0.0, [Line(lambda second: self([first, second]), lambda: [peak[1]])])

    def guesses(self) -> list[Array]:
        return list(map(self.chart.space.locate, self.starts()))

    def starts(self) -> list[Params]:
        """The likelihood's. It knows of no hyperparameter, so those are NaN."""
        unknown = dict.fromkeys(self.chart.model.free, jnp.nan)
        return [Params(unknown | params, params.logs) for params in self.likelihood.starts()]

    def start(self) -> Array:
        """The y to search from: the best of the likelihood's guesses, or the middle of a range that it misses."""
        guesses = [finite_or(guess, 0.0) for guess in self.guesses()]
        if self.chart.prior.joint:
            # A function does not say where it is positive, so look around too.
            guesses += [guesses[0] + step for step in (-4.0, -2.0, -1.0, -0.5, 0.5, 1.0, 2.0, 4.0)]
        if len(guesses) == 1:
            return guesses[0]
        candidates = jnp.stack(guesses)
        return candidates[jnp.argmax(finite_or(jax.vmap(self.at)(candidates)[0], -jnp.inf))]

    def log_prior(self, x: Array) -> Array:
        return log_prior(self.chart.terms, *self.chart.point(x))

    def checks(self) -> Array:
        """What can be told without a search."""
        entries = [entry.valid for entry in self.chart.prior.entries.values() if isinstance(entry, Entry)]
        code = flag(~jnp.stack([self.likelihood.valid(), *entries]).all(), Status.INVALID_INPUT)
        # The likelihood stays positive as a spread goes to 0, so the prior must be integrable there.
        spreads = [self.chart.prior.entries.get(name) for name in self.chart.model.spreads]
        powers = [entry.kernel for entry in spreads if isinstance(entry, Entry) and entry.kernel]
        if self.chart.prior.joint:
            return code
        return worst(code, *(flag(kernel.shape <= 0, Status.IMPROPER_POSTERIOR) for kernel in powers))

    def inexact(self, x: Array) -> list[StatusCode]:
        """A status, if the likelihood is a numerical integral."""
        return [self.likelihood.inexact(self.chart.params(x))] if self.chart.model.has_nodes else []

    def identified_log_prior(self, params: Params) -> Array:
        """The log prior of the parameters that the data identify, in their own units."""
        return self.chart.prior.log_density(params)


def log_prior(terms: Sequence[Term], params: Params, log_jacobian: Array) -> Array:
    """The log prior of the coordinates; NaN so far out that the prior and the Jacobian cancel to noise."""
    value = sum((term.log_density(params) for term in terms), log_jacobian)
    return jnp.where(eps() * jnp.abs(log_jacobian) < 1e-3, value, jnp.nan)
