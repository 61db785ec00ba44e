"""What can go wrong statistically, and how it is reported."""

import contextlib
import functools
import inspect
import os
import warnings
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.record import is_concrete


class ReliabilityWarning(UserWarning):
    """A result is missing, or needs care. The message says what to try.

    >>> import jaxrel as rel
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
    ...     fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([5.0], failed=[0]))
    >>> fit.status.name
    'NO_FINITE_MLE'
    """


class Status(IntEnum):
    """The state of a fit or an estimate.

    Codes from 1 to 19, and negative ones, are failures, and the result is NaN. Codes from 20 up are cautions: the
    number stands, with a doubt. Under ``jit`` and ``vmap`` a status is an integer array, which
    compares equal to these members.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> fit.status == Status.OK
    True
    """

    OK = 0
    INVALID_INPUT = 1
    NO_FINITE_MLE = 2
    NOT_CONVERGED = 3
    SINGULAR_HESSIAN = 4
    NOT_IDENTIFIED = 5
    NOT_REPRESENTABLE = 6
    IMPROPER_POSTERIOR = 7
    DOES_NOT_EXIST = 8
    HEAVY_TAIL = 9
    INACCURATE = 10
    OUT_OF_RANGE = 11
    BOUNDARY_MODE = 12
    TOO_FEW_DRAWS = 13
    SPLIT_PRIOR = 14
    ROUNDING = 15
    ALL_LEFT_CENSORED = 16
    UNEVEN_WEIGHTS = 17
    TOO_FEW_LEVELS = 18
    COLLINEAR_TERMS = 19
    NEGATIVE_VARIANCE = 20
    POOR_MIXING = 21
    DIVERGENCES = 22
    FAILED_RESAMPLES = 23
    SECOND_MODE = 24
    DOUBTFUL_WEIGHTS = 25
    ON_BOUNDARY = 26
    RIVAL_MAXIMUM = 27
    IRREGULAR = 28
    THIN_TAIL = 29
    TREE_DEPTH = 30
    INEXACT_EFFECTS = 31
    BELOW_ZERO = 32
    NO_VALID_START = -1
    TOO_FEW_LOTS = -2
    NOT_A_P_VALUE = -3
    NO_PIVOT = -4
    NO_MINIMUM = -5
    NO_FIRST_ORDER_BIAS = -6
    TOO_FEW_FAILURES = -7

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        """As its name, unless the format is one for numbers."""
        return format(self.value if spec[-1:] in tuple("bdeEfFgGnoxX%") else self.name, spec)

    @property
    def message(self) -> str:
        """What happened and what to try."""
        single = self in _HELPED_BY_FLOAT64 and not jax.config.read("jax_enable_x64")
        return _MESSAGES[self] + (" This is float32: call jaxrel.setup() first, to use float64." if single else "")


StatusCode = Array | np.ndarray | int
"""A `Status`, or an array of their codes."""

FIRST_CAUTION = 20

_HELPED_BY_FLOAT64 = (Status.NOT_CONVERGED, Status.NOT_REPRESENTABLE, Status.INACCURATE, Status.ROUNDING)

_MESSAGES = {
    Status.OK: "The result is sound.",
    Status.INVALID_INPUT: (
        "A time, count, parameter or level is out of range. Repeat the call outside jit and vmap to see which."
    ),
    Status.NO_FINITE_MLE: (
        "The likelihood has no finite maximum: there is no failure, the failures are all tied or last, or a"
        " limiting case of the family fits best. Fix a parameter, try another family, or use a proper prior. A"
        " threshold that runs into the first failure needs a prior, or maximum spacing (jaxrel.mps)."
    ),
    Status.NO_VALID_START: (
        "The log-likelihood, or one of its first two derivatives, has no finite value at any point that was tried."
        " Check it with jaxrel.log_likelihood and jax.grad, and give starting values. A branch of jnp.where that is NaN"
        " or infinite spoils a derivative even where it is not taken, so mask that branch's inputs too."
    ),
    Status.TOO_FEW_LOTS: (
        "The data cannot tell the variation between lots from that within them: there is one lot, or one unit in each."
        " Fix that spread, give it a proper prior, or fit the model without lots."
    ),
    Status.NOT_A_P_VALUE: "The test gave a number outside [0, 1]. Return its p-value, and not its statistic.",
    Status.NO_PIVOT: (
        "The family is not one of location and scale in log time, as the Weibull and the lognormal are, so it has no"
        " probability paper and no such pivots. Use maximum likelihood, with a profile or bootstrap interval."
    ),
    Status.NO_MINIMUM: (
        "The criterion has no minimum: it keeps falling, or levels off, towards an end of a parameter's range. Check"
        " its sign, or fix a parameter."
    ),
    Status.NO_FIRST_ORDER_BIAS: (
        "The bias has no first-order term here: the information is singular or infinite, or the term is as large as the"
        " standard error, so the true bias may be infinite. Plan for more failures, or simulate it in a Study."
    ),
    Status.TOO_FEW_FAILURES: (
        "There are too few failures at distinct times: a line needs two, and the correction of the shape three."
    ),
    Status.INEXACT_EFFECTS: (
        "The integral over the lots' effects missed its tolerance, as it can if lots differ hugely and some have no"
        " failure. Give the model more nodes."
    ),
    Status.BELOW_ZERO: (
        "The formula gives some lives below 0, and they are taken to be 0, which changes this result. Divide its"
        " reliability by that at time 0, or use a family of positive lives, such as the lognormal."
    ),
    Status.NOT_CONVERGED: "The search did not converge. Fix a parameter, or try a simpler family.",
    Status.SINGULAR_HESSIAN: (
        "The Hessian is singular, so the data do not determine every parameter. Fix one, or use a proper prior."
    ),
    Status.NOT_IDENTIFIED: (
        "The data determine only the product of two parameters, not this target. Ask for the product or for"
        " a reliability, hazard or quantile, or fix one of the two."
    ),
    Status.NOT_REPRESENTABLE: (
        "A value is too large or too small for the floating-point type. Change the unit of time."
    ),
    Status.IMPROPER_POSTERIOR: (
        "The posterior is improper: these data do not make up for the improper prior. Use a proper prior, or,"
        " where only a product of parameters is identified, put the prior on the product."
    ),
    Status.DOES_NOT_EXIST: (
        "The estimate does not exist, because its posterior expectation is infinite. Use losses.Absolute()"
        " (the median), a milder loss, or a prior with lighter tails."
    ),
    Status.HEAVY_TAIL: (
        "The draws have so heavy a tail that their average means nothing, and the expectation may be infinite."
        " Use losses.Absolute() (the median) or a milder loss."
    ),
    Status.INACCURATE: (
        "The quadrature missed its tolerance. Give methods.Quadrature, or an E-Bayes estimate, more nodes or a larger"
        " tolerance, or use methods.NUTS()."
    ),
    Status.OUT_OF_RANGE: (
        "The estimate is outside the target's range, or has no value: an approximation or a bias correction broke"
        " down, the loss needs a positive target, a formula lost its digits, or your own estimator gave such a value."
        " Use an exact method, another loss or another estimator."
    ),
    Status.BOUNDARY_MODE: (
        "The mode lies on the boundary, where an expansion about it is invalid. Use quadrature, a sampler or the"
        " bootstrap."
    ),
    Status.TOO_FEW_DRAWS: (
        "The result depends on a tail that too few draws or resamples reach. Ask for more of them or a less extreme"
        " level, or use quadrature, the median or a profile interval."
    ),
    Status.SPLIT_PRIOR: (
        "The prior has a jump, a gap or a separate part that this method did not follow. Use quadrature, or a"
        " smooth prior."
    ),
    Status.ROUNDING: (
        "The result depends on parameters at which a formula loses its digits or has no value, often on the way to a"
        " limiting case. Write it with expm1 and log1p, for a family as log_cumulative_hazard, or keep the parameters"
        " away from that case."
    ),
    Status.ALL_LEFT_CENSORED: (
        "Every unit is left-censored, so the data put no lower limit on life and the likelihood has no maximum."
        " Use a proper prior."
    ),
    Status.UNEVEN_WEIGHTS: (
        "A few points carry the importance weights (Pareto k above 0.7, or under 100 effective points). Give"
        " methods.Importance more points, or use quadrature or methods.NUTS()."
    ),
    Status.TOO_FEW_LEVELS: (
        "Failures come from too few stress levels or groups: there is only one level, or only the highest has"
        " failures, or a group or a failure mode has none. Fix a parameter, drop its term, or use a proper prior."
    ),
    Status.COLLINEAR_TERMS: (
        "The terms are collinear: over these units, one is a combination of the others. Drop it, fix its coefficient,"
        " or use a proper prior."
    ),
    Status.NEGATIVE_VARIANCE: (
        "The approximation implies a negative posterior variance, so do not trust it here. Use quadrature or a sampler."
    ),
    Status.POOR_MIXING: (
        "The chains mixed poorly (R-hat above 1.05 or under 100 effective draws, in the bulk or in a tail). Ask for"
        " more warmup and draws. If R-hat stays high, the chains may be in different modes."
    ),
    Status.DIVERGENCES: "The sampler had divergent transitions, which can bias results. Raise target_acceptance.",
    Status.TREE_DEPTH: (
        "NUTS stopped over 1% of its paths at max_tree_depth, so it explores slowly. Raise max_tree_depth, or use a"
        " prior that keeps the parameters off a long ridge."
    ),
    Status.FAILED_RESAMPLES: (
        "Over 1% of the bootstrap samples had no estimate and are left out. Prefer a profile interval or a"
        " posterior with so few failures."
    ),
    Status.SECOND_MODE: (
        "The posterior has a second mode with real mass, which the result may leave out. Plot the density, and"
        " compare with more nodes or a prior that favours one mode."
    ),
    Status.DOUBTFUL_WEIGHTS: (
        "The importance weights have a heavy tail (Pareto k above 0.5), so the stated error may be too small. Give"
        " methods.Importance more points, or use quadrature or methods.NUTS()."
    ),
    Status.ON_BOUNDARY: (
        "The maximum has a fraction or a weight at 0 or 1, a threshold or a spread at 0, or a closed parameter at its"
        " end, so a simpler model fits as well. The parameters of a part with no weight mean nothing. Least squares may"
        " also stop a threshold at a failure."
    ),
    Status.RIVAL_MAXIMUM: (
        "Another maximum of the likelihood is within 1.92 of this one, and the intervals leave it out. Compare fits"
        " with a parameter fixed, or use a prior."
    ),
    Status.THIN_TAIL: "BCa moved a limit so far out that under five resamples lie beyond it. Ask for more of them.",
    Status.IRREGULAR: (
        "Standard errors and Wald intervals lack their usual meaning here: the maximum is on a boundary, or a"
        " threshold's shape is below 2. Prefer the bootstrap or a posterior."
    ),
}


@jax.jit
def _either(first: Array, second: Array) -> Array:
    return jnp.where((first == 0) | (usable(first) & ~usable(second)), second, first).astype(jnp.int32)


def flag(condition: ArrayLike, status: ArrayLike) -> Array:
    """``status`` where ``condition`` holds, and OK elsewhere."""
    return jnp.where(condition, status, 0).astype(jnp.int32)


def no_flag() -> Array:
    """OK, as `flag` gives it."""
    return jnp.zeros((), jnp.int32)


def usable(code: Any) -> Any:
    """Whether a result with this status has a number."""
    return (code == 0) | (code >= FIRST_CAUTION)


def worst(*codes: object) -> Array:
    """The first failure, or else the first caution."""
    return functools.reduce(_either, (jnp.asarray(code, dtype=jnp.int32) for code in codes))


def worst_along(codes: Array) -> Array:
    """`worst`, along the first axis."""
    gravity = 2 * ~usable(codes) + (codes != 0)
    return jnp.take_along_axis(codes, jnp.argmax(gravity, axis=0, keepdims=True), axis=0)[0]


def worst_element(codes: ArrayLike) -> Array:
    """`worst`, of one array's elements."""
    return worst_along(jnp.append(jnp.asarray(codes, jnp.int32), jnp.int32(0)))


def is_one_of(code: Array, *statuses: Status) -> Array:
    """For each code, whether it is among these. The order of the statuses' numbers means nothing."""
    return jnp.isin(code, np.array(statuses, np.int32))


def is_known_to_be(code: Array, status: Status) -> bool:
    """Whether any of these codes is that status. False inside a JAX transformation."""
    return is_concrete(code) and bool((np.asarray(code) == status.value).any())


def as_status(code: Array | float) -> Any:
    """A `Status` for one known code; the array itself otherwise."""
    return Status(int(code)) if is_concrete(code) and np.ndim(code) == 0 else code


def quietly() -> contextlib.AbstractContextManager[object]:
    """For a step whose statuses are reported in another way."""
    return warnings.catch_warnings(action="ignore", category=ReliabilityWarning)


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
