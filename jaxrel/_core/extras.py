"""Optional dependencies."""

import importlib
from types import ModuleType


def require_extra(module: str, extra: str) -> ModuleType:
    """Import a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs the {extra} extra: run pip install ".[{extra}]" in your copy of jaxrel'
        ) from error
