"""Independent failure modes, of which the first ends the unit."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile import fast
from jaxrel._core.arrays import ByName, Real, namespace
from jaxrel._core.record import internal, quoted
from jaxrel._core.status import Status, flag, worst
from jaxrel._data import conditions as settings
from jaxrel._data.conditions import CAUSE, NO_CAUSE, Conditions, Labels
from jaxrel._data.life_data import CONDITIONED, LifeData
from jaxrel._data.rows import Rows, no_rows
from jaxrel._model.conditional import lives_by_kind
from jaxrel._model.curves import Curve
from jaxrel._model.full import Likelihood
from jaxrel._model.lifetime import Derived, Lifetime, inverted
from jaxrel._model.likelihood import by_row, log_moments, weighted
from jaxrel._model.params import Params, ParamValues, Range
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import log_sum_exp
from jaxrel.models._parts import Parts, Separable


class FirstOf(Derived):
    """The first of several lifetimes. Dependent ones come with cause-specific hazards, and the ``total`` log H."""

    def __init__(self, modes: dict[str, Lifetime], total: Curve | None = None) -> None:
        self.modes = modes

        def summed(name: str) -> Curve:
            return lambda t, params: log_sum_exp(self.each(name, t, params), axis=0)

        def digits(t: Array, params: Params) -> Array:
            return jnp.stack([life.has_digits(t, params) for life in modes.values()]).all()

        total = total or summed("log_cumulative_hazard")
        curves = {"log_cumulative_hazard": total, "log_hazard": summed("log_hazard"), "log_time": inverted(total)}
        super().__init__(list(modes.values()), digits, (), **curves)

    def each(self, name: str, t: Array, params: Params) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*(life.curve(name, t, params) for life in self.modes.values())))

    def log_shares(self, lower: Array, upper: Array, params: Params) -> Array:
        """Each mode's share of the failures in (lower, upper], by the tanh-sinh rule. NaN if that is too rough."""
        rule = trapezoid.on_the_interval(trapezoid.Rule(*np.pi * np.array(trapezoid.on_the_line(-4.0, 3.0, 113))))
        t = lower + (upper - lower) * rule.points[:, None].clip(1e-30)
        log_step = jnp.log(upper - lower) + np.log(rule.weights[:, None])
        parts = log_sum_exp(
            self.each("log_hazard", t, params) + self.curve("log_reliability", t, params) + log_step, axis=1
        )
        total, (start, end) = (
            log_sum_exp(parts, axis=0),
            (self.curve_anywhere("log_reliability", x, params) for x in (lower, upper)),
        )
        error = jax.lax.stop_gradient(jnp.abs(total - start - jnp.log(-jnp.expm1(end - start))))
        return parts - total + jnp.where(error > trapezoid.tolerance(), jnp.nan, 0.0)


class CompetingRisks(Parts):
    """A unit fails from the first of several independent modes. The data's ``cause`` names it, or a set that
    holds it, or is None.

    Targets are those of the whole unit. ``target.at(cause=label)`` gives one mode acting alone.

    Parameters
    ----------
    families : a dict from each mode's label to its family or model.
    shared : the parameters that are equal in all of them.

    Examples
    --------
    >>> from jaxrel import families
    >>> CompetingRisks({"surge": families.exponential, "wear": families.weibull}).parameters
    ('surge.rate', 'wear.shape', 'wear.scale')
    """

    is_outermost = True

    __init__ = Parts.__init__

    @property
    def name(self) -> str:
        return f"competing risks of {self._kinds}"

    @property
    def components(self) -> dict[str, Conditions]:
        return {label: settings.read_conditions({CAUSE: label}) for label in self.labels}

    def resolved(self, conditions: Conditions) -> Self:
        causes = conditions[CAUSE].names if CAUSE in conditions else ()
        named = [label for cause in causes for label in settings.candidates(cause)]
        self._check_labels(named, "cause")
        alone = (
            CAUSE in conditions
            and len(conditions[CAUSE].names) == len(named) == 1
            and not settings.shape_of(conditions)
        )
        return self._replace(
            members=self.members | {k: self.members[k].resolved(conditions) for k in (named if alone else self.labels)}
        )

    def under(self, conditions: Conditions) -> Lifetime:
        if CAUSE in conditions:
            return self._picked(CAUSE, conditions)
        return FirstOf({label: self.life_of(label, conditions) for label in self.labels})

    @internal
    def samples(self, data: LifeData) -> dict[str, LifeData]:
        """For each mode, its own failures, with every other timed failure as a suspension."""
        untimed = data._replace(left=no_rows(), lower=no_rows(), upper=no_rows(), cutoff=no_rows())
        return {label: _alone(untimed, {"exact": _caused(data, "exact", label)}) for label in self.labels}

    def range(self, name: str, data: LifeData) -> Range:
        if name in self.data_bound and (data.left.size or data.lower.size) and name in self.free:
            raise ValueError(f"with failures between inspections, {name} must be fixed")
        return super().range(name, data)

    @internal
    def with_causes(self, key: Array, data: LifeData, params: Params) -> LifeData:
        """A timed failure gets a cause. So do those found at inspections, in a test that times none."""
        lives: dict[str, Any] = lives_by_kind(self, data)
        names, size = tuple(sorted(self.labels)), len(self.labels)
        codes, key = (
            jnp.array([names.index(label) for label in self.labels], jnp.int32),
            jax.random.fold_in(key, 2**32 - 1),
        )
        conditions = {kind: dict(data.conditions[kind]) if data.conditions else {} for kind in CONDITIONED}
        causes = {kind: Labels(jnp.zeros(getattr(data, kind).size, jnp.int32), (NO_CAUSE,)) for kind in CONDITIONED}
        if data.exact.size:
            log_rates = lives["exact"].each("log_hazard", data.exact.time, params)
            causes["exact"] = Labels(codes[jax.random.categorical(key, log_rates, axis=0)], names)
        for index, (kind, lower, upper) in enumerate([] if data.exact.size else _intervals(data)):
            shares = jnp.exp(lives[kind].log_shares(lower, upper.time, params)).T
            counts = jax.random.multinomial(
                jax.random.fold_in(key, index), upper.count, jnp.where(upper.count[:, None] > 0, shares, 1 / size)
            )
            rows, blocks = np.repeat(np.arange(upper.size), size), [kind, *(["upper"] if kind == "lower" else [])]
            data = data._replace(**{k: Rows(getattr(data, k).time[rows], counts.reshape(-1)) for k in blocks})
            conditions[kind], causes[kind] = (
                settings.take(conditions[kind], rows),
                Labels(jnp.tile(codes, upper.size), names),
            )
        return data._replace(conditions={k: conditions[k] | {CAUSE: causes[k]} for k in CONDITIONED})

    def detail(self, code: int, data: LifeData, params: ParamValues) -> str:
        unfailed = [quoted(label) for label in self.labels if _failures(data, label) == 0]
        named = code == Status.TOO_FEW_LEVELS and unfailed
        return f"no failure has the cause {' or '.join(unfailed)}" if named else super().detail(code, data, params)

    def likelihood(self, data: LifeData) -> "CompetingLikelihood":
        return CompetingLikelihood(self, data)


def _caused(data: LifeData, kind: str, label: str) -> Any:
    """Which rows of a block have this cause."""
    causes = data.conditions and data.conditions[kind].get(CAUSE)
    return causes.equal(label) if causes else np.full(getattr(data, kind).size, label == NO_CAUSE)


def _may_have(data: LifeData, kind: str, label: str) -> bool:
    """False if it is known, when compiling, that no row of the block has this cause."""
    causes = data.conditions and data.conditions[kind].get(CAUSE)
    return bool(getattr(data, kind).size) and (label in causes.names if causes else label == NO_CAUSE)


def _sets_of_causes(data: LifeData, kind: str) -> list[str]:
    """The causes in a block that name several modes."""
    causes = data.conditions and getattr(data, kind).size and data.conditions[kind].get(CAUSE)
    return [cause for cause in causes.names if len(settings.candidates(cause)) > 1] if causes else []


def _failures(data: LifeData, label: str) -> Real:
    return sum((getattr(data, kind).count * _caused(data, kind, label)).sum() for kind in ("exact", "left", "lower"))


def _intervals(data: LifeData) -> list[tuple[str, Array, Rows]]:
    """Each kind of untimed failure, with its lower ends and its rows at the upper ones."""
    kinds = ("left", 0 * data.left.time, data.left), ("lower", data.lower.time, data.upper)
    return [kind for kind in kinds if kind[2].size]


def _alone(data: LifeData, shares: ByName) -> LifeData:
    """These shares of the failures in each block stay. The rest become suspensions at the last time that they ran."""
    ended = [kind for kind in ("exact", "lower") if kind in shares]
    others = [Rows(getattr(data, kind).time, getattr(data, kind).count * (1.0 - shares[kind])) for kind in ended]
    right = jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), data.right, *others)
    kept = {
        k: Rows(getattr(data, k).time, getattr(data, k).count * shares[k if k != "upper" else "lower"])
        for k in [*shares, *(["upper"] if "lower" in shares else [])]
    }
    if data.conditions:
        own = {k: settings.take(x, slice(getattr(data, k).size)) for k, x in data.conditions.items()}
        data = data._replace(conditions=own | {"right": settings.concatenate([own[k] for k in ("right", *ended)])})
    return data._replace(right=right, **kept)


class CompetingLikelihood(Separable):
    """Timed failures of known cause, suspensions and entries make each mode's own likelihood. The rest is added."""

    def __init__(self, model: CompetingRisks, data: LifeData) -> None:
        super().__init__(model, data)
        self._lives: dict[str, Any] = lives_by_kind(model, data)
        self._unknown = Rows(data.exact.time, data.exact.count * _caused(data, "exact", NO_CAUSE))

    def __call__(self, params: Params) -> Array:
        data, lives, total = self.data, self._lives, super().__call__(params)
        if _may_have(data, "exact", NO_CAUSE):
            total += weighted(self._unknown, lives["exact"].curve("log_hazard", data.exact.time, params))
        if sets := _sets_of_causes(data, "exact"):
            total += self._of_causes("exact", sets, lives["exact"].each("log_hazard", data.exact.time, params))
        curves = {kind: life.curves for kind, life in lives.items()}
        return self._with_untimed_causes(total + by_row(curves, data, params, ("left", "interval", "cutoff")), params)

    def _causes_in(self, kind: str) -> list[str]:
        named = [label for label in self.model.labels if _may_have(self.data, kind, label)]
        return named + _sets_of_causes(self.data, kind)

    def _with_untimed_causes(self, total: Array, params: Params) -> Array:
        for kind, lower, upper in _intervals(self.data):
            if causes := self._causes_in(kind):
                total += self._of_causes(kind, causes, self._lives[kind].log_shares(lower, upper.time, params))
        return total

    def _of_causes(self, kind: str, causes: list[str], by_mode: Array) -> Real:
        """What the rows with these causes add. ``by_mode`` has each mode's log hazard, or its log share."""
        rows, total = getattr(self.data, kind), jnp.zeros(())
        for cause in causes:
            own = [by_mode[self.model.labels.index(label)] for label in settings.candidates(cause)]
            counted = Rows(rows.time, rows.count * _caused(self.data, kind, cause))
            total += weighted(counted, log_sum_exp(jnp.stack(own), axis=0) if own[1:] else own[0])
        return total

    def starts(self) -> list[Params]:
        """Early failures of unknown cause lean to the first modes, and late ones to the last."""
        data, labels, (centre, spread) = self.data, self.model.labels, log_moments(self.data)

        def shares(index: int) -> ByName:
            found = {}
            for kind in [kind for kind in ("exact", "left", "lower") if getattr(data, kind).size]:
                rank = jax.nn.sigmoid(1.7 * (fast.log(getattr(data, kind).time) - centre) / spread)
                lean = (1 + (2 * rank - 1) * np.linspace(-0.9, 0.9, len(labels))[index]) / len(labels)
                found[kind] = _caused(data, kind, labels[index]) + lean * _caused(data, kind, NO_CAUSE)
                for cause in _sets_of_causes(data, kind):
                    modes = settings.candidates(cause)
                    found[kind] += (labels[index] in modes) / len(modes) * _caused(data, kind, cause)
            return found

        if not (_intervals(data) or _may_have(data, "exact", NO_CAUSE) or _sets_of_causes(data, "exact")):
            return super().starts()
        return [self.model.start({label: _alone(data, shares(index)) for index, label in enumerate(labels)})]

    def valid(self) -> Array:
        return (
            Likelihood.valid(self)
            & jnp.stack([part.valid() for part in self._parts.values() if part.model.needs] or [jnp.array(True)]).all()
        )

    def suspected_flaw(self) -> Array:
        unfailed = jnp.stack([_failures(self.data, label) == 0 for label in self.model.labels]).any()
        timed = not _intervals(self.data)
        return worst(flag(unfailed, Status.TOO_FEW_LEVELS), super().suspected_flaw() if timed else 0)
