"""A study's arguments as bytes, with every variable that their functions read at that moment."""

import contextlib
import functools
import io
import sys
import sysconfig
import threading
import types
from pathlib import Path
from typing import Any

import cloudpickle

_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
    str(Path(__file__).parent.parent),
)
_registry = threading.Lock()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle sends an importable function by name, and a worker would then read its own copy's globals."""

    def __init__(self, file: object) -> None:
        super().__init__(file)
        self.registered: list[types.ModuleType] = []

    def reducer_override(self, thing: object) -> object:
        if isinstance(thing, types.FunctionType | type | types.ModuleType):
            module = thing if isinstance(thing, types.ModuleType) else sys.modules.get(thing.__module__)
            if module and _is_users(module) and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                self.registered.append(module)
        reduced = super().reducer_override(thing)
        if reduced is not NotImplemented and getattr(reduced[0], "__name__", "") == "_make_skeleton_class":
            # With its tracking number, loading a class in this process would overwrite the user's own.
            return reduced[0], (*reduced[1][:4], None, *reduced[1][5:]), *reduced[2:]
        return reduced


def _is_users(module: types.ModuleType) -> bool:
    file = getattr(module, "__file__", None) or ""
    installed = file.startswith(_INSTALLED) or "site-packages" in file or "dist-packages" in file
    if installed or not file.endswith(".py") or sys.modules.get(module.__name__) is not module:
        return False
    # A library may be installed in any folder, as by ``pip install --target``.
    path = Path(file)
    folders = path.parents[: module.__name__.count(".") + 1 + hasattr(module, "__path__")]
    return not folders or path.relative_to(folders[-1]).as_posix() not in _installed_in(folders[-1])


@functools.cache
def _installed_in(folder: Path) -> frozenset[str]:
    """The files that an installer has put there."""
    with contextlib.suppress(OSError, UnicodeError):
        records = (record.read_text("utf-8") for record in folder.glob("*.dist-info/RECORD"))
        return frozenset(line.partition(",")[0] for record in records for line in record.splitlines())
    return frozenset()


def _by_value(arguments: object) -> bytes:
    file = io.BytesIO()
    pickler = _Pickler(file)
    with _registry:
        try:
            pickler.dump(arguments)
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


class Snapshot:
    """What cannot be pickled is kept as it is. It can then run here, but not on a cluster."""

    def __init__(self, arguments: object) -> None:
        self._bytes, self._live, self._problem = b"", arguments, ""
        for dumps in (_by_value, cloudpickle.dumps):
            try:
                self._bytes, self._live = dumps(arguments), None
                break
            except Exception as error:  # An object may refuse with any error.
                self._problem = str(error)

    def load(self) -> Any:
        return cloudpickle.loads(self._bytes) if self._bytes else self._live

    def check_portable(self) -> None:
        if not self._bytes:
            raise ValueError(f"the study cannot be sent to workers, since it cannot be pickled: {self._problem[:200]}")
