"""Every use of a part of JAX that it does not promise to keep. Each is tried once, and has a plain fallback."""

# Only a study imports this one, and `parts.PARTS` must list it all the same.
from jaxrel._compile.internals import messages as messages
