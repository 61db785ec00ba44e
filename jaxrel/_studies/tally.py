"""Sums over replicates. They add, so chunks can come in any order and from anywhere."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._core.status import Status, usable


class Outcomes(NamedTuple):
    """Replicates along a first axis. The first five are those of `program.Scored`, with every estimator's rules."""

    values: Any
    codes: Any
    intervals: Any
    interval_codes: Any
    losses: Any
    duration: Any
    truth: Any


Tally = dict[str, Any]
KEPT = ("values", "codes", "intervals")
"""Entries that hold each replicate, not a sum."""
_IN_CACHE = 10_000
"""The most replicates to add up at once. More would not fit in the processor's cache, and take twice as long."""


def _pair_sums(losses: Any, ok: Any) -> Tally:
    """For each loss, target and pair of rules, sums over the replicates in which both rules succeeded."""
    count, kinds, rules, targets = losses.shape
    if ok.all():
        # Products across targets are wasted, but cost less than moving the replicates to the last axis.
        flat = losses.astype(float, copy=False).reshape(count, kinds, -1).swapaxes(0, 1)
        product = np.einsum("kitjt->ktij", (flat.mT @ flat).reshape(kinds, rules, targets, rules, targets)).copy()
        own = (np.ones(count) @ flat).reshape(kinds, rules, targets).mT, np.diagonal(product, axis1=-2, axis2=-1)
        first, second = (np.repeat(x[..., None], rules, axis=-1) for x in own)
        pairs = np.full(product.shape[1:], float(count))
    else:
        mask = ok.T.astype(float, order="C")
        scores = np.where(ok.T, losses.transpose(1, 3, 2, 0).astype(float, order="C"), 0.0)
        pairs, first, second, product = mask @ mask.mT, scores @ mask.mT, scores**2 @ mask.mT, scores @ scores.mT
    return {"pairs": pairs, "loss": first, "loss_squared": second, "loss_product": product}


def _row(code: int) -> int:
    """A status's row in a table of counts. Stored tables fix these, so negative codes follow all positive ones."""
    return code if code >= 0 else 127 - code


def _counted(codes: Any) -> Any:
    """How many replicates have each status, with only as many rows as that takes."""
    seen = np.unique(codes[codes != 0]).tolist()
    statuses = np.zeros((max(map(_row, [0, *seen])) + 1, *codes.shape[1:]))
    for code in seen:
        statuses[_row(code)] = np.count_nonzero(codes == code, axis=0)
    statuses[0] = len(codes) - statuses.sum(axis=0)
    return statuses


def by_status(counts: Values) -> Values:
    """The same table, from one with a row for each `Status` in turn."""
    seen = {_row(status): own for status, own in zip(Status, counts, strict=True) if own.any()}
    statuses = np.zeros((max(seen, default=0) + 1, *counts.shape[1:]))
    for row, own in seen.items():
        statuses[row] = own
    return statuses


def troubles(counts: Values) -> dict[Status, int]:
    """From one column of such a table, the statuses other than OK that occurred, and how often."""
    return {
        status: int(n) for status in Status if status and _row(status) < len(counts) and (n := counts[_row(status)])
    }


def padded_sum(first: Values, second: Values) -> Values:
    """Of two tables of counts, which may have different numbers of rows."""
    longer, shorter = sorted((first, second), key=len, reverse=True)
    return np.concatenate([longer[: len(shorter)] + shorter, longer[len(shorter) :]])


def tally(outcomes: Outcomes, keep: bool) -> Tally:
    """Reduce replicates on the host, in float64 whatever they were computed in."""
    count = len(outcomes.codes)
    size = -(-count // -(-count // _IN_CACHE))
    blocks = (Outcomes(*(x if x is None else x[i : i + size] for x in outcomes)) for i in range(0, count, size))
    return joined([_tally(block, keep) for block in blocks])


def _tally(outcomes: Outcomes, keep: bool) -> Tally:
    (values, codes, intervals, interval_codes, losses, duration, truth), count = outcomes, len(outcomes.codes)
    ok, duration = usable(codes) if codes.any() else codes == 0, duration.astype(float)
    with np.errstate(all="ignore"):
        # NumPy is fast only along a long, contiguous axis, so the replicates go last.
        errors, each = (x.T.astype(float, order="C") for x in (values, truth))
        errors -= each[:, None]
        sums = _pair_sums(losses, ok) | {
            "statuses": _counted(codes),
            "error": (errors if ok.all() else np.where(ok.T, errors, 0.0)).sum(axis=-1).T,
            "duration": np.array([count, duration.sum(), duration @ duration]),
            "truth": count * each[:, 0] + np.where(each == each[:, :1], 0.0, each - each[:, :1]).sum(axis=1),
        }
        if intervals is not None:
            low, high = intervals[..., 0].astype(float), intervals[..., 1].astype(float)
            found = ~np.isnan(low) & ~np.isnan(high)
            width, covered = np.where(found, high - low, 0.0), (low <= truth[:, None]) & (truth[:, None] <= high)
            sums["interval_statuses"] = _counted(np.where(ok & ~usable(interval_codes), interval_codes, 0))
            sums["coverage"] = np.stack([x.sum(axis=0) for x in (found, covered, width, width**2)])
    kept = {name: x for name, x in zip(KEPT, (values, codes, intervals), strict=True) if keep and x is not None}
    return sums | kept


def add(total: Tally, part: Tally) -> Tally:
    # A stored chunk may have no statuses for its intervals.
    none = part["statuses"][:0]
    counts = {
        name: padded_sum(total.get(name, none), part.get(name, none)) for name in ("statuses", "interval_statuses")
    }
    others = {name: total.get(name, 0.0) + sums for name, sums in part.items() if name not in (*KEPT, *counts)}
    return others | counts


def mean_and_error(count: Values, total: Values, squares: Values) -> tuple[Values, Values]:
    """A mean and its Monte Carlo standard error, from the sums of 1, x and x^2."""
    with np.errstate(all="ignore"):
        mean = np.divide(total, count)
        return mean, np.sqrt(
            np.maximum(np.divide(squares, count) - mean**2, 0.0) / np.where(count > 1, count - 1, np.nan)
        )


def risks(sums: Tally) -> tuple[Values, Values]:
    """Every rule's risk and its error, with shape (losses, targets, rules). The first loss is squared error."""
    return mean_and_error(*(np.diagonal(sums[name], axis1=-2, axis2=-1) for name in ("pairs", "loss", "loss_squared")))


def differences(sums: Tally) -> tuple[Values, Values]:
    """The risk of rule i less that of rule j where both succeeded, with shape (losses, targets, i, j)."""
    first, second = sums["loss"], sums["loss_squared"]
    return mean_and_error(sums["pairs"], first - first.mT, second + second.mT - 2 * sums["loss_product"])


def joined(parts: list[Tally]) -> Tally:
    """The tally of consecutive replicates, from those of its parts."""
    if len(parts) == 1:
        return parts[0]
    kept = {name: np.concatenate([part[name] for part in parts]) for name in KEPT if name in parts[0]}
    return functools.reduce(add, parts, dict[str, Any]()) | kept
