"""The compiled programs that are kept in memory.

Each holds memory maps, of which Linux allows a process 65,530. At that limit the compiler aborts the interpreter,
so the programs that were used least recently are released well before it.
"""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Hashable
from typing import Any

import jax

from jaxrel._compile.internals.state import cleared_with_jax

_MOST_PROGRAMS = 2048


@functools.cache
def _most_maps() -> int:
    """Half of the system's limit, since one program can take thousands."""
    with contextlib.suppress(OSError, ValueError), open("/proc/sys/vm/max_map_count") as file:
        return min(int(file.read()), 65_530) // 2
    return 65_530 // 2


def maps_in_use() -> int:
    """0 where the system does not say."""
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as file:
        return file.read().count(b"\n")
    return 0


class Slot:
    """A place for one program, with a lock so that threads which want it at once compile it once."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.program: Any = None


class _Recent:
    def __init__(self) -> None:
        self._slots, self._lock = collections.OrderedDict[Hashable, Slot](), threading.RLock()

    def slot(self, name: Hashable) -> Slot:
        with self._lock:
            slot = self._slots[name] = self._slots.pop(name, Slot())
            if len(self._slots) > _MOST_PROGRAMS:
                self._slots.popitem(last=False)
            return slot

    def make_room(self) -> None:
        """Call this before a program is compiled or loaded."""
        for last_resort in (False, True):
            if maps_in_use() < _most_maps():
                return
            if last_resort:
                # What is left is in JAX's own caches.
                jax.clear_caches()
            with self._lock:
                for _ in range(2 * len(self._slots) // 3):
                    self._slots.popitem(last=False)
            gc.collect()

    def cache_clear(self) -> None:
        with self._lock:
            self._slots.clear()


recent = cleared_with_jax(_Recent())
