"""Pausing Python's garbage collector."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Tracing and reading make many objects that live on. Searching them for cycles takes a fifth of the time."""
    if pausing := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if pausing:
            gc.enable()
