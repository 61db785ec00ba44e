"""A user's function of one test's data, made ready to be an argument of a compiled program."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.traced import Pinned
from jaxrel._core.arrays import Data
from jaxrel._core.record import Record, quoted, static
from jaxrel._core.status import Status, flag, quietly, usable, worst, worst_element
from jaxrel._data.life_data import LifeData
from jaxrel._data.reshaping import PADDING, has_padding, with_decoys, without_padding
from jaxrel._inference.classical.found_before import Fitting, supplying
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.classical.summaries import maximum
from jaxrel._inference.reporting import listening
from jaxrel._numerics.special import eps

Tree = Data
"""Numbers or arrays, in any tuples, lists and dicts."""
Function = Callable[[Data], Tree]


class Statistic(Record):
    function: Pinned = static()
    name: str = static()
    reads_rows: bool = static()
    """Whether it reads the data itself, and not only through its fits."""
    reads_data: bool = static()
    """Whether it needs more of the data than its fits' maxima."""
    fits: list[Fitting]
    """Those that it makes of its data, in order."""

    @classmethod
    def of(cls, function: Function, example: Data, role: str) -> "Statistic":
        """``example`` has the shapes of the data, and ``role`` says what the function is, as in "the statistic"."""
        if not callable(function):
            raise ValueError(f"{role} must be a function of the data, not {quoted(function)}")
        name = role if (name := getattr(function, "__name__", "<lambda>")) == "<lambda>" else name
        shapes = jax.eval_shape(lambda data: data, example)
        fits, reads_rows, reads_data = _fits_of(function, shapes, name)

        def trial(own: Function) -> Tree:
            data = jax.tree.map(jnp.ones_like, shapes)
            with supplying(data, lambda fitting: (data, _blank(fitting))):
                return jax.tree.leaves(own(data))

        return cls(Pinned(function, trial, name), name, reads_rows, reads_data, fits)

    def __call__(self, data: Data, optima: Sequence[Optimum | None] | None = None) -> tuple[Tree, Array]:
        """Its value, and the first failure or caution of what it asked for. ``optima`` has any fits that are known."""
        data, known = jax.tree.map(jnp.asarray, data), optima or [None] * len(self.fits)
        found = iter([own or maximum(fit.observed(data))[1] for fit, own in zip(self.fits, known, strict=True)])
        with supplying(data, lambda _: (data, next(found))), listening(must_hear_all=False) as codes:
            value = self.function(data)
        return jax.tree.map(jnp.asarray, value), worst(*map(worst_element, codes))

    def shapes(self, example: Data) -> Tree:
        return jax.eval_shape(lambda data: self(data, list(map(_blank, self.fits)))[0], example)

    def check_padding(self, data: LifeData) -> None:
        """Raise if rows with a count of 0 change its value, as they do that of ``jnp.mean(data.exact.time)``."""
        others = [without_padding(data)] if has_padding(data) else []
        if not self.reads_rows:
            # A study will then give it the rows of a larger plan.
            others.append(with_decoys(data))
        values = self._plainly(data) if others else None
        for other in others:
            found = self._plainly(other)
            if values is not None and found is not None and not _agree(values, found):
                raise ValueError(f"{self.name} {PADDING}")

    def _plainly(self, data: LifeData) -> list[Array] | None:
        """None if it relies on one plan's layout, and so knows of its padding."""
        try:
            with quietly():
                return jax.tree.leaves(self(data)[0])
        except (TypeError, ValueError, IndexError):
            return None


def _agree(first: list[Array], second: list[Array]) -> bool:
    """A value with an entry for each row shows its padding to the user."""
    pairs = ((x, y) for x, y in zip(first, second, strict=True) if x.shape == y.shape)
    return all(np.allclose(x, y, rtol=eps() ** 0.3, atol=eps() ** 0.6, equal_nan=True) for x, y in pairs)


def _blank(fitting: Fitting) -> Optimum:
    return Optimum(jnp.zeros(len(fitting.model.identified().free)), jnp.zeros(()), jnp.zeros((), jnp.int32))


def _fits_of(function: Function, shapes: Data, name: str) -> tuple[list[Fitting], bool, bool]:
    """The fits get a copy of the data, so that any use of the original is the function's own."""
    fits = list[Fitting]()

    def noted(data: Data, copy: Data) -> Tree:
        def supplier(fitting: Fitting) -> tuple[Data, Optimum]:
            fits.append(fitting)
            return copy, _blank(fitting)

        with supplying(data, supplier):
            return function(data)

    try:
        jaxpr = jax.make_jaxpr(noted)(shapes, shapes).jaxpr
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} must be written with jax.numpy, without NumPy, `if` on values or boolean indexing"
        ) from error
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    is_read = [id(variable) in needed for variable in jaxpr.invars]
    return fits, any(is_read[: len(is_read) // 2]), any(is_read)


def status_of(is_missing: Array, code: Array) -> Array:
    """For a statistic's value. If it has one although a fit failed, the function has dealt with that failure."""
    return jnp.where(is_missing, worst(flag(~usable(code), code), Status.OUT_OF_RANGE), flag(usable(code), code))
