"""What models share whose data are not lives, but which imply a life."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import numpy as np
from jax import Array

from jaxrel._core.arrays import Data
from jaxrel._core.record import internal
from jaxrel._data import protocol
from jaxrel._data.life_data import LifeData, every_condition, pairing
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._model.around import Around
from jaxrel._model.full import FullModel, Likelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.params import Names, Params, ParamValues, Range
from jaxrel._model.user import NoLikelihood
from jaxrel.models._composite import at_ends, in_words_with_fixed


class Process(Around):
    """``base`` is a model of that life. It brings the parameters, the covariates' terms and any effects."""

    data_kind: ClassVar[type]
    takes_lots: ClassVar[bool] = False
    hidden: ClassVar[Names] = ()
    """Parameters of the base that the process sets itself."""

    @internal
    def around(self, wrapper: Callable[..., LifeModel], *arguments: object, **options: object) -> Self:
        """The same process, with its base inside a model such as a regression."""
        return self._with_base(wrapper(self.member, *arguments, **options))

    @property
    @internal
    def independent(self) -> FullModel:
        """The life as the user gave it, without any effects that the process added itself."""
        return self.base

    def _likelihood(self, data: Data) -> Likelihood:
        raise NotImplementedError

    def _arguments(self) -> str:
        raise NotImplementedError

    def likelihood(self, data: Data) -> Likelihood:
        return NoLikelihood(self, data) if isinstance(data, protocol.NoData) else self._likelihood(data)

    def log_likelihood(self, data: Data, params: ParamValues) -> Array:
        model = self.traced().bound(data := self.read_data(data))
        model.check(data)
        if any(map(np.ndim, (values := model.checked(params)).values())):
            raise ValueError(f"{self.name} takes one value of each parameter")
        likelihood: Any = model.likelihood(data)
        return likelihood.terms(model.derive(Params(values)))

    def initial(self, data: Data) -> list[dict[str, Array]]:
        model = self.traced().bound(self.read_data(data))
        return [{name: start[name] for name in model.free} for start in model.likelihood(data).starts()]

    def read_data(self, data: Data) -> Data:
        if isinstance(data, protocol.NoData):
            return data
        if not isinstance(data, self.data_kind):
            kinds = type(data).__name__, self.data_kind.__name__
            advice = f" {pairing(type(data))}" if isinstance(data, LifeData | Repairs | Readings) else ""
            raise ValueError(f"{self.name} takes jaxrel.{kinds[1]}, not {kinds[0]}.{advice}")
        if np.ndim(cast(Any, data).duration):
            raise ValueError("these data are a batch of tests: wrap the call in jax.vmap or jaxrel.batch")
        return data

    def traced_for(self, data: Data) -> Self:
        if not isinstance(data, self.data_kind):
            raise ValueError(f"{self.name} cannot be fitted to {type(data).__name__}. {pairing(self.data_kind)}")
        return self

    def bound(self, data: Data) -> Self:
        if isinstance(data, protocol.NoData):
            return self
        lives = self.as_lives(data)
        base = self.life.resolved_for_data(every_condition(lives))
        base.check(lives)
        return self._with_base(base.bound(lives))

    @property
    def life(self) -> LifeModel:
        return cast(LifeModel, self.member)

    @property
    def ranges(self) -> dict[str, Range]:
        return {name: bounds for name, bounds in self.base.ranges.items() if name not in self.hidden}

    def detail(self, code: int, data: LifeData, params: ParamValues) -> str:
        return at_ends(self, code, params)

    def __repr__(self) -> str:
        return in_words_with_fixed(self, self._arguments())


class _SeesInsideProcesses(type):
    def __instancecheck__(cls, model: object) -> bool:
        """``Frailty(Repairable(...))`` is a `Repairable` whose life is a `Frailty`. It counts as both."""
        return super().__instancecheck__(model.independent if isinstance(model, Process) else model)


class WrapsProcesses(metaclass=_SeesInsideProcesses):
    """A model that is made from another. Given a process, it goes inside, around the life that the process implies."""

    wrapped: ClassVar[str]
    """The name of its first argument."""

    def __new__(cls, *arguments: object, **options: object) -> Any:
        keyword = cls.wrapped if arguments or cls.wrapped in options else "model"
        given = arguments[0] if arguments else options.get(keyword)
        others = {name: value for name, value in options.items() if name != keyword}
        found = cls.inside(given, *arguments[1:], **others) if isinstance(given, Process) else None
        return super().__new__(cls) if found is None else found

    @classmethod
    @internal
    def inside(cls: Any, process: Process, /, *arguments: object, **options: object) -> Process | None:
        return process.around(cls, *arguments, **options)
