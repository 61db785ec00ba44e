"""The one place where work is sized for a device. Nothing here changes a result beyond rounding."""

import contextlib
import functools
import os
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxrel._compile.internals.state import user_context

_MOST_ROWS = 2048
_IN_CACHE = 65_536
"""The most numbers in a block's data. Beyond that, each pass over them goes to main memory."""
_WORTH_A_LAUNCH = 1 << 23
"""A GPU takes about ten times as long to pass over this many numbers as to start the kernel that does it."""
_WIDEST = 65_536
_USUAL_SHARE = 0.75
_LARGEST_CALL = 16
"""In multiples of an accelerator's `Hardware.width`."""
_BYTES_A_ROW, _BYTES_A_NODE = 1024, 512
"""What is set aside for each row of a call's tests, and for each node of each sample that reads a table."""
CALLS_IN_A_CHUNK = 64
"""The most that an accelerator adds up before the host sees their sums."""
HOST_TABLE_LANES = 128
"""Samples that the host reads together from a table. Fewer would wait for the table to come from memory."""
_LINES = 41
"""The default nodes on the quadrature's outer axis."""

described = user_context(None)
"""The `Hardware` to work for, if not JAX's default device. JAX traces anew when it changes."""
most_rows = user_context(_MOST_ROWS)
"""Up to this many rows of data, the quadrature evaluates all its lines at once."""
crowded = user_context(False)
"""Whether so many problems are vectorised on a CPU that a table of nodes by rows for each would overflow its cache."""

_needs = weakref.WeakKeyDictionary[Any, int]()
"""Each program's figure, which takes XLA longer to work out than a chunk may take to run."""


class Hardware(NamedTuple):
    platform: str
    memory: int
    """In bytes."""
    cores: int = 1
    """How many programs run side by side. An accelerator runs one at a time."""
    share: float = 1.0
    """How much of the device's whole memory that is. JAX takes only part of a GPU's."""

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def is_large_gpu(self) -> bool:
        """Whether it is sold with 24 GiB or more, of which the driver keeps up to two."""
        return self.platform == "gpu" and self.memory / self.share >= 22 << 30

    @property
    def width(self) -> int:
        """How many problems to vectorise: a CPU's cache wants few, and an accelerator many."""
        return 125 if self.is_cpu else 16_384 if self.is_large_gpu else 4096

    @property
    def threads(self) -> int:
        """How many chunks to have in hand at once.

        On a CPU a spare one keeps the cores busy while another waits for the interpreter. An accelerator often needs
        less time for a chunk than the host needs to add it up.
        """
        return self.cores + 1 if self.is_cpu else min(_host().cores, 4)

    @property
    def compilers(self) -> int:
        """How many programs to compile side by side, which the host does."""
        return self.cores if self.is_cpu else _host().cores

    def lanes(self, numbers: int, heavy: bool = False, light: bool = False) -> int:
        """A first choice of `width`, for problems whose data hold this many numbers.

        A ``heavy`` one keeps a core busy alone. Where they are ``light``, more share a loop's overhead.
        """
        if heavy:
            width = 1 if self.is_cpu else 512 if self.is_large_gpu else 64
        else:
            width = self.width * (4 if light and self.is_cpu else 1)
        return max(min(width, (_IN_CACHE if self.is_cpu else self.memory // 256) // max(numbers, 1)), 1)

    def search_lanes(self, samples: int, numbers: int) -> int:
        """How many searches take a step together, when those of many samples wait in a queue.

        The last few searches have the lanes to themselves, so the lanes are far fewer than the samples.
        """
        return min(self.lanes(numbers), 32) if self.is_cpu else max(min(samples // 4, self.filling(numbers)), 256)

    def filling(self, numbers: int) -> int:
        """How many problems keep a GPU busy, if the largest table of each holds this many numbers.

        A TPU starts no kernels from the host, and takes much longer to compile a wider program.
        """
        times = 4 if self.is_large_gpu else 1
        return min(1 << (times * _WORTH_A_LAUNCH // max(numbers, 1)).bit_length() >> 1, times * _WIDEST)

    def fitting(self, lanes: int, program: Any) -> int:
        """The most lanes that fit, in halvings, by the compiled program's own figure for ``lanes``."""
        if program not in _needs:
            _needs[program] = getattr(program.memory_analysis(), "temp_size_in_bytes", 0)
        needed, allowed = _needs[program], self.memory // (2 * self.cores)
        return lanes if needed <= allowed else max(lanes >> (-(-needed // allowed) - 1).bit_length(), 1)

    def chunk(self, replicates: int, cells: int, slow: bool, processes: int = 1) -> int:
        """Replicates in one call on a CPU: enough to hide its cost, and few enough to keep all cores busy."""
        busy = max(self.cores, 8) * processes
        parts = max(-(-replicates // (100 if slow else 10_000)), min(replicates // 50, busy // cells), 1)
        return -(-replicates // parts)

    def call(self, replicates: int, rows: int, slow: bool, devices: int) -> int:
        """Replicates in one call on accelerators. A few calls' tests, of so many ``rows``, are in memory at once."""
        most = (
            self.width
            if slow
            else max(min(_LARGEST_CALL * self.width, self.memory // (_BYTES_A_ROW * max(rows, 1))), 1)
        )
        parts = -(-replicates // (devices * most))
        return -(-replicates // (parts * devices)) * devices

    def adds_up(self, replicates: float) -> bool:
        """Whether a program that adds up this many replicates on the device would save more time than it compiles."""
        return not self.is_cpu and replicates > _LARGEST_CALL * self.width // 2

    def table_lanes(self, nodes: int) -> int:
        """How many samples an accelerator reads together from a table with this many nodes."""
        return max(min(self.memory // (_BYTES_A_NODE * nodes), _WIDEST), 1)

    def retries(self, count: int, lanes: int, light: bool = False) -> int:
        """How many of ``count`` replicates to redo in one call. An accelerator's few sizes keep compiling rare."""
        if light and self.is_cpu:
            return lanes
        return min(lanes, 8 if self.is_cpu else next((size for size in (64, 512) if count <= size), 4096))

    def rows(self, lanes: int) -> int:
        """`most_rows` for this many problems at once, so that one array takes at most 1/64 of the memory."""
        return min(1 << max(self.memory // (64 * 8 * _LINES * lanes), 1).bit_length() - 1, _MOST_ROWS)


def of(device: Any) -> Hardware:
    if described.value:
        return described.value
    return _host() if device.platform == "cpu" else _accelerator(device)


@functools.cache
def _accelerator(device: Any) -> Hardware:
    given = os.environ.get("XLA_CLIENT_MEM_FRACTION") or os.environ.get("XLA_PYTHON_CLIENT_MEM_FRACTION")
    share = float(given or _USUAL_SHARE) if device.platform == "gpu" else 1.0
    return Hardware(device.platform, (device.memory_stats() or {}).get("bytes_limit", 8 << 30), share=share)


@functools.cache
def _host() -> Hardware:
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as file:
        limits.append(int(file.read()))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Hardware("cpu", min(limits, default=8 << 30), min(cores, cpu_quota() or cores))


def cpu_quota(folder: str = "/sys/fs/cgroup") -> int | None:
    """How many cores' time a container may use, if it has a limit. It may see many more cores than that."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join(_text(os.path.join(folder, name)) for name in names).split())
            return -(-quota // period) if quota > 0 else None
    return None


def _text(path: str) -> str:
    with open(path) as file:
        return file.read()


def current() -> Hardware:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return of(device if hasattr(device, "platform") else jax.local_devices(backend=device)[0])


def holding(leaves: Sequence[Any]) -> contextlib.AbstractContextManager[object]:
    """Make `current` the hardware that these arrays are committed to, since JAX will compute there."""
    if jax.default_backend() != "cpu":
        for leaf in leaves:
            if isinstance(leaf, jax.core.Tracer):
                break
            if getattr(leaf, "committed", False) and (own := of(next(iter(leaf.devices())))) != current():
                return described(own)
    return contextlib.nullcontext()


def is_exhausted(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or (
        isinstance(error, jax.errors.JaxRuntimeError)
        and any(x in str(error) for x in ("RESOURCE_EXHAUSTED", "Out of memory"))
    )
