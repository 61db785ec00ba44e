"""Numbers that name lots and units keep every digit."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel import families, future, models, plans
from tests.support import KEY, close

IN_LOTS = models.RandomEffect(families.weibull, on="scale")
TRUTH = {"shape": 1e6, "scale": 1.0, "lot.sd": 1.0}


@given(st.integers(1, 10**24), st.sampled_from([list, np.array]))
def test_neighbouring_serial_numbers_stay_apart(first, container):
    data = rel.LifeData.from_times([1.0, 2.0, 3.0], covariates={"lot": container([first, first + 1, first + 2])})
    assert [int(lot) for lot in data.to_frame().lot] == [first, first + 1, first + 2]
    assert data.at(lot=first + 1).failures == 1


@pytest.mark.parametrize(("first", "step"), [(1, 1), (202401001, 1), (4000123412341231, 1), (2024.00001, 1e-5)])
def test_each_simulated_lot_has_its_own_effect(first, step):
    plan = plans.Arms([(plans.Complete(1), {"lot": first + step * i}) for i in range(4)])
    assert np.diff(np.sort(np.log(plan.sample(KEY, IN_LOTS, TRUTH).to_frame().time))).min() > 1e-3


def test_lots_that_single_precision_would_merge_are_refused():
    plan = plans.Arms([(plans.Complete(1), {"lot": 202401001 + i}) for i in range(4)])
    with jax.enable_x64(False), pytest.raises(ValueError, match="equal in float32"):
        plan.sample(KEY, IN_LOTS, TRUTH)


@pytest.mark.long
def test_a_forecast_is_for_the_unit_that_is_named():
    serials = 4000123412341231.0 + np.arange(3)
    data = rel.Readings.from_values(np.repeat(serials, 3), [1, 2, 3] * 3, [1, 2.1, 3, 2, 4.2, 6, 3, 5.9, 9.0])
    fit = rel.mle(models.Degradation("wiener", threshold=10.0), data)
    close([fit.predict(future.remaining_life(unit)).mean for unit in serials], [3.5, 2, 0.5], rtol=1e-4)


@pytest.mark.parametrize("first", [4000123412341231, 202401010000000001])
@pytest.mark.parametrize("options", [{"group": "batch"}, {"lot": "batch"}, {"covariates": ["batch"]}])
def test_serial_numbers_in_a_file_or_a_frame(first, options, tmp_path):
    frame = pd.DataFrame({"time": [1.5, 2.5, 3.5], "batch": [first, first + 1, first + 2]})
    frame.to_csv(tmp_path / "lives.csv", index=False)
    for source in (frame, tmp_path / "lives.csv"):
        column = rel.read(source, **options).to_frame().iloc[:, -1]
        assert list(map(int, column)) == list(frame.batch)
