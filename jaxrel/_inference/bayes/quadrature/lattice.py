"""A density on a lattice that follows its shape.

The first coordinate is the outer axis. At each of its nodes the other coordinates lie on inner
axes, centred and scaled for that node. Inner axes are independent given the outer one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._model.params import Params
from jaxrel._numerics import fast
from jaxrel._numerics.newton import line_mode
from jaxrel._numerics.special import eps, finite_or, stored
from jaxrel._seam.density import Chart, Density, Line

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


def build(
    density: Density, frozen: Density, peak: Array, outer: Rule, inner: Sequence[Rule], *, precise: bool = False
) -> Lattice:
    """Evaluate the density. Only ``frozen`` places the nodes, so derivatives act on the weights alone."""
    units, tolerance = frozen.chart.unit(peak), 1e-5 if precise else 0.1

    def cross(first: Array) -> tuple[Array, list[Axis]]:
        section = density.section(first, peak)
        guides = section.lines if frozen is density or not section.lines else frozen.section(first, peak).lines
        level, axes = section.level, list[Axis]()
        for index, (line, guide) in enumerate(zip(section.lines, guides, strict=True)):
            height, axis = _lay(line, inner[index], *_place(guide, units[index + 1], tolerance))
            level, axes = level + height, [*axes, axis]
        if last := section.last:
            # Here the nodes move with a known distribution, which is then the same on every line.
            offsets, log_steps = inner[-1]
            axes.append(Axis(offsets, last.mode, last.width, last.log_standardised(offsets) + log_steps))
        return level, axes

    level, axes = over_lines(density, cross, outer[0])
    axes = [axis._replace(offsets=rule[0]) for axis, rule in zip(axes, inner, strict=True)]
    if axes and density.chart.collapsible and density.chart.last_is_alike:
        axes[-1] = axes[-1]._replace(log_weight=axes[-1].log_weight[:1])
    return Lattice(outer[0], level + outer[1], tuple(axes))


def best_guess(line: Line) -> Array:
    first, *others = line.guesses()
    if not others:
        return first
    guesses = jnp.stack([first, *others])
    return guesses[jnp.argmax(finite_or(jax.vmap(line.log_density)(guesses), -jnp.inf))]


def _place(line: Line, unit: Array, tolerance: float) -> tuple[Array, Array]:
    """A line's centre and scale."""
    start = best_guess(line)
    return stored(line_mode(line.log_density, start, unit, tolerance) if line.width is None else (start, line.width))


def _lay(line: Line, rule: Rule, centre: Array, scale: Array) -> tuple[Array, Axis]:
    """The log density at the centre, and an axis whose weights are relative to that."""
    (offsets, log_steps), height = rule, line.log_density(centre)
    log_weight = jax.vmap(line.log_density)(centre + scale * offsets) - stored(height)
    # A line is unknown where rounding swallows its steps, or its differences from the centre.
    resolved = (eps() * jnp.abs(height) < 1.0) & (scale > 30 * eps() * (jnp.abs(centre) + jnp.abs(line.shift)))
    axis = Axis(offsets, centre - line.shift, scale, log_weight + log_steps + stored(fast.log(scale)))
    return jnp.where(resolved, height, jnp.nan), axis


def over_lines(density: Density, function: Callable[[Array], Any], outer: Array) -> Any:
    """Large data go one line at a time, which bounds the memory."""
    return lax.map(jax.checkpoint(function), outer) if density.rows > 2048 else jax.vmap(function)(outer)


def tabulate(chart: Chart, lattice: Lattice, axes: Sequence[int], function: Callable[[Params], Array]) -> Array:
    """``function`` on the outer axis and the chosen inner ones; the others stay at their centres."""

    def on_line(u: Array, centres: list[Array], scales: list[Array]) -> Array:
        def at(*offsets: Array) -> Array:
            x = [u, *centres]
            for index, offset in zip(axes, offsets, strict=True):
                x[index + 1] = centres[index] + scales[index] * offset
            return function(chart.params(x))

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
