"""The likelihood of many groups of one family, as one computation over all the rows."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile import vectors
from jaxrel._compile.batching import map_in_blocks
from jaxrel._core.arrays import ByName
from jaxrel._core.status import Status, flag
from jaxrel._data.conditions import GROUP, Conditions
from jaxrel._data.life_data import LifeData, subset
from jaxrel._model.conditional import ConditionalLikelihood
from jaxrel._model.lifetime import Lifetime, with_parameters
from jaxrel._model.params import Params
from jaxrel._numerics.special import finite_or


def _places(model: Any, conditions: Conditions) -> Array:
    """Each row's group, as its place among the model's labels."""
    order, groups = {label: place for place, label in enumerate(model.labels)}, conditions[GROUP]
    return jnp.asarray(np.array([order[label] for label in groups.names], np.int32))[groups.codes]


def lives_of_rows(model: Any, conditions: Conditions) -> Lifetime:
    """One lifetime, whose parameters have a value for each row."""
    member, places = model.members[model.labels[0]], _places(model, conditions)

    def of_rows(params: Params) -> Params:
        def gathered(name: str, read: Callable[[str], Array]) -> Array:
            return (
                read(name)
                if name in model.shared
                else vectors.stack([read(f"{k}.{name}") for k in model.labels])[places]
            )

        positive = [name for name, bounds in member.ranges.items() if bounds.is_positive]
        values = {name: gathered(name, params.__getitem__) for name in member.ranges}
        return member.derive(Params(values, {name: gathered(name, params.log) for name in positive}))

    return with_parameters(member.under({}), of_rows)


class LikeGroups(ConditionalLikelihood):
    def _each_group(self, function: Any) -> Any:
        """Of each group's own rows."""

        def one(place: Array) -> object:
            return function(subset(self.data, lambda rows: _places(self.model, rows) == place))

        return map_in_blocks(
            one, (jnp.arange(len(self.model.labels)),), max(2**17 // sum(x.size for x in self.data.blocks), 1)
        )

    def _own_starts(self, shared: Params) -> ByName:
        member = self.model.members[self.model.labels[0]]._replace(fixed=dict(shared))

        def start(sample: LifeData) -> ByName:
            found = member.likelihood(sample).starts()[0]
            return {name: member.ranges[name].locate(found, name) for name in member.free}

        return self._each_group(start)

    def starts(self) -> list[Params]:
        """From each group's own start. A shared parameter is at their mean, and the others at their best given that."""
        model = self.model
        params = Params({name: model.fixed[name] for name in model.shared if name in model.fixed})
        own = self._own_starts(params)
        if shared := [name for name in model.shared if name in own]:
            for name in shared:
                params = model.ranges[name].place(
                    params, name, finite_or(jnp.nanmean(finite_or(own[name], jnp.nan)), 0.0)
                )[0]
            own = self._own_starts(params)
        for name, points in own.items():
            names = [f"{label}.{name}" for label in model.labels]
            params = model.ranges[names[0]].place_all(params, names, points)[0]
        return [Params(params | model.fixed, {name: x for name, x in params.logs.items() if name not in model.fixed})]

    def suspected_flaw(self) -> Array:
        return flag(jnp.any(self._each_group(lambda sample: sample.failures) == 0), Status.TOO_FEW_LEVELS)
