"""Test plans. Each records an observed test with ``observe`` and simulates one with ``sample``."""

from jaxrel.plans._base import Plan
from jaxrel.plans._conventional import Complete, HybridTypeI, HybridTypeII, TypeI, TypeII
from jaxrel.plans._progressive import (
    AdaptiveProgressiveTypeII,
    ProgressiveFirstFailure,
    ProgressiveHybrid,
    ProgressiveTypeII,
    removal_schemes,
)
from jaxrel.plans._scheduled import Inspection, ProgressiveTypeI
from jaxrel.plans._several import Arms, JointProgressive

__all__ = [
    "AdaptiveProgressiveTypeII",
    "Arms",
    "Complete",
    "HybridTypeI",
    "HybridTypeII",
    "Inspection",
    "JointProgressive",
    "Plan",
    "ProgressiveFirstFailure",
    "ProgressiveHybrid",
    "ProgressiveTypeI",
    "ProgressiveTypeII",
    "TypeI",
    "TypeII",
    "removal_schemes",
]
