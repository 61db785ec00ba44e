"""All that the estimators ask of a model, beyond the protocol that its author sees.

Built-in models subclass `FullModel`, and override the members for structure that they have. A user's model gets the
defaults, through `UserModel`.
"""

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import ByName, Data, Flag
from jaxrel._core.record import as_floats, internal, is_concrete, quoted, remembered, show
from jaxrel._core.status import Status, StatusCode
from jaxrel._data import protocol
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData
from jaxrel._model.coordinates import Coordinates
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.model import Model, check_names, check_ranges
from jaxrel._model.params import Names, Params, ParamValues
from jaxrel._model.parts import Effects, RepairProcess, Structure, WearProcess
from jaxrel._model.rewriting import Findings, programs_in

if TYPE_CHECKING:
    from jaxrel._model.family import Family
    from jaxrel._model.life_model import LifeModel


class Likelihood:
    """A model's likelihood for some data. The constructor is the place for work that no parameter changes."""

    without_a_value = Status.NOT_CONVERGED
    """The status of a search that never saw a finite value."""

    def __init__(self, model: Any, data: Data) -> None:
        self.model, self.data = model, data

    def __call__(self, params: Params) -> Array:
        """The log-likelihood."""
        raise NotImplementedError

    def starts(self) -> list[Params]:
        """Points for a search to start from, with every parameter set."""
        raise NotImplementedError

    def all_starts(self) -> list[Params]:
        """Those, and then any others from which the search for the highest maximum also climbs."""
        return self.starts()

    def valid(self) -> Array:
        """The checks of `FullModel.check`, for inputs that were traced."""
        model = self.model
        checks = [model.allows(name, x, model.range(name, self.data)) for name, x in model.fixed.items()]
        return jnp.stack([protocol.is_valid(self.data), *checks]).all()

    def flaw(self) -> StatusCode:
        """A status, if the design of the test rules out a maximum."""
        return 0

    def suspected_flaw(self) -> StatusCode:
        """A status that explains a search that found no maximum, or else 0."""
        return 0

    def restricted(self, params: Params) -> Array:
        """The log-likelihood that a posterior sees, which is -inf where `FullModel.canonical` would relabel."""
        if (ordered := self.model.canonical(params)) is params:
            return self(params)
        same = jnp.stack([ordered[name] == params[name] for name in self.model.free]).all()
        return jnp.where(same, self(params), -jnp.inf)

    def is_spike(self, params: Params, converged: Array) -> Flag:
        """Whether a search that ended here was drawn to a point at which the likelihood is unbounded."""
        return False

    def inexact(self, params: Params) -> StatusCode:
        """A status, if the likelihood is a numerical integral that misses its tolerance here."""
        return 0

    def irregular(self, params: Params) -> Flag:
        """Whether the usual large-sample theory fails at this maximum."""
        return False


class FullModel(Coordinates):
    """Its core is a likelihood for data and a lifetime under conditions. The `parts` that it lacks are None."""

    @property
    @internal
    def lives(self) -> "LifeModel | None":
        """The model as one of life data, with a term for each row. None if it has a likelihood of its own."""
        return None

    @property
    @internal
    def plain_family(self) -> "Family | None":
        """The model, if it is one distribution and nothing more."""
        return None

    @property
    @internal
    def as_given(self) -> Model | None:
        """A user's own `Model`, which this one completes."""
        return None

    @property
    @internal
    def effects(self) -> Effects | None:
        return None

    @property
    @internal
    def repairs(self) -> RepairProcess | None:
        return None

    @property
    @internal
    def wear(self) -> WearProcess | None:
        return None

    @property
    @internal
    def structure(self) -> Structure | None:
        return None

    @property
    @internal
    def lots(self) -> str | None:
        """The covariate that says which units share an effect, if any do. Their rows are then not independent."""
        return self.effects.by if self.effects else None

    @internal
    def as_lives(self, data: Data, params: Params | None = None) -> LifeData:
        """Life data with the same conditions and lots. Those of a process may depend on the parameters."""
        return data

    @internal
    def likelihood(self, data: Data) -> Likelihood:
        raise NotImplementedError

    @property
    @internal
    def start_count(self) -> int | None:
        """How many starts its likelihood gives in all, if that can be told without making them."""
        return None

    @internal
    def check(self, data: Data) -> None:
        """Raise if known data cannot have come from the model."""

    @internal
    def read_data(self, data: Data) -> Any:
        """A user's data, if they are of the model's kind."""
        raise NotImplementedError

    @internal
    def units(self, data: Data, batch_axes: int = 0) -> Any:
        """The sample size, for an information criterion."""
        return data.units

    @internal
    def traced(self) -> Self:
        """The model with any user's functions as they are now, ready to enter a compiled program."""
        return self

    @internal
    def traced_for(self, data: Data) -> Self:
        """The traced model, ready to meet data with these shapes inside a compiled program."""
        return self

    @internal
    def for_data(self, data: Data) -> Self:
        """The traced model, checked against the conditions in these data, with any levels that it takes from them."""
        return self

    @property
    @internal
    def needs(self) -> Names:
        """The conditions that a traced model's lifetime depends on."""
        return ()

    @property
    @internal
    def accepts(self) -> Names:
        """The conditions that a target may name."""
        return self.needs

    @property
    @internal
    def example(self) -> dict[str, object]:
        """Conditions that it accepts, as a user would give them."""
        return {}

    @property
    @internal
    def is_discrete(self) -> bool:
        """Whether its lives are whole numbers."""
        return False

    @property
    @internal
    def is_on_real_line(self) -> bool:
        """Whether its lives may be negative, so that they have no logarithm."""
        return False

    @internal
    def resolved(self, conditions: Conditions) -> Self:
        """Raise unless the traced model can run under these rows. Any levels that it lacks are taken from them."""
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
        raise NotImplementedError

    @internal
    def lacks_life(self, subject: str) -> str:
        """The error message for something that reads a lifetime, when the model has none."""
        return (
            f"{subject} needs a lifetime distribution, and {self.name} has none. Give models.Custom the life that the"
            " model implies, as cdf=, reliability= or life=, or give a subclass of models.Model the property life"
        )

    @internal
    def bound(self, data: Data) -> Self:
        """The resolved model with a `basis` for these data."""
        return self

    @property
    @internal
    def has_nodes(self) -> bool:
        """Whether its likelihood may be a numerical integral."""
        return False

    @property
    @internal
    @remembered
    def findings(self) -> Findings:
        """What trials have shown of any typed formula in the traced model."""
        return Findings(*map(any, zip(*(program.findings for program in programs_in(self)), strict=True)))

    @property
    @internal
    @remembered
    def has_costly_tails(self) -> bool:
        """Whether a typed formula in the traced model takes a sum over many nodes for each R(t)."""
        return any(program.has_costly_tails for program in programs_in(self))

    @internal
    def refined(self) -> Self | None:
        """The model with more of those nodes, if it can have them."""
        return None

    @property
    @internal
    def without_hyperparameters(self) -> "FullModel":
        """The model as its likelihood knows it, before a prior added parameters."""
        return self

    @property
    @internal
    def components(self) -> dict[str, Conditions]:
        """The conditions that pick each mode or part alone."""
        return {}

    @internal
    def detail(self, code: int, data: Data, params: ParamValues) -> str:
        """A sentence to add to the message of a fit's status."""
        return ""

    def _repr_html_(self) -> str:
        """A row for each of the first parameters."""
        rows = [("parameter", "range", "value")] + [
            (name, f"{bounds.low:g} to {bounds.high:g}", show(self.fixed[name]) if name in self.fixed else "free")
            for name, bounds in self.ranges.items()
        ]
        rows[21:] = [("...", "", "")] if rows[21:] else []
        cells = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows)
        return (
            f"<div><b>{html.escape(repr(self))}</b><table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table></div>"
        )

    def fix(self, **values: ArrayLike) -> Self:
        model = Model.fix(self.reading(values), **values)
        model.check_ranges({name: model.fixed[name] for name in values})
        return model

    @property
    @internal
    def readable(self) -> Names:
        """The parameters, and their product where there is one."""
        return tuple(dict.fromkeys(self.parameters + (self.product or ())[:1]))

    @internal
    def reading(self, names: Mapping[str, object]) -> Self:
        """The identified model if ``names`` gives the product in place of its factors."""
        product = self.product
        if product and product[0] in names and not any(factor in names for factor in product[1:]):
            return self.identified()
        return self

    @internal
    def check_ranges(self, values: ParamValues) -> None:
        check_ranges(self.ranges, self.hints, values)

    @internal
    def checked(self, params: ParamValues | None) -> ByName:
        """Check a user's parameter values and add the fixed ones."""
        model = self.reading(params or {})
        check_names(model, params or {}, "unknown parameter", model.readable)
        values = {name: as_floats(value, name) for name, value in (params or {}).items()}
        model.check_ranges(values)
        if missing := [name for name in model.free if name not in values]:
            raise ValueError(f"no value is given for {', '.join(missing)} in {model!r}")
        for name in filter(model.fixed.__contains__, values):
            if is_concrete(values[name], model.fixed) and not np.allclose(values[name], model.fixed[name], atol=0):
                raise ValueError(f"{name} is fixed in {model!r}, but is given as {show(values[name])}")
        return values | model.fixed

    @internal
    def read(self, params: ParamValues | None) -> Params:
        """A user's parameter values, checked and completed."""
        return self.derive(Params(self.checked(params)))

    @internal
    def unbounded(self, coordinates: Array) -> Params:
        """The parameters at a point with an unbounded coordinate for each free one, such as its logarithm."""
        params = Params(self.fixed)
        for name, u in zip(self.free, coordinates, strict=True):
            params = self.ranges[name].place(params, name, u)[0]
        return self.derive(params)

    @internal
    def completed(self, values: ParamValues) -> Params:
        """The free parameters' values, with the fixed and the derived ones. Nothing is checked."""
        return self.derive(Params({**values, **self.fixed}))
