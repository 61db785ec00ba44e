"""Sums over replicates. They add, so chunks can come in any order and from anywhere."""

from typing import Any

import numpy as np

from jaxrel._model.status import Status, usable
from jaxrel._studies.program import Outcomes

Tally = dict[str, Any]
KEPT = ("values", "codes", "intervals")
"""Entries that hold each replicate, not a sum."""


def tally(outcomes: Outcomes, keep: bool) -> Tally:
    """Reduce replicates on the host, in float64 whatever they were computed in."""
    (values, codes, intervals, losses, duration, truth, _), count = outcomes, len(outcomes.codes)
    ok, duration = usable(codes), duration.astype(float)
    statuses = np.zeros((max(Status) + 1, *codes.shape[1:]))
    for code in np.flatnonzero(np.bincount(codes.ravel())):
        statuses[code] = np.count_nonzero(codes == code, axis=0)
    with np.errstate(all="ignore"):
        # Axes (loss, target, rule, replicate): products then give every pair's sums over shared successes.
        mask = np.ascontiguousarray(ok.T, dtype=float)
        scores = np.ascontiguousarray(np.where(ok[:, None], losses, 0.0).transpose(1, 3, 2, 0), dtype=float)
        sums = {
            "statuses": statuses,
            "error": np.where(ok, values.astype(float) - truth[:, None], 0.0).sum(axis=0),
            "pairs": mask @ mask.mT,
            "loss": scores @ mask.mT,
            "loss_squared": scores**2 @ mask.mT,
            "loss_product": scores @ scores.mT,
            "duration": np.array([count, duration.sum(), duration @ duration]),
            "truth": count * truth[0].astype(float) + np.where(truth == truth[0], 0.0, truth - truth[0]).sum(axis=0),
        }
        if intervals is not None:
            low, high = intervals[..., 0].astype(float), intervals[..., 1].astype(float)
            found = ~np.isnan(low) & ~np.isnan(high)
            width, covered = np.where(found, high - low, 0.0), (low <= truth[:, None]) & (truth[:, None] <= high)
            sums["coverage"] = np.stack([x.sum(axis=0) for x in (found, covered, width, width**2)])
    kept = {name: x for name, x in zip(KEPT, (values, codes, intervals), strict=True) if keep and x is not None}
    return sums | kept


def add(total: Tally, part: Tally) -> Tally:
    # A stored chunk has rows only for the statuses of its time.
    part = part | {"statuses": np.pad(part["statuses"], [(0, max(Status) + 1 - len(part["statuses"])), (0, 0), (0, 0)])}
    return {name: total.get(name, 0.0) + sums for name, sums in part.items() if name not in KEPT}


def mean_and_error(count: Any, total: Any, squares: Any) -> tuple[Any, Any]:
    """A mean and its Monte Carlo standard error, from the sums of 1, x and x^2."""
    with np.errstate(all="ignore"):
        mean = np.divide(total, count)
        return mean, np.sqrt(
            np.maximum(np.divide(squares, count) - mean**2, 0.0) / np.where(count > 1, count - 1, np.nan)
        )


def risks(sums: Tally) -> tuple[Any, Any]:
    """Every rule's risk and its error, with shape (losses, targets, rules). The first loss is squared error."""
    return mean_and_error(*(np.diagonal(sums[name], axis1=-2, axis2=-1) for name in ("pairs", "loss", "loss_squared")))


def differences(sums: Tally) -> tuple[Any, Any]:
    """The risk of rule i less that of rule j where both succeeded, with shape (losses, targets, i, j)."""
    first, second = sums["loss"], sums["loss_squared"]
    return mean_and_error(sums["pairs"], first - first.mT, second + second.mT - 2 * sums["loss_product"])
