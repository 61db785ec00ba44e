"""Text that names a call in any process, without tracing it.

Only what the package's source and the libraries' versions determine has such a name. A user's class
or function has none, unless it has been `Traced`.
"""

import enum
import functools
import hashlib
import os
import sys
import types
from typing import Any

import jax
import numpy as np

from jaxrel._compile.internals.storage import plain_text

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class NamelessError(Exception):
    """Something in the call may be different in another process."""


def _source() -> str:
    """Read at import. With the times in it, a file that is edited later and then restored makes a new one."""
    digest = hashlib.sha256()
    for path in sorted(os.path.join(folder, name) for folder, _, names in os.walk(_PACKAGE) for name in names):
        if path.endswith(".py"):
            with open(path, "rb") as file:
                digest.update(f"{path} {os.fstat(file.fileno()).st_mtime_ns}".encode() + file.read())
    return digest.hexdigest() if os.path.isfile(__file__) and __file__.endswith(".py") else ""


SOURCE = _source()
"""Empty if the source cannot be read, as in a zip file."""


def _is_global(item: Any) -> bool:
    module = sys.modules.get(getattr(item, "__module__", ""))
    return (
        functools.reduce(lambda scope, name: getattr(scope, name, None), item.__qualname__.split("."), module) is item
    )


class Signature:
    def __init__(self, *parts: object) -> None:
        self.unpicklable: list[Any] = []
        """The functions and programs in it, in an order that is the same in every process."""
        self._seen: dict[int, int] = {}
        self.digest = hashlib.sha256(self._text(parts).encode()).hexdigest()

    def _text(self, item: Any) -> str:
        kind = type(item)
        if item is None or item is types.NoneType or kind in (bool, int, float, str, bytes, slice):
            return repr(item)
        if kind in (tuple, list):
            return f"{kind.__name__}({','.join(map(self._text, item))})"
        if kind is dict:
            return f"dict{self._text(list(item.items()))}"
        if kind is frozenset and all(type(member) is str for member in item):
            return f"set{sorted(item)}"
        if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biuf":
            return f"array{self._text((item.dtype.str, item.shape, item.tobytes()))}"
        if isinstance(item, jax.tree_util.PyTreeDef):
            return f"tree{self._text((item.node_data(), item.children()))}"
        if text := plain_text(item):
            return text
        return self._code(item) if callable(item) or kind is types.CodeType else self._instance(item)

    def _code(self, item: Any) -> str:
        if isinstance(item, type):
            if item.__module__.split(".")[0] not in ("jaxrel", "jax", "builtins") or not _is_global(item):
                raise NamelessError
            return f"{item.__module__}.{item.__qualname__}"
        if type(item) is types.MethodType:
            return f"method{self._text((item.__func__, item.__self__))}"
        if type(item) is functools.partial:
            return f"partial{self._text((item.func, item.args, item.keywords))}"
        if type(item) is types.CodeType:
            parts = item.co_filename, item.co_firstlineno, item.co_code, item.co_names, item.co_consts
            return f"code{self._text(parts)}"
        if type(item) is not types.FunctionType or not item.__code__.co_filename.startswith(_PACKAGE):
            raise NamelessError
        if id(item) in self._seen:
            return f"again({self._seen[id(item)]})"
        self._seen[id(item)] = len(self.unpicklable)
        self.unpicklable.append(item)
        if str(item.__module__).startswith("jaxrel.") and _is_global(item):
            return f"{item.__module__}.{item.__qualname__}"
        cells = [cell.cell_contents for cell in item.__closure__ or ()]
        return f"function{self._text((item.__code__, cells, item.__defaults__, item.__kwdefaults__))}"

    def _instance(self, item: Any) -> str:
        kind = self._code(type(item))
        if isinstance(item, enum.Enum):
            return f"{kind}.{item.name}"
        if isinstance(item, tuple):
            return f"{kind}{self._text(tuple(item))}"
        if not hasattr(item, "content"):
            raise NamelessError
        self.unpicklable.append(item)
        return f"{kind}{self._text(item.content())}"
