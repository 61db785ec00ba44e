"""Independent samples."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._model.basis import Basis
from jaxrel._model.conditions import GROUP, Conditions, as_label, pruned, take
from jaxrel._model.data import LifeData, subset
from jaxrel._model.lifetime import Lifetime, chosen, with_parameters
from jaxrel._model.model import Likelihood, Model, check_model
from jaxrel._model.params import Params, Range
from jaxrel._model.status import Status, flag, worst
from jaxrel._numerics.record import is_concrete, quoted, static
from jaxrel._numerics.special import finite_or
from jaxrel.models._composite import Composite, part_in_words, renamed


class Groups(Composite):
    """A family or a model for each label of the data's ``group``. The ``shared`` parameters are equal in all.

    >>> from jaxrel import families
    >>> Groups({"a": families.weibull, "b": families.weibull}, shared=["shape"]).parameters
    ('shape', 'a.scale', 'b.scale')
    """

    members: dict[str, Any]
    labels: tuple[str, ...] = static()
    shared: tuple[str, ...] = static()

    def __init__(self, families: Mapping[str, Model], shared: Sequence[str] = ()) -> None:
        if not isinstance(families, Mapping) or not families:
            raise ValueError('Groups needs a dict from labels to families, such as {"a": families.weibull}')
        members, names = {as_label(k): x for k, x in families.items()}, (shared,) if isinstance(shared, str) else shared
        for label, member in members.items():
            check_model(member)
            members[label] = member = member.reading(dict.fromkeys(names))
            member.check_names(names, "cannot share")
            for name in names:
                if name in member.fixed:
                    raise ValueError(f"{name} is shared, so fix it in the Groups and not in {member!r}")
                if member.ranges[name] != next(iter(members.values())).ranges[name]:
                    raise ValueError(f"{name} cannot be shared, since its range differs between the groups")
        self._set(
            members={k: x._replace(fixed={}) for k, x in members.items()}, labels=tuple(members), shared=tuple(names)
        )
        self._set(fixed={f"{k}.{name}": value for k, x in members.items() for name, value in x.fixed.items()})
        if len(self.ranges) != sum(len(x.ranges) - len(set(names)) for x in members.values()) + len(set(names)):
            raise ValueError("two parameters would have the same name: change a group's label")

    @property
    def name(self) -> str:
        return f"groups of {' and '.join(dict.fromkeys(self.members[label].name for label in self.labels))}"

    def _arguments(self) -> str:
        parts = ", ".join(f"{label!r}: {part_in_words(self.members[label])}" for label in self.labels)
        return f"{{{parts}}}" + f", shared={list(self.shared)}" * bool(self.shared)

    def names(self, label: str) -> dict[str, str]:
        """From a member's names to this model's."""
        return {name: name if name in self.shared else f"{label}.{name}" for name in self.members[label].ranges}

    def member(self, label: str) -> Any:
        """With the values that are fixed here."""
        return self.members[label]._replace(fixed=dict(renamed(self.fixed, self.names(label))))

    def local(self, label: str, params: Params) -> Params:
        return self.members[label].derive(renamed(params, self.names(label)))

    def samples(self, data: LifeData) -> dict[str, LifeData]:
        """The rows of each group that the data name."""
        assert data.conditions
        present = [label for label in self.labels if label in data.conditions["exact"][GROUP].names]
        if len(present) == 1:
            return {present[0]: data}
        return {label: subset(data, lambda rows, label=label: rows[GROUP].equal(label)) for label in present}  # type: ignore[misc]

    @property
    def ranges(self) -> dict[str, Range]:
        every = {ours: self.members[k].ranges[theirs] for k in self.labels for theirs, ours in self.names(k).items()}
        return {name: every[name] for name in self.shared} | every

    @property
    def data_bound(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.names(k)[name] for k in self.labels for name in self.members[k].data_bound))

    def range(self, name: str, data: LifeData) -> Range:
        limits = [
            self.members[label].range(theirs, sample)
            for label, sample in (self.samples(data).items() if name in self.data_bound else ())
            for theirs, ours in self.names(label).items()
            if ours == name
        ]
        return functools.reduce(Range.intersect, limits, self.ranges[name])

    def check(self, data: LifeData) -> None:
        for label, sample in self.samples(data).items() if self.fixed.keys() & set(self.data_bound) else ():
            self.member(label).check(sample)

    def frozen(self) -> Self:
        return self._replace(members={label: member.frozen() for label, member in self.members.items()})

    @property
    def vetted(self) -> bool:
        return all(member.vetted for member in self.members.values())

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([GROUP, *(name for k in self.labels for name in self.members[k].needs)]))

    @property
    def accepts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([GROUP, *(name for k in self.labels for name in self.members[k].accepts)]))

    @property
    def example(self) -> dict[str, Any]:
        return self.members[self.labels[0]].example | {GROUP: self.labels[0]}

    def resolved(self, conditions: Conditions) -> Self:
        if GROUP not in conditions:
            return super().resolved(conditions)
        groups, members = conditions[GROUP], dict(self.members)
        for label in groups.names:
            if label not in self.labels:
                raise ValueError(f"unknown group {quoted(label)}: the groups are {', '.join(map(quoted, self.labels))}")
            own = pruned(take(conditions, np.asarray(groups.equal(label)))) if is_concrete(groups) else conditions
            members[label] = members[label].resolved(own)
        return self._replace(members=members)

    def under(self, conditions: Conditions) -> Lifetime:
        groups = conditions[GROUP]
        lives = {
            k: with_parameters(self.members[k].under(conditions), functools.partial(self.local, k))
            for k in groups.names
        }
        return lives[groups.names[0]] if len(lives) == 1 else chosen([(groups.equal(k), x) for k, x in lives.items()])

    def bound(self, data: LifeData) -> Self:
        linear = any(member.needs for member in self.members.values())
        bound = {k: self.members[k].bound(sample) for k, sample in self.samples(data).items()} if linear else {}
        return self._replace(members=self.members | bound)

    @property
    def basis(self) -> Basis | None:
        return Basis.merged([x.renamed(self.names(k)) for k in self.labels if (x := self.members[k].basis)])

    def likelihood(self, data: LifeData) -> "_GroupsLikelihood":
        return _GroupsLikelihood(self, data)


class _GroupsLikelihood(Likelihood):
    def __init__(self, model: Groups, data: LifeData) -> None:
        super().__init__(model, data)
        self._parts = {label: model.member(label).likelihood(sample) for label, sample in model.samples(data).items()}

    def __call__(self, params: Params) -> Array:
        return sum((part(self.model.local(label, params)) for label, part in self._parts.items()), jnp.zeros(()))

    def starts(self) -> list[Params]:
        """A shared parameter starts at its mean over the groups, and the others at their best given that."""
        model, parts = self.model, self._parts
        starts, params = {label: part.starts()[0] for label, part in parts.items()}, Params(model.fixed)
        for name in (shared := [name for name in model.shared if name in model.free]):
            bounds = model.ranges[name]
            mean = jnp.nanmean(jnp.stack([finite_or(bounds.locate(x, name), jnp.nan) for x in starts.values()]))
            params = bounds.place(params, name, finite_or(mean, 0.0))[0]
        if shared and not set(shared) & set(model.data_bound):
            given = model._replace(fixed=dict(params))
            starts = {label: given.member(label).likelihood(part.data).starts()[0] for label, part in parts.items()}
        for label in model.labels:
            for theirs, ours in model.names(label).items():
                bounds = model.ranges[ours]
                if ours not in params:
                    params = bounds.place(
                        params, ours, bounds.locate(starts[label], theirs) if label in starts else 0.0
                    )[0]
        return [params]

    def valid(self) -> Array:
        return jnp.stack([super().valid(), *(part.valid() for part in self._parts.values())]).all()

    def suspected_flaw(self) -> Array:
        parts = self._parts.values()
        barren = jnp.stack([len(parts) < len(self.model.labels), *(part.data.failures == 0 for part in parts)]).any()
        causes = (cause for part in parts for cause in (part.flaw(), part.suspected_flaw()))
        return worst(flag(barren, Status.TOO_FEW_LEVELS), *causes)
