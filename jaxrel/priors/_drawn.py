"""The truth of simulated tests, when each draws it from a prior or a posterior."""

import inspect
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.programs import program
from jaxrel._core.arrays import ByName, leading_size
from jaxrel._core.checks import THREEFRY
from jaxrel._core.record import Record, as_scalar, is_concrete, show, static
from jaxrel._model.formula import ArrayFormula
from jaxrel._model.full import FullModel
from jaxrel._model.hyperparameters import WithHyperparameters
from jaxrel._model.params import Params, ParamValues, Range
from jaxrel.priors._distributions import is_distribution
from jaxrel.priors._on import On
from jaxrel.priors._prior import Flat, PlugIn, Power, prepare_prior


class DrawnTruth(Record):
    _draw: ArrayFormula
    hyperparameters: tuple[tuple[str, Range], ...] = static()
    words: tuple[tuple[str, str], ...] = static()
    """Each entry as it is shown in a table, without its name."""

    @classmethod
    def of(cls, model: FullModel, truth: ParamValues) -> "DrawnTruth":
        """``truth`` is a prior, except that an entry may be a number."""
        if any(isinstance(entry, On) for entry in truth.values()):
            raise ValueError(
                "a truth cannot be drawn from priors.On: give a function from the others to a distribution"
            )
        known = {name: as_scalar(value, name) for name, value in truth.items() if not _is_random(value)}
        random = {name: value for name, value in truth.items() if name not in known}
        whole, prior = prepare_prior(model.reading(truth).fix(**known), random)
        for name in random:
            if (form := prior.form(name)) is None or not form.proper:
                raise ValueError(f"the truth of {name} is drawn, so it needs a proper distribution")
            if form.cut and is_concrete(prior.entries[name]) and not prior.reads(name):
                raise ValueError(f"the truth of {name} could be drawn outside its range: truncate its distribution")

        def draw(words: Array, _: Params) -> ByName:
            key, values = jax.random.wrap_key_data(words, impl=THREEFRY), Params(whole.fixed)
            for name in prior.order:
                given = truth[name] if is_distribution(truth[name]) else truth[name](values)
                own = jax.random.fold_in(key, zlib.crc32(name.encode()))
                values = whole.derive(values.with_value(name, jnp.asarray(given.sample(own), float)))
            values = model.reading(truth).canonical(values)
            return {name: jnp.asarray(values[name], float) for name in truth}

        hyperparameters = tuple((name, x) for name, x in whole.ranges.items() if name not in model.readable)
        words = tuple(
            (name, f"={show(known[name])}" if name in known else f" ~ {_shown(truth[name])}") for name in truth
        )
        return cls(ArrayFormula.of(draw, np.zeros(2, np.uint32), (), "the truth"), hyperparameters, words)

    def __call__(self, key: Array) -> ByName:
        """From a replicate's key, of which it leaves the rest to the plan."""
        return self._draw(jax.random.key_data(jax.random.fold_in(key, 2**32 - 3)), {})

    def typical(self) -> ByName:
        """A central draw of the model's own parameters, for whatever needs one example."""
        return {name: x for name, x in _central(self).items() if name not in dict(self.hyperparameters)}

    def completed(self, model: FullModel) -> FullModel:
        """The model with the hyperparameters, which may be targets."""
        return WithHyperparameters.of(model, dict(self.hyperparameters)) if self.hyperparameters else model

    def __repr__(self) -> str:
        return ", ".join(map("".join, self.words))


def truth_of(draws: ByName) -> DrawnTruth:
    """Each test picks one of these draws."""

    def draw(words: Array, _: Params) -> ByName:
        place = jax.random.randint(jax.random.wrap_key_data(words, impl=THREEFRY), (), 0, leading_size(draws))
        return {name: jnp.asarray(values)[place] for name, values in draws.items()}

    words = tuple((name, " ~ posterior") for name in draws)
    return DrawnTruth(ArrayFormula.of(draw, np.zeros(2, np.uint32), (), "the truth"), (), words)


def is_drawn(truth: object) -> bool:
    return isinstance(truth, Mapping) and any(map(_is_random, truth.values()))


def _is_random(entry: object) -> bool:
    return callable(entry) or isinstance(entry, Power | Flat | PlugIn | On)


def _shown(entry: object) -> str:
    if not is_distribution(entry):
        return "conditional"
    names = [name for name in inspect.signature(type(entry).__init__).parameters if name != "validate_args"]
    parts: list[Any] = [getattr(entry, name, None) for name in names]
    shown = [_shown(x) if is_distribution(x) else show(x) for x in parts if is_distribution(x) or np.shape(x) == ()]
    return f"{type(entry).__name__}({', '.join(text for text in shown if text != 'None')})"


@program
def _central(truth: DrawnTruth) -> ByName:
    """Of a few draws, the one whose ranks are closest to the middle."""
    draws = jax.vmap(truth)(jax.random.split(jax.random.key(0), 31))
    distance = sum(jnp.abs(jnp.sum(jnp.sign(x - x[:, None]), axis=1)) for x in draws.values())
    return {name: lax.stop_gradient(x[jnp.argmin(distance)]) for name, x in draws.items()}
