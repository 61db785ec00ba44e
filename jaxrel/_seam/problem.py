"""What defines a posterior."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.programs import SMALL
from jaxrel._core.arrays import Data, Pair
from jaxrel._core.record import Record
from jaxrel._model.full import FullModel
from jaxrel._model.params import Names, Params
from jaxrel._numerics.special import finite_or
from jaxrel._seam.density import Chart, Density
from jaxrel._seam.space import Space
from jaxrel._seam.structure import best_chart
from jaxrel._seam.surface import Observed
from jaxrel.priors._laws import Entry
from jaxrel.priors._prior import Prior, Term


class Problem(Record):
    model: FullModel
    data: Data
    prior: Prior
    tilt: Any = None
    """A function of the parameters to add to the log prior, which says what it ``reads``."""

    def chart(self) -> Chart:
        return best_chart(self.model, self.data, self.prior, self.tilt and Term(None, self.tilt.reads, self.tilt))

    def density(self) -> Density:
        return self.chart().density()

    def without_gradients(self) -> "Problem":
        """The same problem with no derivatives, for searches and for placing nodes."""
        return lax.stop_gradient(self)

    @property
    def names(self) -> Names:
        return self.prior.order

    @property
    def hyperparameters(self) -> Names:
        """The parameters that only the prior reads."""
        return tuple(name for name in self.model.free if name not in self.model.without_hyperparameters.ranges)

    @property
    def nested(self) -> bool:
        """Whether some part has three parameters and no structure that separates them."""
        return len(self.names) == 3 and any(part.chart().nested for part in self.parts())

    @property
    def well_behaved(self) -> bool:
        """Whether the model and the prior are of kinds that are known to be well behaved."""
        return self.model.hints.well_behaved and self.prior.log_concave

    @property
    def observed(self) -> Observed:
        return Observed(self.model.without_hyperparameters, self.data)

    def parts(self) -> list["Problem"]:
        """Problems with smooth priors, whose densities add up to this one's."""
        return [self._replace(prior=prior) for prior in self.prior.parts()]

    def unweighted_parts(self) -> list["Problem"]:
        """A method applies the weights last and outside any logarithm, so that it has derivatives at a weight of 0."""
        return [part.apart_from_weight()[0] for part in self.parts()]

    def apart_from_weight(self) -> tuple["Problem", Array]:
        """A part without the weight that a mixture gives it, and that weight."""
        entries = {name: entry for name, entry in self.prior.entries.items() if isinstance(entry, Entry)}
        plain = self.prior.entries | {name: entry.without_weight() for name, entry in entries.items()}
        weight = math.prod((entry.pieces[0].share for entry in entries.values()), start=jnp.ones(()))
        return self._replace(prior=self.prior._replace(entries=plain)), weight

    def has_moments(self, names: frozenset[str]) -> bool:
        """Whether the prior is proper and gives these parameters every moment, which a likelihood leaves them."""
        entries = [self.prior.entries.get(name) for name in names]
        is_plain = self.prior.proper and not self.prior.joint
        return is_plain and all(isinstance(entry, Entry) and entry.has_moments for entry in entries)

    def is_valid(self) -> Array:
        """Whether the data, the fixed parameters and the prior's numbers are in range."""
        entries = [entry.valid for entry in self.prior.entries.values() if isinstance(entry, Entry)]
        return jnp.stack([self.model.likelihood(self.data).valid(), *entries]).all()

    def has_weight(self) -> Array:
        """False for a part whose prior lies outside the range that the data allow."""
        checks = [jnp.array(True)]
        for name, entry in self.prior.entries.items():
            if isinstance(entry, Entry):
                low, high = entry.range.intersect(self.model.range(name, self.data))
                checks.append((low < high) & (entry.pieces[0].share > 0))
        return jnp.stack(checks).all()

    def log_prior(self, params: Params) -> Array:
        """In the parameters' own units, and -inf outside the prior's range."""
        return self.prior.log_density(params, anywhere=True)

    def allows(self, params: Params) -> Array:
        """Whether each identified parameter lies strictly inside its prior's range."""
        entries = {name: self.prior.entry(name, params) for name in self.model.identified().free}
        return jnp.array([entry.range.contains(params[name]) for name, entry in entries.items() if entry], bool).all()

    def jumps(self, params: Params) -> Array:
        """Whether the prior has a jump or a gap, with any conditional entry read at ``params``."""
        entries = {name: self.prior.entry(name, params) for name, count in self.prior.piece_counts.items() if count > 1}
        return jnp.array([e.jumps(self.model.range(name, self.data)) for name, e in entries.items() if e], bool).any()

    def plug_in_start(self) -> Pair:
        """Coordinates of the `PlugIn` parameters to search from, and the size of a large change in each."""
        space = Space(self.model, self.data, self.prior.plug_in)
        start = finite_or(space.locate(self.model.likelihood(self.data).starts()[0]), 0.0)
        return start, space.unit(start)

    def plugged_in(self, x: Array) -> "Problem":
        """The problem with the `PlugIn` parameters fixed at these coordinates."""
        params = Space(self.model, self.data, self.prior.plug_in).point(x)[0]
        fixed = self.model.fixed | {name: params[name] for name in self.prior.plug_in}
        return self._replace(model=self.model._replace(fixed=fixed), prior=self.prior._replace(plug_in=()))

    def given(self, name: str, value: float) -> "Problem":
        """The problem in which this parameter's prior is a point mass."""
        entries = {other: entry for other, entry in self.prior.entries.items() if other != name}
        prior = self.prior._replace(entries=entries, order=tuple(other for other in self.names if other != name))
        return self._replace(model=self.model._replace(fixed=self.model.fixed | {name: np.array(value)}), prior=prior)


def one_posterior(problem: Problem, *_: object) -> int:
    """For `program`. Where each value of the likelihood is itself an integral, even a small problem is real work."""
    return 0 if problem.model.has_nodes else SMALL
