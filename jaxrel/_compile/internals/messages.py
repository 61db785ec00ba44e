"""Messages between the processes of ``jax.distributed``, through the store that JAX's coordinator keeps."""

from typing import Any

import jax

from jaxrel._compile.internals.parts import expect, private_part


@private_part("coordinator", "lets the processes of jax.distributed share a study")
def _coordinator() -> Any:
    from jax._src.distributed import global_state

    expect(hasattr(global_state, "client"), "JAX keeps a client of its coordinator")
    return global_state


def available() -> bool:
    return bool(_coordinator.tools and _coordinator.tools.client)


def post(name: str, message: bytes) -> bool:
    """False if some process has already posted under this name. The first message then stands."""
    try:
        _coordinator.tools.client.key_value_set_bytes(name, message)
    except jax.errors.JaxRuntimeError as error:
        if "ALREADY_EXISTS" not in str(error):
            raise
        return False
    return True


def wait_for(name: str, seconds: float) -> bytes | None:
    """None if nothing is posted under this name in that time."""
    try:
        return _coordinator.tools.client.blocking_key_value_get_bytes(name, max(round(1000 * seconds), 1))
    except jax.errors.JaxRuntimeError as error:
        if "DEADLINE_EXCEEDED" not in str(error):
            raise
        return None


def discard(name: str) -> None:
    _coordinator.tools.client.key_value_delete(name)
