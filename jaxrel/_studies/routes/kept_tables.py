"""The tables that were laid last, so that a replay or a second run need not lay them again."""

import collections
import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np

from jaxrel._compile.internals.state import cleared_with_jax
from jaxrel._compile.memory_cache import Slot

T = TypeVar("T")

_MOST_BYTES = 150 << 20
_MOST_TABLES = 256


class _Kept:
    def __init__(self) -> None:
        self._slots, self._lock = collections.OrderedDict[Hashable, Slot](), threading.Lock()

    def recall(self, name: Hashable, pilot: object, lay: Callable[[], T]) -> T:
        """What ``lay`` gives, which ``name`` and the ``pilot``'s numbers must determine. Threads lay it only once."""
        digest = hashlib.sha256(b"".join(np.ascontiguousarray(x).tobytes() for x in jax.tree.leaves(pilot))).digest()
        key = name, jax.tree.structure(pilot), digest
        with self._lock:
            slot = self._slots[key] = self._slots.pop(key, Slot())
        with slot.lock:
            if slot.program is None:
                found = lay()
                slot.program = found, sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(found))
        with self._lock:
            while len(self._slots) > _MOST_TABLES or (len(self._slots) > 1 and self._bytes() > _MOST_BYTES):
                self._slots.popitem(last=False)
        return slot.program[0]

    def _bytes(self) -> int:
        return sum(slot.program[1] for slot in self._slots.values() if slot.program)

    def cache_clear(self) -> None:
        with self._lock:
            self._slots.clear()


recall = cleared_with_jax(_Kept()).recall
