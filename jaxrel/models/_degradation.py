"""Units that fail when their wear reaches a threshold."""

import functools
from collections.abc import Callable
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
from jaxrel._data.histories import label_of
from jaxrel._data.life_data import CONDITIONED, LifeData
from jaxrel._data.readings import UNIT, Readings
from jaxrel._data.rows import Rows, no_rows
from jaxrel._model.full import FullModel, Likelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Lifetime, with_parameters
from jaxrel._model.model import Hints, check_names
from jaxrel._model.params import Params, without_gradients
from jaxrel._numerics.peaked import LogIntegrand, Rule, placed
from jaxrel.models._process import Process
from jaxrel.models._random_effect import RandomEffect
from jaxrel.models._regression import Regression, terms_of
from jaxrel.models._wear import DISTANCE, KINDS, UNIT_SD, Path, Wear


class Degradation(Process):
    """Wear that grows at random, and a life that ends when it reaches a threshold. Data: `Readings`.

    Every target of life applies, and `future.remaining_life` is that of a unit in service. Put a `Regression` around it
    for a rate that depends on a stress. Rates are positive in the direction of the threshold.

    Parameters
    ----------
    process : ``"wiener"``, with the drift ``mu`` and the diffusion ``sigma``. ``"gamma"``, whose rise in a time s has
        the shape ``alpha`` s and a ``rate``. ``"inverse_gaussian"``, whose rise has the mean ``mu`` s and the shape
        ``lam`` s^2. Or ``"linear"``: straight paths with mean slope ``mu``, read with errors of deviation ``sigma``.
    threshold : the value at which a unit fails. If it is below the start, wear is a fall.
    varying : give each unit a rate of its own, with the deviation ``"unit.sd"``. Linear paths always have one. It is
        normal for them and for a Wiener process. For the other two, the logarithm of ``rate`` or ``mu`` is normal.
    start : a new unit's value. By default the mean of the readings at time 0, or 0 if there are none.

    Examples
    --------
    >>> Degradation("wiener", threshold=10.0, varying=True).parameters
    ('mu', 'sigma', 'unit.sd')
    """

    process: str = static()
    threshold: Array
    start: Array | None
    _found_start: Array
    """That of the data to which it is bound."""

    data_kind, hidden = Readings, (DISTANCE,)

    def __init__(self, process: str, threshold: float, varying: bool | None = None, start: float | None = None) -> None:
        check_choice(process, "process", tuple(KINDS))
        if varying not in (None, True, False) or (process == "linear" and varying is False):
            raise ValueError("varying must be true or false, and linear paths need rates that vary to give a life")
        base = KINDS[process].life(varying := bool(varying) or process == "linear")
        self._set(process=process, threshold=as_scalar(threshold, "threshold"), _found_start=np.zeros(()), fixed={})
        self._set(start=None if start is None else as_scalar(start, "start"))
        self._set(base=self._with_effects(base) if varying and UNIT_SD not in base.ranges else base)
        if start is not None and is_concrete(start, threshold) and self.start == self.threshold:
            raise ValueError(f"the threshold {show(threshold)} is already passed at the start")

    @property
    def _growth(self) -> Wear:
        return KINDS[self.process]

    def _with_effects(self, base: LifeModel) -> LifeModel:
        return RandomEffect(base, self._growth.rate, UNIT)

    @property
    def _has_effects(self) -> bool:
        """Whether the units' rates are integrated out numerically."""
        return isinstance(self.base, RandomEffect)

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
        if options.keys() & {*self.fixed, UNIT_SD} or isinstance(self.independent, Regression):
            raise ValueError(f"give all terms in one Regression, and none for {UNIT_SD} or a fixed parameter")
        base = wrapper(self.independent, *arguments, **options)
        return self._with_base(self._with_effects(base) if self._has_effects else base)

    @property
    def name(self) -> str:
        return f"{self.process.replace('_', ' ')} degradation"

    def _arguments(self) -> str:
        given = [repr(self.process), f"threshold={show(self.threshold)}"] + (
            ["varying=True"] if UNIT_SD in self.ranges else []
        )
        given += [f"start={show(self.start)}"] if self.start is not None else []
        return ", ".join(given + [f"{name}={x!r}" for name, x in terms_of(self.independent).items()])

    @property
    def hints(self) -> Hints:
        return Hints(tuple(self.spreads), well_behaved=not self.spreads, keeps_digits=True)

    @property
    def spreads(self) -> dict[str, int]:
        return {UNIT_SD: 1} if UNIT_SD in self.ranges else {}

    def large_spread(self, data: Data) -> Array | float:
        return 1.0 if self._has_effects else self.path(data).rate_and_scatter()[0]

    @property
    @internal
    def origin(self) -> Array:
        return self._found_start if self.start is None else self.start

    @property
    def _direction(self) -> Array:
        return namespace(self).where(self.threshold < self.origin, -1.0, 1.0)

    def _with_start(self, data: Readings) -> Self:
        known = data.has_initial.sum()
        return self._replace(_found_start=data.initial.sum() / namespace(data).maximum(known, 1.0))

    def bound(self, data: Readings) -> Self:
        model = super().bound(data)
        return Degradation._with_start(model, data) if isinstance(data, Readings) else model  # type: ignore[return-value]

    def _starts(self, data: Readings) -> Array:
        """Where each unit's path starts. A straight path's readings have errors, so it starts where all do."""
        own = (data.has_initial > 0) & (self.process != "linear")
        return namespace(data, self).where(own, data.initial, self.origin)[:, None]

    @internal
    def path(self, data: Readings) -> Path:
        return Path(data.time, self._direction * (data.value - self._starts(data)), data.count)

    def check(self, data: Readings) -> None:
        if not (isinstance(data, Readings) and is_concrete(data, self.threshold, self.start)):
            return
        model = self._with_start(data := on_host(data))
        path, real, labels = model.path(data), data.count[:, 0] > 0, data.conditions[UNIT]
        direction, where = np.sign(self.threshold - model.origin), f"the threshold {show(self.threshold)}"
        first = np.where(data.has_initial > 0, data.initial, data.value[:, 0])
        if not direction or np.all((direction * (first - self.threshold) >= 0)[real]):
            raise ValueError(f"{where} is already passed at each unit's first reading: check it, or give start=")
        if np.all(path.wear[real, -1] < 0) and (self._growth.only_rises or real.sum() > 3):
            raise ValueError(
                f"every unit moves away from {where}, so from the start {show(model.origin)} it is already passed"
            )
        falls = (np.diff(path.wear, prepend=0.0) <= 0) & (data.count > 0)
        if self._growth.only_rises and falls.any():
            unit, place = np.argwhere(falls)[0]
            raise ValueError(
                f"the wear of unit {label_of(labels, unit)} falls or stands still at time {data.time[unit, place]:g},"
                f' and under a {self.process} process it can only rise: use "wiener" or "linear"'
            )

    @internal
    def check_in_service(self, data: Readings, place: int, label: str) -> None:
        if is_concrete(data, self.threshold, self.origin):
            beyond = np.sign(self.threshold - self.origin) * (np.asarray(data.value)[place] - self.threshold) >= 0
            if beyond.any():
                time = np.asarray(data.time)[place][beyond][0]
                raise ValueError(f"unit {quoted(label)} had already passed the threshold at time {time:g}")

    def as_lives(self, data: Readings, params: Params | None = None) -> LifeData:
        table = {name: x for name, x in data.conditions.items() if name != UNIT or self._has_effects}
        conditions = {kind: take(table, slice(None if kind == "exact" else 0)) for kind in CONDITIONED}
        rows = Rows(data.time[:, -1], data.count[:, 0])
        return LifeData(rows, *[no_rows()] * 5, np.zeros(()), conditions if table else None)  # type: ignore[call-arg,arg-type]

    def _completed(self, params: Params) -> Params:
        return params.with_value(DISTANCE, jnp.abs(self.threshold - self.origin))

    def under(self, conditions: Conditions) -> Lifetime:
        return with_parameters(self.base.under(conditions), self._completed)

    def _of_units(self, conditions: Conditions, params: Params, z: Any = None) -> Params:
        """The process's parameters, with a row for each unit if they differ. ``z`` holds the standardised effects."""
        base, own = self.independent, self._completed(params)
        if isinstance(base, Regression):
            own = base.local(jax.tree.map(lambda column: column[:, None], only(conditions, self.needs)), own)
        if not self._has_effects:
            return own
        return own.with_log(self._growth.rate, own.log(self._growth.rate) + params[UNIT_SD] * z[..., None])

    @internal
    def unit_likelihoods(self, data: Readings, params: Params, z: Any = None) -> Array:
        """For each unit. Given its standardised effect, it includes the density of that."""
        found = self._growth.log_likelihood(self.path(data), self._of_units(data.conditions, params, z))[:, 0]
        return found + cast(RandomEffect, self.base).log_density(z, params) if self._has_effects else found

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
        life, path = self._growth.life(UNIT_SD in self.ranges), self.path(unit)

        def given(z: Any) -> Array:
            own = self._of_units(unit.conditions, params, z)
            own = own.with_value(DISTANCE, self._direction * (self.threshold - self._starts(unit)))
            return self._growth.passes_within(life, path, further, own).reshape(())

        if not self._has_effects:
            return given(None)
        rule, integrand = self.rule(unit, params)
        z, terms = rule.terms(integrand, 2 * cast(RandomEffect, self.base).nodes)
        return jnp.sum(terms[:, 0] * jax.vmap(given)(z)) / jnp.sum(terms)

    @internal
    def simulate(self, key: Array, conditions: Conditions, times: Array, params: Params) -> Array:
        z = jax.random.normal(jax.random.fold_in(key, 2), times.shape[:1])
        return self.origin + self._direction * self._growth.draw(key, times, self._of_units(conditions, params, z))

    @internal
    def starting_point(self, data: Readings) -> Params:
        pooled = Params(self._growth.start(self.path(data)))
        base = cast(RandomEffect, self.member).member if self._has_effects else self.member
        start = base.start(pooled) if isinstance(base, Regression) else pooled
        return Params({name: start[name] for name in self.free} | self.fixed)


class _WearLikelihood(Likelihood):
    def terms(self, params: Params) -> Array:
        """One for each unit. Unless the data are known, those of the padding are among them, and are 0."""
        model, real = self.model, self.data.count[:, 0] > 0
        if model.has_nodes:
            rule, integrand = model.rule(self.data, params)
            terms = jnp.where(real, rule.log_integral(integrand, model.base.nodes), 0.0)
        else:
            terms = model.unit_likelihoods(self.data, params)
        return terms[np.asarray(real)] if is_concrete(real) else terms

    def __call__(self, params: Params) -> Array:
        return jnp.sum(self.terms(params))

    def starts(self) -> list[Params]:
        return [self.model.starting_point(self.data)]

    def inexact(self, params: Params) -> StatusCode:
        rule, integrand = self.model.rule(self.data, params)
        return flag(rule.misses_tolerance(integrand, self.model.base.nodes), Status.INEXACT_EFFECTS)

    def flaw(self) -> StatusCode:
        model, alone = self.model, jnp.sum(self.data.count[:, 0]) < 2
        design = model.member.likelihood(model.as_lives(self.data)).flaw() if model.needs and not model.has_nodes else 0
        return worst(flag(alone & (UNIT_SD in model.free), Status.TOO_FEW_LOTS), design)

    def suspected_flaw(self) -> StatusCode:
        return flag(jnp.all(self.data.count[:, 1:] == 0) & (UNIT_SD in self.model.free), Status.TOO_FEW_LOTS)
