"""Parameters that depend on covariates."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._model.basis import Basis
from jaxrel._model.conditional import ConditionalLikelihood
from jaxrel._model.conditions import Conditions, Steps, by_step, only
from jaxrel._model.data import LifeData, every_condition
from jaxrel._model.exponent import Exponent
from jaxrel._model.lifetime import Lifetime, in_steps, with_hazard, with_parameters
from jaxrel._model.model import Model, check_model
from jaxrel._model.params import REAL, Params, Range
from jaxrel._model.status import Status, flag, worst
from jaxrel._numerics.linalg import orthogonalise
from jaxrel._numerics.programs import program
from jaxrel._numerics.record import quoted
from jaxrel.models._composite import Wrapper, part_in_words, renamed
from jaxrel.terms import BaseTerm

HAZARD = "hazard"
Columns = dict[str, Array]
"""By the name of their coefficient."""


class Regression(Wrapper):
    """Any of a family's parameters as link(parameter) = intercept + the sum of coefficient x term.

    The link is the logarithm for a positive parameter, none for a real one and the logit for a bounded one.
    ``hazard=`` gives proportional hazards: the family's hazard times exp(the sum), with no intercept.

    Parameters
    ----------
    terms : for each parameter, or for ``hazard``, one of `jaxrel.terms` or a list of them.

    Examples
    --------
    >>> from jaxrel import families, terms
    >>> Regression(families.weibull, scale=[terms.Arrhenius("celsius"), terms.Power("volts")]).parameters
    ('shape', 'scale.intercept', 'scale.celsius', 'scale.volts')
    """

    terms: dict[str, list[BaseTerm]]
    _basis: Basis | None
    _means: dict[str, Any]
    """Each term's mean over the units."""

    def __init__(self, family: Model, **terms: Any) -> None:
        check_model(family)
        family = family.reading(terms)
        if not terms:
            raise ValueError(f'give terms for a parameter of {family.name}, as in {family.parameters[-1]}=Linear("x")')
        if HAZARD in terms and HAZARD in family.ranges:
            raise ValueError(f"hazard= is ambiguous, since {family.name} has a parameter of that name: rename it")
        family.check_names(terms.keys() - {HAZARD}, "there are terms for the unknown parameter")
        if fixed := [name for name in terms if name in family.fixed]:
            raise ValueError(f"there are terms for {fixed[0]}, which is fixed in {family!r}")
        listed = {name: list(given) if isinstance(given, list | tuple) else [given] for name, given in terms.items()}
        for name, given in listed.items():
            if others := [term for term in given if not isinstance(term, BaseTerm)]:
                raise ValueError(f'a term is one of jaxrel.terms, such as Linear("x"), not {quoted(others[0])}')
            labels = ["intercept", *(label for term in given for label in term.labels)]
            if repeated := [label for label in labels if labels.count(label) > 1]:
                raise ValueError(f"two coefficients are named {name}.{repeated[0]}: give one a label with terms.Term")
        self._wrap(family)
        self._set(terms=listed, _basis=None, _means={})

    @property
    def name(self) -> str:
        return f"{self.base.name} regression"

    def _arguments(self) -> str:
        names = [name for name in (*self.base.ranges, HAZARD) if name in self.terms]
        return ", ".join([part_in_words(self.base), *(f"{name}={self.terms[name]!r}" for name in names)])

    def _slopes(self, target: str) -> list[str]:
        return [f"{target}.{label}" for term in self.terms.get(target, ()) for label in term.labels]

    @property
    def _every_term(self) -> list[BaseTerm]:
        return [term for target in sorted(self.terms) for term in self.terms[target]]

    @property
    def ranges(self) -> dict[str, Range]:
        ranges: dict[str, Range] = {}
        for name, bounds in self.base.ranges.items():
            linear = dict.fromkeys([f"{name}.intercept", *self._slopes(name)], REAL)
            ranges |= linear if name in self.terms else {name: bounds}
        return ranges | dict.fromkeys(self._slopes(HAZARD), REAL)

    @property
    def product(self) -> tuple[str, str, str] | None:
        return None if self.terms.keys() & set(self.base.product or ()) else self.base.product

    @property
    def data_bound(self) -> tuple[str, ...]:
        return tuple(name for name in self.base.data_bound if name not in self.terms)

    def range(self, name: str, data: LifeData) -> Range:
        stepped = any(isinstance(column, Steps) for column in only(every_condition(data), self.needs).values())
        return self.ranges[name] if stepped else super().range(name, data)

    def check(self, data: LifeData) -> None:
        if not any(isinstance(column, Steps) for column in every_condition(data).values()):
            self.member.check(data)

    def frozen(self) -> Self:
        return super().frozen()._replace(terms={n: [term.frozen() for term in x] for n, x in self.terms.items()})

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(name for term in self._every_term for name in term.reads), *self.base.needs]))

    @property
    def example(self) -> dict[str, Any]:
        return {name: x for term in self._every_term for name, x in term.example.items()} | self.base.example

    def resolved(self, conditions: Conditions) -> Self:
        model = super().resolved(conditions)
        return model._replace(terms={n: [term.resolved(conditions) for term in x] for n, x in self.terms.items()})

    def columns(self, conditions: Conditions) -> dict[str, Columns]:
        """The terms of each parameter, under constant conditions."""
        return {
            target: dict(
                zip(self._slopes(target), (x for term in terms for x in term.columns(conditions)), strict=True)
            )
            for target, terms in self.terms.items()
        }

    def under(self, conditions: Conditions) -> Lifetime:
        changes, steps = by_step(only(conditions, self.accepts))
        return in_steps(changes, steps, self._constant) if changes else self._constant(steps[0])

    def _constant(self, conditions: Conditions) -> Lifetime:
        sums = {target: _Sum(columns) for target, columns in self.columns(conditions).items()}

        def local(params: Params) -> Params:
            own = renamed(params, {name: name for name in self.base.readable})
            for name in sorted(sums.keys() - {HAZARD}):
                own = self.base.ranges[name].place(own, name, params[f"{name}.intercept"] + sums[name](params))[0]
            return self.base.derive(own)

        life = with_parameters(self.base.under(conditions), local)
        return with_hazard(life, sums[HAZARD]) if HAZARD in sums else life

    def design(self, data: LifeData) -> tuple[dict[str, Columns], Array, Array]:
        """The terms in every row and step, the units that reached each, and those that failed in each."""
        assert data.conditions
        parts = []
        for kind, rows in {"exact": data.exact, "right": data.right, "left": data.left, "lower": data.upper}.items():
            changes, steps = by_step(only(data.conditions[kind], self.needs))
            for start, end, step in zip([0.0, *changes], [*changes, np.inf], steps if rows.size else (), strict=False):
                reached = rows.count * (rows.time > start)
                parts.append((self.columns(step), reached, reached * (rows.time <= end) * (kind != "right")))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

    @property
    def _absorbing(self) -> Exponent | None:
        """The parameter that takes up a constant factor of the hazard, if there is one."""
        exponent = getattr(self.base, "exponent", None)
        plain = exponent and exponent.of == "reliability" and exponent.name in self.free
        return exponent if plain and self.terms.keys() == {HAZARD} else None

    def bound(self, data: LifeData) -> Self:
        model = super().bound(data)._replace(_basis=None, _means={})
        basis, means = _measure(model, data) if data.conditions and self._every_term else (None, {})
        return model._replace(_basis=basis, _means=means)

    def measure(self, data: LifeData) -> tuple[Basis | None, dict[str, Array]]:
        """A basis for the coefficients, and the mean of each term."""
        design, weights, _ = lax.stop_gradient(self.design(data))
        total, bases, means = jnp.maximum(jnp.sum(weights), 1.0), [], Columns()
        for target, columns in design.items():
            means |= {name: jnp.sum(weights * column) / total for name, column in columns.items()}
            if target != HAZARD:
                columns = {f"{target}.intercept": jnp.ones_like(weights)} | columns
            elif self._absorbing:
                columns = {name: column - means[name] for name, column in columns.items()}
            if columns:
                in_logs = target == HAZARD or not self.base.ranges[target].is_real
                bases.append(Basis.of(list(columns), list(columns.values()), weights, in_logs))
        return Basis.merged(bases), means

    @property
    def basis(self) -> Basis | None:
        return Basis.merged([self._basis, self.base.basis])

    def recentred(self, params: Params, sign: float) -> Params:
        if not (exponent := self._absorbing) or not self._means:
            return params
        shift = sum(params[name] * mean for name, mean in self._means.items())
        return self.derive(exponent.solve(params, exponent.log_theta(params) - sign * shift))

    def start(self, pooled: Params) -> Params:
        """The parameters at which an average unit has the ``pooled`` ones, with every free slope 0."""
        slopes = {name: jnp.zeros(()) for target in self.terms for name in self._slopes(target)}
        params = Params({**pooled, **slopes, **self.fixed}, pooled.logs)
        for name in sorted(self.terms.keys() - {HAZARD}):
            known = sum(
                self.fixed[slope] * self._means.get(slope, 0.0) for slope in self._slopes(name) if slope in self.fixed
            )
            params.setdefault(f"{name}.intercept", self.base.ranges[name].locate(pooled, name) - known)
        return self.recentred(params, 1.0)

    def likelihood(self, data: LifeData) -> "_RegressionLikelihood":
        return _RegressionLikelihood(self, data)


_measure = program(Regression.measure)


class _Sum:
    """The sum of coefficient x term. Many terms make one product, which compiles faster."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._matrix = jnp.stack(list(columns.values()), axis=-1) if len(columns) > 3 else None

    def __call__(self, params: Params) -> Any:
        if self._matrix is None:
            return sum(params[name] * column for name, column in self._columns.items())
        return jnp.matmul(self._matrix, jnp.stack([params[name] for name in self._columns]), precision="highest")


class _RegressionLikelihood(ConditionalLikelihood):
    def starts(self) -> list[Params]:
        return list(map(self.model.start, self.model.member.likelihood(self.data).starts()))

    def valid(self) -> Array:
        columns = jax.tree.leaves(self.model.design(self.data)[0]) if self.data.conditions else []
        return jnp.stack([super().valid(), *(jnp.all(jnp.isfinite(column)) for column in columns)]).all()

    def flaw(self) -> Array:
        design, reached, _ = self.model.design(self.data)
        return self._dependences(design, reached)

    def suspected_flaw(self) -> Array:
        design, _, failed = self.model.design(self.data)
        return flag(self._dependences(design, failed) != 0, Status.TOO_FEW_LEVELS)

    def _dependences(self, design: dict[str, Columns], weights: Array) -> Array:
        return worst(*(self._dependence(target, columns, weights) for target, columns in design.items()))

    def _dependence(self, target: str, columns: Columns, weights: Array) -> Any:
        """Whether the free terms are linearly dependent. A free baseline stands for the hazard's intercept."""
        free = self.model.free
        slopes: Sequence[Array] = [column for name, column in columns.items() if name in free]
        if not slopes:
            return 0
        constant = (
            any(not name.startswith(f"{HAZARD}.") for name in free)
            if target == HAZARD
            else f"{target}.intercept" in free
        )
        lengths = orthogonalise([*[jnp.ones_like(weights)] * constant, *slopes], weights)[0]
        level = jnp.stack([jnp.all((x == x[jnp.argmax(weights)]) | (weights == 0)) for x in slopes]).any()
        return flag(jnp.any(lengths == 0), jnp.where(level, Status.TOO_FEW_LEVELS, Status.COLLINEAR_TERMS))
