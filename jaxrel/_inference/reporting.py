"""How a status reaches the user: as a warning, or through `with_status`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxrel._compile.internals.state import trace_state
from jaxrel._core.record import is_concrete
from jaxrel._core.status import Status, StatusCode, as_status, warn, worst, worst_element

T = TypeVar("T")


class _Listener(NamedTuple):
    state: object
    codes: list[StatusCode]
    must_hear_all: bool


_listeners: ContextVar[tuple[_Listener, ...]] = ContextVar("listeners", default=())


def pass_on_status(code: StatusCode) -> None:
    """Pass a result's status to each `with_status` that is under way."""
    for state, codes, must_hear_all in _listeners.get():
        if is_concrete(code) or state == trace_state():
            codes.append(code)
        elif must_hear_all:
            raise ValueError("a status cannot leave a JAX transformation by itself: put with_status inside it")


@contextlib.contextmanager
def listening(must_hear_all: bool) -> Iterator[list[StatusCode]]:
    """A list that gathers statuses. One from inside a further transformation cannot be heard."""
    codes: list[StatusCode] = [0]
    token = _listeners.set((*_listeners.get(), _Listener(trace_state(), codes, must_hear_all)))
    try:
        yield codes
    finally:
        _listeners.reset(token)


def with_status(function: Callable[..., T]) -> Callable[..., tuple[T, Status | Array]]:
    """Make a function return ``(result, status)``. Inside ``jit`` and ``vmap``, this takes the place of warnings.

    The status is the first failure, or else the first caution, of the fits, estimates, intervals, quantiles and
    predictions that the function asks for. It has the shape to which theirs broadcast, or none if they do not.

    Examples
    --------
    >>> import jax
    >>> from jaxrel import Status, datasets, families, mle
    >>> limits = with_status(lambda data: mle(families.weibull, data).interval("shape"))
    >>> (low, high), status = jax.jit(limits)(datasets.nist_8413())
    >>> bool(status == Status.OK)
    True
    """

    @functools.wraps(function)
    def call(*arguments: object, **options: object) -> tuple[T, Status | Array]:
        with listening(must_hear_all=True) as codes:
            result = function(*arguments, **options)
        try:
            np.broadcast_shapes(*map(np.shape, codes))
        except ValueError:
            codes = list(map(worst_element, codes))
        return result, as_status(worst(*codes))

    return call


def report(code: StatusCode, subject: object) -> None:
    """Warn of each status that is not OK, unless inside a JAX transformation. `with_status` hears of it either way."""
    pass_on_status(code)
    if not is_concrete(code):
        return
    codes = np.asarray(code)
    if not codes.any():
        return
    for value, count in zip(*np.unique(codes[codes != 0], return_counts=True), strict=True):
        share = f" ({count} of {codes.size})" if codes.size > 1 else ""
        warn(f"{subject}{share}: {Status(int(value)).message}")
