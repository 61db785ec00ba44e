"""What repair histories and readings share: rows that belong to units, in order of time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxrel._core.arrays import Values
from jaxrel._core.record import is_concrete, quoted
from jaxrel._data import conditions as settings
from jaxrel._data.columns import read_column
from jaxrel._data.conditions import Conditions, Labels, Steps, as_label


def owners_of(given: object, rows: int, name: str) -> tuple[Any, Any]:
    """Each row's unit as a condition, and as its place among the sorted units."""
    column = settings.read_conditions({name: given}, (rows,))[name]
    if isinstance(column, Steps) or not is_concrete(column):
        raise ValueError(f"{name} must hold known labels or numbers")
    return column, np.unique(column.codes if isinstance(column, Labels) else column, return_inverse=True)[1]


def label_of(column: Labels, row: float) -> str:
    """For a message."""
    return quoted(column.names[column.codes[row]] if isinstance(column, Labels) else as_label(column[row]))


def constant_covariates(covariates: Mapping[str, object] | None, owner: Any, places: Values, name: str) -> Conditions:
    """A row for each row given, after a check that no covariate changes within a unit."""
    table = settings.read_conditions({} if covariates is None else covariates, places.shape)
    first = np.unique(places, return_index=True)[1][places]
    for covariate, column in table.items():
        if covariate == name or isinstance(column, Steps):
            raise ValueError(f"the covariate {covariate} must be constant, and must not be called {name}")
        values = column.codes if isinstance(column, Labels) else column
        if is_concrete(values) and np.any(values != values[first]):
            row = int(np.argmax(values != values[first]))
            raise ValueError(f"{covariate} changes within {name} {label_of(owner, row)}, and must be constant")
    return table


def known_column(values: object, name: str, like: Array | None = None) -> Any:
    if not is_concrete(column := read_column(values, name, like)):
        raise ValueError(f"{name} sets the order of the rows, so it cannot be traced: build the data outside jit")
    return column


def size_class(rows: int, least: int) -> int:
    """One of a few sizes, so that data share compiled programs: a power of 2, or from 1,024 on an eighth of one."""
    step = 1 << max((rows - 1).bit_length() - 3 * (rows > 1024), 0)
    return max(least, -(-rows // step) * step)
