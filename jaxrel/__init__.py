"""Classical and Bayesian reliability estimation from censored life tests, in JAX."""

import importlib
from typing import TYPE_CHECKING

from jaxrel import datasets, families, losses, plans, priors, targets
from jaxrel._compile.batching import batch
from jaxrel._core.status import ReliabilityWarning, Status
from jaxrel._data.conditions import Ramp, Steps
from jaxrel._data.life_data import LifeData
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._inference.classical.estimators import (
    corrected_shape,
    least_squares,
    minimum_distance,
    minimum_divergence,
    mle,
    mps,
    rank_regression,
)
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.prediction import Prediction
from jaxrel._inference.reporting import with_status
from jaxrel._model.ready import log_likelihood
from jaxrel._setup import setup
from jaxrel._version import __version__

if TYPE_CHECKING:
    from jaxrel import future, methods, models, planning, plots, sensitivity, terms
    from jaxrel._inference.bayes.e_bayes import e_bayes
    from jaxrel._inference.bayes.given import from_draws
    from jaxrel._inference.bayes.left_out import Dic, Elpd
    from jaxrel._inference.bayes.posterior import Posterior, posterior
    from jaxrel._inference.checking.check import Check, check
    from jaxrel._inference.checking.distances import Distances, distances
    from jaxrel._inference.checking.goodness import GoodnessOfFit, goodness_of_fit
    from jaxrel._inference.checking.nested import LikelihoodRatio, likelihood_ratio_test
    from jaxrel._inference.checking.residuals import residuals
    from jaxrel._inference.checking.selection import Ranking, rank_families
    from jaxrel._inference.claims import claims
    from jaxrel._inference.classical.burr import burr12_bounds
    from jaxrel._inference.classical.zero_failure import zero_failure_bound
    from jaxrel._inference.estimate import Estimate
    from jaxrel._inference.lot_effects import lot_effects
    from jaxrel._inference.nonparametric.kaplan_meier import kaplan_meier
    from jaxrel._inference.nonparametric.log_rank import LogRank, log_rank
    from jaxrel._inference.nonparametric.recurrence import Trend, mean_cumulative, trend_test
    from jaxrel._inference.nonparametric.turnbull import Turnbull, turnbull
    from jaxrel._io.read import read
    from jaxrel._studies.calibration import Calibration, calibration
    from jaxrel._studies.checkpoint.finished import read_checkpoint
    from jaxrel._studies.compare import compare_methods, rank_plans
    from jaxrel._studies.estimators import (
        Bayes,
        CorrectedShape,
        Criterion,
        EBayes,
        Estimator,
        LeastSquares,
        MaximumLikelihood,
        MaximumSpacing,
        MinimumDistance,
        MinimumDivergence,
        RankRegression,
        Test,
    )
    from jaxrel._studies.result import StudyResult
    from jaxrel._studies.simulate import simulate
    from jaxrel._studies.study import Study
    from jaxrel._tables.labels import TeX
    from jaxrel._tables.writing import to_latex, to_markdown

__all__ = [
    "Bayes",
    "Calibration",
    "Check",
    "CorrectedShape",
    "Criterion",
    "Dic",
    "Distances",
    "EBayes",
    "Elpd",
    "Estimate",
    "Estimator",
    "Fit",
    "GoodnessOfFit",
    "LeastSquares",
    "LifeData",
    "LikelihoodRatio",
    "LogRank",
    "MaximumLikelihood",
    "MaximumSpacing",
    "MinimumDistance",
    "MinimumDivergence",
    "Posterior",
    "Prediction",
    "Ramp",
    "RankRegression",
    "Ranking",
    "Readings",
    "ReliabilityWarning",
    "Repairs",
    "Status",
    "Steps",
    "Study",
    "StudyResult",
    "TeX",
    "Test",
    "Trend",
    "Turnbull",
    "__version__",
    "batch",
    "burr12_bounds",
    "calibration",
    "check",
    "claims",
    "compare_methods",
    "corrected_shape",
    "datasets",
    "distances",
    "e_bayes",
    "families",
    "from_draws",
    "future",
    "goodness_of_fit",
    "kaplan_meier",
    "least_squares",
    "likelihood_ratio_test",
    "log_likelihood",
    "log_rank",
    "losses",
    "lot_effects",
    "mean_cumulative",
    "methods",
    "minimum_distance",
    "minimum_divergence",
    "mle",
    "models",
    "mps",
    "planning",
    "plans",
    "plots",
    "posterior",
    "priors",
    "rank_families",
    "rank_plans",
    "rank_regression",
    "read",
    "read_checkpoint",
    "residuals",
    "sensitivity",
    "setup",
    "simulate",
    "targets",
    "terms",
    "to_latex",
    "to_markdown",
    "trend_test",
    "turnbull",
    "with_status",
    "zero_failure_bound",
]

# Loaded on first use, so that a plain fit starts quickly.
_LATER = {
    "_studies.checkpoint.finished": ["read_checkpoint"],
    "_studies.simulate": ["simulate"],
    "_inference.classical.burr": ["burr12_bounds"],
    "_inference.bayes.given": ["from_draws"],
    "_inference.estimate": ["Estimate"],
    "_inference.checking.goodness": ["GoodnessOfFit", "goodness_of_fit"],
    "_inference.nonparametric.kaplan_meier": ["kaplan_meier"],
    "_inference.checking.nested": ["LikelihoodRatio", "likelihood_ratio_test"],
    "_inference.checking.residuals": ["residuals"],
    "_inference.bayes.left_out": ["Dic", "Elpd"],
    "_inference.bayes.posterior": ["Posterior", "posterior"],
    "_inference.classical.zero_failure": ["zero_failure_bound"],
    "_io.read": ["read"],
    "_studies.calibration": ["Calibration", "calibration"],
    "_studies.compare": ["compare_methods", "rank_plans"],
    "_studies.estimators": [
        "CorrectedShape",
        "Criterion",
        "MinimumDivergence",
        "RankRegression",
        "Test",
        "Bayes",
        "EBayes",
        "Estimator",
        "LeastSquares",
        "MaximumLikelihood",
        "MaximumSpacing",
        "MinimumDistance",
    ],
    "_inference.checking.check": ["Check", "check"],
    "_inference.checking.distances": ["Distances", "distances"],
    "_inference.nonparametric.turnbull": ["Turnbull", "turnbull"],
    "_inference.lot_effects": ["lot_effects"],
    "_inference.nonparametric.recurrence": ["Trend", "mean_cumulative", "trend_test"],
    "_inference.claims": ["claims"],
    "_inference.nonparametric.log_rank": ["LogRank", "log_rank"],
    "_tables.labels": ["TeX"],
    "_tables.writing": ["to_latex", "to_markdown"],
    "_inference.bayes.e_bayes": ["e_bayes"],
    "_studies.result": ["StudyResult"],
    "_inference.checking.selection": ["Ranking", "rank_families"],
    "_studies.study": ["Study"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'jaxrel' has no attribute {name!r}")
        for module, names in _LATER.items():
            if name in names:
                return globals().setdefault(name, getattr(importlib.import_module(f"jaxrel.{module}"), name))
        return importlib.import_module(f"jaxrel.{name}")


def __dir__() -> list[str]:
    return __all__
