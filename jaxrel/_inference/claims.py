"""A forecast of warranty claims, period by period."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel import future
from jaxrel._core.arrays import Values
from jaxrel._core.checks import whole
from jaxrel._core.record import as_scalar
from jaxrel._core.status import quietly, usable, warn
from jaxrel._data.columns import Numbers
from jaxrel._data.conditions import CAUSE
from jaxrel._inference.bayes.importance.method import Importance
from jaxrel._inference.bayes.posterior import Posterior, posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.display import frame
from jaxrel._inference.estimate import check_level
from jaxrel._inference.prediction import Prediction
from jaxrel.future._events import Event
from jaxrel.priors import Flat, Power
from jaxrel.targets._base import points

if TYPE_CHECKING:
    import pandas as pd


def with_doubt(result: Fit | Posterior) -> Fit | Posterior:
    """What a forecast's limits come from. For a fit it is the posterior under flat priors, if that exists.

    They are flat in the logarithm of a positive parameter, unless that may be 0. For a Weibull or a lognormal, limits
    from these priors are exact confidence limits if the test ends at a failure, and close to them otherwise.
    """
    if isinstance(result, Posterior):
        return result
    model = result.family.identified()
    logs = [
        name for name in model.free if model.ranges[name].is_positive and name not in model.hints.boundary_parameters
    ]
    prior = {name: Power(1) if name in logs else Flat() for name in model.free}
    with quietly():
        post = posterior(model, result.data, prior, None if len(prior) < 3 else Importance())
    return post if usable(post.status) else result


def limits_of(
    result: Fit | Posterior, doubting: Fit | Posterior, event: Event, level: float
) -> tuple[Values, Prediction]:
    """The ends of an event's interval, and the prediction that they came from."""
    with quietly():
        ends = np.array((prediction := doubting.predict(event)).interval(level))
    if np.isnan(ends).any():
        ends = np.array((prediction := result.predict(event)).interval(level))
    return ends, prediction


def claims(
    result: Fit | Posterior,
    periods: int,
    warranty: float | None = None,
    sales: Numbers | None = None,
    cost: float | None = None,
    level: float = 0.95,
) -> "pd.DataFrame":
    """The claims to come in each of the next periods, which are units of the data's time.

    ``expected`` is for that period, with a column for each mode of a `models.CompetingRisks`. ``cumulative`` is up to
    its end, with the limits ``low`` and ``high``. They allow for the doubt in the estimates: from a fit, by its
    posterior under priors that are flat in the logarithms. If that does not exist, a warning says that they do not.

    Parameters
    ----------
    result : a `Fit` or a `Posterior` of life data, whose suspensions are the units in service.
    periods : how many to forecast.
    warranty, sales : as in `future.failures`.
    cost : that of one claim. It adds ``cost``, ``cost_low`` and ``cost_high``, up to each period's end.
    level : that of the limits.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0], [1, 0], [2, 6]))
    >>> claims(fit, 3, warranty=5).expected.round(3).tolist()
    [0.571, 0.517, 0.0]
    """
    if not isinstance(result, Fit | Posterior) or np.ndim(result.status) or not usable(result.status):
        raise ValueError("claims needs one fit or posterior that succeeded")
    ends = np.arange(1.0, whole(periods, "periods") + 1)
    table = claims_by(result, with_doubt(result), ends, warranty, sales, cost, check_level(level))
    return table.set_axis(ends.astype(int)).rename_axis("period")


def claims_by(result: Any, doubting: Any, ends: Any, warranty: Any, sales: Any, cost: float | None, level: Any) -> Any:
    """`claims`, for periods that end at these times."""
    if cost is not None:
        points(as_scalar(cost, "cost"), "cost", lambda x: x >= 0, "0 or more")

    def expected(cause: str | None) -> Values:
        return np.array([result.predict(future.failures(end, warranty, sales, cause)).mean for end in ends])

    total, modes = expected(None), [k for k, own in result.family.components.items() if CAUSE in own]
    found = [limits_of(result, doubting, future.failures(end, warranty, sales), level) for end in ends]
    if any(prediction.kind == "plug-in" for _, prediction in found):
        warn("the limits take the estimates for the truth, so they are too narrow: forecast from a proper posterior")
    low, high = np.transpose([limits for limits, _ in found])
    columns = {"expected": np.diff(total, prepend=0.0)}
    columns |= {f"expected[{mode}]": np.diff(expected(mode), prepend=0.0) for mode in modes}
    columns |= {"cumulative": total, "low": low, "high": high}
    costs = {} if cost is None else {"cost": cost * total, "cost_low": cost * low, "cost_high": cost * high}
    return frame(columns | costs)
