"""Test plans. Each records an observed test with ``observe`` and simulates one with ``sample``."""

from jaxrel.plans._base import Plan
from jaxrel.plans._conventional import Complete, HybridTypeI, HybridTypeII, TypeI, TypeII
from jaxrel.plans._multiply import MultiplyTypeII
from jaxrel.plans._progressive import (
    AdaptiveProgressiveTypeII,
    ProgressiveFirstFailure,
    ProgressiveHybrid,
    ProgressiveTypeII,
    removal_schemes,
)
from jaxrel.plans._random import BinomialRemovals, RandomCensoring
from jaxrel.plans._ruled import (
    AdaptiveProgressiveTypeI,
    GeneralizedHybridTypeI,
    GeneralizedHybridTypeII,
    GeneralizedProgressiveHybrid,
    GeneralizedProgressiveHybridTypeII,
    ImprovedAdaptiveProgressive,
    UnifiedHybrid,
    UnifiedProgressiveHybrid,
)
from jaxrel.plans._scheduled import Inspection, ProgressiveTypeI
from jaxrel.plans._sequential import Sequential
from jaxrel.plans._several import Arms, JointProgressive

__all__ = [
    "AdaptiveProgressiveTypeI",
    "AdaptiveProgressiveTypeII",
    "Arms",
    "BinomialRemovals",
    "Complete",
    "GeneralizedHybridTypeI",
    "GeneralizedHybridTypeII",
    "GeneralizedProgressiveHybrid",
    "GeneralizedProgressiveHybridTypeII",
    "HybridTypeI",
    "HybridTypeII",
    "ImprovedAdaptiveProgressive",
    "Inspection",
    "JointProgressive",
    "MultiplyTypeII",
    "Plan",
    "ProgressiveFirstFailure",
    "ProgressiveHybrid",
    "ProgressiveTypeI",
    "ProgressiveTypeII",
    "RandomCensoring",
    "Sequential",
    "TypeI",
    "TypeII",
    "UnifiedHybrid",
    "UnifiedProgressiveHybrid",
    "removal_schemes",
]
