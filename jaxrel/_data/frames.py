"""Life data as the rows that were given."""

from typing import Any

import numpy as np

from jaxrel._core.arrays import Data, on_host
from jaxrel._data import conditions as settings
from jaxrel._data import row_order


def as_frame(data: Data, sizes: dict[str, int]) -> object:
    import pandas as pd

    data = on_host(data)
    in_use = {kind: getattr(data, kind).count != 0 for kind in sizes}
    if data.order is None and (data.entry.size or data.cutoff.size):
        raise ValueError("these truncated data do not say which rows they came from: record them with plan.observe")
    places = (row_order.in_turn(in_use) if data.order is None else row_order.split(data.order, sizes))[0]
    ends = {
        "exact": (data.exact.time, data.exact.time),
        "right": (data.right.time, np.inf + data.right.time),
        "left": (0 * data.left.time, data.left.time),
        "lower": (data.lower.time, data.upper.time),
    }
    parts = []
    for kind, (lower, upper) in ((kind, pair) for kind, pair in ends.items() if in_use[kind].any()):
        columns = {"lower": lower, "upper": upper, "count": getattr(data, kind).count}
        for name, column in (data.conditions[kind] if data.conditions else {}).items():
            if name in ("time", "failed", "entry", "cutoff", *columns):
                raise ValueError(f"the covariate {name!r} has the name of one of the frame's own columns: rename it")
            columns[name] = _as_given(name, column, lower.size)
        parts.append(pd.DataFrame(columns, index=places[kind])[in_use[kind]])
    frame = pd.concat(parts).sort_index(kind="stable")
    for kind, none in (("cutoff", np.inf), ("entry", 0.0)):
        if (used := in_use[kind]).any():
            limits = pd.Series(getattr(data, kind).time[used], index=places[kind][used])
            frame.insert(3, kind, limits.reindex(frame.index, fill_value=none))
    if in_use["left"].any() or in_use["lower"].any():
        return frame
    frame = frame.rename(columns={"lower": "time", "upper": "failed"})
    return frame.assign(failed=frame.failed < np.inf)


def _as_given(name: str, column: Any, size: int) -> Any:
    if isinstance(column, settings.Steps):
        return [settings.as_given({name: settings.take(column, row)})[name] for row in range(size)]
    values = settings.as_given({name: column})[name]
    if name != settings.CAUSE:
        return values
    causes = map(settings.candidates, values)
    return np.fromiter((x if len(x) > 1 else x[0] if x else None for x in causes), object, size)


def plain_frame(columns: dict[str, object]) -> object:
    import pandas as pd

    return pd.DataFrame(columns)
