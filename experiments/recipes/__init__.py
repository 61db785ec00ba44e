"""Typical papers from end to end. Run one as ``python -m experiments.recipes.NAME [REPLICATES]``."""
