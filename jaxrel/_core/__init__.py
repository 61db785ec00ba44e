"""Records, argument checks, statuses and optional imports."""
