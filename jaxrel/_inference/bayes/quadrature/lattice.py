"""A density on a lattice that follows its shape.

The first coordinate is the outer axis. At each of its nodes the other coordinates lie on inner
axes, centred and scaled for that node. Two inner axes are either independent given the outer one,
or nested: the last is then centred and scaled for each node of the middle one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import fast, hardware
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Pair
from jaxrel._inference.bayes.quadrature.placing import explore, place
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps
from jaxrel._seam.density import Chart, Density, Line

Rule = Pair
"""Standardised nodes, and the logarithms of their weights."""


class Axis(NamedTuple):
    offsets: Array
    """Shape (K,). The nodes are centre + scale * offsets."""
    centre: Array
    scale: Array
    log_weight: Array
    """Shape (M, K); or (1, K) if all M lines have the same shape; or (M, K, K) if nested."""

    @property
    def nested(self) -> bool:
        return self.log_weight.ndim == 3

    @property
    def nodes(self) -> Array:
        return self.centre[..., None] + self.scale[..., None] * self.offsets


class Lattice(NamedTuple):
    outer: Array
    log_weight: Array
    inner: tuple[Axis, ...]

    def folded(self, size: Callable[[int, Array], Pair]) -> "Lattice":
        """Move each line's size into the node that holds it. ``size(index, log_weight)`` gives the rest, and that."""
        outer, inner = self.log_weight, list(self.inner)
        for index in reversed(range(len(inner))):
            rest, log_size = size(index, inner[index].log_weight)
            inner[index] = inner[index]._replace(log_weight=rest)
            if inner[index].nested:
                inner[0] = inner[0]._replace(log_weight=inner[0].log_weight + log_size)
            else:
                outer += log_size
        return Lattice(self.outer, outer, tuple(inner))

    def joint(self) -> list[Array]:
        """For each axis, the log weights of all its lines, with its own nodes last."""
        found = [self.log_weight]
        for axis in self.inner:
            found.append(found[axis.nested][..., None] + axis.log_weight)
        return found


def build(
    density: Density,
    detached: Density,
    peak: Array,
    outer: Rule,
    inner: Sequence[Rule],
    *,
    precise: bool = False,
    lean: bool = False,
) -> Lattice:
    """Evaluate the density. Only ``detached`` places the nodes, so derivatives act on the weights alone."""
    units = detached.chart.unit(peak)

    def cross(first: Array) -> tuple[Array, list[Axis]]:
        section = density.section(first, peak)
        guides = section.lines if detached is density or not section.lines else detached.section(first, peak).lines
        level, axes = section.level, list[Axis]()
        for index, (line, guide) in enumerate(zip(section.lines, guides, strict=True)):
            height, axis = _lay(
                line, inner[index], *place(guide, units[index + 1], precise, density.chart.well_behaved or lean)
            )
            level, axes = level + height, [*axes, axis]
        if last := section.last:
            # Here the nodes move with a known distribution, which is then the same on every line.
            offsets, log_steps = inner[-1]
            axes.append(Axis(offsets, last.mode, last.width, last.log_standardised(offsets) + log_steps))
        return level, axes

    def plane(first: Array) -> tuple[Array, list[Axis]]:
        centre, step = explore(lambda rest: detached([first, *rest]), peak[1:], units[1:], precise)

        def lay(second: Array) -> tuple[Array, Axis]:
            line, guide = (
                Line(functools.partial(lambda f, third: f([first, second, third]), f), lambda: [centre[1]])
                for f in (density, detached)
            )
            return _lay(line, inner[1], *place(guide, units[2], precise, well_behaved=False))

        offsets, log_steps = inner[0]
        heights, last = jax.vmap(lay)(centre[0] + step[0] * offsets)
        return jnp.zeros(()), [Axis(offsets, centre[0], step[0], heights + log_steps + jnp.log(step[0])), last]

    def collapsed_plane(first: Array) -> tuple[Array, list[Axis]]:
        """The last coordinate has a known distribution, so the data are read once for each pair of the others."""
        guide = Line(lambda second: detached.collapsed([first, second])[0], lambda: [peak[1]])
        (centre, scale), ((offsets, log_steps), (last_offsets, last_steps)) = (
            place(guide, units[1], precise, well_behaved=False),
            inner,
        )
        heights, last = jax.vmap(lambda second: density.collapsed([first, second]))(centre + scale * offsets)
        log_weight = jax.vmap(lambda own: own.log_standardised(last_offsets))(last) + last_steps
        middle = Axis(offsets, centre, scale, heights + log_steps + jnp.log(scale))
        return jnp.zeros(()), [middle, Axis(last_offsets, last.mode, last.width, log_weight)]

    nested = density.chart.nested
    line = cross if not nested else collapsed_plane if density.chart.collapsible else plane
    level, axes = over_lines(density, line, outer[0])
    axes = [axis._replace(offsets=rule[0]) for axis, rule in zip(axes, inner, strict=True)]
    if axes and not nested and density.chart.collapsible and density.chart.last_is_alike:
        axes[-1] = axes[-1]._replace(log_weight=axes[-1].log_weight[:1])
    return Lattice(outer[0], level + outer[1], tuple(axes))


def _lay(line: Line, rule: Rule, centre: Array, scale: Array) -> tuple[Array, Axis]:
    """The log density at the centre, and an axis whose weights are relative to that."""
    (offsets, log_steps), height = rule, line.log_density(centre)
    log_weight = jax.vmap(line.log_density)(centre + scale * offsets) - computed_once(height)
    # A line is unknown where rounding swallows its steps, or its differences from the centre.
    resolved = (eps() * jnp.abs(height) < 1.0) & (scale > 30 * eps() * (jnp.abs(centre) + jnp.abs(line.shift)))
    axis = Axis(offsets, centre - line.shift, scale, log_weight + log_steps + computed_once(fast.log(scale)))
    return jnp.where(resolved, height, jnp.nan), axis


def over_lines(density: Density, function: Callable[[Array], object], outer: Array) -> Any:
    """Large data and whole planes go one at a time, which bounds the memory."""
    large = density.rows > hardware.most_rows.value or density.chart.nested
    large |= hardware.crowded.value and density.chart.lines_read_data
    return lax.map(jax.checkpoint(function), outer) if large else jax.vmap(function)(outer)


def tabulate(chart: Chart, lattice: Lattice, axes: Sequence[int], function: Callable[[Params], Array]) -> Array:
    """``function`` on the outer axis and the chosen inner ones; the others stay at a centre."""

    def at(*x: Array) -> Array:
        return function(chart.params(x))

    for position in reversed(range(len(axes))):
        moving = {axes[position], *(index for index in axes[position:] if lattice.inner[index].nested)}
        at = jax.vmap(at, in_axes=[None, *(0 if index in moving else None for index in range(len(lattice.inner)))])
    centres = [axis.centre[:, axis.offsets.size // 2] if axis.nested else axis.centre for axis in lattice.inner]
    lines = lattice.outer, *(axis.nodes if i in axes else centres[i] for i, axis in enumerate(lattice.inner))
    if chart.has_costly_tails and axes and hardware.current().is_cpu:
        # The sums of all the nodes at once would overflow the cache.
        return lax.map(lambda line: at(*line), lines)
    return jax.vmap(at)(*lines)


def spread(axes: Sequence[int], outer: Array, inner: Sequence[Array]) -> list[Array]:
    """Per-axis arrays, shaped to broadcast against the result of `tabulate`."""
    shaped = [outer.reshape(-1, *[1] * len(axes))]
    for position, index in enumerate(axes):
        others = [1 + other for other in range(len(axes)) if other != position]
        shaped.append(inner[index] if inner[index].ndim == 3 else jnp.expand_dims(inner[index], others))
    return shaped
