"""A user's `Model`, traced, and completed with all that the estimators ask of a model."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import ByName, Data, Scalar
from jaxrel._core.record import Record, quoted, static
from jaxrel._core.status import Status
from jaxrel._data import protocol
from jaxrel._data.conditions import Conditions
from jaxrel._model import starts
from jaxrel._model.formula import ArrayFormula, form_of
from jaxrel._model.full import FullModel, Likelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Lifetime, with_parameters
from jaxrel._model.model import Hints, Model, check_names
from jaxrel._model.params import Params, ParamValues, Range, read_boundary_parameters, read_ranges


class _Declared(NamedTuple):
    name: str
    ranges: tuple[tuple[str, Range], ...]
    hints: Hints


class _Functions(Record):
    """The model's two functions of the data, traced for data of one form."""

    log_likelihood: ArrayFormula
    initial: ArrayFormula


class UserModel(FullModel):
    """A function of data can be traced only once their shapes are known, so `traced_for` adds each form that is met.

    The user's own object is kept beside the fields for that. It never enters a compiled program, whose identity it
    would spoil, so a model that has come out of one cannot learn another form.
    """

    _declared: _Declared = static()
    _life: LifeModel | None
    _functions: list[_Functions]

    @classmethod
    def of(cls, source: Model) -> "UserModel":
        for member, example in (("name", '"Wiener"'), ("ranges", '{"mu": (-jnp.inf, jnp.inf), "sigma": (0, jnp.inf)}')):
            if not hasattr(source, member):
                raise ValueError(f"{type(source).__name__} needs an attribute such as {member} = {example}")
        ranges, hints = read_ranges(source.ranges), source.hints
        if not isinstance(hints, Hints):
            raise ValueError(f"the hints of {source.name} must be a models.Hints, not {quoted(hints)}")
        hints = hints._replace(boundary_parameters=read_boundary_parameters(hints.boundary_parameters, ranges))
        model = cls(_Declared(str(source.name), tuple(ranges.items()), hints), _read_life(source), [])
        return model.fix(**source.fixed)._replace(_source=source)

    @property
    def name(self) -> str:
        return self._declared.name

    @property
    def ranges(self) -> dict[str, Range]:
        return dict(self._declared.ranges)

    @property
    def hints(self) -> Hints:
        return self._declared.hints

    @property
    def life(self) -> LifeModel | None:
        return self._life

    @property
    def as_given(self) -> Model:
        """The user's own object, if it is still at hand."""
        return vars(self).get("_source", self)

    def traced_for(self, data: Data) -> Self:
        if self._for_form(data):
            return self
        if (source := self.as_given) is self:
            raise ValueError(
                f"this copy of {self.name} came from a posterior or a JAX transformation, and knows only data shaped"
                " like those it was fitted to: use the model as you first made it"
            )
        if self._functions:
            earlier = self._functions[0]
            if earlier.log_likelihood.traced.differs_from(
                self._trace(source, earlier.initial.example).log_likelihood.traced
            ):
                raise ValueError(f"{self.name} reads something that has changed since it was fitted: fit it again")
        return self._replace(_functions=[*self._functions, self._trace(source, data)])

    def _for_form(self, data: Data) -> _Functions | None:
        form = form_of(data)
        return next((own for own in self._functions if own.initial.form == form), None)

    def _trace(self, source: Model, data: Data) -> _Functions:
        def terms(data: Data, params: Params) -> Array:
            return self._checked_terms(source.log_likelihood(data, params), data)

        def initial(data: Data, _: Params) -> list[dict[str, Array]]:
            return self._checked_starts(source.initial(data))

        return _Functions(
            ArrayFormula.of(terms, data, self.parameters, f"the log-likelihood of {self.name}"),
            ArrayFormula.of(initial, data, (), f"the starting values of {self.name}"),
        )

    def _checked_terms(self, terms: Array, data: Data) -> Array:
        wanted = f"the log-likelihood of {self.name} must be one number, or a vector with a term for each unit"
        if not isinstance(terms, jax.Array | np.ndarray | np.number | float):
            raise ValueError(f"{wanted}, but it is {quoted(terms)}")
        if np.ndim(terms) > 1 or not np.size(terms):
            raise ValueError(
                f"{wanted}, but it has shape {np.shape(terms)}. Sum over each unit's own axes, and check that no column"
                " was broadcast against a row"
            )
        if not jnp.issubdtype(jnp.result_type(terms), jnp.floating):
            raise ValueError(f"{wanted}, but its type is {jnp.result_type(terms)}")
        return jnp.asarray(terms, float)

    def _checked_starts(self, given: Mapping[str, Scalar] | None) -> list[ByName]:
        points = [] if given is None else given if isinstance(given, list | tuple) else [given]
        for point in points:
            if not isinstance(point, Mapping) or any(np.ndim(value) for value in point.values()):
                raise ValueError(f"the starting values of {self.name} must be a dict with a number for each parameter")
            check_names(self, point, "there is a starting value for the unknown parameter")
            if missing := [name for name in self.free if name not in point]:
                raise ValueError(f"the starting values of {self.name} lack {', '.join(missing)}")
        return [{name: jnp.asarray(value, float) for name, value in point.items()} for point in points]

    def functions_for(self, data: Data) -> _Functions:
        functions = self.traced_for(data)._for_form(data)  # noqa: SLF001
        assert functions
        return functions

    def read_data(self, data: Data) -> Data:
        if not isinstance(data, protocol.NoData):
            protocol.check_valid(data := protocol.as_arrays(data))
        return data

    def bound(self, data: Data) -> Self:
        return self if isinstance(data, protocol.NoData) else self._replace(_functions=[self.functions_for(data)])

    def units(self, data: Data, batch_axes: int = 0) -> Any:
        """What the data state, or else the number of the likelihood's terms, or else the longest array's length."""
        if (declared := protocol.declared_units(data, batch_axes)) is not None:
            return declared
        (shape,) = self._functions[0].log_likelihood.traced.shapes
        return shape[0] if shape else protocol.rows(data, batch_axes)

    def log_likelihood(self, data: Data, params: ParamValues) -> Array:
        data, values = self.read_data(data), self.read(params)
        by_row = {name: np.shape(value) for name, value in values.items() if np.ndim(value)}
        if not by_row:
            return self.functions_for(data).log_likelihood(data, values)
        if self.as_given is self:
            raise ValueError(f"for a value in each row, use {self.name} as you first made it")
        terms = self._checked_terms(self.as_given.log_likelihood(jax.tree.map(jnp.asarray, data), values), data)
        for name, shape in by_row.items():
            if shape not in (terms.shape, (1,)):
                raise ValueError(f"{name} has shape {shape}, but the terms of {self.name} have shape {terms.shape}")
        return terms

    def likelihood(self, data: Data) -> Likelihood:
        return (NoLikelihood if isinstance(data, protocol.NoData) else _UserLikelihood)(self, data)

    def under(self, conditions: Conditions) -> Lifetime:
        if (life := self._life) is None:
            raise ValueError(self.lacks_life("this"))

        def own(params: Params) -> Params:
            logs = {name: log for name, log in params.logs.items() if name in life.free}
            return life.derive(Params({name: params[name] for name in life.free} | life.fixed, logs))

        return with_parameters(life.under({}), own)


def _read_life(source: Model) -> LifeModel | None:
    if (life := source.life) is None:
        return None
    if not isinstance(life, LifeModel):
        raise ValueError(f"the life of {source.name} must be a families.Family, not {quoted(life)}")
    if life.is_discrete:
        raise ValueError(f"the life of {source.name} must be continuous")
    life = life.traced().resolved({}).reading(dict.fromkeys(source.parameters))
    check_names(source, life.free, f"the life of {source.name} has the unknown parameter")
    return life


class _UserLikelihood(Likelihood):
    without_a_value = Status.NO_VALID_START

    def __init__(self, model: UserModel, data: Data) -> None:
        super().__init__(model, data)
        self._functions = model.functions_for(data)
        self._ranges = [model.ranges[name] for name in model.free]

    def __call__(self, params: Params) -> Array:
        return jnp.sum(self._functions.log_likelihood(self.data, params))

    @property
    def _given(self) -> list[ByName]:
        return self._functions.initial(self.data, {})

    def starts(self) -> list[Params]:
        given = [Params(point | self.model.fixed) for point in self._given]
        return given or [_placed(self.model, self._searched)]

    def all_starts(self) -> list[Params]:
        if self._given or self.model.hints.well_behaved:
            return self.starts()
        points = [self._searched, *starts.neighbours(self._searched, self._ranges)]
        return [_placed(self.model, point) for point in points]

    @functools.cached_property
    def _searched(self) -> Array:
        return _search(*lax.stop_gradient((self.model, self.data)))


class NoLikelihood(Likelihood):
    """With no data, a posterior is the prior."""

    def __call__(self, params: Params) -> Array:
        return jnp.zeros(())

    def starts(self) -> list[Params]:
        return [_placed(self.model, jnp.zeros(len(self.model.free)))]


def _placed(model: FullModel, coordinates: Array) -> Params:
    params = Params(model.fixed)
    for name, coordinate in zip(model.free, coordinates, strict=True):
        params = model.ranges[name].place(params, name, coordinate)[0]
    return params


@jax.jit
def _search(model: UserModel, data: Data) -> Array:
    """Jitted so that its many call sites trace it once."""
    likelihood, width = model.likelihood(data), max(2**22 // protocol.size(data), 1)
    return starts.search(lambda u: likelihood(_placed(model, u)), [model.ranges[n] for n in model.free], width)
