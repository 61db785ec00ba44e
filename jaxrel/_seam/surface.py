"""A log-likelihood as a function of a vector x, with one coordinate for each identified parameter."""

import math
from collections.abc import Callable, Container
from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile.programs import SMALL
from jaxrel._core.arrays import Data, Flag, Pair, Scalar, by_name
from jaxrel._core.record import Record
from jaxrel._core.status import Status, StatusCode, flag, is_one_of, no_flag, usable, worst
from jaxrel._model.exponent import ExponentLikelihood
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps, finite_or
from jaxrel._seam.criterion import Criterion, Minimised
from jaxrel._seam.space import CentredSpace, Space
from jaxrel.targets._base import Parameter
from jaxrel.targets._quantity import Quantity


class Observed(Record):
    """A model and its data: what defines a likelihood, or a ``criterion`` that takes its place."""

    model: FullModel
    data: Data
    criterion: Criterion | None = None

    @property
    def space(self) -> CentredSpace:
        identified = self.model.identified()
        return CentredSpace(identified, self.data, identified.free)

    def params(self, x: Array) -> Params:
        """The parameters at ``x``. Two that enter only through their product are made equal."""
        if self.criterion and self.criterion.direct:
            # A formula's estimate need not lie where the data allow, so its coordinates are the values themselves.
            model = self.model.identified()
            return self._with_factors(model.completed(by_name(model.free, x)))
        return self._with_factors(self.space.point(x)[0])

    def near(self, x: Array, z: Array) -> Params:
        """The parameters at ``x``, with each positive one times 1 + z and each other one plus z, along its axis."""
        space = self.space
        params = space.point(x)[0]
        moves = space.frame.coefficients(by_name(space.names, z)) if space.frame else {}
        for name, step in zip(space.names, z, strict=True):
            if space.model.ranges[name].is_positive:
                params = params.with_log(name, params.log(name) + jnp.log1p(step))
            else:
                params = params.with_value(name, params[name] + moves.get(name, step))
        return self._with_factors(space.model.derive(params))

    def log_stretch(self, x: Array) -> Scalar:
        """The log Jacobian of `near` at z = 0."""
        params, space = self.params(x), self.space
        logs = [params.log(name) for name in space.names if space.model.ranges[name].is_positive]
        return sum(logs) + (space.frame.log_jacobian if space.frame else 0.0)

    def _with_factors(self, params: Params) -> Params:
        for name in self.model.unidentified:
            params = params.with_log(name, params.log(self.space.names[0]) / 2)
        return params

    def may_not_identify(self, quantity: Quantity) -> bool:
        return bool(quantity.reads & set(self.model.unidentified))

    def identifies(self, quantity: Quantity, x: Array) -> Array:
        """NOT_IDENTIFIED if the quantity changes along a ridge on which the likelihood is constant."""
        if not self.may_not_identify(quantity):
            return no_flag()
        (first, second), params = self.model.unidentified, self.params(x)
        moved = params.with_log(first, params.log(first) + 0.7).with_log(second, params.log(second) - 0.7)
        return flag(
            ~jnp.isclose(quantity.value(params), quantity.value(moved), rtol=1e-5, atol=0), Status.NOT_IDENTIFIED
        )

    def at_an_end(self, x: Array, names: Container[str] | None = None) -> Array:
        """Whether any boundary parameter, or any of these, is at an end of its range."""
        return jnp.array(
            [low | high for n, (low, high) in self.space.ends(x).items() if not names or n in names], bool
        ).any()

    def is_boundary_parameter(self, quantity: Quantity) -> bool:
        """Whether the quantity is a parameter that can lie at an end of its range."""
        return isinstance(quantity.target, Parameter) and quantity.target.name in self.model.hints.boundary_parameters

    def simulated(self, sample: Callable[..., object], key: Array, x: Array) -> "Observed":
        """The model with new data, which a plan's ``sample`` draws from it at ``x``."""
        space, params = self.space, self.params(x)
        return self._replace(data=sample(key, space.model, {name: params[name] for name in space.names}))

    @property
    def _solved(self) -> str | None:
        """The parameter whose best value has a closed form, if there is one."""
        shortcut = (
            None
            if self.criterion or self.model.hints.boundary_parameters
            else self.model.identified().shortcut(self.data)
        )
        return shortcut.exponent.name if shortcut and shortcut.is_kernel else None

    @property
    def searched(self) -> list[int]:
        """The coordinates of x along which a search climbs."""
        return [place for place, name in enumerate(self.model.identified().free) if name != self._solved]

    @property
    def needs_search(self) -> bool:
        return not (self.criterion and self.criterion.direct) and self.model.identified().free != (self._solved,)

    def surface(self) -> "Surface":
        if self.criterion:
            return _Rival(self, self.criterion)
        return _Profiled(self, name) if (name := self._solved) else Surface(self)


def one_fit(observed: Observed, *_: object) -> int:
    """`program`'s ``small``, for a program that passes over the data only a few times."""
    return 0 if len(observed.model.ranges) > 64 else 1000 * SMALL if observed.model.hints.matrix_products else SMALL


class Surface:
    """The log-likelihood. A search climbs in z, which is x less any coordinate that can be solved for."""

    solves_one = False

    def __init__(self, observed: Observed) -> None:
        self._space = observed.space
        self._searched: Space = self._space
        self._likelihood = self._space.model.likelihood(observed.data)
        self._of_lives = observed.model.lives is not None

    def __call__(self, x: Array) -> Array:
        return self.at(self._space.point(x)[0])

    def at(self, params: Params) -> Array:
        return self._likelihood(params)

    def unit(self, x: Array) -> Array:
        """The size of a large change in each coordinate."""
        return self._space.unit(x)

    def checks(self) -> Array:
        """What can be told without a search."""
        none = self._of_lives and self._space.data.failures == 0
        code = worst(flag(~self._likelihood.valid(), Status.INVALID_INPUT), flag(none, Status.NO_FINITE_MLE))
        return worst(code, self._likelihood.flaw()) if self._space.model.accepts or not self._of_lives else code

    def never_started(self, highest: Array) -> list[Array]:
        """A status, if the ``highest`` value that a search saw is not finite and the model can say no more of it."""
        return [] if self._of_lives else [flag(highest == -jnp.inf, self._likelihood.without_a_value)]

    def explain(self, code: Array) -> Array:
        """A failure's status, or a plainer cause if the data show one."""
        data = self._space.data
        if self._space.model.accepts:
            lost = is_one_of(code, Status.NO_FINITE_MLE, Status.NOT_CONVERGED, Status.SINGULAR_HESSIAN)
            lost &= getattr(data, "failures", 1) > 0
            code = worst(flag(lost, self._likelihood.suspected_flaw()), code)
        if not (self._of_lives and data.left.size):
            return code
        only_left = jnp.sum(data.left.count) - data.units + data.unused == 0
        has_a_cause = is_one_of(code, Status.INVALID_INPUT, Status.NO_VALID_START, Status.TOO_FEW_LOTS)
        return jnp.where(only_left & ~usable(code) & ~has_a_cause, Status.ALL_LEFT_CENSORED, code).astype(jnp.int32)

    @property
    def has_boundary(self) -> bool:
        """Whether a search can end at a boundary, at a spike, or at one of several maxima."""
        return bool(self._space.model.hints.boundary_parameters)

    def is_spike(self, x: Array, converged: Array) -> Array:
        """A threshold at the first failure is a spike, unless the likelihood is level on the way there."""
        space, params = self._space, self._space.point(x)[0]
        found = jnp.asarray(self._likelihood.is_spike(params, converged))
        for name in filter(space.boundary_places.__contains__, space.model.data_bound):
            end = space.range(name, params).high
            change = self.at(params) - self.at(params.with_value(name, end - 30 * (end - params[name])))
            found |= (end - params[name] < eps() ** 0.6 * end) & ~(jnp.abs(change) < 0.02)
        return found

    def has_empty_part(self, x: Array) -> Array:
        return jnp.asarray(self._space.model.has_empty_part(self._space.point(x)[0]))

    def canonical(self, x: Array) -> Array:
        """With interchangeable parts in order, and any parameter that is at an end exactly there."""
        space, quarter = self._space, math.pi / 2
        for name, (low, high) in space.ends(x).items():
            index = space.boundary_places[name]
            x = x.at[index].set(jnp.where(low | high, jnp.round(x[index] / quarter) * quarter, x[index]))
        params = space.point(x)[0]
        return x if (ordered := space.model.canonical(params)) is params else space.locate(ordered)

    def boundary(self, x: Array) -> Array:
        """A caution for a maximum at an end. A threshold at the first failure needs none."""
        space = self._space
        ends = [low | (high & (name not in space.model.data_bound)) for name, (low, high) in space.ends(x).items()]
        return flag(jnp.array(ends, bool).any(), Status.ON_BOUNDARY)

    def inexact(self, x: Array) -> StatusCode:
        return self._likelihood.inexact(self._space.point(lax.stop_gradient(x))[0])

    def irregular(self, x: Array) -> Flag:
        return self._likelihood.irregular(self._space.point(x)[0])

    @property
    def search_size(self) -> int:
        return len(self._searched.names)

    def search_starts(self) -> list[Array]:
        return [finite_or(self._searched.locate(params), 0.0) for params in self._likelihood.all_starts()]

    def search_unit(self, z: Array) -> Array:
        return self._searched.unit(z)

    def height(self, z: Array) -> tuple[Array, Any]:
        """The highest log-likelihood at ``z``, and the coordinate that was solved for, if any."""
        return self(z), ()

    def complete(self, z: Array, solved: object) -> Array:
        """The point x."""
        return z


class _Rival(Surface):
    """Another criterion, with the likelihood's coordinates and starts."""

    def __init__(self, observed: Observed, criterion: Criterion) -> None:
        super().__init__(observed)
        self._objective, self._applies = criterion.objective(self._space.model, observed.data)
        self._is_minimised = isinstance(criterion, Minimised)

    def explain(self, code: Array) -> Array:
        code = super().explain(code)
        has_failures = self._space.data.failures > 0 if self._of_lives else True
        return worst(flag(self._is_minimised & has_failures & (code == Status.NO_FINITE_MLE), Status.NO_MINIMUM), code)

    def at(self, params: Params) -> Array:
        return self._objective(params)

    def checks(self) -> Array:
        return worst(flag(~self._applies, Status.INVALID_INPUT), super().checks())

    def boundary(self, x: Array) -> Array:
        """The data stop a threshold at the first failure, where this criterion might have gone on."""
        return flag(jnp.array([low | high for low, high in self._space.ends(x).values()]).any(), Status.ON_BOUNDARY)


class _Profiled(Surface):
    """An exponent's best value has a closed form."""

    solves_one = True

    def __init__(self, observed: Observed, name: str) -> None:
        super().__init__(observed)
        self._name, space = name, self._space
        self._searched = Space(space.model, space.data, [other for other in space.names if other != name])

    def height(self, z: Array) -> Pair:
        params, value = cast(ExponentLikelihood, self._likelihood).profile(self._searched.point(z)[0])
        return value, params.log(self._name)

    def complete(self, z: Array, solved: Any) -> Array:
        index = self._space.names.index(self._name)
        return jnp.concatenate([z[:index], solved[None], z[index:]])
