"""What a model must supply to get every estimator: named parameters, and a likelihood for them."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._model.basis import Basis
from jaxrel._model.conditions import PART, Conditions
from jaxrel._model.data import LifeData, check_single, is_valid
from jaxrel._model.exponent import Shortcut
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import POSITIVE, REAL, Params, Range
from jaxrel._numerics.record import Record, as_floats, as_scalar, internal, is_concrete, quoted, show


class Likelihood:
    """A model's likelihood for some data. The constructor is the place for work that no parameter changes."""

    def __init__(self, model: Any, data: Any) -> None:
        self.model, self.data = model, data

    def __call__(self, params: Params) -> Array:
        """The log-likelihood."""
        raise NotImplementedError

    def starts(self) -> list[Params]:
        """Points for a search to start from, with every parameter set."""
        raise NotImplementedError

    def further_starts(self) -> list[Params]:
        """More of them, from which the search for the highest maximum also climbs."""
        return []

    def valid(self) -> Array:
        """The checks of `Model.check`, for inputs that were traced."""
        model = self.model
        checks = [model.allows(name, value, model.range(name, self.data)) for name, value in model.fixed.items()]
        return jnp.stack([*map(is_valid, samples(self.data)), *checks]).all()

    def flaw(self) -> Any:
        """A status, if the design of the test rules out a maximum."""
        return 0

    def suspected_flaw(self) -> Any:
        """A status that explains a search that found no maximum, or else 0."""
        return 0

    def restricted(self, params: Params) -> Array:
        """The log-likelihood that a posterior sees, which is -inf where `Model.canonical` would relabel."""
        if (ordered := self.model.canonical(params)) is params:
            return self(params)
        same = jnp.stack([ordered[name] == params[name] for name in self.model.free]).all()
        return jnp.where(same, self(params), -jnp.inf)

    def is_spike(self, params: Params, converged: Array) -> Any:
        """Whether a search that ended here was drawn to a point at which the likelihood is unbounded."""
        return False

    def irregular(self, params: Params) -> Any:
        """Whether the usual large-sample theory fails at this maximum."""
        return False


class Barren(NamedTuple):
    parameters: tuple[str, ...]
    """The free ones that only those parts have."""
    rest: Any
    """The data of the other parts."""


def samples(data: Any) -> list[LifeData]:
    """The life tests in a model's data, which are one `LifeData` or a pytree of them."""
    return jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, LifeData))


class Model(Record):
    """A subclass gives a ``name``, the ``ranges`` of its parameters by name, and `likelihood`."""

    fixed: dict[str, Any] = dataclasses.field(default_factory=dict, kw_only=True)

    if TYPE_CHECKING:

        @property
        def name(self) -> str: ...

        @property
        def ranges(self) -> dict[str, Range]: ...

    @internal
    def likelihood(self, data: Any) -> Likelihood:
        raise NotImplementedError

    @internal
    def check(self, data: Any) -> None:
        """Raise if the data cannot have come from the model."""
        for sample in samples(data):
            check_single(sample)

    @internal
    def frozen(self) -> Self:
        """The model with any user's functions as they are now, ready to enter a compiled program."""
        return self

    @property
    @internal
    def by_products(self) -> bool:
        """Whether its likelihood spends its time in matrix products, which are as fast in unoptimised code."""
        return False

    @property
    @internal
    def needs(self) -> tuple[str, ...]:
        """The conditions that a frozen model's lifetime depends on."""
        return ()

    @property
    @internal
    def accepts(self) -> tuple[str, ...]:
        """The conditions that a target may name."""
        return self.needs

    @property
    @internal
    def is_mixed(self) -> bool:
        """Whether the frozen model is or holds a mixture. To any other, ``part`` is a covariate like the rest."""
        return PART in self.accepts and PART not in self.needs

    @property
    @internal
    def example(self) -> dict[str, Any]:
        """Conditions that it accepts, as a user would give them."""
        return {}

    @internal
    def resolved(self, conditions: Conditions) -> Self:
        """Raise unless the frozen model can run under these rows. Any levels that it lacks are taken from them."""
        if missing := [name for name in self.needs if name not in conditions]:
            given = f"only {', '.join(conditions)} is given" if conditions else "none is given"
            raise ValueError(
                f"{self.name} needs the condition {quoted(missing[0])}, but {given}. Data take it in covariates= or"
                " group=, a plan in plans.Arms, and a target in .at()"
            )
        return self

    @internal
    def under(self, conditions: Conditions) -> Lifetime:
        """The lifetime of units under these conditions, whose rows broadcast against the times."""
        raise ValueError(f"{self.name} has no lifetime distribution")

    @internal
    def bound(self, data: Any) -> Self:
        """The resolved model with a `basis` for these data."""
        return self

    @property
    @internal
    def basis(self) -> Basis | None:
        return None

    @internal
    def recentred(self, params: Params, sign: float) -> Params:
        """With sign 1, the parameters from an average unit's, which are less correlated. With -1, the inverse."""
        return params

    @property
    @internal
    def vetted(self) -> bool:
        """Whether its formulas are known to keep their digits far into the tails."""
        return False

    @property
    @internal
    def keeps_digits(self) -> bool:
        """Like `vetted`, but also true if only its shape makes a posterior hard."""
        return self.vetted

    @property
    @internal
    def closed(self) -> tuple[str, ...]:
        """The parameters whose maximum can lie at a finite end of their `range`."""
        return ()

    @internal
    def allows(self, name: str, value: Any, bounds: Range) -> Any:
        if name not in self.closed:
            return bounds.contains(value)
        return (value >= bounds.low) & (value <= bounds.high) & (abs(value) < np.inf)

    @internal
    def room(self, name: str, params: Params) -> Range:
        """A further limit on a parameter, given those that are set."""
        return REAL

    @internal
    def canonical(self, params: Params) -> Params:
        """The same distribution, with interchangeable parts in their order. If there are none, ``params`` itself."""
        return params

    @internal
    def has_empty_part(self, params: Params) -> Any:
        """Whether some part has no weight, so that its parameters mean nothing."""
        return False

    @property
    @internal
    def components(self) -> dict[str, Conditions]:
        """The conditions that pick each mode or part alone."""
        return {}

    @internal
    def with_causes(self, key: Array, data: LifeData, params: Params) -> LifeData:
        """Simulated data, with a cause drawn for each failure if the model has any."""
        return data

    @internal
    def without_failures(self, data: Any) -> "Barren | None":
        """The parts of a model to which known data give no failure, if the others can be fitted without them."""
        return None

    @internal
    def detail(self, code: int, data: Any, params: Mapping[str, Any]) -> str:
        """A sentence to add to the message of a fit's status."""
        return ""

    @property
    @internal
    def data_bound(self) -> tuple[str, ...]:
        """The parameters whose `range` the data narrow."""
        return ()

    @internal
    def range(self, name: str, data: Any) -> Range:
        """Where a parameter can lie, given the data."""
        return self.ranges[name]

    @internal
    def shortcut(self, data: Any) -> Shortcut | None:
        """A free parameter that is an exponent, if there is one. The likelihood is then an `ExponentLikelihood`."""
        return None

    @property
    @internal
    def product(self) -> tuple[str, str, str] | None:
        """``(s, a, b)`` if the parameters a and b enter only through s = a b, which `derive` adds."""
        return None

    @property
    def parameters(self) -> tuple[str, ...]:
        """All parameter names, fixed or free."""
        return tuple(self.ranges)

    @property
    def free(self) -> tuple[str, ...]:
        """The parameters that are estimated."""
        return tuple(name for name in self.ranges if name not in self.fixed)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """Free parameters of which data can determine only the product."""
        factors = (self.product or ())[1:]
        return factors if all(name in self.free for name in factors) else ()

    def identified(self) -> Self:
        """The same family with any unidentified pair replaced by its product."""
        return self

    def fix(self, **values: ArrayLike) -> Self:
        """The family with some parameters known.

        >>> from jaxrel import families
        >>> families.burr12.fix(c=2.0)
        burr12(c=2, k)
        """
        model = self.reading(values)
        model.check_names(values, "cannot fix")
        fixed = {name: as_scalar(value, name) for name, value in values.items()}
        model.check_ranges(fixed)
        return model._replace(fixed={**model.fixed, **fixed})

    def __repr__(self) -> str:
        parts = [f"{name}={show(self.fixed[name])}" if name in self.fixed else name for name in self.parameters]
        return f"{self.name}({', '.join(parts)})"

    @property
    @internal
    def readable(self) -> tuple[str, ...]:
        """The parameters, and their product where there is one."""
        return tuple(dict.fromkeys(self.parameters + (self.product or ())[:1]))

    @internal
    def reading(self, names: Mapping[str, Any]) -> Self:
        """The identified model if ``names`` gives the product in place of its factors."""
        product = self.product
        if product and product[0] in names and not any(factor in names for factor in product[1:]):
            return self.identified()
        return self

    @internal
    def check_names(self, names: Any, problem: str, known: tuple[str, ...] | None = None) -> None:
        for name in names:
            if name not in (known or self.parameters):
                listed = ", ".join(self.parameters)
                raise ValueError(f"{problem} {quoted(name)}: {self.name} has the parameters {listed}")

    @internal
    def check_ranges(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            bounds = self.ranges.get(name, POSITIVE)
            if is_concrete(value) and not np.all(self.allows(name, value, bounds)):
                raise ValueError(f"{name} must lie in ({bounds.low:g}, {bounds.high:g}), got {show(value)}")

    @internal
    def checked(self, params: Mapping[str, Any] | None) -> dict[str, Any]:
        """Check a user's parameter values and add the fixed ones."""
        model = self.reading(params or {})
        model.check_names(params or {}, "unknown parameter", model.readable)
        values = {name: as_floats(value, name) for name, value in (params or {}).items()}
        model.check_ranges(values)
        if missing := [name for name in model.free if name not in values]:
            raise ValueError(f"no value is given for {', '.join(missing)} in {model!r}")
        for name in filter(model.fixed.__contains__, values):
            if is_concrete(values[name], model.fixed) and not np.allclose(values[name], model.fixed[name], atol=0):
                raise ValueError(f"{name} is fixed in {model!r}, but is given as {show(values[name])}")
        return values | model.fixed

    @internal
    def read(self, params: Mapping[str, Any] | None) -> Params:
        """A user's parameter values, checked and completed."""
        return self.derive(Params(self.checked(params)))

    @internal
    def derive(self, params: Params) -> Params:
        """Add the product of two parameters, once both are set."""
        product = self.product
        if product and all(name in params and name in self.ranges for name in product[1:]):
            return params.with_log(product[0], params.log(product[1]) + params.log(product[2]))
        return params
