"""jaxrel beside its rivals, in one run."""
