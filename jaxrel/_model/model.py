"""The protocol that every model follows, whether it is built in or a user's."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import Data, Numeric
from jaxrel._core.record import Record, as_scalar, is_concrete, quoted, show
from jaxrel._model.params import POSITIVE, Names, ParamValues, Range, read_ranges


class Hints(NamedTuple):
    """What a model's author knows that makes its estimates faster or more accurate. Each is optional.

    Parameters
    ----------
    boundary_parameters : the parameters whose maximum may lie at a finite end of their range. A fit there is an
        answer, with the status ``ON_BOUNDARY``. A `families.Family` takes them as ``closed``.
    well_behaved : the likelihood has one maximum and no plateau, and has a value everywhere. Searches then start from
        one point, and quadrature places its nodes with less work.
    keeps_digits : the formulas stay accurate far into the tails, so their rounding need not be watched.
    matrix_products : the likelihood spends its time in matrix products, so optimising its program would not pay.

    Examples
    --------
    >>> Hints(boundary_parameters=["shock"]).well_behaved
    False
    """

    boundary_parameters: Sequence[str] = ()
    well_behaved: bool = False
    keeps_digits: bool = False
    matrix_products: bool = False


class Model(Record):
    """Named parameters and a likelihood for them. Subclass it, or use `models.Custom`, to get every estimator.

    A subclass sets ``name`` and ``ranges``, and defines `log_likelihood`. It may add `initial`, `life` and `hints`.
    Its methods are written with ``jax.numpy``, and are read at each call. Annotated attributes become the
    constructor's arguments, as in a dataclass.

    Parameters
    ----------
    fixed : the values of known parameters. `fix` sets them.

    Attributes
    ----------
    name : a label for reports.
    ranges : names of positive parameters, or a dict from each name to its ``(low, high)`` or NumPyro constraint.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from jaxrel import mle
    >>> class Poisson(Model):
    ...     name, ranges = "Poisson", ["rate"]
    ...
    ...     def log_likelihood(self, data, params):
    ...         return data["count"] * jnp.log(params["rate"]) - params["rate"] * data["hours"]
    >>> print(f"{mle(Poisson(), {'count': [3, 5], 'hours': [10.0, 30.0]}).params['rate']:.3f}")
    0.200
    """

    fixed: dict[str, Any] = dataclasses.field(default_factory=dict, kw_only=True)

    if TYPE_CHECKING:

        @property
        def name(self) -> str: ...

        @property
        def ranges(self) -> dict[str, Range]: ...

    else:

        def __getattr__(self, name: str) -> object:
            # A subclass with an __init__ of its own need not set that field.
            return {} if name == "fixed" else object.__getattribute__(self, name)

    def log_likelihood(self, data: Data, params: ParamValues) -> Array:
        """A term for each independent unit of the ``data``, or their sum. ``params`` has every parameter by name."""
        raise ValueError(f"{type(self).__name__} needs a method log_likelihood(self, data, params)")

    def initial(self, data: Any) -> Any:
        """Starting values for these ``data``: a dict, or a list of dicts. If it gives None, they are searched for."""
        return None

    @property
    def life(self) -> "Model | None":
        """The life that it implies, which targets such as R(t) read: a family with some of its parameters, or None."""
        return None

    @property
    def hints(self) -> Hints:
        """Its `models.Hints`."""
        return Hints()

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
        return ()

    def identified(self) -> Self:
        """The same model with any unidentified pair replaced by its product."""
        return self

    def fix(self, **values: ArrayLike) -> Self:
        """The model with some parameters known, whose ``values`` are given by name.

        >>> from jaxrel import families
        >>> families.burr12.fix(c=2.0)
        burr12(c=2, k)
        """
        check_names(self, values, "cannot fix")
        fixed = {name: as_scalar(value, name) for name, value in values.items()}
        check_ranges(read_ranges(self.ranges), self.hints, fixed)
        return self._replace(fixed={**self.fixed, **fixed})

    def __repr__(self) -> str:
        if not (hasattr(self, "name") and hasattr(self, "ranges")):
            return super().__repr__()
        parts = [f"{name}={show(self.fixed[name])}" if name in self.fixed else name for name in self.parameters]
        return f"{self.name}({', '.join(parts)})"


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        advice = ": call the class to make one" if isinstance(model, type) and issubclass(model, Model) else ""
        raise ValueError(f"family must be a Family such as families.weibull, or a model, not {quoted(model)}{advice}")


def check_names(model: Model, names: Iterable[str], problem: str, known: Names | None = None) -> None:
    """Raise for a name that is not among the ``known`` ones, which are by default the model's parameters."""
    for name in names:
        if name not in (known or model.parameters):
            raise ValueError(f"{problem} {quoted(name)}: {model.name} has the parameters {', '.join(model.parameters)}")


def allows(hints: Hints, name: str, value: Array, bounds: Range) -> Numeric:
    """Whether a value is in its range, whose finite ends count for a boundary parameter."""
    if name not in hints.boundary_parameters:
        return bounds.contains(value)
    return (value >= bounds.low) & (value <= bounds.high) & (abs(value) < np.inf)


def check_ranges(ranges: Mapping[str, Range], hints: Hints, values: ParamValues) -> None:
    for name, value in values.items():
        bounds = ranges.get(name, POSITIVE)
        if is_concrete(value) and not np.all(allowed := allows(hints, name, value, bounds)):
            wrong = np.asarray(value).flat[np.argmin(allowed)]
            raise ValueError(f"{name} must lie in ({bounds.low:g}, {bounds.high:g}), got {show(wrong)}")
