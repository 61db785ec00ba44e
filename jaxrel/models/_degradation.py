"""Units that fail when their wear reaches a threshold."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Data, namespace, on_host
from jaxrel._core.checks import check_choice
from jaxrel._core.record import as_scalar, internal, is_concrete, quoted, show, static
from jaxrel._core.status import Status, StatusCode, flag, worst
from jaxrel._data.conditions import Conditions, only, take
from jaxrel._data.life_data import CONDITIONED, LifeData
from jaxrel._data.readings import UNIT, Readings
from jaxrel._data.rows import Rows, no_rows
from jaxrel._model.curves import Curve
from jaxrel._model.family import Family
from jaxrel._model.full import FullModel, Likelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Lifetime, with_parameters
from jaxrel._model.model import Hints, check_names
from jaxrel._model.params import Params, without_gradients
from jaxrel._numerics.peaked import LogIntegrand, Rule, placed
from jaxrel._numerics.special import LOG_TWO_PI, finite_or
from jaxrel.models import _wear as plain
from jaxrel.models import _wear_checks as checks
from jaxrel.models._process import Process
from jaxrel.models._random_effect import RandomEffect
from jaxrel.models._regression import Regression, terms_of
from jaxrel.models._wear import DISTANCE, ERROR_SD, POWER, START, UNIT_SD, Path, Wear, on_clock
from jaxrel.models._wear_path import NAMED, AlongPath, PathLife
from jaxrel.models._wear_with_errors import Destructive, WienerWithErrors

_KINDS: dict[str, Wear] = {
    "wiener": plain.Wiener(),
    "gamma": plain.GammaWear(),
    "inverse_gaussian": plain.InverseGaussianWear(),
    "linear": plain.Linear(),
    "destructive": Destructive(estimates_start=True),
}
_WITH_ERRORS, _DESTRUCTIVE_FROM_A_KNOWN_START = WienerWithErrors(), Destructive(estimates_start=False)


@functools.cache
def _life(growth: Wear, varying: bool, time: str) -> Family:
    """Equal models must hold the same family, or they would not share programs."""
    return plain.with_power(growth.life(varying)) if time == "power" else growth.life(varying)


class Degradation(Process):
    """Wear that grows at random, and a life that ends when it reaches a threshold. Data: `Readings`.

    Every target of life applies, and `future.remaining_life` is that of a unit in service. Put a `Regression` around it
    for a rate that depends on a stress. Rates are positive in the direction of the threshold.

    Parameters
    ----------
    process : ``"wiener"``, with the drift ``mu`` and the diffusion ``sigma``. ``"gamma"``, whose rise in a time s has
        the shape ``alpha`` s and a ``rate``. ``"inverse_gaussian"``, whose rise has the mean ``mu`` s and the shape
        ``lam`` s^2. ``"linear"``: straight paths with mean slope ``mu``, read with errors of deviation ``sigma``.
        ``"path"``: the same along the curve ``path``. Or ``"destructive"``, where each reading is of another unit: the
        mean moves from ``start`` at the rate ``mu``, and units differ from it by the deviation ``sigma``.
    threshold : the value at which a unit fails. If it is below the start, wear is a fall.
    varying : give each unit a rate of its own, with the deviation ``"unit.sd"``. Paths, straight or curved, always have
        one. It is normal for straight paths and a Wiener process. For the others, its logarithm is normal.
    start : a new unit's value. By default the mean of the readings at time 0, or 0 if there are none and the readings
        agree with that. A destructive test estimates it.
    time : ``"power"`` makes wear run on the time t^power, with the parameter ``"power"``.
    errors : the readings of a Wiener process have independent errors, with the deviation ``"error.sd"``.
    path : a ``jax.numpy`` function of ``(t, params)``, whose change since t = 0 is the wear. It must grow with time,
        and with ``params["rate"]``. Or ``"saturating"`` for limit (1 - exp(-rate t)), or ``"exponential"`` for
        size (exp(rate t) - 1).
    parameters, initial : the path's parameters, as in `families.Family`, and a dict of guesses for any of them.

    Examples
    --------
    >>> Degradation("wiener", threshold=10.0, varying=True).parameters
    ('mu', 'sigma', 'unit.sd')
    >>> Degradation("path", 10.0, path=lambda t, params: jnp.log1p(params["rate"] * t)).parameters
    ('rate', 'sigma', 'unit.sd')
    """

    process: str = static()
    threshold: Array
    start: Array | None
    _found_start: Array
    """That of the data to which it is bound."""

    data_kind, hidden = Readings, (DISTANCE,)

    def __init__(
        self,
        process: str,
        threshold: float,
        varying: bool | None = None,
        start: float | None = None,
        *,
        time: str = "linear",
        errors: bool = False,
        path: Curve | str | None = None,
        parameters: Sequence[str] | Mapping[str, object] | None = None,
        initial: Mapping[str, float] | None = None,
    ) -> None:
        check_choice(process, "process", (*_KINDS, "path"))
        check_choice(time, "time", ("linear", "power"))
        checks.check_options(process, varying, time, errors, path is not None, bool(parameters or initial))
        self._set(process=process, threshold=as_scalar(threshold, "threshold"), _found_start=np.zeros(()), fixed={})
        self._set(start=None if start is None else as_scalar(start, "start"))
        varying = bool(varying) or process == "linear"
        base: LifeModel
        base = _life(self._kind(bool(errors)), varying, time) if path is None else PathLife(path, parameters, initial)
        if varying and UNIT_SD not in base.ranges:
            base = RandomEffect(base, self._kind(False).rate, UNIT)
        self._set(base=base)
        if start is not None and is_concrete(start, threshold) and self.start == self.threshold:
            raise ValueError(f"the threshold {show(threshold)} is already passed at the start")

    def _kind(self, errors: bool) -> Wear:
        if self.process == "destructive" and self.start is not None:
            return _DESTRUCTIVE_FROM_A_KNOWN_START
        return _WITH_ERRORS if errors else _KINDS[self.process]

    @property
    def _family(self) -> FullModel:
        """The life, without terms or effects."""
        return self.independent.base if isinstance(self.independent, Regression) else self.independent

    @property
    def _growth(self) -> Wear:
        family = self._family
        return AlongPath(family) if isinstance(family, PathLife) else self._kind(ERROR_SD in family.ranges)

    def _with_effects(self, base: LifeModel) -> LifeModel:
        return RandomEffect(base, self._growth.rate, UNIT)

    @property
    def _has_effects(self) -> bool:
        """Whether the life of a new unit is a numerical integral over its rate."""
        return isinstance(self.base, RandomEffect)

    @property
    @internal
    def nodes(self) -> int:
        """In the integral over each unit's rate, if the likelihood `has_nodes`."""
        return cast(RandomEffect | PathLife, self.base if self._has_effects else self._family).nodes

    @property
    @internal
    def accumulates(self) -> bool:
        return self._growth.accumulates

    @property
    @internal
    def is_destructive(self) -> bool:
        return self.process == "destructive"

    @property
    @internal
    def features(self) -> frozenset[str]:
        ranges = self._family.ranges
        present = {"power": POWER in ranges, "errors": ERROR_SD in ranges, "varying": UNIT_SD in self.ranges}
        return frozenset([self.process, *(name for name in present if present[name])])

    @property
    def independent(self) -> FullModel:
        return self.base.base if isinstance(self.base, RandomEffect) else self.base

    @property
    def wear(self) -> Self:
        return self

    @property
    def effects(self) -> None:
        """Its units are independent, since each has an effect of its own."""

    def around(self, wrapper: Callable[..., LifeModel], *arguments: object, **options: object) -> Self:
        check_names(self, options, "there are terms for the unknown parameter")
        if options.keys() & {*self.fixed, UNIT_SD, START} or isinstance(self.independent, Regression):
            raise ValueError(f"give all terms in one Regression, and none for {UNIT_SD}, {START} or a fixed parameter")
        base = wrapper(self.independent, *arguments, **options)
        return self._with_base(self._with_effects(base) if self._has_effects else base)

    @property
    def name(self) -> str:
        kind = self._family.name if self.process == "path" else self.process.replace("_", " ")
        return f"{kind} degradation"

    def _arguments(self) -> str:
        given = [repr(self.process), f"threshold={show(self.threshold)}"] + (
            ["varying=True"] if UNIT_SD in self.ranges else []
        )
        given += [f"start={show(self.start)}"] if self.start is not None else []
        given += ["time='power'"] if "power" in self.features else []
        given += ["errors=True"] if "errors" in self.features else []
        if isinstance(family := self._family, PathLife):
            given.append(f"path={family.label!r}" if family.label in NAMED else "path=...")
        return ", ".join(given + [f"{name}={x!r}" for name, x in terms_of(self.independent).items()])

    @property
    def hints(self) -> Hints:
        return Hints(tuple(self.spreads), well_behaved=not self.spreads, keeps_digits=True)

    @property
    def spreads(self) -> dict[str, int]:
        return {name: 1 for name in (UNIT_SD, ERROR_SD) if name in self.ranges}

    def large_spread(self, name: str, data: Data) -> Array | float:
        if self.has_nodes:
            return 1.0
        path = self._on_clock(self.path(data), self._guessed_power(data))
        return path.rate_and_scatter()[0] if name == UNIT_SD else self._growth.start(path)[name]

    @internal
    def origin(self, params: Params | None = None) -> Array:
        if params is not None and START in self.ranges:
            return params[START]
        return self._found_start if self.start is None else self.start

    def _direction(self, params: Params | None) -> Array:
        origin = self.origin(params)
        return namespace(self, origin).where(self.threshold < origin, -1.0, 1.0)

    def _with_start(self, data: Readings) -> Self:
        xp, total, known = namespace(data), data.initial.sum(), data.has_initial.sum()
        if self.is_destructive:
            if data.baseline is not None:
                total, known = total + data.baseline.sum(), known + data.baseline.size
            earliest = data.count * (data.time == data.time.min()) * (known == 0)
            total, known = total + xp.sum(earliest * data.value), known + earliest.sum()
        return self._replace(_found_start=total / xp.maximum(known, 1.0))

    def bound(self, data: Readings) -> Self:
        model = super().bound(data)
        return Degradation._with_start(model, data) if isinstance(data, Readings) else model  # type: ignore[return-value]

    def _starts(self, data: Readings, params: Params | None) -> Array:
        """Where each unit's path starts. If the scatter is all in the readings, it starts where all do."""
        own = (data.has_initial > 0) & self.accumulates
        return namespace(data, self.origin(params)).where(own, data.initial, self.origin(params))[:, None]

    @internal
    def path(self, data: Readings, params: Params | None = None) -> Path:
        wear = self._direction(params) * (data.value - self._starts(data, params))
        return Path(data.time, wear, data.count, data.has_initial[:, None])

    @staticmethod
    def _on_clock(path: Path, params: Params) -> Path:
        return path._replace(time=on_clock(path.time, params))

    def check(self, data: Readings) -> None:
        if not (isinstance(data, Readings) and is_concrete(data, self.threshold, self.start)):
            return
        model = self._with_start(data := on_host(data))
        threshold, origin = float(self.threshold), float(model.origin())
        if self.is_destructive:
            checks.check_trend(data, model.path(data), threshold)
            return
        if self.start is None and not data.has_initial.any():
            checks.check_start_at_zero(data, threshold, is_straight=not self.features & {"power", "path"})
        checks.check_direction(data, model.path(data), threshold, origin, self._growth.only_rises)
        if self._growth.only_rises:
            checks.check_rises(data, model.path(data), self.process)

    @internal
    def check_in_service(self, data: Readings, place: int, label: str) -> None:
        if self.is_destructive:
            raise ValueError(f"unit {quoted(label)} was destroyed by its reading, so it has no remaining life")
        if is_concrete(data, self.threshold, self.origin()):
            beyond = np.sign(self.threshold - self.origin()) * (np.asarray(data.value)[place] - self.threshold) >= 0
            if beyond.any():
                time = np.asarray(data.time)[place][beyond][0]
                raise ValueError(f"unit {quoted(label)} had already passed the threshold at time {time:g}")

    def as_lives(self, data: Readings, params: Params | None = None) -> LifeData:
        table = {name: x for name, x in data.conditions.items() if name != UNIT or self._has_effects}
        conditions = {kind: take(table, slice(None if kind == "exact" else 0)) for kind in CONDITIONED}
        rows = Rows(data.time[:, -1], data.count[:, 0])
        return LifeData(rows, *[no_rows()] * 5, np.zeros(()), conditions if table else None)  # type: ignore[call-arg,arg-type]

    def _completed(self, params: Params) -> Params:
        return params.with_value(DISTANCE, jnp.abs(self.threshold - self.origin(params)))

    def under(self, conditions: Conditions) -> Lifetime:
        return with_parameters(self.base.under(conditions), self._completed)

    def _of_units(self, conditions: Conditions, params: Params, z: Any = None) -> Params:
        """The process's parameters, with a row for each unit if they differ. ``z`` holds the standardised effects."""
        base, own = self.independent, self._completed(params)
        if isinstance(base, Regression):
            own = base.local(jax.tree.map(lambda column: column[:, None], only(conditions, self.needs)), own)
        if z is None or not self.has_nodes:
            return own
        return own.with_log(self._growth.rate, own.log(self._growth.rate) + params[UNIT_SD] * z[..., None])

    @internal
    def unit_likelihoods(self, data: Readings, params: Params, z: Any = None) -> Array:
        """For each unit. Given its standardised effect, it includes the density of that."""
        own = self._of_units(data.conditions, params, z)
        found = self._growth.log_likelihood(self._on_clock(self.path(data, params), own), own)[:, 0]
        if self.is_destructive:
            new = Destructive.log_density(data.initial[:, None] - self.origin(params), own)
            return found + data.has_initial * new[:, 0]
        return found - (z**2 + LOG_TWO_PI) / 2 if self.has_nodes else found

    @internal
    def baseline_likelihoods(self, data: Readings, params: Params) -> Array:
        """For each unit that was destroyed at time 0. Other models have no term for a unit with no later reading."""
        if not self.is_destructive or data.baseline is None:
            return jnp.zeros(0)
        if "sigma" not in params:
            raise ValueError("sigma cannot depend on a covariate if some units were read only at time 0")
        return Destructive.log_density(data.baseline - self.origin(params), params)

    @internal
    def rule(self, data: Readings, params: Params) -> tuple[Rule, LogIntegrand]:
        """For the integrals over the units' effects."""
        still = *lax.stop_gradient((self, data)), without_gradients(params)
        rule = placed(functools.partial(Degradation.unit_likelihoods, *still), data.time.shape[:1])
        return rule, functools.partial(self.unit_likelihoods, data, params)

    def _likelihood(self, data: Readings) -> Likelihood:
        return _WearLikelihood(self, data)

    @internal
    def passes_within(self, unit: Readings, further: Array, params: Params) -> Array:
        if self.process == "path":
            return self._passes_along_path(unit, further, params)
        life, age = self._growth.life(UNIT_SD in self.ranges), unit.time[:, -1:]

        def given(z: Any) -> Array:
            own = self._of_units(unit.conditions, params, z)
            own = own.with_value(DISTANCE, self._direction(params) * (self.threshold - self._starts(unit, params)))
            within = on_clock(age + further, own) - on_clock(age, own) if POWER in own else further
            return self._growth.passes_within(life, self._on_clock(self.path(unit), own), within, own).reshape(())

        if not self.has_nodes:
            return given(None)
        rule, integrand = self.rule(unit, params)
        z, terms = rule.terms(integrand, 2 * self.nodes)
        return jnp.sum(terms[:, 0] * jax.vmap(given)(z)) / jnp.sum(terms)

    def _passes_along_path(self, unit: Readings, further: Array, params: Params) -> Array:
        """It fails in that time if its effect lies between those that reach the threshold at either end of it."""
        own, age = self._of_units(unit.conditions, params), unit.time[:, -1:]
        speeds = cast(PathLife, self._family).log_speed_for(own[DISTANCE], jnp.hstack([age + further, age]), own)
        rule, integrand = self.rule(unit, params)
        later, now = (rule.share_below(integrand, z) for z in speeds.T / params[UNIT_SD])
        return jnp.where(now > 0, 1 - later / jnp.where(now > 0, now, 1.0), 1.0).reshape(())

    @internal
    def typical(self, conditions: Conditions, times: Array, params: Params) -> Array:
        own = self._of_units(conditions, params)
        return self.origin(params) + self._direction(params) * self._growth.typical(on_clock(times, own), own)

    @internal
    def simulate(self, key: Array, conditions: Conditions, times: Array, params: Params) -> Array:
        own = self._of_units(conditions, params, jax.random.normal(jax.random.fold_in(key, 2), times.shape[:1]))
        return self.origin(params) + self._direction(params) * self._growth.draw(key, on_clock(times, own), own)

    def _guessed_power(self, data: Readings) -> Params:
        """The slope of log wear on log time within units, if wear runs on a power of time."""
        if "power" not in self.features:
            return Params()
        if POWER in self.fixed:
            return Params({POWER: self.fixed[POWER]})
        path = self.path(data)
        weights = path.count * jnp.maximum(path.wear, 0.0) / jnp.max(jnp.abs(path.wear))
        x, y = jnp.log(path.time), jnp.log(jnp.where(weights > 0, path.wear, 1.0))
        each = jnp.sum(weights * x, 1, keepdims=True) / jnp.maximum(jnp.sum(weights, 1, keepdims=True), 1e-30)
        x -= jnp.where(self.is_destructive | jnp.all(path.count[:, 1:] == 0), jnp.average(x, weights=weights), each)
        return Params({POWER: jnp.clip(finite_or(jnp.sum(weights * x * y) / jnp.sum(weights * x**2), 1.0), 0.2, 4.0)})

    @internal
    def starting_point(self, data: Readings) -> Params:
        power = self._guessed_power(data)
        pooled = Params(self._growth.start(self._on_clock(self.path(data), power)) | power | {START: self.origin()})
        base = cast(RandomEffect, self.member).member if self._has_effects else self.member
        start = base.start(pooled) if isinstance(base, Regression) else pooled
        return Params({name: start[name] for name in self.free} | self.fixed)


class _WearLikelihood(Likelihood):
    def terms(self, params: Params) -> Array:
        """One for each unit. Unless the data are known, those of the padding are among them, and are 0."""
        model, real = self.model, self.data.count[:, 0] > 0
        if model.has_nodes:
            rule, integrand = model.rule(self.data, params)
            terms = jnp.where(real, rule.log_integral(integrand, model.nodes), 0.0)
        else:
            terms = model.unit_likelihoods(self.data, params)
        terms = terms[np.asarray(real)] if is_concrete(real) else terms
        baseline = model.baseline_likelihoods(self.data, params)
        return jnp.append(terms, baseline) if baseline.size else terms

    def __call__(self, params: Params) -> Array:
        return jnp.sum(self.terms(params))

    def starts(self) -> list[Params]:
        return [self.model.starting_point(self.data)]

    def inexact(self, params: Params) -> StatusCode:
        rule, integrand = self.model.rule(self.data, params)
        return flag(rule.misses_tolerance(integrand, self.model.nodes), Status.INEXACT_EFFECTS)

    def flaw(self) -> StatusCode:
        model, alone = self.model, jnp.sum(self.data.count[:, 0]) < 2
        design = model.member.likelihood(model.as_lives(self.data)).flaw() if model.needs and not model.has_nodes else 0
        return worst(flag(alone & (UNIT_SD in model.free), Status.TOO_FEW_LOTS), design)

    def suspected_flaw(self) -> StatusCode:
        return flag(jnp.all(self.data.count[:, 1:] == 0) & (UNIT_SD in self.model.free), Status.TOO_FEW_LOTS)
