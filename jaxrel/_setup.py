"""The two JAX settings that most users want."""

import contextlib
import os
import time
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxrel._compile import executable_cache
from jaxrel._compile.internals.storage import is_cut_short


def setup(*, float64: bool = True, cache: bool | str | os.PathLike[str] = True) -> None:
    """Turn on float64, and keep compiled programs on disk for later runs. Call it before any other JAX call.

    A stored program is used only with the same jaxrel source, libraries, settings and processor. A change made
    to jaxrel's own functions at run time goes unseen, so pass ``cache=False`` if you patch them.

    Parameters
    ----------
    float64 : False keeps float32, which a TPU needs.
    cache : a folder, or False to leave JAX's cache as it is. By default ``$JAX_COMPILATION_CACHE_DIR``,
        or else ``jaxrel`` under ``$XDG_CACHE_HOME`` or ``~/.cache``, if that can be written.

    Examples
    --------
    >>> import jax
    >>> setup(cache=False)
    >>> jax.numpy.zeros(1).dtype.name
    'float64'
    """
    jax.config.update("jax_enable_x64", bool(float64))
    if cache is not False:
        open_cache(cache)


def open_cache(cache: bool | str | os.PathLike[str] = True) -> None:
    """In this folder, or in the usual one."""
    if not isinstance(cache, bool):
        _use(Path(cache))
    elif jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with contextlib.suppress(OSError, RuntimeError):
            _use(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrel")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if folder := jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        executable_cache.allow(folder)
        with contextlib.suppress(OSError):
            _repair(Path(folder))


def _repair(folder: Path) -> None:
    """A full disk leaves JAX's files cut short, and JAX never writes one twice. Each file is looked at once."""
    mark, now = folder / "jaxrel-checked", time.time()
    since = mark.stat().st_mtime if mark.exists() else 0.0
    for path in folder.glob("*-cache"):
        if path.stat().st_mtime >= since and is_cut_short(path.read_bytes()):
            path.unlink(missing_ok=True)
    mark.touch()
    # A file's clock can be coarser than ours.
    os.utime(mark, (now - 2, now - 2))


def _use(folder: Path) -> None:
    # Whoever can write to the cache can run code in this process, so a new folder is private.
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"the cache folder {folder} cannot be written")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    compilation_cache.reset_cache()
