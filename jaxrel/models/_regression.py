"""Parameters that depend on covariates."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._compile import vectors
from jaxrel._compile.programs import SMALL, program
from jaxrel._core.arrays import ByName
from jaxrel._core.checks import check_choice
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import internal, quoted, remembered, static
from jaxrel._core.status import Status, StatusCode, flag, worst
from jaxrel._data.conditions import CAUSE, Conditions, Ramp, Steps, by_step, only
from jaxrel._data.life_data import LifeData, every_condition
from jaxrel._model import ramps
from jaxrel._model.basis import Basis
from jaxrel._model.conditional import ConditionalLikelihood
from jaxrel._model.exponent import Exponent
from jaxrel._model.family import exponent_of
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import LifeModel, check_life_model
from jaxrel._model.lifetime import Lifetime, in_steps, tampered, with_hazard, with_parameters
from jaxrel._model.model import Hints, check_names
from jaxrel._model.params import REAL, Params, Range
from jaxrel._numerics import moments
from jaxrel.models._composite import Wrapper, part_in_words, renamed
from jaxrel.models._design import Design
from jaxrel.models._power_law import PowerLaw
from jaxrel.models._process import WrapsProcesses
from jaxrel.terms import BaseTerm

HAZARD = "hazard"
MOST_ENTRIES = 300_000_000
Columns = ByName
"""By the name of their coefficient."""


@takes_model
class Regression(WrapsProcesses, Wrapper):
    """Any of a family's parameters as link(parameter) = intercept + the sum of coefficient x term.

    The link is the logarithm for a positive parameter, none for a real one and the logit for a bounded one.
    ``hazard=`` gives proportional hazards: the family's hazard times exp(the sum), with no intercept.

    Parameters
    ----------
    terms : for each parameter, or for ``hazard``, one of `jaxrel.terms` or a list of them.
    under_steps : how a unit ages when a covariate changes in `Steps`. ``"exposure"`` is cumulative exposure. With
        ``"tampered"``, the tampered failure rate, its hazard is that of the present level at its true age.

    Examples
    --------
    >>> from jaxrel import families, terms
    >>> Regression(families.weibull, scale=[terms.Arrhenius("celsius"), terms.Power("volts")]).parameters
    ('shape', 'scale.intercept', 'scale.celsius', 'scale.volts')
    """

    terms: dict[str, list[BaseTerm]]
    _is_tampered: bool = static()
    _basis: Basis | None
    _means: Array | None
    """Each term's mean over the units, in the order of `columns`. None until it has met data."""

    wrapped = "family"

    def __init__(
        self, family: LifeModel, *, under_steps: Any = "exposure", **terms: BaseTerm | Sequence[BaseTerm]
    ) -> None:
        check_choice(under_steps, "under_steps", ("exposure", "tampered"))
        check_life_model(family, "Regression", with_lots=True)
        if CAUSE in (traced := family.traced()).accepts or traced.is_mixed:
            raise ValueError(f"put a Regression inside each part of {family.name}, and share its coefficients")
        family = family.reading(terms)
        if not terms:
            raise ValueError(f'give terms for a parameter of {family.name}, as in {family.parameters[-1]}=Linear("x")')
        if HAZARD in terms and HAZARD in family.ranges:
            raise ValueError(f"hazard= is ambiguous, since {family.name} has a parameter of that name: rename it")
        check_names(family, terms.keys() - {HAZARD}, "there are terms for the unknown parameter")
        if fixed := [name for name in terms if name in family.fixed]:
            raise ValueError(f"there are terms for {fixed[0]}, which is fixed in {family!r}")
        listed = {
            name: list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
            for name, given in terms.items()
        }
        for name, given in listed.items():
            if others := [term for term in given if not isinstance(term, BaseTerm)]:
                raise ValueError(f'a term is one of jaxrel.terms, such as Linear("x"), not {quoted(others[0])}')
            labels = ["intercept", *(label for term in given for label in term.labels)]
            if repeated := [label for label, count in collections.Counter(labels).items() if count > 1]:
                raise ValueError(f"two coefficients are named {name}.{repeated[0]}: give one a label with terms.Term")
        self._wrap(family)
        self._set(terms=listed, _is_tampered=under_steps == "tampered", _basis=None, _means=None)
        for name, term in ((name, term) for name, given in listed.items() for term in given):
            self.fixed.update({f"{name}.{label}": np.array(value) for label, value in term.known(name).items()})

    @property
    def name(self) -> str:
        return f"{self.base.name} regression"

    def _arguments(self) -> str:
        names = [name for name in (*self.base.ranges, HAZARD) if name in self.terms]
        given = [f"{name}={self.terms[name]!r}" for name in names] + (
            ["under_steps='tampered'"] if self._is_tampered else []
        )
        return ", ".join([part_in_words(self.base), *given])

    def slopes(self, target: str) -> list[str]:
        return [f"{target}.{label}" for term in self.terms.get(target, ()) for label in term.labels]

    @property
    def _every_slope(self) -> list[str]:
        return [name for target in sorted(self.terms) for name in self.slopes(target)]

    @property
    def _every_term(self) -> list[BaseTerm]:
        return [term for target in sorted(self.terms) for term in self.terms[target]]

    @property
    @remembered
    def ranges(self) -> dict[str, Range]:
        ranges: dict[str, Range] = {}
        for name, bounds in self.base.ranges.items():
            linear = dict.fromkeys([f"{name}.intercept", *self.slopes(name)], REAL)
            ranges |= linear if name in self.terms else {name: bounds}
        return ranges | dict.fromkeys(self.slopes(HAZARD), REAL)

    @property
    def product(self) -> tuple[str, str, str] | None:
        return None if self.terms.keys() & set(self.base.product or ()) else self.base.product

    @property
    def data_bound(self) -> tuple[str, ...]:
        return tuple(name for name in self.base.data_bound if name not in self.terms)

    def range(self, name: str, data: LifeData) -> Range:
        stepped = any(isinstance(column, Steps) for column in only(every_condition(data), self.needs).values())
        if stepped and name in set(self.hints.boundary_parameters) & set(self.data_bound) & set(self.free):
            raise ValueError(f"{name} must be fixed if a covariate changes in steps")
        return self.ranges[name] if stepped else super().range(name, data)

    def check(self, data: LifeData) -> None:
        if (entries := len(self._every_slope) * sum(rows.size for rows in data.blocks)) > MOST_ENTRIES:
            raise ValueError(
                f"the table of terms by rows would have {entries:,} entries, and the limit is {MOST_ENTRIES:,}:"
                " use fewer terms or levels, or give equal rows once with a count"
            )
        table = every_condition(data)
        for term in self._every_term:
            term.check_data(table)
        if not any(isinstance(column, Steps) for column in table.values()):
            self.member.check(data)

    def traced(self) -> Self:
        return super().traced()._replace(terms={n: [term.traced() for term in x] for n, x in self.terms.items()})

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(name for term in self._every_term for name in term.reads), *self.base.needs]))

    @property
    def example(self) -> dict[str, object]:
        return {name: x for term in self._every_term for name, x in term.example.items()} | self.base.example

    def resolved(self, conditions: Conditions) -> Self:
        model = super().resolved(conditions)
        for name in (name for name, column in conditions.items() if isinstance(column, Ramp) and not self._is_tampered):
            moved = {target for target, own in self.terms.items() if any(name in term.reads for term in own)}
            if len(moved) > 1 or moved & {"shape", "sigma", "threshold"}:
                raise ValueError(
                    f"{name} is a Ramp, so it may change only the scale of time, or give under_steps='tampered'"
                )
        return model._replace(terms={n: [term.resolved(conditions) for term in x] for n, x in self.terms.items()})

    @internal
    def columns(self, conditions: Conditions) -> Columns:
        """The terms under constant conditions."""
        return dict(
            zip(self._every_slope, (x for term in self._every_term for x in term.columns(conditions)), strict=True)
        )

    def _linked(self, columns: Columns) -> Callable[[Params], tuple[Params, Any]]:
        """A function that gives the base's parameters, and the logarithm of the hazard's factor."""
        tables = {target: moments.table([columns[name] for name in self.slopes(target)]) for target in self.terms}

        def evaluate(params: Params) -> tuple[Params, ArrayLike]:
            sums = {k: moments.combination(x, [params[name] for name in self.slopes(k)]) for k, x in tables.items()}
            own = renamed(params, {name: name for name in self.base.readable})
            for name in sorted(sums.keys() - {HAZARD}):
                own = self.base.ranges[name].place(own, name, params[f"{name}.intercept"] + sums[name])[0]
            return self.base.derive(own), sums.get(HAZARD, 0.0)

        return evaluate

    @internal
    def local(self, conditions: Conditions, params: Params) -> Params:
        """The base's parameters in each row, under constant conditions."""
        return self._linked(self.columns(conditions))(params)[0]

    def under(self, conditions: Conditions) -> Lifetime:
        if any(isinstance(column, Ramp) for column in only(conditions, self.accepts).values()):
            return (ramps.by_hazard if self._is_tampered else ramps.by_exposure)(
                only(conditions, self.accepts), self._constant
            )
        changes, steps = by_step(only(conditions, self.accepts))
        ageing = tampered if self._is_tampered else in_steps
        return ageing(changes, steps, self._constant) if changes else self._constant(steps[0])

    def _constant(self, conditions: Conditions) -> Lifetime:
        linked = self._linked(self.columns(conditions))
        life = with_parameters(self.base.under(conditions), lambda params: linked(params)[0])
        return with_hazard(life, lambda params: linked(params)[1]) if HAZARD in self.terms else life

    @internal
    def design(self, data: LifeData) -> Design | None:
        """None if there is no term."""
        used = {kind: only(conditions, self.needs) for kind, conditions in (data.conditions or {}).items()}
        return Design(self.columns, data._replace(conditions=used)) if any(map(self.slopes, self.terms)) else None

    @property
    def _absorbing(self) -> Exponent | None:
        """The parameter that takes up a constant factor of the hazard, if there is one."""
        exponent = exponent_of(self.base)
        plain = exponent and exponent.of == "reliability" and exponent.name in self.free
        return exponent if plain and self.terms.keys() == {HAZARD} else None

    def bound(self, data: LifeData) -> Self:
        model = super().bound(data)._replace(_basis=None, _means=None)
        basis, means = _measure(model, data)
        return model._replace(_basis=basis, _means=means)

    @internal
    def measure(self, data: LifeData) -> tuple[Basis | None, Array | None]:
        """A basis for the coefficients, and the mean of each term."""
        if (design := self.design(data)) is None:
            return None, None
        bases = []
        for target in filter(self.slopes, sorted(self.terms)):
            names, root = self.slopes(target), design.root(self.slopes(target), design.reached)
            if target == HAZARD:
                root = root[1:, 1:] if self._absorbing else root[:, 1:]
            else:
                names = [f"{target}.intercept", *names]
            in_logs = target == HAZARD or not self.base.ranges[target].is_real
            bases.append(Basis(root, tuple(names), frozenset(names if in_logs else ())))
        return lax.stop_gradient((Basis.merged(bases), design.means))

    @property
    def basis(self) -> Basis | None:
        return Basis.merged([self._basis, self.base.basis])

    def recentred(self, params: Params, sign: float) -> Params:
        if not (exponent := self._absorbing) or self._means is None:
            return params
        shift = jnp.sum(vectors.stack([params[name] for name in self._every_slope]) * self._means)
        return self.derive(exponent.solve(params, exponent.log_theta(params) - sign * shift))

    @internal
    def start(self, pooled: Params) -> Params:
        """The parameters at which an average unit has the ``pooled`` ones, with every free slope 0."""
        slopes = dict(zip(self._every_slope, vectors.unstack(jnp.zeros(len(self._every_slope))), strict=True))
        means = dict(zip(slopes, () if self._means is None else vectors.unstack(self._means), strict=False))
        params = Params({**pooled, **slopes, **self.fixed}, pooled.logs)
        for name in sorted(self.terms.keys() - {HAZARD}):
            known = sum(self.fixed[slope] * means.get(slope, 0.0) for slope in self.slopes(name) if slope in self.fixed)
            params.setdefault(f"{name}.intercept", self.base.ranges[name].locate(pooled, name) - known)
        return self.recentred(params, 1.0)

    @property
    def is_power_law(self) -> bool:
        family = self.base.plain_family
        if not (family and family.exponent and "time_power" in family.functions):
            return False
        return self.terms.keys() <= {family.exponent.name, HAZARD}

    @property
    @remembered
    def hints(self) -> Hints:
        return super().hints._replace(matrix_products=self.is_power_law and len(self.ranges) > 6)

    def likelihood(self, data: LifeData) -> "_RegressionLikelihood":
        return _RegressionLikelihood(self, data)


def terms_of(model: FullModel) -> dict[str, list[BaseTerm]]:
    """By the parameter that they move. Only a regression has any."""
    return cast(Regression, model).terms if issubclass(type(model), Regression) else {}


def every_term(model: FullModel) -> list[tuple[str, BaseTerm]]:
    """The terms of each regression within a model, each with the parameter that it moves."""
    inner = jax.tree.leaves(model, lambda node: issubclass(type(node), Regression))
    return [(target, term) for x in inner for target, own in terms_of(x).items() for term in own]


_measure = program(Regression.measure, small=1000 * SMALL)


class _RegressionLikelihood(ConditionalLikelihood):
    def __init__(self, model: Regression, data: LifeData) -> None:
        super().__init__(model, data)
        self._design = model.design(data)
        timed = data.exact.size and not (data.left.size or data.lower.size or data.is_truncated)
        self._fast = (
            PowerLaw(model, data, self._design)
            if self._design and timed and model.is_power_law and self.steady
            else None
        )

    def __call__(self, params: Params) -> Array:
        return self._fast(params) if self._fast else super().__call__(params)

    def starts(self) -> list[Params]:
        model = self.model
        if self._fast and model.fixed.keys() <= model.base.ranges.keys() - {model.base.exponent.name}:
            return [self._fast.start()]
        return list(map(model.start, model.member.likelihood(self.data).starts()))

    def valid(self) -> Array:
        return super().valid() & (jnp.all(jnp.isfinite(self._design.reached)) if self._design else True)

    def flaw(self) -> StatusCode:
        return self._dependence(self._design.reached) if self._design else 0

    def suspected_flaw(self) -> StatusCode:
        return flag(self._dependence(self._design.failed) != 0, Status.TOO_FEW_LEVELS) if self._design else 0

    def _dependence(self, gram: Array) -> Array:
        """Whether any parameter's free terms are linearly dependent. A free baseline is the hazard's intercept."""
        assert self._design
        model, codes = self.model, []
        for target in sorted(model.terms):
            others = (
                set(model.free) - set(model.slopes(HAZARD)) if target == HAZARD else f"{target}.intercept" in model.free
            )
            slopes = [name for name in model.slopes(target) if name not in model.fixed]
            codes.append(self._design.dependence(slopes, bool(others), gram))
        return worst(*codes)
