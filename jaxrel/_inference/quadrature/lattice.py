"""The posterior on a lattice that follows its shape.

The first coordinate is the outer axis. At each of its nodes the other coordinates lie on inner
axes, centred and scaled for that node. Inner axes are independent given the outer one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._inference.problem import Density
from jaxrel._model.params import Params
from jaxrel._model.prior import gamma_kernel
from jaxrel._numerics import fast
from jaxrel._numerics.newton import line_mode
from jaxrel._numerics.special import eps, finite_or, stored

Rule = tuple[Array, Array]
"""Standardised nodes, and the logarithms of their weights."""


class Axis(NamedTuple):
    offsets: Array
    """Shape (K,). The nodes are centre + scale * offsets."""
    centre: Array
    scale: Array
    log_weight: Array
    """Shape (M, K), or (1, K) if all M lines have the same shape."""


class Lattice(NamedTuple):
    outer: Array
    log_weight: Array
    inner: tuple[Axis, ...]


def obstacle(density: Density) -> str | None:
    """Why the lattice does not apply, if it does not."""
    if len(density.names) <= 2:
        return None
    if len(density.names) == 3 and density.ridge and density.theta:
        pair = set(density.ridge[1:])
        if not pair & density.prior.reads(density.theta) and not any(
            density.theta in density.prior.reads(n) for n in pair
        ):
            return None
    return (
        f"quadrature needs one or two free parameters, or the KIE's three under independent priors on the positive"
        f" numbers, but {', '.join(density.family.free)} are free"
    )


def _ridge_line(density: Density, log_product: Array) -> tuple[Array, Array] | None:
    """Given s, two gamma priors make the first factor generalised inverse Gaussian, whose mode is known."""
    kernels = [gamma_kernel(density.prior.entries.get(name)) for name in (density.ridge or ())[1:]]
    if density.tilt or not kernels or not all(kernel and kernel[1] is not None for kernel in kernels):
        return None
    (shape, rate, _), (other_shape, other_rate, _) = kernels  # type: ignore[misc]
    level = 2 * jnp.sqrt(rate * other_rate) * jnp.exp(log_product / 2)
    centre = (log_product + jnp.log(other_rate / rate)) / 2 + jnp.arcsinh((shape - other_shape) / level)
    return centre, jnp.minimum(lax.rsqrt(jnp.hypot(level, shape - other_shape)), 2.0)


def build(
    density: Density, frozen: Density, peak: Array, outer: Rule, inner: Sequence[Rule], *, precise: bool = False
) -> Lattice:
    """Evaluate the density. Only ``frozen`` places the nodes, so derivatives act on the weights alone."""
    if len(density.names) == 1:
        return Lattice(outer[0], _over_lines(density, lambda u: density([u]), outer[0]) + outer[1], ())
    units, tolerance = frozen.unit(peak), 1e-5 if precise else 0.1
    at_peak = frozen.point(frozen.at_sheared(peak)[1])[0]

    def line(u: Array) -> tuple[Array, list[Axis]]:
        x, axes = [u, *peak[1:]], []

        def lay(index: int, values: Callable[[Array], Array], centre: Array, scale: Array, shear: Any = 0.0) -> Array:
            """Add an axis whose weights are relative to its centre, and return the log density there."""
            (offsets, log_steps), (centre, scale) = inner[index - 1], stored((centre, scale))
            base = values(centre)
            log_weight = jax.vmap(values)(centre + scale * offsets) - stored(base) + log_steps + stored(fast.log(scale))
            axes.append(Axis(offsets, centre - shear, scale, log_weight))
            x[index] = centre
            # A line is unknown where rounding swallows its steps, or its differences from the centre.
            resolved = (eps() * jnp.abs(base) < 1.0) & (scale > 30 * eps() * (jnp.abs(centre) + jnp.abs(shear)))
            return jnp.where(resolved, base, jnp.nan)

        if density.ridge or not density.theta:
            # Along the ridge the likelihood is constant, so only the prior is evaluated.
            def along(source: Density) -> Callable[[Array], Array]:
                if pair := (source.ridge or ())[1:]:
                    return lambda v: source.log_prior(source.point([u, v, *x[2:]])[0], jnp.zeros(()), pair)
                return lambda v: source([u, v])

            base = lay(
                1, along(density), *(_ridge_line(frozen, u) or line_mode(along(frozen), peak[1], units[1], tolerance))
            )
            if not density.theta:
                return (density(x) if density.ridge else base), axes
        if not density.conjugate:
            (values, shear), (still, offset) = density.along_theta(x), frozen.along_theta(x)
            # The mode is near where the data put theta or else, if the prior rules, near its value at the peak.
            exponent, others = frozen.likelihood.exponent, frozen.point(x)[0]
            assert exponent
            held = exponent.log_theta(others.with_log(exponent.name, at_peak.log(exponent.name))) + offset
            start = jnp.where(still(held) > finite_or(still(peak[-1]), -jnp.inf), held, peak[-1])
            return lay(len(x) - 1, values, *line_mode(still, start, units[-1], tolerance), shear), axes

        # Here the nodes move with the conditional gamma, which is then the same on every line.
        (shape, log_rate, log_marginal), (offsets, log_steps) = density.conditional(x), inner[-1]
        scale, log_shape = lax.rsqrt(shape), jnp.log(shape)
        at_mode = shape * (log_shape - 1) - lax.lgamma(shape) - log_shape / 2
        log_weight = at_mode + shape * (scale * offsets - fast.expm1(scale * offsets)) + log_steps
        return log_marginal, [*axes, Axis(offsets, log_shape - log_rate, scale, log_weight)]

    log_base, axes = _over_lines(density, line, outer[0])
    axes = [axis._replace(offsets=rule[0]) for axis, rule in zip(axes, inner, strict=True)]
    if density.conjugate and density.theta and not density.prior.reads(density.theta):
        axes[-1] = axes[-1]._replace(log_weight=axes[-1].log_weight[:1])
    return Lattice(outer[0], log_base + outer[1], tuple(axes))


def _over_lines(density: Density, function: Callable[[Array], Any], outer: Array) -> Any:
    """Large data go one line at a time, which bounds the memory."""
    large = sum(rows.size for rows in density.likelihood.data.blocks) > 2048
    return lax.map(jax.checkpoint(function), outer) if large else jax.vmap(function)(outer)


def axes_read(density: Density, reads: frozenset[str]) -> list[int]:
    """The inner axes along which a function of these parameters can change."""
    if not density.ridge:
        # The first parameter of a triangular map is the only one that is sure to ignore the rest.
        return [] if len(density.names) == 1 or reads <= {density.names[0], *density.family.fixed} else [0]
    return [
        index for index, name in enumerate(density.names[1:]) if reads & ({name} if index else {*density.ridge[1:]})
    ]


def tabulate(density: Density, lattice: Lattice, axes: Sequence[int], function: Callable[[Params], Array]) -> Array:
    """``function`` on the outer axis and the chosen inner ones; the others stay at their centres."""

    def on_line(u: Array, centres: list[Array], scales: list[Array]) -> Array:
        def at(*offsets: Array) -> Array:
            x = [u, *centres]
            for index, offset in zip(axes, offsets, strict=True):
                x[index + 1] = centres[index] + scales[index] * offset
            return function(density.point(x)[0])

        for position in reversed(range(len(axes))):
            at = jax.vmap(at, in_axes=[0 if other == position else None for other in range(len(axes))])
        return at(*(lattice.inner[index].offsets for index in axes))

    return jax.vmap(on_line)(lattice.outer, [a.centre for a in lattice.inner], [a.scale for a in lattice.inner])


def spread(axes: Sequence[int], outer: Array, inner: Sequence[Array]) -> list[Array]:
    """Per-axis arrays, shaped to broadcast against the result of `tabulate`."""
    shaped = [outer.reshape(-1, *[1] * len(axes))]
    for position, index in enumerate(axes):
        shaped.append(jnp.expand_dims(inner[index], [1 + other for other in range(len(axes)) if other != position]))
    return shaped
