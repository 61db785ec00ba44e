"""Reading a NumPyro distribution into smooth pieces, each with its true range.

A distribution's ``support`` can be wider than the truth, and whether ``log_prob`` is masked
outside it depends on a flag. So wrappers are taken apart here, and only plain distributions are
believed. None enters a compiled program, where its leaves would be ordered by the hash seed.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.traced import Traced
from jaxrel._core.arrays import Real
from jaxrel._core.record import as_floats, is_concrete
from jaxrel._model.params import POSITIVE, Range, plain
from jaxrel._numerics.special import as_weight
from jaxrel.priors import _laws as laws


class _Part(NamedTuple):
    """A piece in the making. Under a mixture of one family its numbers are arrays, with one entry a component."""

    range: Range
    law: Callable[[Any, Any], Any]
    weight: Any = None
    """None if it is no part of a mixture."""


def is_distribution(entry: object) -> bool:
    """Without importing NumPyro, which is slow."""
    module = sys.modules.get("numpyro.distributions")
    return module is not None and isinstance(entry, module.Distribution)


def read_distribution(distribution: Any, bounds: Range, subject: str) -> laws.Entry:
    """The part of a scalar distribution that lies within ``bounds``."""
    if distribution.batch_shape or distribution.event_shape:
        raise ValueError(f"{subject} must be for one number: use jax.vmap for several priors")
    reader = _Reader(subject)
    with jax.ensure_compile_time_eval():
        # A point mass at 0 does not matter to a parameter that cannot be 0.
        parts = reader.plain(distribution) if _has_mass_at_zero(distribution) and bounds.low >= 0 else None
        whole = parts or reader.parts(distribution)
        parts = [part._replace(range=_cut(part.range, bounds)) for part in whole]
        cut = reader.proper and any(_reaches_beyond(part.range, bounds) for part in whole)
        mass = _mass_within(distribution, bounds) if cut else None
    parts = [part for part in parts if not _is_empty(part)]
    if not parts:
        raise ValueError(f"{subject} gives no weight to its range ({bounds.low:g}, {bounds.high:g})")
    pieces = [laws.Piece.on(part.range, _as_law(part.law, subject), part.weight) for part in parts]
    valid = functools.reduce(jnp.logical_and, reader.checks) if reader.checks else np.True_
    return laws.Entry(
        pieces, valid, reader.proper, laws.hull([part.range for part in parts]).is_positive, cut=cut, mass=mass
    )


def _reaches_beyond(own: Range, bounds: Range) -> bool:
    """An end that is being traced may, unless the range is infinite on that side."""
    sides = zip(own, bounds, (np.less, np.greater), strict=True)
    return any(np.any(beyond(x, end)) if is_concrete(x) else math.isfinite(end) for x, end, beyond in sides)


def _mass_within(d: Any, bounds: Range) -> Any:
    """None unless it is one of NumPyro's plain distributions on the whole line, whose cdf holds everywhere."""
    if type(d).__name__ not in ("Normal", "Cauchy", "Laplace", "Logistic", "Gumbel") or not _kinds(d):
        return None
    low, high = (d.cdf(end) if math.isfinite(end) else float(end > 0) for end in bounds)
    if type(d).__name__ != "Gumbel" and bounds.high == math.inf:
        # By symmetry, which keeps the digits of a small upper tail.
        low, high = 0.0, d.cdf(2 * d.loc - bounds.low)
    return as_floats(high - low, "a prior's mass")


def _cut(first: Range, second: Range) -> Range:
    return Range(*map(plain, Range(*map(plain, first)).intersect(second)))


def _is_empty(part: _Part) -> bool:
    weightless = part.weight is not None and is_concrete(part.weight) and not np.asarray(part.weight).any()
    return bool(weightless or (is_concrete(part.range) and np.all(np.greater_equal(*map(np.asarray, part.range)))))


def _as_law(law: Any, subject: str) -> laws.Law:
    if isinstance(law, laws.Law):
        return law
    return laws.Written(Traced.of(lambda x: jnp.asarray(law(x["value"], x["log"]), float), ["value", "log"], subject))


def _kinds(thing: object) -> set[str]:
    return {kind.__name__ for kind in type(thing).__mro__ if kind.__module__.startswith("numpyro.")}


def _has_mass_at_zero(distribution: object) -> bool:
    return bool(_kinds(distribution) & {"HurdleProbs", "ZeroInflatedProbs"})


_WRAPPERS = {
    "TransformedDistribution",
    "FoldedDistribution",
    "MaskedDistribution",
    "MixtureGeneral",
    "MixtureSameFamily",
}


class _Reader:
    def __init__(self, subject: str) -> None:
        self.subject, self.proper, self.checks = subject, True, list[Any]()

    def unknown(self, reason: str) -> ValueError:
        return ValueError(f"the range of {self.subject} cannot be found: {reason}")

    def require(self, ok: Any, error: ValueError) -> None:
        if not is_concrete(ok):
            self.checks.append(jnp.all(ok))
        elif not np.all(ok):
            raise error

    def parts(self, d: Any) -> list[_Part]:
        kinds, own = _kinds(d), type(d).__module__.startswith("numpyro.")
        if kinds & {"Delta", "Unit"} or _has_mass_at_zero(d) or any("Censored" in kind for kind in kinds):
            raise ValueError(f"{self.subject} must be continuous, but {type(d).__name__} has a point mass")
        # A subclass with its own density is believed, as are NumPyro's, such as LogNormal and Pareto.
        if not type(d).log_prob.__module__.startswith("numpyro."):
            return self.plain(d)
        if kinds & {"ExpandedDistribution", "Independent"}:
            return self.parts(d.base_dist)
        if "MaskedDistribution" in kinds:
            return self.masked(d)
        if kinds & {"MixtureGeneral", "MixtureSameFamily"}:
            return self.mixed(d)
        if "TransformedDistribution" in kinds and (not own or type(d).__name__ in _WRAPPERS):
            return functools.reduce(self.transformed, d.transforms, self.parts(d.base_dist))
        return self.plain(d)

    def plain(self, d: Any) -> list[_Part]:
        name, bounds = type(d).__name__, Range.of(d.support)
        if bounds is None:
            if "_Dependent" not in _kinds(d.support) and getattr(d.support, "is_discrete", False):
                raise ValueError(f"{self.subject} must be continuous")
            raise self.unknown(f"the support of {name} is not declared as an interval")
        own = type(d).__module__.startswith("numpyro.")
        if not own and any(type(inner).__name__ in _WRAPPERS for inner in vars(d).values()):
            raise self.unknown(f"{name} is built on a transformed, mixed or masked distribution")
        self.check_hyperparameters(d)
        if "ImproperUniform" in _kinds(d):
            return self.level(bounds)
        law = (_known_law(d) if own else None) or (lambda value, _: d.log_prob(value))
        # A Laplace density has a corner at its centre.
        core = d.base_dist if own and "Truncated" in name and hasattr(d, "base_dist") else d
        if _kinds(core) & {"Laplace", "AsymmetricLaplace", "AsymmetricLaplaceQuantile"}:
            return [_Part(_cut(side, bounds), law) for side in (Range(high=core.loc), Range(low=core.loc))]
        return [_Part(bounds, law)]

    def check_hyperparameters(self, d: Any) -> None:
        for field, constraint in d.arg_constraints.items():
            value = vars(d).get(field)
            if value is not None and type(constraint).__name__ in ("_Positive", "_Real"):
                value = np.asarray(value) if is_concrete(value) else value
                hint = "; for an improper prior use priors.Power" if is_concrete(value) and np.all(value == 0) else ""
                allowed = POSITIVE if type(constraint).__name__ == "_Positive" else Range()
                self.require(
                    allowed.contains(value), ValueError(f"{self.subject} has an invalid {field}, {value}{hint}")
                )

    def level(self, bounds: Range) -> list[_Part]:
        self.proper = False
        return [_Part(bounds, laws.GammaKernel(np.ones(()), None) if bounds.is_positive else laws.Level())]

    def masked(self, d: Any) -> list[_Part]:
        mask, parts = vars(d)["_mask"], self.parts(d.base_dist)
        if not is_concrete(mask) or np.any(mask) != np.all(mask):
            raise self.unknown("its mask must be plainly True or False")
        return parts if np.all(mask) else self.level(laws.hull([part.range for part in parts]))

    def mixed(self, d: Any) -> list[_Part]:
        weights, size = as_weight(jnp.asarray(d.mixing_distribution.probs, float)), d.mixture_size
        if "MixtureGeneral" in _kinds(d):
            components = [self.parts(component) for component in d.component_distributions]
        else:
            together = self.parts(d.component_distribution)
            components = [[_component(part, index, size) for part in together] for index in range(size)]
        declared = Range.of(vars(d).get("_support")) or Range()
        return [
            _Part(_cut(part.range, declared), part.law, weights[..., index] * _whole_or(part.weight))
            for index, parts in enumerate(components)
            for part in parts
        ]

    def transformed(self, parts: list[_Part], transform: Any) -> list[_Part]:
        if "ComposeTransform" in _kinds(transform):
            return functools.reduce(self.transformed, transform.parts, parts)
        parts = [part for part in parts if not _is_empty(part)]
        if "AbsTransform" in _kinds(transform):
            return [side._replace(range=_cut(side.range, POSITIVE)) for p in parts for side in (p, _reflected(p))]
        return [self.mapped(part, transform) for part in parts]

    def mapped(self, part: _Part, transform: Any) -> _Part:
        """A continuous one-to-one map is monotone, so the ends of the range map to the new ends."""
        name, domain = type(transform).__name__, Range.of(transform.domain)
        if domain is None:
            raise self.unknown(f"the domain of {name} is not an interval")
        inside = (part.range.low >= domain.low) & (part.range.high <= domain.high)
        empty = part.range.low >= part.range.high
        self.require(inside | empty, self.unknown(f"{name} is applied to values outside its domain"))
        first, second = (_end(transform, end, part.range) for end in part.range)
        middle = transform(part.range.constrain(jnp.zeros(()))[0])
        low, high = jnp.minimum(first, second), jnp.maximum(first, second)
        monotone = (low <= middle) & (middle <= high) & (low < high)
        self.require(monotone | empty, self.unknown(f"{name} does not map an interval to an interval"))

        def law(value: Real, log_value: Real) -> Real:
            exponential = type(transform).__name__ == "ExpTransform"
            before = log_value if exponential else transform.inv(value)
            return part.law(before, jnp.log(before)) - transform.log_abs_det_jacobian(before, value)

        return _Part(Range(plain(low), plain(jnp.where(empty, low, high))), law, part.weight)


def _whole_or(weight: Any) -> Any:
    return 1.0 if weight is None else weight


def _end(transform: Any, end: Any, bounds: Range) -> Real:
    """The image of one end. An infinite one has no derivative, which must not turn the others to NaN."""
    end = jnp.asarray(end, float)
    image = lax.stop_gradient(transform(end))
    if "SigmoidTransform" in _kinds(transform):
        image = jnp.where(jnp.isinf(end), end > 0, image)
    if is_concrete(image):
        return image
    regular = jnp.isfinite(end) & jnp.isfinite(image)
    return jnp.where(regular, transform(jnp.where(regular, end, bounds.constrain(jnp.zeros(()))[0])), image)


def _reflected(part: _Part) -> _Part:
    bounds = Range(-part.range.high, -part.range.low)
    return _Part(bounds, lambda value, _: part.law(-value, jnp.log(-value)), part.weight)


def _component(part: _Part, index: int, size: int) -> _Part:
    def pick(values: Any) -> Any:
        return plain(jnp.take(values, index % np.shape(values)[-1], axis=-1)) if np.ndim(values) else values

    def law(value: Any, _: Any) -> Any:
        values = jnp.where(jnp.arange(size) == index, value[..., None], part.range.constrain(jnp.zeros(size))[0])
        return pick(part.law(values, jnp.log(values)))

    known = isinstance(part.law, laws.Law)
    chosen = jax.tree.map(lambda leaf: as_floats(pick(leaf), "a hyperparameter"), part.law) if known else law
    return _Part(Range(*map(pick, part.range)), chosen, pick(part.weight))


def _known_law(d: object) -> laws.Law | None:
    def numbers(*names: str) -> list[Array]:
        return [as_floats(getattr(d, name, 1.0), "a hyperparameter") for name in names]

    match type(d).__name__:
        case "Gamma" | "Exponential" | "Chi2":
            return laws.GammaKernel(*numbers("concentration", "rate"))
        case "LogNormal":
            return laws.LogNormal(*numbers("loc", "scale"))
        case "HalfCauchy":
            return laws.HalfCauchy(*numbers("scale"))
    return None
