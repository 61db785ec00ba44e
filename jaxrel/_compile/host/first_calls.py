"""Which calls of a program run on the host."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._compile import executable_cache
from jaxrel._compile.host.control import UntracedError
from jaxrel._compile.host.routine import Routine, running, work_to_compile
from jaxrel._compile.host.translation import UntranslatableError, is_plain, translate
from jaxrel._compile.internals.parts import expect, private_part
from jaxrel._compile.internals.state import trace_settings

MOST_CALLS = 10
"""A program that has been called this often is compiled."""
MOST_WORK = 0.25
"""So is one whose calls have taken this share of the work of compiling it. Little is then lost if many more follow."""


class _Translated(NamedTuple):
    routine: Routine
    structure: Any
    """Of its results."""
    weak: list[bool]
    """Which results are scalars whose type gives way to another's, as a Python number's does."""

    @classmethod
    def of(cls, traced: Any) -> "_Translated":
        closed = traced.lojax.jaxpr
        if len(closed.in_avals) != traced.in_tree.num_leaves:
            raise UntranslatableError
        weak = [x.weak_type and not x.shape and x.dtype in map(jnp.result_type, (int, float)) for x in closed.out_avals]
        return cls(translate(closed), traced.out_tree, weak)

    def run(self, leaves: Sequence[Any]) -> tuple[Any, float]:
        """Its results as JAX's arrays, and the work that they took."""
        inputs = list(map(_on_the_host, leaves))
        with running() as run:
            found = self.routine(*inputs)
        given = {id(x): leaf for x, leaf in zip(inputs, leaves, strict=True) if isinstance(leaf, jax.Array)}

        def returned(x: Any, weak: bool) -> Any:
            """An argument that is passed on stays the same array. One of NumPy's is copied, since it may change."""
            if id(x) in given and jax.typeof(given[id(x)]).weak_type == weak:
                return given[id(x)]
            return jax.device_put(x.item() if weak else np.array(x))

        results = list(map(returned, found, self.weak))
        return jax.tree.unflatten(self.structure, results), run.work


def _on_the_host(leaf: ArrayLike) -> Any:
    """A random key stays as it is. A routine can only pass it on."""
    aval = jax.typeof(leaf)
    return np.asarray(leaf).astype(aval.dtype, copy=False) if is_plain(aval) else leaf


@private_part("host", "answers a first call with NumPy, without waiting for the compiler")
def _host() -> bool:
    def trial(x: Array, step: Array) -> Any:
        total, sums = lax.scan(lambda total, term: (total + step * term, total), step, x)
        return lax.while_loop(lambda y: y < total, lambda y: y + step, sums[-1]), jax.nn.relu(jnp.flip(sums) - step)

    inputs = np.array([1, 2, 3], np.float32), np.float32(2)
    (end, sums), _ = _Translated.of(jax.jit(trial).trace(*inputs)).run(inputs)
    expect([end.item(), *sums.tolist()] == [14, 6, 2, 0], "a traced program can be run with NumPy")
    return True


def can_run(leaves: Sequence[ArrayLike]) -> bool:
    """Whether a plain call with these arrays may run on the host. Its results would lie on the default device."""
    if jax.config.jax_disable_jit or not jax.sharding.get_abstract_mesh().empty:  # type: ignore[attr-defined]
        return False
    return not any(getattr(leaf, "committed", False) for leaf in leaves) and bool(_host.tools)


class FirstCalls:
    """The calls of one program with arguments of one size, until it is worth compiling."""

    def __init__(self, name: Hashable, trace: Callable[..., Any]) -> None:
        """``name`` tells the program from others on the disk. ``trace`` is its jitted function's method."""
        self._name, self._trace, self._lock = name, trace, threading.RLock()
        self._translated: dict[Hashable, _Translated] = {}
        self._calls, self._work = 0, 0.0
        """The work is a share of that of compiling."""
        self._must_compile = False

    @property
    def are_over(self) -> bool:
        """A second call stays on the host, since it often has no third."""
        return self._must_compile or self._calls >= MOST_CALLS or (self._calls > 1 and self._work > MOST_WORK)

    def run(self, inputs: tuple[Any, ...], leaves: Sequence[ArrayLike]) -> Any:
        """The program's results. It raises `UntranslatableError` for one that must be compiled."""
        types = tuple(map(jax.typeof, leaves))
        with self._lock:
            try:
                results, work, translated = self._run(inputs, leaves, types)
            except UntranslatableError:
                self._must_compile = True
                raise
            self._calls += 1
            self._work += work / work_to_compile(translated.routine.size)
            self._translated[types, trace_settings()] = translated
            if self.are_over:
                self._translated.clear()
        return results

    def _run(
        self, inputs: tuple[Any, ...], leaves: Sequence[ArrayLike], types: object
    ) -> tuple[Any, float, _Translated]:
        known = self._translated.get((types, trace_settings()))
        entry = None if known else executable_cache.entry(("host", self._name, types), jax.tree.structure(inputs))
        known = entry.read() if entry else known
        if known:
            with contextlib.suppress(UntracedError):
                results, work = known.run(leaves)
                return results, work, known
        translated = _Translated.of(self._trace(*inputs))
        if translated.routine.work > work_to_compile(translated.routine.size):
            raise UntranslatableError
        results, work = translated.run(leaves)
        if entry:
            entry.write(translated)
        return results, work, translated
