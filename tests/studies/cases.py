"""A table of plans of many kinds and sizes."""

import jaxrel as rel
from jaxrel import plans

TABLE = [
    *(plans.ProgressiveTypeII([n - m] + [0] * (m - 1)) for n, m in ((20, 10), (21, 15), (60, 50), (200, 150))),
    *(plans.TypeII(n, r) for n, r in ((10, 5), (30, 27))),
    *(plans.TypeI(n, 1.1) for n in (12, 40)),
    *(plans.HybridTypeI(n, r, 1.0) for n, r in ((15, 9), (33, 20))),
    *(plans.ProgressiveHybrid([1] * m, 0.9) for m in (6, 13)),
    *(plans.AdaptiveProgressiveTypeII([2] * m, 0.5) for m in (5, 12)),
    *(plans.GeneralizedProgressiveHybrid([1] * m, 3, 0.8) for m in (7, 11)),
    *(plans.ProgressiveFirstFailure([1] * m, 2) for m in (6, 9)),
    *(plans.BinomialRemovals(n, m, 0.3) for n, m in ((12, 6), (25, 14))),
]


def table_study(family=rel.families.weibull):
    return rel.Study(family, {"shape": 1.5, "scale": 1.0}, TABLE, {"MLE": rel.MaximumLikelihood()}, ["scale"], 4)
