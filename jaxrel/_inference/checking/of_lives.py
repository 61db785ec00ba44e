"""Checks of a fit to lives, and of one to repairs, whose stretches of running are lives too."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxrel._core.arrays import Values, on_host
from jaxrel._core.status import quietly
from jaxrel._data.conditions import CAUSE, Labels, Steps, distinct, matching, only, shape_of, take
from jaxrel._data.life_data import CONDITIONED, LifeData
from jaxrel._data.repairs import SYSTEM, Repairs
from jaxrel._inference.checking import extension
from jaxrel._inference.checking.extension import Columns, Linearised, maximum, p_value
from jaxrel._inference.checking.finding import Finding
from jaxrel._inference.classical.fit import Fit
from jaxrel._model.full import FullModel
from jaxrel.targets._base import At, Quantile, Target

_MOST_LEVELS, _LEAST_FAILURES = 30, 3
_MANY_FAILURES = 200


def _family(rows: Linearised, dispersion: float = 1.0) -> float | None:
    own = rows.columns
    return p_value(rows, maximum(rows, own), maximum(rows, own.beside(extension.bends(rows))), dispersion)


def _levels(rows: Linearised, names: tuple[str, ...]) -> list[Values]:
    """The rows under each distinct set of conditions. There are none if they are too many, or change in time."""
    conditions = only(rows.conditions, names)
    if not conditions or any(isinstance(column, Steps) for column in conditions.values()):
        return []
    size = shape_of(table := distinct(conditions))[0]
    return [np.asarray(matching(conditions, take(table, i))) for i in range(size)] if 1 < size <= _MOST_LEVELS else []


def _stresses(rows: Linearised, names: tuple[str, ...], dispersion: float = 1.0) -> Iterator[Finding]:
    """A parameter with terms has an intercept. The others are common to all levels."""
    related = [place for place, name in enumerate(rows.names) if name.endswith(".intercept")]
    common = [place for place, name in enumerate(rows.names) if "." not in name]
    levels, ones = _levels(rows, names), np.ones((rows.level.size, 1))
    # Proportional hazards have no intercept.
    scale = rows.columns.chosen(related) if related else Columns(ones, 0 * ones)
    if not levels:
        return
    has_terms = related or any(name.startswith("hazard.") for name in rows.names)
    free = rows.columns.beside(*(scale.only_in(level) for level in levels if has_terms))
    apart = maximum(rows, free)
    if (p := p_value(rows, maximum(rows, rows.columns), apart, dispersion)) is not None:
        yield Finding(
            "relation",
            p,
            "Life does not follow the relation from one level to the next.",
            "Try another relation or a further term, or leave out a level at which units fail in another way.",
        )
    busy = [level for level in levels if rows.count[level] @ rows.is_failure[level] >= _LEAST_FAILURES]
    if common and len(busy) > 1:
        shapes = free.beside(*(rows.columns.chosen(common).only_in(level) for level in busy))
        if (p := p_value(rows, apart, maximum(rows, shapes), dispersion)) is not None:
            name = rows.names[common[0]]
            yield Finding(
                "common shape",
                p,
                f"The {name} is not the same at every level.",
                f"Give {name} a relation too, or leave out a level at which units fail in another way."
                if has_terms
                else f"Do not share {name} between the groups.",
            )


def of_lives(fit: Fit) -> Iterator[Finding]:
    model = fit.family.identified()
    rows = extension.linearised(model, fit.data, model.completed({name: fit.params[name] for name in model.free}))
    if (p := _family(rows)) is not None:
        more = "with one more part" if model.is_mixed else "of two"
        advice = "Try another family" if CAUSE in model.accepts else f"Try another family, or a mixture {more}"
        yield Finding("family", p, "The failures do not follow the fitted distribution.", f"{advice}.")
    yield from _stresses(rows, model.needs)


def _may_lack_limits(model: FullModel, data: LifeData) -> bool:
    """A well-behaved model's likelihood falls away on every side, once some failure's time is bounded on both."""
    if data.is_truncated or model.hints.boundary_parameters or not (data.exact.count.any() or data.lower.count.any()):
        return True
    return not model.hints.well_behaved and data.failures < _MANY_FAILURES


def _is_well_inside(target: Target, data: LifeData) -> bool:
    """Whether it is a quantile that the counts of failures bound on both sides, whatever the model."""
    target = target.target if isinstance(target, At) and not target.conditions else target
    if not isinstance(target, Quantile) or data.is_truncated or data.left.size:
        return False
    expected = float(target.point * data.units)
    return expected >= 4 and data.failures > expected + 2 * expected**0.5


def of_limits(fit: Fit, targets: Sequence[Target]) -> Iterator[Finding]:
    """A Wald limit is always finite, though the likelihood may rule out no value beyond it."""
    model, data = fit.family, fit.data
    if not _may_lack_limits(model, data := on_host(data)):
        return
    for target in (x for x in targets if not _is_well_inside(x, data)):
        with quietly():
            wald, profile = (np.array(fit.interval(target, kind=kind), float) for kind in ("wald", "profile"))
        ends = np.array(target.range(model), float)
        for side, name in enumerate(("lower", "upper")):
            if profile[side] == ends[side] and ends[0] < wald[side] < ends[1]:
                problem = f"The likelihood gives {target!r} no {name} limit, though the Wald interval has one."
                yield Finding("limits", np.nan, problem, "Use kind='profile'.")
                return


def _systems_differ(repairs: Values, expected: Values) -> float:
    """The likelihood-ratio test of a gamma frailty, given each system's fitted cumulative hazard."""
    from scipy.special import chdtrc, gammaln

    pairs, systems = np.unique(np.column_stack([repairs, expected]), axis=0, return_counts=True)
    (repairs, expected), shapes = pairs.T, np.exp(np.linspace(-5.0, 10.0, 61))[:, None]
    factor = np.full(shapes.shape, systems @ repairs / (systems @ expected))
    alike = systems @ (repairs * np.log(factor[0]) - factor[0] * expected)
    for _ in range(15):
        frailties = (shapes + repairs) / (shapes + factor * expected)
        factor = (systems @ repairs / ((frailties * expected) @ systems))[:, None]
    terms = gammaln(shapes + repairs) - gammaln(shapes) + repairs * np.log(factor / shapes)
    statistic = 2 * (np.max((terms - (shapes + repairs) * np.log1p(factor * expected / shapes)) @ systems) - alike)
    return float(chdtrc(1, statistic) / 2) if statistic > 0 else 1.0


def of_repairs(fit: Fit) -> Iterator[Finding]:
    model, data = fit.family.identified(), fit.data
    assert isinstance(data, Repairs)
    params = model.completed({name: fit.params[name] for name in model.free})
    life = model.effects.member if model.effects else model.life
    lives = model.as_lives(data, params)
    table = {kind: take(data.conditions, slice(getattr(lives, kind).size)) for kind in CONDITIONED}
    rows = extension.linearised(life, lives._replace(conditions=table), params)

    column = rows.conditions[SYSTEM]
    systems = np.unique(column.codes if isinstance(column, Labels) else np.asarray(column), return_inverse=True)[1]
    repairs = np.bincount(systems, rows.count * (rows.kind == "exact"))
    expected = np.bincount(systems, rows.count * np.where(rows.kind == "entry", -1, 1) * np.exp(rows.level))
    repairs, expected = repairs[expected > 0], expected[expected > 0] * repairs.sum() / expected.sum()
    # Systems that differ make every count more variable than a Poisson process's.
    dispersion = max(float(np.mean((repairs - expected) ** 2) / np.mean(expected)), 1.0) if model.lots else 1.0
    if (p := _family(rows, dispersion)) is not None:
        yield Finding(
            "curve",
            p,
            "The fitted mean number of repairs does not follow the data as the systems age.",
            "Try another family, such as the lognormal or the Gompertz, or another kind of repair.",
        )
    yield from _stresses(rows, life.needs, dispersion)
    if not model.lots and repairs.size > 1:
        problem = "Some systems need repairs more often than others, beyond chance."
        yield Finding("systems differ", _systems_differ(repairs, expected), problem, "Use models.Frailty.")
