"""The outcome of one check of a model against its data."""

from typing import NamedTuple


class Finding(NamedTuple):
    name: str
    p_value: float
    """NaN for a check that is no test. Such a finding is made only if the check fails."""
    problem: str
    """What it means if the check fails, as a sentence."""
    advice: str
    """What to try then, as a sentence."""
