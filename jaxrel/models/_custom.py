"""A model from a user's functions."""

from collections.abc import Callable, Mapping, Sequence

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import Data
from jaxrel._core.record import as_floats, quoted, static
from jaxrel._model.curves import Curve
from jaxrel._model.family import Family
from jaxrel._model.formula import Code
from jaxrel._model.model import Hints, Model
from jaxrel._model.params import ParamValues, Range, read_boundary_parameters, read_ranges


class Custom(Model):
    """Your own likelihood, for data that are any pytree of arrays, such as a dict.

    Parameters
    ----------
    name : a label for reports.
    parameters : names of positive parameters, or a dict from each name to its ``(low, high)`` or NumPyro constraint.
    log_likelihood : a ``jax.numpy`` function of ``(data, params)``. It gives a vector with a term for each independent
        unit, or their sum. Only terms give a pointwise likelihood.
    initial : starting values, as a dict, a list of dicts, or a function from the data to either. By default each
        parameter is tried at every order of magnitude, and the search then starts from several points.
    cdf, reliability : the life that the model implies, as a function of ``(t, params)``. With one of them, targets such
        as `targets.reliability` and `targets.quantile` work.
    life : in place of those, a family whose free parameters are among the model's.
    hints : a `models.Hints`.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from jaxrel import mle, targets
    >>> shocks = Custom(
    ...     "Poisson shocks",
    ...     ["rate"],
    ...     log_likelihood=lambda data, p: data["count"] * jnp.log(p["rate"]) - p["rate"] * data["hours"],
    ...     reliability=lambda t, p: jnp.exp(-p["rate"] * t),
    ... )
    >>> fit = mle(shocks, {"count": [3, 5], "hours": [10.0, 30.0]})
    >>> print(f"{fit.estimate(targets.mean_life()):.2f}")
    5.00
    """

    _name: str = static()
    _ranges: tuple[tuple[str, Range], ...] = static()
    _hints: Hints = static()
    _log_likelihood: Code
    _initial: object
    _life: Model | None

    def __init__(
        self,
        name: str,
        parameters: Sequence[str] | Mapping[str, object],
        log_likelihood: Callable[[Data, Mapping[str, Array]], ArrayLike],
        *,
        initial: object = None,
        cdf: Curve | None = None,
        reliability: Curve | None = None,
        life: Model | None = None,
        hints: Hints | None = None,
    ) -> None:
        ranges, hints = read_ranges(parameters), Hints() if hints is None else hints
        if not callable(log_likelihood):
            raise ValueError(f"log_likelihood must be a function of (data, params), not {quoted(log_likelihood)}")
        if not isinstance(hints, Hints):
            raise ValueError(f"hints must be a models.Hints, not {quoted(hints)}")
        if sum(given is not None for given in (cdf, reliability, life)) > 1:
            raise ValueError("give only one of cdf, reliability and life")
        ends = read_boundary_parameters(hints.boundary_parameters, ranges)
        if cdf is not None or reliability is not None:
            life = Family(name, ranges, cdf=cdf, reliability=reliability, closed=ends)
        self._set(_name=name, _ranges=tuple(ranges.items()), _hints=hints._replace(boundary_parameters=ends), fixed={})
        self._set(_log_likelihood=Code(log_likelihood), _life=life)
        self._set(
            _initial=Code(initial) if callable(initial) else jax.tree.map(lambda x: as_floats(x, "initial"), initial)
        )

    @property
    def name(self) -> str:
        return self._name

    @property
    def ranges(self) -> dict[str, Range]:
        return dict(self._ranges)

    def log_likelihood(self, data: Data, params: ParamValues) -> Array:
        return self._log_likelihood(data, params)

    def initial(self, data: Data) -> object:
        return self._initial(data) if callable(self._initial) else self._initial

    @property
    def life(self) -> Model | None:
        return self._life

    @property
    def hints(self) -> Hints:
        return self._hints
