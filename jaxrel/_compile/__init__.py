"""How work becomes compiled programs: tracing, batching, hardware and caches."""
