"""Independent samples."""

from typing import Any, Self

import numpy as np

from jaxrel._model.conditions import GROUP, Conditions, pruned, take
from jaxrel._model.data import LifeData, subset
from jaxrel._model.lifetime import Lifetime
from jaxrel._numerics.record import is_concrete
from jaxrel.models._parts import Parts, Separable


class Groups(Parts):
    """A family or a model for each label of the data's ``group``. The ``shared`` parameters are equal in all.

    >>> from jaxrel import families
    >>> Groups({"a": families.weibull, "b": families.weibull}, shared=["shape"]).parameters
    ('shape', 'a.scale', 'b.scale')
    """

    __init__ = Parts.__init__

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
        for label in groups.names:
            own = pruned(take(conditions, np.asarray(groups.equal(label)))) if is_concrete(groups) else conditions
            members[label] = members[label].resolved(own)
        return self._replace(members=members)

    def under(self, conditions: Conditions) -> Lifetime:
        return self._picked(GROUP, conditions)

    def likelihood(self, data: LifeData) -> Separable:
        return Separable(self, data)
