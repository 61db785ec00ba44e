"""A costly result that the next call is likely to want again."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Generic, ParamSpec, TypeVar

import jax

from jaxrel._compile.internals.state import at_top_level, cleared_with_jax, trace_settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Latest(Generic[Result]):
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.cache_clear()

    def cache_clear(self) -> None:
        self.call: tuple[Hashable, list[object], Result] | None = None
        """Its name, its arguments and its result. While the arguments are held, no other array can have their ids."""


def keeping_the_latest(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A plain call with the very same arrays as the one before gets the same result, without computing it.

    Only one result is kept, however many posteriors the user keeps, since it may be a large one.
    """
    latest = cleared_with_jax(_Latest[Result]())

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if not at_top_level((arguments, named)):
            return function(*arguments, **named)
        leaves, tree = jax.tree.flatten((arguments, named))
        name = tree, tuple(x if isinstance(x, int | float) else (id(x),) for x in leaves), trace_settings()
        with latest.lock:
            known = latest.call
            if known is None or known[0] != name:
                # The old result is released first, so that two are never in memory at once.
                known = latest.call = None
                known = latest.call = name, leaves, function(*arguments, **named)
            return known[2]

    return call
