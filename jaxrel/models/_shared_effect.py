"""An effect for each lot, with a distribution of the user's own."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._core.checks import check_choice
from jaxrel._core.record import is_concrete, quoted, static
from jaxrel._model.formula import Code, Formula
from jaxrel._model.life_model import LifeModel
from jaxrel._model.params import Params
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import eps, finite_or
from jaxrel.models._lots import InLots
from jaxrel.models._random_effect import RandomEffect
from jaxrel.models._regression import HAZARD

_POWERS = {"sd": 1, "variance": 2}


class SharedEffect(RandomEffect):
    """Like `RandomEffect`, with a distribution of your own. A lot's effect is sd * z, and you give the density of z.

    An effect on the hazard is reported as the factor exp(sd * z), so this is a shared frailty of any kind.

    Parameters
    ----------
    model : a family, or a model such as a `Regression`.
    log_density : a ``jax.numpy`` function of ``(z, sd)``. The density must integrate to 1, be smooth, and have one peak
        whose width is about 1.
    on, by, nodes : as in `RandomEffect`.
    spread : ``"sd"`` or ``"variance"``, which is then the parameter ``"lot.sd"`` or ``"lot.variance"``.

    Examples
    --------
    >>> from jax.scipy.stats import logistic
    >>> from jaxrel import families
    >>> SharedEffect(families.weibull, lambda z, sd: logistic.logpdf(z), on="hazard").parameters
    ('shape', 'scale', 'lot.sd')
    """

    _density: Code | Formula
    _spread: str = static()

    def __init__(
        self,
        model: LifeModel,
        log_density: Callable[[Array, Array], Array],
        on: str | None = None,
        by: str = "lot",
        spread: str = "sd",
        nodes: int = 41,
    ) -> None:
        check_choice(spread, "spread", tuple(_POWERS))
        if not callable(log_density):
            raise ValueError(f"log_density must be a function of (z, sd), not {quoted(log_density)}")
        self._set(_density=Code(log_density), _spread=spread)
        super().__init__(model, on, by, nodes)

    def _arguments(self) -> str:
        return self._options(f"on={self.on!r}", f"spread={self._spread!r}")

    @property
    def spreads(self) -> dict[str, int]:
        return {f"{self.by}.{self._spread}": _POWERS[self._spread]}

    def traced(self) -> Self:
        density = given = self._density
        if isinstance(given, Code):
            density = Formula.of(lambda z, params: given(z, params["sd"]), ["sd"], "log_density", pointwise=True)
            total = _total(density)
            if is_concrete(total) and not abs(float(total) - 1) < 1e-3:
                raise ValueError(f"the density of the effect must integrate to 1, but at sd = 0.5 it gives {total:.4g}")
        return super().traced()._replace(_density=density)

    def _deviation(self, params: Params) -> Array:
        """It is kept above 0.002, since a density that is written in 1 / sd^2 has no digits left near 0."""
        variance, least = params[self.spread] ** (2 // _POWERS[self._spread]), eps() ** 0.35
        return jnp.sqrt(variance + least * jnp.exp(-variance / (2 * least)))

    @property
    def shifted(self) -> str | None:
        return None if self.on == HAZARD else self.on

    def shift(self, z: Array, params: Params) -> Array:
        return (params[self.spread] if self._spread == "sd" else self._deviation(params)) * z

    def log_density(self, z: Array, params: Params) -> Array:
        return self._density(z, Params({"sd": self._deviation(params)}))

    draw = InLots.draw

    @property
    def needs_replicates(self) -> bool:
        return False


@program
def _total(density: Formula) -> Array:
    z, steps = trapezoid.on_the_line(-8.0, 8.0, 801)
    return jnp.sum(steps * finite_or(jnp.exp(density(jnp.asarray(z), Params({"sd": jnp.full((), 0.5)}))), 0.0))
