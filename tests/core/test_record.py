"""Records compare by value, and their pytree paths have names."""

import copy
import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel import LifeData, Status, families, losses, methods, models, plans, targets
from jaxrel._core.status import usable

MAKERS = [
    lambda x: plans.TypeI(10, x),
    lambda x: plans.ProgressiveHybrid([1, 0, 2], x),
    lambda x: losses.Linex(x),
    lambda x: targets.reliability([1.0, x]).at(group="a"),
    lambda x: families.weibull.fix(shape=x),
    lambda x: models.Groups({"a": families.weibull.fix(shape=x)}),
    lambda x: LifeData.from_times([x, 9.0], [1, 0]),
    lambda x: methods.NUTS(draws=20 * int(x)),
]


@given(st.sampled_from(MAKERS), st.integers(1, 5), st.integers(1, 5))
def test_equal_if_and_only_if_the_values_are(make, first, second):
    assert (make(first) == make(float(second))) == (first == second)
    assert len({make(first), make(float(second)), copy.deepcopy(make(first)), jax.device_put(make(first))}) == len(
        {first, second}
    )


def test_the_class_counts():
    assert plans.HybridTypeI(10, 3, 2.0) != plans.HybridTypeII(10, 3, 2.0) != "a plan"


def test_paths_have_the_fields_names():
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(LifeData.from_times([1.0]))]
    assert paths[:2] == [".exact.time", ".exact.count"]


def test_a_field_cannot_be_assigned():
    with pytest.raises(dataclasses.FrozenInstanceError):
        plans.TypeI(10, 2.0).T = 3.0


def test_a_negative_status_is_a_failure():
    assert usable(np.array([Status.NO_VALID_START, Status.OK, Status.COLLINEAR_TERMS, 20])).tolist() == [0, 1, 0, 1]
    assert all(status.message for status in Status)
