"""Test plans. Each records an observed test with ``observe`` and simulates one with ``sample``."""

from jaxrel.plans._balanced import BalancedJoint
from jaxrel.plans._conventional import (
    Complete,
    GeneralizedHybridTypeI,
    GeneralizedHybridTypeII,
    HybridTypeI,
    HybridTypeII,
    TypeI,
    TypeII,
    UnifiedHybrid,
)
from jaxrel.plans._custom import Custom
from jaxrel.plans._lots import Lots
from jaxrel.plans._multiply import MultiplyTypeII
from jaxrel.plans._plan import Plan
from jaxrel.plans._processes import Fleet, Measurements
from jaxrel.plans._progressive import (
    AdaptiveProgressiveTypeII,
    ProgressiveFirstFailure,
    ProgressiveTypeII,
    removal_schemes,
)
from jaxrel.plans._progressive_hybrid import (
    AdaptiveProgressiveTypeI,
    GeneralizedProgressiveHybrid,
    GeneralizedProgressiveHybridTypeII,
    ImprovedAdaptiveProgressive,
    ProgressiveHybrid,
    ProgressiveHybridTypeII,
    UnifiedProgressiveHybrid,
)
from jaxrel.plans._random import BinomialRemovals, RandomCensoring
from jaxrel.plans._ranked_set import RankedSet
from jaxrel.plans._records import Records
from jaxrel.plans._scheduled import BinomialInspection, Inspection, ProgressiveTypeI, ProportionalInspection
from jaxrel.plans._sequential import Sequential
from jaxrel.plans._several import Arms, JointProgressive

__all__ = [
    "AdaptiveProgressiveTypeI",
    "AdaptiveProgressiveTypeII",
    "Arms",
    "BalancedJoint",
    "BinomialInspection",
    "BinomialRemovals",
    "Complete",
    "Custom",
    "Fleet",
    "GeneralizedHybridTypeI",
    "GeneralizedHybridTypeII",
    "GeneralizedProgressiveHybrid",
    "GeneralizedProgressiveHybridTypeII",
    "HybridTypeI",
    "HybridTypeII",
    "ImprovedAdaptiveProgressive",
    "Inspection",
    "JointProgressive",
    "Lots",
    "Measurements",
    "MultiplyTypeII",
    "Plan",
    "ProgressiveFirstFailure",
    "ProgressiveHybrid",
    "ProgressiveHybridTypeII",
    "ProgressiveTypeI",
    "ProgressiveTypeII",
    "ProportionalInspection",
    "RandomCensoring",
    "RankedSet",
    "Records",
    "Sequential",
    "TypeI",
    "TypeII",
    "UnifiedHybrid",
    "UnifiedProgressiveHybrid",
    "removal_schemes",
]
