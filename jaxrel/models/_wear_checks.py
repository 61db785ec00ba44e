"""What `Degradation` refuses: options that do not go together, and readings that its settings contradict."""

import numpy as np

from jaxrel._core.record import show
from jaxrel._core.status import warn
from jaxrel._data.histories import label_of
from jaxrel._data.readings import UNIT, Readings
from jaxrel.models._wear import Path

_CLEAR = 6.0
"""Standard errors by which the start that the readings point to must differ from 0."""


def check_options(process: str, varying: object, time: str, errors: object, has_path: bool, describes: bool) -> None:
    """``describes`` is whether a path's parameters or guesses are given."""
    if varying not in (None, True, False) or (process in ("linear", "path") and varying is False):
        raise ValueError("varying must be true or false, and linear paths and curved ones need rates that vary")
    if varying and process == "destructive":
        raise ValueError("one reading cannot show a unit's own rate, so a destructive test does not take varying=True")
    if errors not in (True, False) or (errors and process != "wiener"):
        raise ValueError("errors=True is for a Wiener process. Linear paths and curved ones always have errors")
    if has_path != (process == "path") or (describes and not has_path):
        raise ValueError("the process 'path' needs path=, and no other process takes path=, parameters= or initial=")
    if has_path and time == "power":
        raise ValueError("a path is its own curve in time, so it does not take time='power'")


def check_start_at_zero(data: Readings, threshold: float, is_straight: bool) -> None:
    """With no reading at time 0, ask for the start if the lines through the units' readings do not point to 0."""
    several = data.count[:, 1] > 0
    if not several.any():
        return
    time, value, count = data.time[several], data.value[several], data.count[several]
    slopes = (value[:, -1] - value[:, 0]) / (time[:, -1] - time[:, 0])
    starts, spans = value[:, 0] - slopes * time[:, 0], np.diff(time)
    misfit = np.diff(value) - slopes[:, None] * spans
    freedom = count[:, 2:].sum()
    variance = np.sum(count[:, 1:] * misfit**2 / np.where(spans > 0, spans, 1.0)) / max(freedom, 1)
    within = np.mean(variance * time[:, 0] * time[:, -1] / (time[:, -1] - time[:, 0]))
    start, error = starts.mean(), np.sqrt(max(within, starts.var() if starts.size > 1 else 0.0) / starts.size)
    freedom += starts.size - 1
    # With too few readings to show their scatter, it is taken to be as large as their whole change.
    error = error * (1 + 4 / freedom) if freedom > 1 else np.abs(value[:, -1] - value[:, 0]).mean()
    if abs(start) <= _CLEAR * error:
        return
    problem = (
        f"no unit was read at time 0, and the readings point to a start near {start:.4g}, not 0. Give the value of a"
        " new unit as start=, or count each unit's age from its first reading with since_first_reading()"
    )
    if abs(start) > 0.5 * abs(threshold):
        raise ValueError(problem)
    if is_straight and abs(start) > 0.05 * abs(threshold):
        warn(f"{problem}. If it is 0, the paths are curved: give time='power'")


def check_direction(data: Readings, path: Path, threshold: float, origin: float, only_rises: bool) -> None:
    real, direction, where = data.count[:, 0] > 0, np.sign(threshold - origin), f"the threshold {show(threshold)}"
    first = np.where(data.has_initial > 0, data.initial, data.value[:, 0])
    if not direction or np.all((direction * (first - threshold) >= 0)[real]):
        raise ValueError(f"{where} is already passed at each unit's first reading: check it, or give start=")
    if np.all(path.wear[real, -1] < 0) and (only_rises or real.sum() > 3):
        raise ValueError(f"every unit moves away from {where}, so from the start {show(origin)} it is already passed")


def check_rises(data: Readings, path: Path, process: str) -> None:
    falls = (np.diff(path.wear, prepend=0.0) <= 0) & (data.count > 0)
    if falls.any():
        unit, place = np.argwhere(falls)[0]
        raise ValueError(
            f"the wear of unit {label_of(data.conditions[UNIT], unit)} falls or stands still at time"
            f' {data.time[unit, place]:g}, and under a {process} process it can only rise: use "wiener" or "linear"'
        )


def check_trend(data: Readings, path: Path, threshold: float) -> None:
    """For a destructive test, whose units are many and read once each."""
    time, wear = data.time[data.count > 0], np.asarray(path.wear)[data.count > 0]
    if np.ptp(time) and np.ptp(wear) and np.corrcoef(time, wear)[0, 1] * np.sqrt(time.size) < -3:
        raise ValueError(f"the readings move away from the threshold {show(threshold)}, so no unit would reach it")
