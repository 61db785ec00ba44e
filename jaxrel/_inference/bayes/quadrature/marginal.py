"""The distribution of a target, from its values on the lattice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.batching import map_alike
from jaxrel._core.record import static
from jaxrel._core.status import Status, flag, worst
from jaxrel._inference.bayes.marginal import Marginal
from jaxrel._inference.bayes.quadrature.cuts import FAR, Cut, Lines
from jaxrel._inference.estimate import Checked, normal_quantile, sides
from jaxrel._numerics.roots import implicit, solve_keeping
from jaxrel.targets._scale import Scale

_EDGE = 12.0


class _Outline(NamedTuple):
    """What every search for a quantile needs."""

    centre: Array
    scale: Array
    least: Array
    most: Array
    atoms: Array
    """The mass at each end of the range, such as that of R(t) = 0 beyond the support."""


class LatticeMarginal(Marginal):
    parts: list[Lines]
    limit: float = static()

    def cut(self, link: Array) -> Cut:
        cuts = map_alike(lambda lines: lines.cut(link), self.parts, at_once=True)
        return Cut(*(sum(column[1:], column[0]) for column in zip(*cuts, strict=True)))

    def outline(self) -> _Outline:
        links, weights = (jnp.concatenate([lines[i].ravel() for lines in self.parts]) for i in range(2))
        atoms = jnp.sum(jnp.where(links == FAR * sides()[:, None], weights, 0.0), axis=1)
        bulk = jnp.where((jnp.abs(links) < FAR) & (weights > 1e-3 * jnp.max(weights)), weights, 0.0)
        centre = jnp.sum(bulk * links) / jnp.maximum(jnp.sum(bulk), 1e-30)
        return _Outline(centre, jnp.sum(bulk * jnp.abs(links - centre)) + 1e-30, links.min(), links.max(), atoms)

    def search(self, outline: _Outline, p: Array) -> tuple[Array, Cut]:
        def excess(link: Array) -> tuple[Array, Array, Cut]:
            cut = self.cut(link)
            return cut.mass - p, cut.density, cut

        start = outline.centre + 1.25 * outline.scale * normal_quantile(2 * p - 1)
        return solve_keeping(excess, Cut(*[outline.scale] * 3), start, outline.scale)

    def _checked(self, outline: _Outline, p: Array, root: Array, cut: Cut) -> Checked:
        """The quantile that a search found, with its derivatives and its error."""
        constant = outline.least == outline.most
        link = jnp.where(constant, outline.least, implicit(_excess, root, (self, p)))
        link = jnp.where(p < outline.atoms[0], -jnp.inf, jnp.where(1 - p < outline.atoms[1], jnp.inf, link))
        exact = constant | jnp.isinf(link)
        code = flag(~exact & ~(cut.error < self.limit), Status.INACCURATE)
        return Checked(link, code, jnp.where(exact, 0.0, cut.error / jnp.maximum(cut.density, 0.0)))

    def cdf(self, link: Array) -> Checked:
        mass, _, error = self.cut(link)
        return Checked(jnp.clip(mass, 0.0, 1.0), flag(~(error < self.limit), Status.INACCURATE), error)

    def log_pdf(self, link: Array) -> Array:
        return jnp.log(jnp.maximum(self.cut(link).density, 0.0))

    def quantile(self, p: Array) -> Checked:
        detached = lax.stop_gradient(self)
        outline = detached.outline()
        return self._checked(outline, p, *detached.search(outline, lax.stop_gradient(p)))

    def shortest(self, level: Array, scale: Scale) -> Checked:
        """A search in the logit of the lower tail's share, for where the density is the same at both ends."""
        detached, held = lax.stop_gradient((self, level))
        outline = detached.outline()

        def ends(p: Array) -> tuple[Array, Cut]:
            return lax.map(lambda share: detached.search(outline, share), p)

        def imbalance(split: Array) -> tuple[Array, None, tuple[Array, Cut]]:
            links, cuts = ends(_tails(split, held))
            heights = jnp.log(jnp.maximum(cuts.density, 0.0)) - scale.log_slope(links)
            heights = jnp.where(_in_atom(outline, _tails(split, held)), jnp.inf, heights)
            return heights[0] - heights[1], None, (links, cuts)

        start, low, high = jnp.zeros(()), jnp.array(-_EDGE), jnp.array(_EDGE)
        if len(self.parts) > 1:
            # With several modes the density balances more than once, so look near the best of some trials.
            trials = np.concatenate([[-_EDGE], np.linspace(-6, 6, 17), [_EDGE]])
            widths = lax.map(lambda split: jnp.diff(scale.from_link(ends(_tails(split, held))[0]))[0], trials[1:-1])
            low, start, high = jnp.asarray(trials)[jnp.nanargmin(widths) + np.arange(3)]
        blank = jnp.zeros(2), Cut(*[jnp.zeros(2)] * 3)
        split, found = solve_keeping(imbalance, blank, start, 1.0, low, high)
        # A density that never turns puts one limit at the end of the range.
        at_end = jnp.abs(split) > _EDGE - 0.01
        p = _tails(jnp.where(at_end, split, implicit(_imbalance, split, (self, level, scale))), level)
        links, codes, errors = jax.vmap(lambda *x: self._checked(outline, *x))(p, *found)
        open_end = at_end & (sides() * split > 0)
        links = jnp.where(open_end, sides() * jnp.inf, links)
        return Checked(links, worst(*flag(~open_end, codes)), jnp.max(jnp.where(open_end, 0.0, errors)))

    def absolute_deviation(self, link: Array, scale: Scale) -> Array:
        def part(lines: Lines) -> Array:
            return lines.absolute(scale.from_link(lines.links) - scale.from_link(link), link)

        return sum(map_alike(part, self.parts), jnp.zeros(()))


def _in_atom(outline: _Outline, p: Array) -> Array:
    return jnp.stack([p[0] < outline.atoms[0], 1 - p[1] < outline.atoms[1]])


def _tails(split: Array, level: Array) -> Array:
    """The probabilities below the two limits. At the edge of the search, the far limit leaves exactly the level."""
    below = (1 - level) * jax.nn.sigmoid(split) + level * np.array([0.0, 1.0])
    exact = (1 - level) * (split > 0) + level * np.array([0.0, 1.0])
    return jnp.where((jnp.abs(split) > _EDGE - 0.01) & (sides() * split < 0), exact, below)


def _excess(link: Array, inputs: tuple[LatticeMarginal, Array]) -> Array:
    return inputs[0].cut(link).mass - inputs[1]


def _imbalance(split: Array, inputs: tuple[LatticeMarginal, Array, Scale]) -> Array:
    """The log density at the lower limit less that at the upper."""
    marginal, level, scale = inputs
    low, high = jax.vmap(lambda p: marginal.log_density(marginal.quantile(p).value, scale))(_tails(split, level))
    return low - high
