"""Fits that a user's function asks for, and whose searches are made outside it.

A sweep first notes which models the function fits to its data. It finds those maxima for many tests together, by a
study's tables and queues, and then runs the function, whose calls of `mle` and its rivals receive them.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from jaxrel._core.arrays import Data
from jaxrel._core.record import Record, is_concrete
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._model.full import FullModel
from jaxrel._seam.criterion import Criterion
from jaxrel._seam.surface import Observed


class Fitting(Record):
    model: FullModel
    criterion: Criterion | None

    def observed(self, data: Data) -> Observed:
        return Observed(self.model.bound(data), data, self.criterion)


Supplier = Callable[[Fitting], tuple[Data, Optimum]]
"""It gives the data that the fit is to hold, and their maximum."""
_supplying: ContextVar[tuple[Data, Supplier] | None] = ContextVar("supplying", default=None)


@contextlib.contextmanager
def supplying(data: Data, supplier: Supplier) -> Iterator[None]:
    token = _supplying.set((data, supplier))
    try:
        yield
    finally:
        _supplying.reset(token)


def supplied(fitting: Fitting, data: Data) -> tuple[Data, Optimum] | None:
    """None unless these are the very data of a sweep, and the traced model does not depend on them."""
    if (current := _supplying.get()) is None or data is not current[0] or not is_concrete(fitting):
        return None
    if fitting.model.has_nodes or (fitting.criterion and fitting.criterion.direct):
        return None
    return current[1](fitting._replace(model=fitting.model.for_data(data)))
