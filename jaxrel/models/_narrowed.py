"""A model whose parameters keep to narrower ranges."""

from jaxrel._core.arrays import Data
from jaxrel._core.record import quoted, static
from jaxrel._model.around import Transparent
from jaxrel._model.basis import Basis
from jaxrel._model.exponent import Shortcut
from jaxrel._model.full import FullModel
from jaxrel._model.model import Hints, Model, check_model, check_names
from jaxrel._model.params import Params, ParamValues, Range, read_ranges
from jaxrel.models._composite import at_ends, in_words_with_fixed


class Narrowed(Transparent):
    """The ``model``, with some parameters kept to narrower ``ranges``, each a ``(low, high)``. It goes outermost.

    A fit may lie at a new end, with the status ``ON_BOUNDARY``. A prior is cut to the new range.

    >>> from jaxrel import families, models
    >>> model = models.PartiallyAccelerated(families.weibull)
    >>> Narrowed(model, acceleration=(1, float("inf"))).ranges["acceleration"]
    Range(low=1.0, high=inf)
    """

    _ranges: tuple[tuple[str, Range], ...] = static()

    def __init__(self, model: Model, **ranges: tuple[float, float]) -> None:
        check_model(model)
        if not isinstance(model, FullModel) or not ranges:
            raise ValueError("Narrowed needs a family or a built-in model, and ranges such as shape=(1, 10)")
        check_names(model, ranges, "cannot narrow", model.free)
        for name, (low, high) in read_ranges(ranges).items():
            if low < model.ranges[name].low or high > model.ranges[name].high or (low, high) == model.ranges[name]:
                raise ValueError(f"the range of {name} must be narrower than {quoted(tuple(model.ranges[name]))}")
            if name in {*model.data_bound, *model.spreads, *model.unidentified} or name.endswith(".weight"):
                raise ValueError(
                    f"{name} cannot be narrowed: it is an end of the support, a spread, a factor or a weight"
                )
        self._set(base=model._replace(fixed={}), fixed=dict(model.fixed), _ranges=tuple(read_ranges(ranges).items()))

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges | dict(self._ranges)

    @property
    def hints(self) -> Hints:
        hints = self.base.hints
        return hints._replace(
            boundary_parameters=tuple(dict.fromkeys([*hints.boundary_parameters, *dict(self._ranges)]))
        )

    def shortcut(self, data: Data) -> Shortcut | None:
        found = self.member.shortcut(data)
        return None if found and found.exponent.name in dict(self._ranges) else found

    @property
    def basis(self) -> Basis | None:
        """Orthogonal coordinates would take a narrowed coefficient out of its range."""
        basis = self.base.basis
        return basis and basis.without(dict(self._ranges))

    def recentred(self, params: Params, sign: float) -> Params:
        """A shift could take a parameter out of its range."""
        return params

    def detail(self, code: int, data: Data, params: ParamValues) -> str:
        return at_ends(self, code, params) or self.member.detail(code, data, params)

    def __repr__(self) -> str:
        ranges = (f"{name}=({low:.12g}, {high:.12g})" for name, (low, high) in self._ranges)
        return in_words_with_fixed(self, ", ".join([repr(self.base), *ranges]))
