"""Independent samples."""

from typing import Self

import numpy as np

from jaxrel._compile.vectors import MANY
from jaxrel._core.record import internal, is_concrete, quoted, same_tree, static
from jaxrel._core.status import Status
from jaxrel._data.conditions import GROUP, Conditions, Labels, check_grouped, pruned, take
from jaxrel._data.life_data import LifeData, subset
from jaxrel._model.full import Likelihood
from jaxrel._model.life_model import PartsWithoutFailures
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import ParamValues
from jaxrel.models._like_groups import LikeGroups, lives_of_rows
from jaxrel.models._parts import Parts, Separable


class Groups(Parts):
    """A family or a model for each label of the data's ``group``. The ``shared`` parameters are equal in all.

    Parameters
    ----------
    families : a dict from each group's label to its family or model.
    shared : the parameters that are equal in all of them.

    Examples
    --------
    >>> from jaxrel import families
    >>> Groups({"a": families.weibull, "b": families.weibull}, shared=["shape"]).parameters
    ('shape', 'a.scale', 'b.scale')
    """

    _alike: bool = static(default=False)
    """Whether it is traced, and has many groups of one plain family, which are then computed together."""

    __init__ = Parts.__init__

    def traced(self) -> Self:
        if self._alike:
            return self
        model = super().traced()
        first, *others = model.members.values()
        plain = (
            not (first.hints.boundary_parameters or first.data_bound)
            and first.plain_family is not None
            and len(self.ranges) >= MANY
        )
        return model._replace(_alike=plain and len(others) > 3 and all(same_tree(first, other) for other in others))

    @property
    def name(self) -> str:
        return f"groups of {self._kinds}"

    @internal
    def samples(self, data: LifeData) -> dict[str, LifeData]:
        """The rows of each group that the data name."""
        assert data.conditions
        present = [label for label in self.labels if label in data.conditions["exact"][GROUP].names]
        if len(present) == 1:
            return {present[0]: data}
        return {label: subset(data, lambda rows, label=label: rows[GROUP].equal(label)) for label in present}  # type: ignore[misc]

    @property
    def needs(self) -> tuple[str, ...]:
        return (GROUP, *super().needs)

    @property
    def example(self) -> dict[str, object]:
        return self.members[self.labels[0]].example | {GROUP: self.labels[0]}

    def resolved(self, conditions: Conditions) -> Self:
        if GROUP not in conditions:
            return super().resolved(conditions)
        groups, members = conditions[GROUP], dict(self.members)
        check_grouped(groups, "models.Groups")
        self._check_labels(groups.names, "group")
        for label in () if self._alike else groups.names:
            own = pruned(take(conditions, np.asarray(groups.equal(label)))) if is_concrete(groups) else conditions
            members[label] = members[label].resolved(own)
        return self._replace(members=members)

    def _labels_without_failures(self, data: LifeData) -> list[str]:
        assert data.conditions
        failed = set()
        for kind in ("exact", "left", "lower"):
            groups = data.conditions[kind][GROUP]
            failed |= {
                groups.names[code] for code in np.asarray(groups.codes)[np.asarray(getattr(data, kind).count) > 0]
            }
        return [label for label in self.labels if label not in failed]

    def without_failures(self, data: LifeData) -> PartsWithoutFailures | None:
        labels = self._labels_without_failures(data)
        own = [name for label in labels for name in self.names(label).values() if name not in self.shared]
        if len(labels) == len(self.labels) or not (lost := tuple(name for name in own if name in self.free)):
            return None
        rest = subset(data, lambda rows: ~np.any([rows[GROUP].equal(k) for k in labels], axis=0))
        names = tuple(sorted(set(self.labels) - set(labels)))

        def relabelled(groups: Labels) -> Labels:
            """The rows that are now padding go to the first group."""
            places = np.array([names.index(name) if name in names else 0 for name in groups.names], np.int32)
            return Labels(places[np.asarray(groups.codes)], names)

        conditions = {kind: rows | {GROUP: relabelled(rows[GROUP])} for kind, rows in (rest.conditions or {}).items()}
        return PartsWithoutFailures(lost, rest._replace(conditions=conditions))

    def detail(self, code: int, data: LifeData, params: ParamValues) -> str:
        if code == Status.TOO_FEW_LEVELS and (labels := self._labels_without_failures(data)):
            return f"no failure in group {', '.join(map(quoted, labels))}"
        return super().detail(code, data, params)

    def under(self, conditions: Conditions) -> Lifetime:
        together = self._alike and len(conditions[GROUP].names) > 1
        return lives_of_rows(self, conditions) if together else self._picked(GROUP, conditions)

    def likelihood(self, data: LifeData) -> Likelihood:
        return (LikeGroups if self._alike else Separable)(self, data)
