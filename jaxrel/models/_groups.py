"""Independent samples."""

from typing import Any, Self

import numpy as np

from jaxrel._model.conditions import GROUP, Conditions, pruned, take
from jaxrel._model.data import LifeData, subset
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.model import Likelihood
from jaxrel._numerics.record import is_concrete, same_tree, static
from jaxrel._numerics.vectors import MANY
from jaxrel.models._like_groups import LikeGroups, lives_of_rows
from jaxrel.models._parts import Parts, Separable


class Groups(Parts):
    """A family or a model for each label of the data's ``group``. The ``shared`` parameters are equal in all.

    >>> from jaxrel import families
    >>> Groups({"a": families.weibull, "b": families.weibull}, shared=["shape"]).parameters
    ('shape', 'a.scale', 'b.scale')
    """

    _alike: bool = static(default=False)
    """Whether it is frozen, and has many groups of one plain family, which are then computed together."""

    __init__ = Parts.__init__

    def frozen(self) -> Self:
        if self._alike:
            return self
        model = super().frozen()
        first, *others = model.members.values()
        plain = not (first.closed or first.data_bound) and isinstance(first, Lifetime) and len(self.ranges) >= MANY
        return model._replace(_alike=plain and len(others) > 3 and all(same_tree(first, other) for other in others))

    @property
    def name(self) -> str:
        return f"groups of {self._kinds}"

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
    def example(self) -> dict[str, Any]:
        return self.members[self.labels[0]].example | {GROUP: self.labels[0]}

    def resolved(self, conditions: Conditions) -> Self:
        if GROUP not in conditions:
            return super().resolved(conditions)
        groups, members = conditions[GROUP], dict(self.members)
        self._check_labels(groups.names, "group")
        for label in () if self._alike else groups.names:
            own = pruned(take(conditions, np.asarray(groups.equal(label)))) if is_concrete(groups) else conditions
            members[label] = members[label].resolved(own)
        return self._replace(members=members)

    def under(self, conditions: Conditions) -> Lifetime:
        together = self._alike and len(conditions[GROUP].names) > 1
        return lives_of_rows(self, conditions) if together else self._picked(GROUP, conditions)

    def likelihood(self, data: LifeData) -> Likelihood:
        return (LikeGroups if self._alike else Separable)(self, data)
