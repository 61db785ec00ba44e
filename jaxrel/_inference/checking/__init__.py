"""Whether a family fits, and which fits best."""
