"""Signs of life during a long wait, on a terminal or in a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

DELAY = 2.0
"""Seconds of waiting before anything is shown."""

_PAUSE = 1.0
"""A call runs several programs. Waits with less than this between them count as one."""


def is_watched() -> bool:
    """Whether a person sees the standard error stream."""
    stream: Any = sys.stderr
    return type(stream).__module__.startswith("ipykernel.") or bool(stream and not stream.closed and stream.isatty())


class _Clock:
    """One line with the time waited so far, which is wiped before the caller can print anything."""

    def __init__(self) -> None:
        self.silenced = self._waiting = self._width = 0
        self._began = self._ended = -_PAUSE
        self._lock, self._ticking = threading.Lock(), False

    def start(self) -> None:
        with self._lock:
            if not self._waiting and time.monotonic() - self._ended > _PAUSE:
                self._began = time.monotonic()
            self._waiting += 1
            if not self._ticking:
                self._ticking = True
                threading.Thread(target=self._tick, daemon=True).start()

    def stop(self) -> None:
        with self._lock:
            self._waiting, self._ended = self._waiting - 1, time.monotonic()
            if self._width and not self._waiting:
                self._write("")

    def _tick(self) -> None:
        written = 0
        while True:
            time.sleep(0.1)
            with self._lock:
                if not self._waiting and time.monotonic() - self._ended > _PAUSE:
                    self._ticking = False
                    return
                waited = time.monotonic() - self._began
                if self._waiting and waited > DELAY and round(waited) != written:
                    self._write(f"jaxrel: compiling and computing, {(written := round(waited))} s")

    def _write(self, text: str) -> None:
        print(f"\r{text:{self._width}}", end="" if text else "\r", file=sys.stderr, flush=True)
        self._width = len(text)


_clock = _Clock()


def shown(work: Callable[[], Any]) -> Any:
    """The result of ``work``, with the time counted aloud if someone is waiting for it."""
    if _clock.silenced or not is_watched():
        return work()
    _clock.start()
    try:
        return jax.block_until_ready(work())
    finally:
        _clock.stop()


@contextlib.contextmanager
def watching(show: Callable[[bool], None], after: float = 0.0) -> Iterator[None]:
    """Call ``show(True)`` once JAX has been compiling for ``after`` seconds, and ``show(False)`` when it stops.

    Meanwhile nothing else is shown.
    """
    lock, timers = threading.Lock(), list[threading.Timer]()

    def started(event: str, *_: object, **__: object) -> None:
        if event.endswith("backend_compile_duration"):
            with lock:
                timers.append(threading.Timer(after, show, [True]))
                timers[-1].start()

    def finished(event: str, *_: object, **__: object) -> None:
        if event.endswith("backend_compile_duration"):
            with lock:
                if timers:
                    timers[-1].cancel()
                    timers.pop().join()
                if not timers:
                    show(False)

    jax.monitoring.register_scalar_listener(started)
    jax.monitoring.register_event_duration_secs_listener(finished)
    _clock.silenced += 1
    try:
        yield
    finally:
        _clock.silenced -= 1
        jax.monitoring.unregister_scalar_listener(started)
        jax.monitoring.unregister_event_duration_listener(finished)
