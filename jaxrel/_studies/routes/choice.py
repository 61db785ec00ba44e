"""Which route an estimator takes. The choice rests on what the model and the prior declare."""

from jaxrel._inference.bayes.expansions.expansion import Expanding
from jaxrel._inference.bayes.quadrature.method import Quadrature
from jaxrel._numerics.special import eps
from jaxrel._seam.kernels import has_kernels
from jaxrel._seam.problem import Problem
from jaxrel._studies.applied import Applied
from jaxrel._studies.prepared import Averaged, Bayesian, Classical
from jaxrel._studies.program import Estimation
from jaxrel._studies.routes.applied import AppliedRoute, FitsFirst
from jaxrel._studies.routes.attempts import Route, Setting
from jaxrel._studies.routes.bayesian import AveragedRoute, ExpansionRoute, PosteriorRoute
from jaxrel._studies.routes.classical import BootstrapRoute, SearchRoute
from jaxrel._studies.routes.searches import Searches
from jaxrel._studies.routes.stages import Finishing
from jaxrel.future._events import Event


def route_for(task: Estimation, setting: Setting) -> Route:
    estimator = task.estimator
    if isinstance(estimator, Classical):
        return _classical(task, setting, estimator)
    if isinstance(estimator, Applied):
        fits = FitsFirst(estimator.statistic.fits, Finishing.of(task), setting)
        return AppliedRoute(task, setting, fits) if fits.is_needed else Route(task, setting)
    assert isinstance(estimator, Bayesian)
    if isinstance(estimator.method, Expanding) and not isinstance(estimator, Averaged):
        return _expansion(task, setting, estimator, estimator.method)
    if not (isinstance(estimator.method, Quadrature) and _can_have_tables(estimator, setting)):
        return Route(task, setting)
    # A model that is known to be well behaved has a quadrature for means that is quicker than reading a table.
    quick = Problem(estimator.family, None, estimator.prior).well_behaved and len(estimator.prior.order) < 3
    if quick and not estimator.wanted(task.level is not None).quantiles:
        return Route(task, setting)
    if isinstance(estimator, Averaged):
        return AveragedRoute(task, setting, estimator) if len(estimator.prior.order) < 3 else Route(task, setting)
    return PosteriorRoute(task, setting, estimator)


def _can_have_tables(estimator: Bayesian, setting: Setting) -> bool:
    prior, model = estimator.prior, estimator.family
    if len(prior.parts()) > 1 or prior.plug_in or any(isinstance(target, Event) for target in estimator.targets):
        return False
    if any(loss.limiting() for loss in estimator.losses):
        return False
    return eps() < 1e-10 and has_kernels(model, setting.example.whole_data) and not model.unidentified


def _classical(task: Estimation, setting: Setting, estimator: Classical) -> Route:
    if estimator.family.hints.well_behaved or (estimator.criterion and estimator.criterion.direct):
        return Route(task, setting)
    finish = Finishing.of(task)
    searches = Searches(estimator.family, estimator.criterion, finish, setting)
    if searches.starts < 2 or estimator.family.has_nodes:
        return Route(task, setting)
    # A resample is fitted apart from its test, so the two must have the same coordinates.
    apart = estimator.refits and searches.has_fixed_coordinates
    return (BootstrapRoute if apart else SearchRoute)(task, setting, searches, finish)


def _expansion(task: Estimation, setting: Setting, estimator: Bayesian, method: Expanding) -> Route:
    model = estimator.family
    if model.hints.well_behaved or not _can_have_tables(estimator, setting):
        return Route(task, setting)
    searches = Searches(model, None, Finishing.of(task), setting) if method.needs_mle else None
    searches = searches if searches and searches.starts > 1 else None
    # With three parameters a plain call makes no tail scan either.
    tabled = len(estimator.prior.order) < 3
    return ExpansionRoute(task, setting, estimator, searches, tabled) if searches or tabled else Route(task, setting)
