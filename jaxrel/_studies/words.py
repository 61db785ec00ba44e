"""Parts of a study in plain JSON values. Checkpoints and random streams depend on this text, so it must not change."""

import hashlib
import json
from typing import Any

import numpy as np

from jaxrel._core.arrays import AnyArray
from jaxrel._core.record import Record, arguments, is_concrete
from jaxrel._model.full import FullModel
from jaxrel.plans._user import UserPlan


def describe(value: Any) -> Any:
    """With numbers in full."""
    if isinstance(value, FullModel):
        name = value.name if value.plain_family else repr(value)
        return {"name": name, "free": list(value.free), "fixed": describe(value.fixed)}
    if isinstance(value, UserPlan):
        return {"your plan": repr(value)}
    if isinstance(value, list | tuple) and any(isinstance(item, Record | tuple | str) for item in value):
        return list(map(describe, value))
    if isinstance(value, Record):
        return {type(value).__name__: describe(arguments(value))}
    if isinstance(value, dict):
        return {name: describe(item) for name, item in value.items()}
    if hasattr(value, "log_prob"):
        return {type(value).__name__: {k: describe(vars(value)[k]) for k in value.arg_constraints if k in vars(value)}}
    if value is None or isinstance(value, str | bool):
        return value
    return np.asarray(value, dtype=float).tolist() if is_concrete(value) else "traced"


def stream(*parts: object) -> AnyArray:
    """Two 32-bit words from a description."""
    digest = hashlib.sha256(json.dumps([describe(part) for part in parts], sort_keys=True).encode()).digest()
    return np.frombuffer(digest[:8], dtype="<u4")
