"""What a model may say of its parameters, beyond their ranges. The seam makes an algorithm's coordinates from it."""

from jax import Array

from jaxrel._core.arrays import Data, Flag, Scalar
from jaxrel._core.record import internal
from jaxrel._model.basis import Basis
from jaxrel._model.exponent import Shortcut
from jaxrel._model.model import Model, allows
from jaxrel._model.params import REAL, Names, Params, Range


class Coordinates(Model):
    """By default each parameter is free within its own range, whatever the data and the other parameters."""

    @property
    @internal
    def data_bound(self) -> Names:
        """The parameters whose `range` the data narrow."""
        return ()

    @internal
    def range(self, name: str, data: Data) -> Range:
        """Where a parameter can lie, given the data."""
        return self.ranges[name]

    @internal
    def room(self, name: str, params: Params) -> Range:
        """A further limit on a parameter, given those that are set."""
        return REAL

    @internal
    def allows(self, name: str, value: Array, bounds: Range) -> Array:
        return allows(self.hints, name, value, bounds)

    @property
    @internal
    def basis(self) -> Basis | None:
        """For the coefficients of a regression that is bound to its data."""
        return None

    @internal
    def recentred(self, params: Params, sign: float) -> Params:
        """With sign 1, the parameters from an average unit's, which are less correlated. With -1, the inverse."""
        return params

    @property
    @internal
    def spreads(self) -> dict[str, int]:
        """The boundary parameters that are standard deviations, with the power 1, or variances, with the power 2."""
        return {}

    @internal
    def large_spread(self, name: str, data: Data) -> Scalar:
        """A standard deviation between lots that would be large for these data. It sets the unit of a search."""
        return 1.0

    @internal
    def canonical(self, params: Params) -> Params:
        """The same distribution, with interchangeable parts in their order. If there are none, ``params`` itself."""
        return params

    @internal
    def has_empty_part(self, params: Params) -> Flag:
        """Whether some part has no weight, so that its parameters mean nothing."""
        return False

    @internal
    def shortcut(self, data: Data) -> Shortcut | None:
        """A free parameter that is an exponent, if there is one. The likelihood is then an `ExponentLikelihood`."""
        return None

    @property
    @internal
    def product(self) -> tuple[str, str, str] | None:
        """``(s, a, b)`` if the parameters a and b enter only through s = a b, which `derive` adds."""
        return None

    @property
    def unidentified(self) -> Names:
        factors = (self.product or ())[1:]
        return factors if all(name in self.free for name in factors) else ()

    @internal
    def derive(self, params: Params) -> Params:
        """Add the product of two parameters, once both are set."""
        product = self.product
        if product and all(name in params and name in self.ranges for name in product[1:]):
            return params.with_log(product[0], params.log(product[1]) + params.log(product[2]))
        return params
