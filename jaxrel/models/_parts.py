"""What models with several labelled parts share."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import Flag
from jaxrel._core.record import quoted, remembered, static
from jaxrel._core.status import Status, flag, worst
from jaxrel._data.conditions import Conditions, as_label
from jaxrel._data.life_data import LifeData, every_condition
from jaxrel._model.basis import Basis
from jaxrel._model.family import Family
from jaxrel._model.full import FullModel, Likelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Lifetime, chosen, with_parameters
from jaxrel._model.model import Hints, check_names
from jaxrel._model.params import Names, Params, Range
from jaxrel._numerics.special import finite_or
from jaxrel.models._composite import Composite, check_part, part_in_words, renamed
from jaxrel.models._regression import terms_of


def _any(flags: Iterable[Array | bool]) -> Array:
    """Flags that are known to be false are left out. In a GPU's wide batch, XLA takes seconds to fold them."""
    possible = [x for x in flags if x is not False]
    return jnp.array(possible).any() if possible else jnp.array(False)


class Parts(Composite):
    """A part's parameter is ``"label.name"``, or plain ``"name"`` if it is shared."""

    members: dict[str, Family]
    labels: Names = static()
    shared: Names = static()

    def __init__(self, families: Mapping[str, LifeModel], shared: Sequence[str] = ()) -> None:
        if not isinstance(families, Mapping) or not families:
            raise ValueError(
                f'{type(self).__name__} needs a dict from labels to families, such as {{"a": families.weibull}}'
            )
        members, names = {as_label(k): x for k, x in families.items()}, (shared,) if isinstance(shared, str) else shared
        for label, member in members.items():
            check_part(member, self)
            if names and member.traced().is_mixed:
                raise ValueError("the parts of an inner Mixture are relabelled by their order, so none can be shared")
            members[label] = member = member.reading(dict.fromkeys(names))
            check_names(member, names, "cannot share")
            for name in names:
                if name in member.fixed:
                    raise ValueError(f"{name} is shared, so fix it in the whole model and not in {member!r}")
                if member.ranges[name] != next(iter(members.values())).ranges[name]:
                    raise ValueError(f"{name} cannot be shared, since its range differs between the parts")
        self._set(
            members={k: x._replace(fixed={}) for k, x in members.items()}, labels=tuple(members), shared=tuple(names)
        )
        self._set(fixed={f"{k}.{name}": value for k, x in members.items() for name, value in x.fixed.items()})
        if len(self._shared_and_own) != sum(len(x.ranges) - len(set(names)) for x in members.values()) + len(
            set(names)
        ):
            raise ValueError("two parameters would have the same name: change a label")

    @property
    def _kinds(self) -> str:
        return " and ".join(dict.fromkeys(self.members[label].name for label in self.labels))

    def _arguments(self) -> str:
        parts = ", ".join(f"{label!r}: {part_in_words(self.members[label])}" for label in self.labels)
        return f"{{{parts}}}" + (f", shared={list(self.shared)}" if self.shared else "")

    def names(self, label: str) -> dict[str, str]:
        """From a member's names to this model's."""
        return {name: name if name in self.shared else f"{label}.{name}" for name in self.members[label].ranges}

    def member(self, label: str) -> FullModel:
        """With the values that are fixed here."""
        return self.members[label]._replace(fixed=dict(renamed(self.fixed, self.names(label))))

    def local(self, label: str, params: Params) -> Params:
        return self.members[label].derive(renamed(params, self.names(label)))

    def samples(self, data: LifeData) -> dict[str, LifeData]:
        """The rows that bear on each part, if they can be told apart."""
        return {}

    def _of_members(self, chosen: Callable[[LifeModel], Sequence[str]]) -> Names:
        """This model's names for the parameters that are ``chosen`` from each member."""
        return tuple(dict.fromkeys(self.names(k)[name] for k in self.labels for name in chosen(self.members[k])))

    @property
    @remembered
    def _shared_and_own(self) -> dict[str, Range]:
        every = {ours: self.members[k].ranges[theirs] for k in self.labels for theirs, ours in self.names(k).items()}
        return {name: every[name] for name in self.shared} | every

    @property
    def ranges(self) -> dict[str, Range]:
        return self._shared_and_own

    @property
    @remembered
    def data_bound(self) -> Names:
        return self._of_members(lambda member: member.data_bound)

    @property
    @remembered
    def hints(self) -> Hints:
        own = [member.hints for member in self.members.values()]
        ends = self._of_members(lambda member: member.hints.boundary_parameters)
        return Hints(ends, all(x.well_behaved for x in own), all(x.keeps_digits for x in own))

    @property
    @remembered
    def _owners(self) -> dict[str, list[tuple[str, str]]]:
        """For each parameter, the parts that have it, and their names for it."""
        owners: dict[str, list[tuple[str, str]]] = {}
        for label in self.labels:
            for theirs, ours in self.names(label).items():
                owners.setdefault(ours, []).append((label, theirs))
        return owners

    def room(self, name: str, params: Params) -> Range:
        owners = self._owners.get(name, [])
        limits = [self.members[k].room(theirs, renamed(params, self.names(k))) for k, theirs in owners]
        return functools.reduce(Range.intersect, limits, Range())

    def canonical(self, params: Params) -> Params:
        for label in self.labels:
            local = renamed(params, self.names(label))
            if (ordered := self.member(label).canonical(local)) is not local:
                own = renamed(ordered, {ours: theirs for theirs, ours in self.names(label).items()})
                params = Params(params | own, params.logs | own.logs)
        return params

    def has_empty_part(self, params: Params) -> Flag:
        return _any(self.members[k].has_empty_part(self.local(k, params)) for k in self.labels)

    def range(self, name: str, data: LifeData) -> Range:
        limits = [
            self.members[label].range(theirs, sample)
            for label, sample in (self.samples(data).items() if name in self.data_bound else ())
            for theirs, ours in self.names(label).items()
            if ours == name
        ]
        return functools.reduce(Range.intersect, limits, self.ranges[name])

    def check(self, data: LifeData) -> None:
        laws = [term for x in self.members.values() for own in terms_of(x).values() for term in own]
        for term in {repr(term): term for term in laws}.values():
            term.check_data(every_condition(data))
        for label, sample in self.samples(data).items() if self.fixed.keys() & set(self.data_bound) else ():
            self.member(label).check(sample)

    def traced(self) -> Self:
        return self._replace(members={label: member.traced() for label, member in self.members.items()})

    @property
    @remembered
    def needs(self) -> Names:
        return tuple(dict.fromkeys(name for k in self.labels for name in self.members[k].needs))

    @property
    @remembered
    def accepts(self) -> Names:
        own = [name for conditions in self.components.values() for name in conditions]
        return tuple(
            dict.fromkeys([*self.needs, *own, *(name for k in self.labels for name in self.members[k].accepts)])
        )

    @property
    def example(self) -> dict[str, object]:
        return {name: x for member in self.members.values() for name, x in member.example.items()}

    def _check_labels(self, labels: Sequence[str], kind: str) -> None:
        for label in labels:
            if label not in self.labels:
                raise ValueError(f"unknown {kind} {quoted(label)}: there are {', '.join(map(quoted, self.labels))}")

    def life_of(self, label: str, conditions: Conditions) -> Lifetime:
        """One part alone."""
        return with_parameters(self.members[label].under(conditions), functools.partial(self.local, label))

    def _picked(self, name: str, conditions: Conditions) -> Lifetime:
        """In each row, the part that this condition names."""
        labels, rest = conditions[name], {key: x for key, x in conditions.items() if key != name}
        lives = [(labels.equal(label), self.life_of(label, rest)) for label in labels.names]
        return lives[0][1] if len(lives) == 1 else chosen(lives)

    def bound(self, data: LifeData) -> Self:
        linear = any(member.needs for member in self.members.values())
        samples = (self.samples(data) or dict.fromkeys(self.labels, data)) if linear else {}
        return self._replace(members=self.members | {k: self.members[k].bound(x) for k, x in samples.items()})

    @property
    def basis(self) -> Basis | None:
        return Basis.merged([x.renamed(self.names(k)) for k in self.labels if (x := self.members[k].basis)])

    def start(self, samples: dict[str, LifeData]) -> Params:
        """From each part's own start. A shared parameter is at their mean, and the others at their best given that."""

        def starts(model: Parts) -> dict[str, Params]:
            return {label: model.member(label).likelihood(sample).starts()[0] for label, sample in samples.items()}

        own, params = starts(self), Params(self.fixed)
        for name in (shared := [name for name in self.shared if name in self.free]):
            bounds = self.ranges[name]
            points = jnp.stack([finite_or(bounds.locate(x, name), jnp.nan) for x in own.values()])
            pick = jnp.nanmin if name in self.hints.boundary_parameters else jnp.nanmean
            params = bounds.place(params, name, finite_or(pick(points), 0.0))[0]
        if shared and not set(shared) & set(self.data_bound):
            own = starts(self._replace(fixed=dict(params)))
        for label in self.labels:
            for theirs, ours in self.names(label).items():
                if ours not in params:
                    bounds = self.ranges[ours]
                    params = bounds.place(params, ours, bounds.locate(own[label], theirs) if label in own else 0.0)[0]
        return params


class Separable(Likelihood):
    """A sum of each part's own likelihood for its `Parts.samples`."""

    def __init__(self, model: Parts, data: LifeData) -> None:
        super().__init__(model, data)
        self._parts = {label: model.member(label).likelihood(sample) for label, sample in model.samples(data).items()}

    def __call__(self, params: Params) -> Array:
        return sum((part(self.model.local(label, params)) for label, part in self._parts.items()), jnp.zeros(()))

    def starts(self) -> list[Params]:
        return [self.model.start({label: part.data for label, part in self._parts.items()})]

    def is_spike(self, params: Params, converged: Array) -> Flag:
        return _any(x.is_spike(self.model.local(k, params), converged) for k, x in self._parts.items())

    def irregular(self, params: Params) -> Flag:
        return _any(part.irregular(self.model.local(k, params)) for k, part in self._parts.items())

    def valid(self) -> Array:
        return jnp.stack([super().valid(), *(part.valid() for part in self._parts.values())]).all()

    def suspected_flaw(self) -> Array:
        parts = self._parts.values()
        unfailed = jnp.stack([len(parts) < len(self.model.labels), *(part.data.failures == 0 for part in parts)]).any()
        causes = (cause for part in parts for cause in (part.flaw(), part.suspected_flaw()))
        return worst(flag(unfailed, Status.TOO_FEW_LEVELS), *causes)
