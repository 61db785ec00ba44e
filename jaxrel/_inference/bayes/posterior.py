"""The posterior, as the user sees it."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._compile.batching import side_by_side
from jaxrel._compile.programs import TABLE, program, program_with
from jaxrel._core.arrays import Data, Real
from jaxrel._core.checks import check_key, whole
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import Record, internal, is_concrete, over_batch
from jaxrel._core.status import Status, StatusCode, as_status, is_known_to_be, no_flag, quietly, usable, warn, worst
from jaxrel._data import protocol
from jaxrel._data.columns import Numbers
from jaxrel._data.reshaping import compact
from jaxrel._inference import below_zero
from jaxrel._inference.bayes import export, left_out, summaries
from jaxrel._inference.bayes.choices import check_loss, choose_method, interval_function, need_quantiles
from jaxrel._inference.bayes.forecast import Predictive
from jaxrel._inference.bayes.importance.points import WeightDiagnostics, WeightedPoints
from jaxrel._inference.bayes.left_out import Dic, Elpd
from jaxrel._inference.bayes.mcmc.draws import Diagnostics, Draws
from jaxrel._inference.bayes.method import Method, Solution
from jaxrel._inference.bayes.plug_in import plug_in
from jaxrel._inference.display import Displayed, Table, as_rows, for_json, status_notes, summary_frame
from jaxrel._inference.estimate import Checked, Estimate, limits, one_sided, settle, two_sided_level, without_derivative
from jaxrel._inference.prediction import Prediction, checked_event, for_a_large_fleet
from jaxrel._inference.refining import until_accurate
from jaxrel._inference.reporting import report
from jaxrel._inference.simulated_forecast import by_draws
from jaxrel._model.draws import DRAWS
from jaxrel._model.model import Model
from jaxrel._model.params import Names
from jaxrel._model.ready import ready_to_fit, without_data
from jaxrel._numerics.special import nan_unless
from jaxrel._seam.problem import Problem, one_posterior
from jaxrel._version import __version__
from jaxrel.future._events import Event
from jaxrel.losses import Absolute, Loss, SquaredError
from jaxrel.priors._prior import PriorLike, prepare_prior
from jaxrel.targets import reliability
from jaxrel.targets._base import OneOf, Target, TargetLike, points, probabilities
from jaxrel.targets._quantity import Quantity, each
from jaxrel.targets._ready import named_scalars, quantity

if TYPE_CHECKING:
    import pandas as pd

MOST_RUNNING = 131_072


NOISY_DERIVATIVE = (
    "a derivative of a sampler's result has a Monte Carlo error, which for a quantile or at second order may be as"
    " large as the derivative. sensitivity.derivatives gives that error, and quadrature has none."
)


@jax.custom_jvp
def _with_caution(value: Array) -> Array:
    return value


@_with_caution.defjvp
def _warn_of_noise(values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(NOISY_DERIVATIVE)
    return values[0], tangents[0]


class Posterior(Displayed, Record):
    """A posterior distribution, made by `posterior`. A batch of them from ``vmap`` has the same methods.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> print(f"{post.estimate('rate'):.3f}")
    0.800
    """

    problem: Problem
    solution: Solution
    method: Method

    @property
    def family(self) -> Any:
        """The family, with any plugged-in parameter fixed at its estimate."""
        return self.problem.model

    @property
    def data(self) -> Data:
        """The data."""
        return self.problem.data

    @property
    def status(self) -> Any:
        """A `Status`, or an array of them for a batch. Each estimate has its own too: see `assess`."""
        return as_status(self.solution.code)

    @property
    def ok(self) -> Any:
        """Whether the posterior was found, with no caution. A fit's ``ok`` differs: it allows one."""
        return self.status == Status.OK

    @property
    def usable(self) -> Any:
        """Whether the posterior was found. Its `status` may still be a caution."""
        return usable(self.status)

    @property
    def _rank(self) -> int:
        """The number of leading axes that ``vmap`` gave it."""
        return np.ndim(self.solution.code)

    def estimate(self, target: TargetLike, loss: Loss | None = None) -> Array:
        """The ``target``'s estimate under a ``loss``. The default, squared error, gives the posterior mean."""
        return self.summarise(summaries.estimate, target, check_loss(self.method, loss)).value

    def assess(self, target: TargetLike, loss: Loss | None = None) -> Estimate:
        """The ``target``'s estimate under a ``loss``, with its status, numerical error and posterior risk."""
        value, code, error, risk = self.summarise(summaries.assess, target, check_loss(self.method, loss))
        return Estimate(value, as_status(code), error, risk)

    def interval(
        self, target: TargetLike, level: float = 0.95, kind: str = "equal-tailed", *, side: str = "both"
    ) -> tuple[Array, Array]:
        """The ``target``'s credible interval at ``level``, (low, high). ``kind="hpd"`` is the shortest.

        ``side="lower"`` or ``"upper"`` gives a one-sided bound, which is a quantile, and the far end of the range.
        """
        function, level = interval_function(self.method, kind), two_sided_level(level, side)
        ends = self.summarise(function if side == "both" else summaries.equal_tailed, target, level).value
        return one_sided(limits(ends), side, lambda: self._quantity(target).target.range(self.family))

    def summary(self, targets: object = None, level: float = 0.95) -> "pd.DataFrame":
        """A row for each parameter, or each of ``targets``: the mean, standard deviation and limits at ``level``.

        ``targets`` is a list, or a dict from labels. The limits are equal-tailed.
        """
        if not is_concrete(self) or self._rank:
            raise ValueError("summary needs one posterior, outside jit and vmap")
        named = self._tabled if targets is None else named_scalars(targets, lambda x: self._quantity(x).target)
        return summary_frame(list(named), ["mean", "standard_deviation", "low", "high"], *self._rows(named, level))

    def to_dict(self, targets: object = None, level: float = 0.95) -> dict[str, object]:
        """A record in plain values, for JSON. Its ``estimates`` are the `summary` of ``targets`` at ``level``."""
        if not is_concrete(self) or self._rank:
            raise ValueError("to_dict needs one posterior, outside jit and vmap")
        fields = {"jaxrel": __version__, "family": repr(self.family), "method": repr(self.method)}
        fields |= {"data": protocol.description(self.data), "status": self.status.name, "message": self.status.message}
        return for_json(
            {**fields, "level": level, "estimates": as_rows(self.summary(targets, level)) if self.usable else []}
        )

    def median(self, target: TargetLike) -> Array:
        """The ``target``'s posterior median."""
        return self.estimate(target, Absolute())

    def mode(self, target: TargetLike) -> Array:
        """The mode of the target's marginal density."""
        need_quantiles(self.method, "a marginal mode")
        return self.summarise(summaries.mode, target).value

    def quantile(self, target: TargetLike, p: Numbers) -> Array:
        """The ``target``'s posterior quantiles at ``p``. For R(t), p = 0.1 gives a 90% lower bound."""
        need_quantiles(self.method, "a quantile")
        p = probabilities(p)
        return self.summarise(summaries.quantile, target, p).value

    def cdf(self, target: TargetLike, value: Numbers) -> Array:
        """The posterior probability that the target is at most ``value``."""
        need_quantiles(self.method, "a cdf")
        return self.summarise(summaries.cdf, target, _values(value)).value

    def pdf(self, target: TargetLike, value: Numbers) -> Array:
        """The ``target``'s marginal density at ``value``. From a sampler it is a kernel estimate."""
        need_quantiles(self.method, "a density")
        return self.summarise(summaries.pdf, target, _values(value)).value

    def predictive_reliability(self, t: Numbers) -> Array:
        """The probability that a new unit survives beyond ``t``, which is the posterior mean of R(t)."""
        return self.estimate(reliability(t))

    def predict(self, event: Event) -> Prediction:
        """The predictive distribution of an ``event`` from `jaxrel.future`."""
        need_quantiles(self.method, "a predictive distribution")
        event = checked_event(event, self.family, self.data, self.solution.code)
        self._check_below_zero(event)
        if event.is_simulated(self.family):
            draws = self.sample(jax.random.key(0), DRAWS)
            given = self.family, self.data, event, draws, self.solution.code
            return Prediction(event, by_draws("posterior predictive", *given))
        forecast = for_a_large_fleet(Predictive(self.problem, self.solution), event, self.family.needs)
        if event.reads_fleet and (rows := forecast.data.right.size) > MOST_RUNNING:
            raise ValueError(
                f"a posterior forecast of {event!r} would need {rows:,} rows of running units, and the limit is"
                f" {MOST_RUNNING:,}: round their ages or covariates and give equal rows once with a count, or predict"
                " from a fit"
            )

        def finer(post: Posterior) -> Callable[[], Prediction] | None:
            return (lambda: made(post._finer())) if post.method.refined() else None

        def made(post: Posterior) -> Prediction:
            return Prediction(event, forecast._replace(problem=post.problem, solution=post.solution), finer(post))

        return made(self)

    @property
    def log_marginal_likelihood(self) -> Array:
        """The logarithm of the integral of likelihood times prior, without the plan's combinatorial constant.

        A prior that reaches beyond its parameter's range counts as truncated to that range.
        """
        if not self.problem.prior.proper and is_concrete(self):
            warn("the marginal likelihood is defined only up to a constant unless the prior integrates to 1")
        if self.problem.prior.is_cut_conditionally and is_concrete(self):
            warn(
                "a conditional prior reaches beyond its parameter's range, and the marginal likelihood omits that part"
            )
        if self.problem.prior.is_normalised or not self.problem.prior.proper:
            return self.log_evidence()
        return self.log_evidence() - self.of_other_data(without_data(self.family)).log_evidence()

    @internal
    def log_evidence(self) -> Array:
        """The same without any warning of an improper prior, and without the constant of one that is not normalised."""
        return self._run(_evidence, "the marginal likelihood").value

    @internal
    def of_other_data(self, data: Data) -> "Posterior":
        """The same model, prior and method. A sampler gets a fixed key."""
        problem = self.problem._replace(data=data)
        method = self.method.adapted(problem)
        return solve(problem, method, jax.random.key(0) if method.random else None)

    def loo(self) -> Elpd:
        """Leave-one-out cross-validation: the log density of each unit, given all the others.

        One unit is left out, not one row. With lots it is a lot, and for repairs or wear a system or a unit. Under
        quadrature the result is exact, and needs no sampler.
        """
        return left_out.loo(self)

    def waic(self) -> Elpd:
        """Watanabe's (2010) approximation to `loo`. WAIC on the scale of a deviance is -2 times its ``elpd``."""
        return left_out.waic(self)

    def dic(self) -> Dic:
        """The deviance information criterion (Spiegelhalter et al., 2002), at the parameters' posterior means."""
        return left_out.dic(self)

    @property
    def diagnostics(self) -> Diagnostics | WeightDiagnostics:
        """A sampler's ``r_hat``, ``effective_size`` and ``tail_size`` by parameter, as ArviZ defines them, and its
        ``acceptance`` rate, ``divergences`` and paths ``at_max_tree_depth``.

        For importance sampling it has ``pareto_k`` and ``effective_size``.
        """
        return (self.solution if isinstance(self.solution, WeightedPoints) else self._draws("diagnostics")).diagnostics

    def draws(self, target: TargetLike) -> Array:
        """A sampler's draws of the target, with shape (chains, draws) after the target's own."""
        self._draws("draws")
        if self._quantity(target).target.reads_effect:
            raise ValueError(f"the draws do not hold the effect that {target!r} reads: ask for its quantiles")
        return self.summarise(_target_draws, target).value

    def sample(self, key: Array, n: int) -> dict[str, Array]:
        """``n`` random draws of the free parameters, made with ``key``. They have no derivative.

        Quadrature gives independent draws. Importance sampling draws from its points, and a sampler from its chains.
        """
        need_quantiles(self.method, "draws")
        key, n = check_key(key, "sample"), whole(n, "n")
        values = self._run(lambda post: _sample(post, key, n), "the draws").value
        return {name: values[name] for name in self.family.free}

    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """Draws as ArviZ's ``InferenceData``, or its ``DataTree`` from version 1, with their log prior.

        A sampler gives its own, with their divergences and energy. Quadrature and importance sampling give 4,000 from
        `sample`, with a fixed key. With ``log_likelihood`` it holds each row's term at each draw, which ``arviz.loo``
        needs, unless the model's likelihood is only a sum. ArviZ leaves out a row with all its units, unlike `loo`.
        """
        need_quantiles(self.method, "the draws that ArviZ needs")
        if np.ndim(self.solution.code):
            raise ValueError("this is a batch of posteriors: export one at a time")
        if isinstance(self.solution, Draws):
            values = {name: self._sampled(name) for name in self._drawn}
        else:
            values = {name: x.reshape(4, -1) for name, x in self.sample(jax.random.key(0), DRAWS).items()}
        return export.to_arviz(self.problem, self.solution, values, log_likelihood and usable(self.status))

    @property
    def _drawn(self) -> Names:
        return self.family.free

    def _sampled(self, name: str) -> Array:
        return self.draws(name)

    @property
    def _tabled(self) -> dict[str, TargetLike]:
        """The rows of its table."""
        return {name: self._parameter(name) for name in self.family.free}

    def _draws(self, what: str) -> Draws:
        if not isinstance(self.solution, Draws):
            raise ValueError(f"{what} needs a sampler, not {self.method!r}: use methods.NUTS() or methods.Metropolis()")
        return self.solution

    @internal
    def summarise(self, function: Callable[..., object], target: TargetLike, *arguments: object) -> Any:
        """One of the `summaries`, for a target of any shape, with more nodes if it needs them, and its warnings."""
        wanted = self._quantity(target)
        self._check_below_zero(wanted.target)
        return self._run(
            _of_array(function) if wanted.shape else _of_scalar(function), wanted, wanted.target, *arguments
        )

    def _check_below_zero(self, target: Target) -> None:
        # By Markov's inequality, under 1% of the posterior then has more of that mass than the target allows.
        below_zero.caution(self.family, target, self._mean_of, margin=100.0)

    def _mean_of(self, target: Target) -> Checked:
        """The posterior mean, without adding nodes if it is rough, and without a warning."""
        function = (_of_array if target.shape else _of_scalar)(summaries.estimate)
        return over_batch(function, self._rank, self, target, SquaredError())

    def _quantity(self, target: TargetLike) -> Quantity:
        return quantity(target, self.family)

    def _run(self, function: Callable[..., Any], subject: Any, *arguments: Any) -> Any:
        # Under jax.grad alone the status is known too, so a derivative gets the nodes that its value would.
        _, result = until_accurate(
            lambda post: over_batch(function, self._rank, post, *arguments),
            self,
            lambda post, found: post.refined() if _rough(*found) else None,
        )
        report(result[1], subject)
        if self.method.random and not is_concrete(result[0]):
            return jax.tree.map(lambda x: _with_caution(x) if jnp.issubdtype(x.dtype, jnp.floating) else x, result)
        return result

    @internal
    def refined(self) -> "Posterior | None":
        """The same posterior with more nodes, if it can have them."""
        return self._finer() if self.method.refined() else None

    def _finer(self) -> "Posterior":
        """The same posterior with more nodes, which is kept for the next question that needs them."""
        finer = vars(self).get("_kept")
        finer = finer or over_batch(_refine, self._rank, self)
        if is_concrete(finer):
            self._set(_kept=finer)
        return finer

    def _parameter(self, name: str) -> TargetLike:
        """A parameter as a target whose programs serve the others with its range too."""
        ranges = self.family.ranges
        alike = tuple(other for other in self.family.free if ranges[other] == ranges[name])
        # On three independent axes, a target that reads them all is slow.
        shared = len(alike) > 1 and (self.method.heavy or len(self.family.free) != 3)
        return OneOf(alike, np.int32(alike.index(name))) if shared else name

    def displayed(self) -> Table:
        if not is_concrete(self) or self._rank:
            return Table(f"Posterior({self.family.name}, batch shape {np.shape(self.solution.code)})")
        title = f"{self.family!r} by {self.method!r}: {protocol.description(self.data)}"
        with quietly():
            named = self._tabled if usable(self.status) else {}
            numbers, notes = self._rows(named, 0.95)
        rows = [[name, *row] for name, row in zip(named, numbers, strict=True)]
        return Table(title, ["", "mean", "std. dev.", "95% low", "95% high"], rows, notes)

    def _rows(self, named: Mapping[str, TargetLike], level: float) -> tuple[list[list[float]], list[str]]:
        """Each target's mean, standard deviation and limits, and the notes that go with them."""
        # The means and the intervals need programs of their own, which compile side by side.
        asks = self.assess, functools.partial(self.interval, level=level)
        jobs = (functools.partial(ask, target) for target in named.values() for ask in asks)
        found: list[Any] = list(side_by_side(jobs, 2, "summary"))
        codes, rows = [self.status], []
        for (value, code, _, risk), ends in zip(found[::2], found[1::2], strict=True):
            rows.append([float(value), float(risk) ** 0.5 if float(risk) >= 0 else np.nan, *map(float, ends)])
            codes.append(code)
        notes = status_notes(codes)
        if isinstance(self.solution, Draws | WeightedPoints) and rows:
            notes.insert(0, str(self.diagnostics))
        return rows, notes


@takes_model
def posterior(
    family: Model, data: Data, prior: PriorLike, method: Method | None = None, key: Array | None = None
) -> Posterior:
    """The posterior of a family's free parameters.

    Parameters
    ----------
    family, data : any model, and data of its kind.
    prior : see `jaxrel.priors`.
    method : see `jaxrel.methods`. By default quadrature for up to three free parameters, and NUTS for more.
        Given a key, it is NUTS for three too, unless they are a Kumaraswamy family's under independent priors.
        A model that integrates over effects gets importance sampling for three to six.
    key : a random key, which samplers need.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> from jaxrel import datasets, families
    >>> post = posterior(families.burr12.fix(c=2.0), datasets.burr12_progressive(), {"k": dist.Gamma(9.0, 3.0)})
    >>> print(f"{post.estimate('k'):.4f}")
    2.8952
    """
    model, data = ready_to_fit(family, data)
    family, checked = prepare_prior(model, prior)
    problem = Problem(family, data, checked)
    method = choose_method(problem, method, key is not None)
    if method.heavy and model.lives and is_concrete(data):
        problem = problem._replace(data=compact(data))
    key = check_key(key, repr(method)) if method.random else None

    def with_more_nodes(_: Problem, post: Posterior) -> Problem | None:
        finer = post.family.refined() if is_known_to_be(post.solution.code, Status.INEXACT_EFFECTS) else None
        return finer and problem._replace(model=finer._replace(fixed=family.fixed))

    _, post = until_accurate(lambda given: solve(given, method, key), problem, with_more_nodes)
    report(post.solution.code, f"the posterior of {family.name}")
    return post


def solve(problem: Problem, method: Method, key: Array | None) -> Posterior:
    """A sampler has programs of its own, so that only its chains are compiled."""
    if method.random and not problem.prior.plug_in:
        method.check(problem)
        return Posterior(problem, method.solve(problem, key), method)
    return _solve(problem, method, key)


@program_with(small=one_posterior)
def _solve(problem: Problem, method: Method, key: Array | None) -> Posterior:
    code: StatusCode = 0
    if problem.prior.plug_in:
        problem, code = plug_in(problem)
    method.check(problem)
    solution = method.solve(problem, key)
    return Posterior(problem, solution._replace(code=worst(code, solution.code)), method)


@program
def _refine(post: Posterior) -> Posterior:
    method = post.method.refined()
    assert method
    solution = method.solve_again(post.problem, post.solution)
    return Posterior(post.problem, solution._replace(code=worst(post.solution.code, solution.code)), method)


def _rough(value: object, code: Real, error: Array, risk: ArrayLike = 0.0) -> bool:
    """Whether more nodes may help. A risk has no status of its own, so one that is missing counts."""
    if not is_concrete(code):
        return False
    code, no_risk = np.asarray(code), is_concrete(risk) and np.isnan(np.asarray(risk))
    return bool(np.any((code == Status.INACCURATE) | (usable(code) & no_risk)))


def _values(value: Numbers) -> ArrayLike:
    return points(value, "value", lambda x: x == x, "a number")


def _of_scalar(function: Callable[..., object]) -> Callable[..., Any]:
    def summary(post: Posterior, target: Target, *arguments: object) -> Any:
        wanted = Quantity(target, post.family)
        return each(wanted, lambda element: function(post.problem, post.solution, element, *arguments))

    return summary


@functools.cache
def _of_array(function: Callable[..., object]) -> Callable[..., Any]:
    """The loop over a target's elements has to be one program. Its work grows with them, so it is optimised sooner."""
    return program(_of_scalar(function), small=TABLE // 2)


@program_with(small=TABLE)
def _target_draws(problem: Problem, solution: Draws, wanted: Quantity) -> Checked:
    return settle(Checked(solution.tabulate(problem, wanted.value), no_flag()), solution.code)


@program_with(static=(2,), small=0)
def _sample(post: Posterior, key: Array, count: int) -> Checked:
    post = without_derivative(post)
    values, code = post.solution.sample(post.problem, key, count)
    code = worst(post.solution.code, code)
    return Checked(jax.tree.map(lambda x: nan_unless(usable(code), x), values), code)


@program_with(small=TABLE)
def _evidence(post: Posterior) -> Checked:
    found = post.solution.log_evidence(post.problem)
    return settle(found._replace(value=found.value - post.problem.prior.log_mass), post.solution.code)
