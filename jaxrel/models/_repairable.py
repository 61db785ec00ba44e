"""Systems that are repaired and run on."""

from collections.abc import Mapping
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._core.arrays import AnyArray, Pair, namespace, on_host
from jaxrel._core.checks import check_choice
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import internal, is_concrete, static
from jaxrel._core.status import Status, StatusCode, flag, worst
from jaxrel._data.conditions import Conditions, only, shape_of, take
from jaxrel._data.histories import label_of
from jaxrel._data.life_data import CONDITIONED, LifeData
from jaxrel._data.lots import tested_lots
from jaxrel._data.repairs import SYSTEM, Repairs
from jaxrel._data.rows import Rows, no_rows
from jaxrel._model.exponent import Exponent, ExponentLikelihood, Shortcut
from jaxrel._model.family import Family, exponent_of
from jaxrel._model.full import Likelihood
from jaxrel._model.life_model import LifeModel, check_life_model, standard_exponential
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.likelihood import ALL_ROWS, FamilyLikelihood, row_terms
from jaxrel._model.model import Hints
from jaxrel._model.params import PROBABILITY, REAL, Names, Params, ParamValues, Range
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import log1mexp, log_sum_exp, nan_unless
from jaxrel._numerics.stirling import exp_remainder, log1p_ratio
from jaxrel.models._composite import check_can_be_wrapped, over_starts, part_in_words
from jaxrel.models._lots import InLots
from jaxrel.models._process import Process

REPAIRS = ("minimal", "perfect", "kijima1", "kijima2")
Q = "q"
_PATHS = 1024


def _log_linear_hazards(t: Array, params: Params) -> Array:
    """log H, where H = exp(gamma0) t (exp(x) - 1) / x at x = gamma1 t."""
    x = params["gamma1"] * t
    size = jnp.where(x < 0, -x, x)
    near = size < 1.0
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, size)
    far = jnp.maximum(x, 0.0) + log1mexp(large) - jnp.log(large)
    return params["gamma0"] + jnp.log(t) + jnp.where(near, jnp.log1p(small * exp_remainder(small)), far)


def _log_linear_time(level: Array, params: Params) -> Array:
    x = params["gamma1"] * jnp.exp(level - params["gamma0"])
    return jnp.where(x > -1, level - params["gamma0"] + jnp.log(log1p_ratio(jnp.where(x > -1, x, 0.0))), jnp.inf)


_LOG_LINEAR = Family(
    "log_linear",
    {"gamma0": REAL, "gamma1": REAL},
    log_cumulative_hazard=_log_linear_hazards,
    log_hazard=lambda t, params: params["gamma0"] + params["gamma1"] * t,
    log_time=_log_linear_time,
    initial=lambda data: {"gamma0": -jnp.log(data.duration), "gamma1": 0.1 / data.duration},
)


@takes_model
class Repairable(Process):
    """A system that fails at its family's hazard, taken at a virtual age that each repair sets back. Data: `Repairs`.

    The Weibull under minimal repair is the power-law process of Crow (1974). Targets of life are those of the first
    failure, and `targets.mean_repairs` counts them all. `Regression`, `Frailty` and `RandomEffect` go around it, and
    the last two then take each ``"system"`` for a lot.

    Parameters
    ----------
    family : a family or a model of life, or ``"log_linear"`` for the hazard exp(gamma0 + gamma1 t).
    repair : ``"minimal"`` leaves the age as it was, and ``"perfect"`` makes it 0. Kijima's (1989) have the parameter
        ``"q"``, from 0 for perfect to 1 for minimal: ``"kijima1"`` keeps that share of the last stretch of running, and
        ``"kijima2"`` that share of the whole virtual age.

    Examples
    --------
    >>> from jaxrel import families
    >>> Repairable(families.weibull, repair="kijima1").parameters
    ('shape', 'scale', 'q')
    """

    repair: str = static()

    data_kind, takes_lots = Repairs, True

    def __init__(self, family: LifeModel | str, repair: str = "minimal") -> None:
        check_choice(repair, "repair", REPAIRS)
        model: Any = _LOG_LINEAR if isinstance(family, str) and family == "log_linear" else family
        check_life_model(model, "Repairable", with_lots=True)
        check_can_be_wrapped(model)
        if model.is_discrete or model.components or model.data_bound or (Q in model.ranges and repair in REPAIRS[2:]):
            raise ValueError(
                f"Repairable cannot take {model.name}: it needs one continuous life, with no parameter that bounds its"
                f" support, and under Kijima's repairs none that is called {Q}"
            )
        self._set(base=model.identified()._replace(fixed={}), repair=repair, fixed=dict(model.fixed))

    @property
    def name(self) -> str:
        return f"{self.base.name} with {self.repair} repair"

    def _arguments(self) -> str:
        return f"{part_in_words(self.base)}, repair={self.repair!r}"

    @property
    def _own(self) -> Names:
        return (Q,) * self.repair.startswith("kijima")

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges | dict.fromkeys(self._own, PROBABILITY)

    @property
    def hints(self) -> Hints:
        hints = self.base.hints
        return Hints((*hints.boundary_parameters, *self._own), hints.well_behaved and not self._own, hints.keeps_digits)

    def under(self, conditions: Conditions) -> Lifetime:
        return self.base.under(conditions)

    def check(self, data: Repairs) -> None:
        if not (isinstance(data, Repairs) and is_concrete(data)):
            return
        if not on_host(data).is_valid:
            raise ValueError("a simulated system had more repairs than there was room for: give plans.Fleet repairs=")
        tied = np.flatnonzero((np.asarray(data.time) == np.asarray(data.start)) & (np.asarray(data.repaired) > 0))
        if self.repair == "perfect" and tied.size:
            row = tied[0]
            raise ValueError(
                f"system {label_of(data.conditions[SYSTEM], row)} has two repairs at {data.time[row]:g}, which under"
                " perfect repair is a life of 0: count them as one"
            )

    def _after_repair(self, age: Array, gap: Array, params: ParamValues) -> Array:
        """The virtual age, from that at the start of the stretch that has just ended."""
        q = params[Q] if self._own else 1.0 * (self.repair == "minimal")
        return q * (age + gap) if self.repair == "kijima2" else age + q * gap

    def _ages(self, data: Repairs, params: ParamValues) -> Array:
        """The virtual age at the start of each stretch."""
        if self.repair != "kijima2":
            return self._after_repair(jnp.zeros(()), data.start, params)

        def step(age: Array, row: Pair) -> Pair:
            age = jnp.where(row[0] > 0, age, 0.0)
            return self._after_repair(age, row[1] - row[0], params), age

        return lax.scan(step, jnp.zeros(()), (data.start, data.time))[1]

    def as_lives(self, data: Repairs, params: ParamValues | None = None) -> LifeData:
        """Each stretch is a life that was entered at its virtual age."""
        if data.unwatched is not None and self.repair != "minimal":
            raise ValueError(
                f"under {self.repair} repair a system's virtual age depends on every repair before, and some of these"
                " systems were not watched throughout: use minimal repair"
            )
        age = self._ages(data, {Q: 0.5} if params is None else params)
        end = data.time if self.repair == "minimal" else age + (data.time - data.start)
        late, table = (age > 0) & (self.repair != "perfect"), data.conditions
        table = {name: x for name, x in table.items() if name != SYSTEM or name in (self.lots, *self.needs)}
        blocks = {"exact": Rows(end, data.repaired), "right": Rows(end, data.watched - data.repaired)}
        if self.repair == "minimal":
            # A stretch begins where the last one ended, so all three blocks have the same times.
            blocks["entry"] = Rows(end, data.count * ~data.is_last * namespace(data).roll(data.watched, -1))
        elif self.repair != "perfect":
            blocks["entry"] = Rows(jnp.where(late, age, end), data.count * late)
        conditions = {kind: table if kind in blocks else take(table, slice(0)) for kind in CONDITIONED}
        every = dict.fromkeys(("left", "lower", "upper", "entry"), no_rows()) | blocks
        return LifeData(**every, unused=np.zeros(()), conditions=conditions if table else None)  # type: ignore[arg-type]

    def _likelihood(self, data: Repairs) -> Likelihood:
        shortcut = self.shortcut(data)
        return _KernelLikelihood(self, data, shortcut.exponent) if shortcut else _RepairLikelihood(self, data)

    @property
    @internal
    def hazard_factor(self) -> Exponent | None:
        """A free parameter that multiplies the hazard of every stretch, if there is one."""
        exponent = None if self._own else exponent_of(self.base)
        return exponent if exponent and exponent.of == "reliability" and exponent.name in self.free else None

    def shortcut(self, data: Repairs) -> Shortcut | None:
        exponent = self.hazard_factor
        return Shortcut(exponent, True) if exponent and isinstance(data, Repairs) and data.unwatched is None else None

    @property
    def repairs(self) -> Self:
        return self

    @property
    def _in_lots(self) -> InLots:
        return cast(InLots, self.member)

    def _life(self, conditions: Conditions, effects: Any) -> Lifetime:
        conditions = only(conditions, self.needs)
        return self._in_lots.given(conditions, lambda _: effects) if self.lots else self.base.under(conditions)

    def _stretch(self, life: Lifetime, age: Array, level: Array, params: Params) -> Array:
        """The running time from this virtual age, in which the cumulative hazard grows by ``level``."""
        total = level - life.curve_anywhere("log_reliability", age, params)
        return jnp.maximum(jnp.exp(life.curves.log_time(fast.log(total), params)) - age, 0.0)

    @internal
    def simulate(self, key: Array, conditions: Conditions, count: int, params: Params) -> Array:
        effects = None
        if self.lots:
            drawn = self._in_lots.given_effects(jax.random.fold_in(key, 2**32 - 4))
            effects = jax.vmap(drawn.drawn, (0, None))(conditions[self.lots], params)
        life, shape = self._life(conditions, effects), shape_of(conditions)

        def step(age: Array, level: Array) -> Pair:
            gap = self._stretch(life, age, level, params)
            return jnp.where(gap < jnp.inf, self._after_repair(age, gap, params), age), gap

        return jnp.cumsum(lax.scan(step, jnp.zeros(shape), standard_exponential(key, (count, *shape)))[1], axis=0)

    @internal
    def further_repairs(
        self, key: Array, data: Repairs, rows: Array, within: Any, params: Params, effects: Any
    ) -> Array:
        places = self._in_lots.places(self.as_lives(data))[0]["exact"] if self.lots else None
        life = self._life(take(data.conditions, rows), effects[take(places, rows)] if self.lots else None)
        start, gap, repaired = take((self._ages(data, params), data.time - data.start, data.repaired > 0), rows)
        # A stretch that the end of the watch cut short goes on, and its repair acts on the whole of it.
        ran = jnp.where(repaired, 0.0, gap)
        start = jnp.where(repaired, self._after_repair(start, gap, params), start)

        def step(state: Any) -> Any:
            start, ran, left, total, index = state
            level = standard_exponential(jax.random.fold_in(key, index), data.time.shape)[rows]
            more = self._stretch(life, start + ran, level, params)
            comes = more <= left
            start = jnp.where(comes, self._after_repair(start, ran + more, params), start)
            return (
                start,
                0 * ran,
                jnp.where(comes, left - more, -1.0),
                total + jnp.sum(comes + 0 * more.clip(0, 1)),
                index + 1,
            )

        state = start, ran, jnp.where(take(data.is_last, rows), within, -1.0), jnp.zeros(()), jnp.array(0)
        *_, left, total, _ = lax.while_loop(lambda x: jnp.any(x[2] >= 0) & (x[4] < 20_000), step, state)
        return jnp.where(jnp.any(left >= 0), jnp.nan, total)

    @internal
    def log_mean_repairs(self, t: Array, conditions: Conditions, params: Params, most: int) -> Array:
        if self.repair == "minimal":
            return self._log_mean_hazard(t, conditions, params)
        rows = np.random.RandomState(0).uniform(size=(most + 1, _PATHS)).argsort(axis=1)
        effects = self._in_lots.spread_evenly((rows[0] + 0.5) / _PATHS, params) if self.lots else None
        life = self._life(conditions, effects)

        def step(state: Any, level: Array) -> tuple[Any, None]:
            """It adds up the hazard that was run, whose mean is the count's, and which is smooth in the parameters."""
            age, left, total = state
            now, then = (life.curve_anywhere("log_reliability", x, params) for x in (age, age + left))
            comes = level < now - then
            gap = jnp.where(
                comes, self._stretch(life, age, jnp.where(comes, level, 1e-3 * (now - then) + 1e-9), params), 0.0
            )
            state = self._after_repair(age, gap, params), jnp.where(comes, left - gap, 0.0)
            return (*state, total + jnp.minimum(level, now - then)), None

        begin = jnp.zeros(_PATHS), jnp.full(_PATHS, t, float), jnp.zeros(_PATHS)
        _, left, total = lax.scan(jax.checkpoint(step), begin, _stratum_means()[rows[1:]])[0]
        return jnp.where(jnp.mean(left > 0) > 2e-3, jnp.nan, jnp.log(jnp.mean(total)))

    def _log_mean_hazard(self, t: Array, conditions: Conditions, params: Params) -> Array:
        def level(effects: object) -> Array:
            return self._life(conditions, effects).curve_anywhere("log_cumulative_hazard", t, params)

        if not self.lots:
            return level(None)
        z, steps = trapezoid.on_the_line(-5.5, 3.0, 161)
        weights, levels = jnp.exp(self._in_lots.log_density(jnp.asarray(z), params)) * steps, jax.vmap(level)(z)
        weights /= jnp.sum(weights)
        log_mean = log_sum_exp(levels, weights)
        # The end terms count too, since the mean may lie among the rarest lots.
        terms = lax.stop_gradient(jnp.where(weights > 0, weights * jnp.exp(levels - log_mean), 0.0))
        error = trapezoid.integrate(terms)[1]
        return nan_unless(~(error > trapezoid.tolerance()), log_mean)


def _stratum_means() -> Array:
    """The mean of a standard exponential within each of its equally likely strata."""
    above = np.linspace(1.0, 0.0, _PATHS + 1)
    return jnp.asarray(-_PATHS * np.diff(above * (1 - np.log(np.maximum(above, 1e-300)))))


class _RepairLikelihood(Likelihood):
    def __init__(self, model: Repairable, data: Repairs) -> None:
        super().__init__(model, data)
        self._usual = model.member.likelihood(model.as_lives(data))

    def _at(self, params: Mapping[str, AnyArray]) -> Any:
        model = self.model
        return (
            model.member.likelihood(model.as_lives(self.data, params))
            if model.repair.startswith("kijima")
            else self._usual
        )

    def __call__(self, params: Params) -> Array:
        return self._at(params)(params)

    def terms(self, params: Params) -> Array:
        """One for each system of known data, or for each lot. Otherwise their sum."""
        model, data = self.model, self.data
        if not is_concrete(data):
            return self(params)
        if model.lots:
            return self._at(params).terms(params)[
                np.array(list(tested_lots(model.as_lives(data), model.lots).values()))
            ]
        lives = model.as_lives(data, params)
        terms = row_terms(model.under(only(data.conditions, model.needs)).curves, lives, params, ALL_ROWS)
        rows = sum(sign * jnp.where(getattr(lives, kind).count > 0, x, 0.0) for kind, sign, x in terms)
        return jax.ops.segment_sum(rows, data.places, int(on_host(data).systems))

    def starts(self) -> list[Params]:
        if not self.model.repair.startswith("kijima"):
            return self._usual.starts()
        # The likelihood often has several maxima in q.
        shares = jnp.reshape(self.model.fixed.get(Q, jnp.array([0.3, 0.02, 0.75, 0.97])), -1)
        return over_starts(lambda q: self._at({Q: q}).starts()[0].with_value(Q, q), shares)

    def all_starts(self) -> list[Params]:
        own = self.starts()
        return own if self.model.repair.startswith("kijima") else [*own, *self._usual.all_starts()[len(own) :]]

    def valid(self) -> Array:
        return super().valid() & self._usual.valid()

    def flaw(self) -> StatusCode:
        return worst(flag(self.data.failures == 0, Status.NO_FINITE_MLE), self._usual.flaw())

    def suspected_flaw(self) -> StatusCode:
        return self._usual.suspected_flaw()

    def inexact(self, params: Params) -> StatusCode:
        return self._at(params).inexact(params)


class _KernelLikelihood(ExponentLikelihood, _RepairLikelihood):
    """A parameter theta that multiplies the hazard gives a gamma kernel, as it does for lives."""

    def __init__(self, model: Repairable, data: Repairs, exponent: Exponent) -> None:
        super().__init__(model, data)
        self.failures, self.exponent, lives = data.failures, exponent, model.as_lives(data)
        # Under minimal repair, the hazard that a system has run is that of one life as long as its watch.
        runs = Rows(lives.exact.time, 1.0 * data.is_last if model.repair == "minimal" else data.count)
        repairs = Rows(lives.exact.time, jnp.where(self.failures > 0, data.repaired, data.count))
        samples = (lives._replace(exact=rows, right=no_rows(), entry=no_rows()) for rows in (repairs, runs))
        self._of_repairs, self._of_runs = (cast(FamilyLikelihood, model.member.likelihood(x)) for x in samples)
        self.totals = lambda at: (self._of_repairs.totals(at)[0] * (self.failures > 0), self._of_runs.totals(at)[1])

    def __call__(self, params: Params) -> Array:
        return self.along_theta(params)[0](params)

    def starts(self) -> list[Params]:
        return [self.profile(start, 0.5)[0] for start in self._of_repairs.starts()]
