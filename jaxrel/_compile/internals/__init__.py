"""Every use of a part of JAX that it does not promise to keep. Each is tried once, and has a plain fallback."""
