"""The register of JAX's private parts that are in use."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

PLAIN = os.environ.get("JAXREL_PLAIN", "") not in ("", "0")
"""Whether the user has turned them all off."""

_probing = threading.RLock()


class Part:
    """Its ``probe`` imports what it needs, tries that out, and returns it. Any error there turns the part off."""

    def __init__(self, name: str, purpose: str, probe: Callable[[], object]) -> None:
        self.name, self.purpose, self._probe = name, purpose, probe

    @functools.cached_property
    def _outcome(self) -> tuple[Any, str]:
        if PLAIN:
            return None, "off, by JAXREL_PLAIN"
        with _probing:
            try:
                return vars(self).get("_outcome") or (self._probe(), "active")
            except Exception as error:  # A new JAX may break a private part in any way.
                return None, f"off, since this JAX gives {type(error).__name__}: {str(error)[:120]}"

    @property
    def tools(self) -> Any:
        """What the probe returned, or None if the part is off."""
        return self._outcome[0]

    @property
    def state(self) -> str:
        return self._outcome[1]


PARTS: list[Part] = []


def private_part(name: str, purpose: str) -> Callable[[Callable[[], Any]], Part]:
    """Turn a probe into a `Part`."""

    def register(probe: Callable[[], object]) -> Part:
        PARTS.append(part := Part(name, purpose, probe))
        return part

    return register


def expect(condition: object, what: str) -> None:
    """In a probe, where ``assert`` could be optimised away."""
    if not condition:
        raise RuntimeError(f"it no longer holds that {what}")
