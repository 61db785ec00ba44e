"""A study's estimators that are the user's function of the data: a test, or an estimator of the targets themselves."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import Data, Real
from jaxrel._core.record import quoted, static
from jaxrel._core.status import Status, flag, usable, worst
from jaxrel._inference.estimate import Checked
from jaxrel._inference.statistic import Statistic, Tree, status_of
from jaxrel._model.params import REAL, Names, Params, Range
from jaxrel._numerics.special import nan_unless
from jaxrel._studies.prepared import Found, Known, Prepared
from jaxrel.losses import Loss
from jaxrel.plans._full import FullPlan
from jaxrel.targets._base import Target


class NoTarget(Target):
    """It keeps the place of the targets in a study of tests alone."""

    def range(self, family: object) -> Range:
        return REAL

    def value(self, family: object, params: Params) -> Array:
        return jnp.zeros(())

    def __repr__(self) -> str:
        return "none"


class Applied(Prepared):
    statistic: Statistic
    prior = method = None

    @property
    def passes(self) -> int:
        return 5 + 50 * len(self.statistic.fits)

    @property
    def reads_rows(self) -> bool:
        models = self.family, *(fit.model for fit in self.statistic.fits)
        return self.statistic.reads_rows or any(model.lives is None for model in models)


class Testing(Applied):
    """Its estimate is the p-value, and its loss is 1 for a rejection. So its risk is the power."""

    size: Real

    @property
    def settings(self) -> dict[str, object]:
        return {"test of size": float(self.size)}

    def scores(self, losses: list[Loss], values: Array, truth: Array) -> list[Array]:
        return [1.0 * (values <= self.size)] * len(losses)

    def __call__(self, data: Data, plan: FullPlan | None, key: Array, level: Array | None, known: Known) -> Found:
        p_value, code = self.statistic(data, known.optima)
        code = worst(flag((p_value < 0) | (p_value > 1), Status.NOT_A_P_VALUE), status_of(jnp.isnan(p_value), code))
        found, count = Checked(nan_unless(usable(code), p_value), code), len(self.targets)
        # Limits of 0 and 1 keep a test from counting as an interval that failed.
        limits = [Checked(jnp.array([0.0, 1.0]), flag(False, 0))] * count
        return self._gathered([[found]] * count, None if level is None else limits)


class OfTargets(Applied):
    labels: Names = static()

    @property
    def settings(self) -> dict[str, object]:
        return {"criterion": "own, of the targets"}

    def __call__(self, data: Data, plan: FullPlan | None, key: Array, level: Array | None, known: Known) -> Found:
        given, code = self.statistic(data, known.optima)
        estimates, limits = [], []
        for value, *ends in by_target(given, self.labels, self.statistic.name, level is not None):
            status = status_of(~jnp.isfinite(value), code)
            estimates.append([Checked(nan_unless(usable(status), value), status)])
            if level is not None:
                status = worst(status, status_of(~(ends[0] <= ends[1]), code))
                limits.append(Checked(nan_unless(usable(status), jnp.stack(ends).astype(float)), status))
        return self._gathered(estimates, None if level is None else limits)


def by_target(given: Tree, labels: Names, name: str, needs_limits: bool) -> list[tuple[Array, ...]]:
    """For each target, its estimate and then any limits."""
    if isinstance(given, Mapping):
        if missing := [label for label in labels if label not in given]:
            raise ValueError(
                f"{name} gives no value for the target {quoted(missing[0])}: its dict needs every free parameter, or"
                f" else the targets {', '.join(map(quoted, labels))}"
            )
        entries = [given[label] for label in labels]
    elif len(labels) == 1:
        entries = [given]
    else:
        raise ValueError(f"{name} must return a dict from each of {', '.join(map(quoted, labels))} to its estimate")
    found = [tuple(jax.tree.leaves(entry)) for entry in entries]
    if any(len(own) not in (1, 3) or any(x.shape for x in own) for own in found):
        raise ValueError(f"for a target, {name} must give one number, or else (estimate, low, high)")
    if needs_limits and any(len(own) == 1 for own in found):
        raise ValueError(f"the study has a level, so for each target {name} must give (estimate, low, high)")
    return found
