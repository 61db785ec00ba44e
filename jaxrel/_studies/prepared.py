"""A study's estimators, checked and ready to be arguments of its compiled program."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._compile import hardware
from jaxrel._compile.batching import map_alike
from jaxrel._core.record import Record, static
from jaxrel._core.status import Status, flag, usable, worst, worst_along
from jaxrel._data.life_data import LifeData
from jaxrel._inference.bayes import summaries
from jaxrel._inference.bayes.choices import interval_function
from jaxrel._inference.bayes.e_bayes import averaged, over_nodes
from jaxrel._inference.bayes.expansions.expansion import Expanding
from jaxrel._inference.bayes.forecast import Predictive
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import Posterior, solve
from jaxrel._inference.bayes.quadrature.method import Quadrature
from jaxrel._inference.classical import bootstrap, cox_snell
from jaxrel._inference.classical import summaries as classical
from jaxrel._inference.classical.bootstrap import Resamples
from jaxrel._inference.classical.forecast import plug_in
from jaxrel._inference.classical.optimum import Effort, Optimum
from jaxrel._inference.estimate import Checked
from jaxrel._inference.table.integrands import Wanted
from jaxrel._inference.table.posteriors import Reading
from jaxrel._inference.table.solution import Tabulated, solutions
from jaxrel._model.full import FullModel
from jaxrel._numerics.special import eps
from jaxrel._seam.criterion import Criterion
from jaxrel._seam.problem import Problem
from jaxrel._seam.surface import Observed
from jaxrel._studies.words import describe
from jaxrel.future._events import Event
from jaxrel.losses import Loss
from jaxrel.plans._full import FullPlan
from jaxrel.priors._hyperprior import Hyperprior
from jaxrel.priors._prior import Prior
from jaxrel.targets._base import Target
from jaxrel.targets._quantity import Quantity


class Found(NamedTuple):
    """Estimates of shape (losses, targets), and intervals of shape (losses, targets, 2) if asked for."""

    values: Array
    codes: Array
    intervals: Array | None
    interval_codes: Array | None
    rough: Array
    """Whether any estimate or interval missed the quadrature's tolerance."""


class Known(NamedTuple):
    """What has been found of a replicate beforehand, together with others. An estimator finds the rest itself."""

    optimum: Optimum | None = None
    refits: bootstrap.Refitted | None = None
    reading: Reading | None = None
    truth: Array | None = None
    """Each target's true value, which only a calibration reads."""
    optima: list[Optimum | None] | None = None
    """Of the fits that a user's function asks for."""


class Prepared(Record):
    family: FullModel
    targets: list[Target]
    losses: list[Loss]
    interval: str = static()

    if TYPE_CHECKING:

        @property
        def prior(self) -> Prior | None: ...

        @property
        def method(self) -> Method | None: ...

    @property
    def priors(self) -> list[Prior]:
        """Those by which a checkpoint knows it."""
        return [self.prior] if self.prior else []

    @property
    def settings(self) -> dict[str, object]:
        """For a checkpoint, whatever sets it apart from the plain MLE or Bayes estimate."""
        return {}

    @property
    def heavy(self) -> bool:
        """Whether one replicate is enough work to keep a core busy."""
        return bool(self.method and self.method.heavy)

    @property
    def passes(self) -> int:
        """Roughly how often one replicate evaluates the likelihood."""
        raise NotImplementedError

    @property
    def nodes(self) -> int:
        """The size of the table that holds one replicate's posterior, if there is one."""
        return 0

    @property
    def replays(self) -> bool:
        """Whether it reads the plan, as it does to simulate it again."""
        return False

    @property
    def users_criterion(self) -> Criterion | None:
        """An estimator of the parameters, or a criterion, that the user wrote."""
        return None

    @property
    def reads_rows(self) -> bool:
        """Whether it or its model is a user's, which may rely on the rows being as the plan lays them out."""
        return self.family.lives is None

    def first_pass(self, intervals: bool) -> Self | None:
        """A leaner one, which gives INACCURATE wherever this one is needed."""
        return None

    def refined(self) -> Self | None:
        """A more accurate one, for the replicates that were INACCURATE."""
        return None

    def __call__(self, data: LifeData, plan: FullPlan | None, key: Array, level: Array | None, known: Known) -> Found:
        raise NotImplementedError

    def scores(self, losses: list[Loss], values: Array, truth: Array) -> list[Array]:
        return [loss(values, truth) for loss in losses]

    def _gathered(self, estimates: list[list[Checked]], limits: list[Checked] | None) -> Found:
        """From each target's estimate under each loss, and each target's interval."""
        results = [result for row in zip(*estimates, strict=True) for result in row]
        values = jnp.stack([result.value for result in results]).reshape(len(self.losses), -1)
        codes = jnp.stack([result.code for result in results]).reshape(values.shape).astype(jnp.int8)
        rough = jnp.any(codes == Status.INACCURATE)
        if limits is None:
            return Found(values, codes, None, None, rough)
        intervals = jnp.broadcast_to(jnp.stack([limit.value for limit in limits]), (*values.shape, 2))
        statuses = jnp.broadcast_to(jnp.stack([limit.code for limit in limits]), values.shape).astype(jnp.int8)
        return Found(values, codes, intervals, statuses, rough | jnp.any(statuses == Status.INACCURATE))


class Classical(Prepared):
    criterion: Criterion | None
    resamples: int = static()
    """0 unless its intervals or a bias correction need them."""
    correction: str = static()
    """The kind of bias correction, if there is one."""
    effort: Effort = static(default="full")
    prior = method = None

    @property
    def passes(self) -> int:
        return 50 * (
            1 + self.resamples + 20 * (self.interval == "profile") + 30 * self.resamples * (self.interval == "exact")
        )

    @property
    def replays(self) -> bool:
        return bool(self.resamples or self.correction)

    @property
    def users_criterion(self) -> Criterion | None:
        return self.criterion if self.criterion and self.criterion.is_users else None

    @property
    def reads_rows(self) -> bool:
        return super().reads_rows or self.users_criterion is not None

    @property
    def refits(self) -> bool:
        """Whether it fits tests that are simulated from its fit."""
        return bool(self.resamples) and self.interval != "exact" and self.correction != "cox-snell"

    def first_pass(self, intervals: bool) -> Self | None:
        model = self.family
        plain = not (intervals or self.criterion or self.replays or model.hints.boundary_parameters or model.accepts)
        if plain and model.hints.well_behaved and len(model.free) == 1 and eps() < 1e-10:
            return self._replace(effort="lean")
        # A batch waits for its slowest search. On a CPU it is too narrow for that to pay for a second program.
        return None if hardware.current().is_cpu or self.resamples else self._replace(effort="brief")

    @property
    def settings(self) -> dict[str, object]:
        own = self.criterion
        criterion = own and ("own" if own.is_users else describe(own))
        found = {
            "criterion": criterion,
            "resamples": self.resamples,
            "bias corrected": self.correction == "bootstrap" or self.correction,
        }
        return {name: value for name, value in found.items() if value}

    @property
    def heavy(self) -> bool:
        return bool(self.resamples)

    def observed(self, data: LifeData) -> Observed:
        return Observed(self.family.bound(data), data, self.criterion)

    def keys(self, key: Array) -> Array:
        """One for each resample."""
        return jax.random.split(key, self.resamples)

    def __call__(self, data: LifeData, plan: FullPlan | None, key: Array, level: Array | None, known: Known) -> Found:
        observed = self.observed(data)
        model = observed.model
        optimum = (
            classical.checked(observed, known.optimum) if known.optimum else classical.maximum(observed, self.effort)
        )[1]
        replay = (plan, self.keys(key)) if self.resamples else None
        resampled = level is not None and self.interval in bootstrap.KINDS
        found: list[Any] = [None] * len(self.targets)
        places = [index for index, target in enumerate(self.targets) if not isinstance(target, Event)]
        if replay and places and (resampled or self.correction == "bootstrap"):
            wanted, kind = (
                [Quantity(self.targets[index], model) for index in places],
                self.interval if resampled else "",
            )
            resamples = bootstrap.resample(observed, optimum, known.refits or replay, wanted, kind)
            for index, own in zip(places, resamples, strict=True):
                found[index] = own

        def estimate(pair: tuple[Target, Resamples | None]) -> list[Checked]:
            target, own = pair
            if isinstance(target, Event):
                return [plug_in(observed, optimum, target, None).quantile(target, 0.5)]
            if self.correction == "cox-snell":
                assert plan
                return [cox_snell.corrected(observed, optimum, Quantity(target, model), plan, replay and replay[1])]
            if self.correction:
                return [classical.FROM_RESAMPLES["corrected"](observed, optimum, own, Quantity(target, model), 0.5)]
            return [classical.estimate(observed, optimum, Quantity(target, model))]

        def interval(pair: tuple[Target, Resamples | None]) -> Checked:
            target, own = pair
            if isinstance(target, Event):
                return plug_in(observed, optimum, target, replay if resampled else None).interval(target, level)
            if resampled:
                return classical.FROM_RESAMPLES[self.interval](observed, optimum, own, Quantity(target, model), level)
            return classical.interval(observed, optimum, Quantity(target, model), level, self.interval)

        pairs = list(zip(self.targets, found, strict=True))
        return self._gathered(map_alike(estimate, pairs), None if level is None else map_alike(interval, pairs))


class Bayesian(Prepared):
    prior: Prior
    method: Method

    @property
    def passes(self) -> int:
        return self.method.passes(len(self.prior.order))

    @property
    def nodes(self) -> int:
        return self.passes if isinstance(self.method, Quadrature) else 0

    def first_pass(self, intervals: bool) -> Self | None:
        if any(isinstance(target, Event) for target in self.targets):
            return None
        quantiles = intervals or any(loss.estimate_kind == "median" for loss in self.losses)
        return self._with(self.method.first_pass(Problem(self.family, None, self.prior), quantiles))

    def refined(self) -> Self | None:
        return self._with(self.method.refined())

    def _with(self, method: Method | None) -> Self | None:
        return self._replace(method=method) if method else None

    def __call__(self, data: LifeData, plan: FullPlan | None, key: Array, level: Array | None, known: Known) -> Found:
        problem = Problem(self.family.bound(data), data, self.prior)
        if known.reading and isinstance(self.method, Quadrature):
            return self._from_table(problem, known.reading, level)
        post = self._posterior(problem, key, known)
        forecast = Predictive(post.problem, post.solution)

        def of(function: Callable[..., Checked], target: Target) -> Callable[[Any], Checked]:
            return functools.partial(function, post.problem, post.solution, Quantity(target, post.family))

        def estimates(target: Target) -> list[Checked]:
            if isinstance(target, Event):
                return [forecast.quantile(target, 0.5)] * len(self.losses)
            return map_alike(of(summaries.estimate, target), self.losses, at_once=True)

        def interval(target: Target) -> Checked:
            if isinstance(target, Event):
                return forecast.interval(target, level)
            return of(interval_function(self.method, self.interval), target)(level)

        targets = self.targets
        return self._gathered(map_alike(estimates, targets), None if level is None else map_alike(interval, targets))

    def _posterior(self, problem: Problem, key: Array, known: Known) -> Posterior:
        if not (isinstance(self.method, Expanding) and (known.optimum or known.reading)):
            return solve(problem, self.method, key if self.method.random else None)
        found = self.method.solve_knowing(problem, known.optimum, is_regular=known.reading is not None)
        if known.reading:
            regular = known.reading.sound & (known.reading.mode_code == Status.OK) & ~known.reading.codes.any()
            found = found._replace(code=worst(flag(~regular, Status.INACCURATE), found.code))
        return Posterior(problem, found, self.method)

    def tabulated(self, problem: Problem, reading: Reading, intervals: bool) -> list[list[Tabulated]]:
        """For each target, a solution for each loss."""
        sound = reading.sound & problem.is_valid()
        return solutions(reading._replace(sound=sound), self.wanted(intervals))

    def wanted(self, intervals: bool) -> Wanted:
        """What a shared table must hold."""
        return Wanted.of([Quantity(target, self.family) for target in self.targets], self.losses, intervals)

    def _from_table(self, problem: Problem, reading: Reading, level: Array | None) -> Found:
        by_target = self.tabulated(problem, reading, level is not None)
        quantities = [Quantity(target, problem.model) for target in self.targets]

        def interval(pair: tuple[Tabulated, Quantity]) -> Checked:
            return interval_function(self.method, self.interval)(problem, *pair, level)

        estimates = [
            [summaries.estimate(problem, own, quantity, loss) for own, loss in zip(by_loss, self.losses, strict=True)]
            for by_loss, quantity in zip(by_target, quantities, strict=True)
        ]
        firsts = [(by_loss[0], quantity) for by_loss, quantity in zip(by_target, quantities, strict=True)]
        return self._gathered(estimates, None if level is None else map_alike(interval, firsts))


class Averaged(Bayesian):
    """Its ``prior`` is only an example of those that it averages over."""

    hyper: Hyperprior

    @property
    def priors(self) -> list[Prior]:
        return list(map(self.hyper.at, self.hyper.landmarks()))

    @property
    def settings(self) -> dict[str, object]:
        return {
            "averaged over": list(self.hyper.axes),
            "nodes": self.hyper.nodes,
            "tolerance": float(self.hyper.tolerance),
        }

    @property
    def heavy(self) -> bool:
        return True

    @property
    def passes(self) -> int:
        return super().passes * self.hyper.weights.shape[-1]

    def refined(self) -> Self | None:
        method, hyper = self.method.refined(), self.hyper.refined()
        return self._replace(method=method or self.method, hyper=hyper or self.hyper) if method or hyper else None

    def __call__(self, data: LifeData, plan: FullPlan | None, key: Array, level: Array | None, known: Known) -> Found:
        def at_node(prior: Prior, reading: Reading | None = None) -> Found:
            return Bayesian.__call__(self._replace(prior=prior), data, plan, key, level, Known(reading=reading))

        if known.reading:
            found = jax.vmap(lambda point, own: at_node(self.hyper.at(point), own))(self.hyper.points, known.reading)
        else:
            found = over_nodes(self.hyper, self.method, at_node)
        values, codes, _ = averaged(self.hyper, found.values, found.codes)
        intervals, statuses, rough = None, None, found.rough.any() | jnp.any(codes == Status.INACCURATE)
        if found.intervals is not None:
            limits, _, missed = self.hyper.average(found.intervals)
            intervals, rough = jnp.where(missed, jnp.nan, limits), rough | missed.any()
            assert found.interval_codes is not None
            failures = worst_along(flag(~usable(found.interval_codes), found.interval_codes))
            statuses = worst(failures, flag(missed.any(-1), Status.INACCURATE)).astype(jnp.int8)
        return Found(jnp.where(usable(codes), values, jnp.nan), codes.astype(jnp.int8), intervals, statuses, rough)
