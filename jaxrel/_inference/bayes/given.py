"""A posterior from the draws of any sampler."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.programs import TABLE, program, program_with
from jaxrel._core.arrays import AnyArray, ByName, Data, Real
from jaxrel._core.record import as_floats, is_concrete, quoted
from jaxrel._core.status import Status, flag, worst
from jaxrel._inference.bayes.mcmc.draws import Draws, diagnose
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.bayes.tails import Tails
from jaxrel._inference.estimate import Checked
from jaxrel._inference.prediction import Prediction
from jaxrel._inference.reporting import report
from jaxrel._model.model import Model
from jaxrel._model.params import Params, Range
from jaxrel._model.ready import ready_to_fit
from jaxrel._seam.problem import Problem
from jaxrel.future._events import Event
from jaxrel.priors._prior import Prior
from jaxrel.targets._base import TargetLike
from jaxrel.targets._own import Custom
from jaxrel.targets._quantity import Quantity, each
from jaxrel.targets._ready import as_target, quantity

_FEWEST = 20


class GivenDraws(Method):
    """The method of a posterior from `from_draws`."""

    random = True

    def __repr__(self) -> str:
        return "given draws"


class _Given(Draws):
    """Its ``x`` holds each name's own values, with the axes (chain, draw) and then any of its own."""

    def points(self, problem: Problem, function: Callable[[Params], object]) -> tuple[Callable[[Any], Any], Any]:
        model = problem.model
        return lambda values: function(model.completed(values)), self.x

    def weights(self, problem: Problem) -> Array:
        return jnp.full(self.diverging.shape, 1 / self.diverging.size)

    def log_evidence(self, problem: Problem) -> Checked:
        raise ValueError("the marginal likelihood needs the prior, which draws do not tell: use jaxrel.posterior")


class _GivenPosterior(Posterior):
    """A target may read any name in the draws. If it reads an array, it has a value for each element."""

    solution: _Given

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """Of one draw of each name."""
        return {name: x.shape[self._rank + 2 :] for name, x in self.solution.x.items()}

    def _quantity(self, target: TargetLike) -> Quantity:
        others = tuple(name for name in self.solution.x if name not in self.family.readable)
        if isinstance(target, str) and target in others:
            target = Custom(operator.itemgetter(target), Range(), target)
        own = as_target(target)
        return quantity(own.prepared(self.family, others) if isinstance(own, Custom) else own, self.family)

    def summarise(self, function: Callable[..., object], target: TargetLike, *arguments: object) -> Checked:
        wanted = self._quantity(target)
        reads = wanted.reads | set(self.family.unidentified if wanted.reads & set(self.family.product or ()) else ())
        if not (shapes := {name: shape for name, shape in self._shapes.items() if shape and name in reads}):
            return super().summarise(function, wanted.target, *arguments)
        if len(set(shapes.values())) > 1 or self._rank:
            raise ValueError(f"{wanted!r} reads draws with the shapes {shapes}: work it out, and give it as a draw")
        result = _by_element(self, wanted.target, arguments, function, tuple(shapes))
        report(result[1], wanted)
        return result

    def predict(self, event: Event) -> Prediction:
        for name in (name for name in self.family.free if self._shapes[name]):
            raise ValueError(f"a prediction needs one value of {name} in each draw, and these have one for each row")
        return super().predict(event)

    @property
    def _drawn(self) -> tuple[str, ...]:
        return tuple(self.solution.x)

    @property
    def _tabled(self) -> dict[str, TargetLike]:
        names = dict.fromkeys([*self.family.free, *self.solution.x])
        return {name: name for name in names if not self._shapes[name]}

    def _sampled(self, name: str) -> Array:
        return self.solution.x[name]


def _each_element(post: _GivenPosterior, target: Any, arguments: Any, function: Any, names: tuple[str, ...]) -> Any:
    values = post.solution.x
    shape = values[names[0]].shape[2:]

    def one(own: ByName) -> Any:
        solution = post.solution._replace(x=values | own)
        return each(Quantity(target, post.family), lambda part: function(post.problem, solution, part, *arguments))

    elements = {name: jnp.moveaxis(values[name].reshape(*values[name].shape[:2], -1), -1, 0) for name in names}
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), lax.map(one, elements))


_by_element = program(_each_element, static=(3, 4), small=TABLE)


def from_draws(model: Model, data: Data, draws: Mapping[str, object]) -> Posterior:
    """A `Posterior` from any sampler's draws, which then has every loss, target, interval and prediction.

    With no prior to look at, an infinite expectation can be told only from the tail of the draws.

    Parameters
    ----------
    model, data : those whose posterior was sampled. The data serve predictions and the pointwise likelihood.
    draws : a dict from each free parameter to an array with the axes (chain, draw) or (draw,), such as NumPyro's
        ``mcmc.get_samples(group_by_chain=True)``. Other names, such as hyperparameters, can be targets too. An entry
        may have further axes, as a scale for each row has, and a target that reads it then leads with those axes.
        The entry with the fewest axes tells which of the two layouts is meant.

    Examples
    --------
    >>> from jaxrel import LifeData, families
    >>> rates = np.random.RandomState(0).gamma(6.0, 1 / 15, size=(4, 1000))
    >>> post = from_draws(families.exponential, LifeData.from_times([1.0, 2.0, 4.0, 5.0]), {"rate": rates})
    >>> print(f"{post.estimate('rate'):.2f}")
    0.40
    """
    if not hasattr(draws, "items"):
        raise ValueError(f"draws must be a dict from parameters to arrays, not {quoted(draws)}")
    values = {name: as_floats(value, f"the draws of {name}") for name, value in draws.items()}
    model, data = ready_to_fit(model, data)
    model = model.reading(values)
    if missing := [name for name in model.free if name not in values]:
        raise ValueError(
            f"the draws lack {', '.join(missing)}: {model!r} needs draws of {', '.join(model.free)}, and these have"
            f" {', '.join(map(str, values)) or 'none'}"
        )
    values = _in_chains(values)
    for name, value in values.items():
        if is_concrete(value) and not np.all(np.isfinite(value)):
            raise ValueError(f"the draws of {name} must be finite, but {np.sum(~np.isfinite(value)):,} are not")
    model.checked({name: value for name, value in values.items() if name in model.ranges})
    for name in (name for name in model.free if name in model.data_bound):
        low, high = model.range(name, data)
        if is_concrete(values, low, high) and not np.all((values[name] >= low) & (values[name] <= high)):
            raise ValueError(f"these data put {name} between {low:g} and {high:g}, but some of its draws lie outside")
    # Names that the model works out for itself are left to it.
    values = {name: x for name, x in values.items() if name in model.free or name not in model.readable}
    problem = Problem(model, data, Prior({}, None, (), (), True))
    post = _GivenPosterior(problem, _solution(problem, values), GivenDraws())
    report(post.solution.code, f"the draws of {model.name}")
    return post


def _in_chains(values: dict[str, AnyArray]) -> dict[str, Real]:
    """With the axes (chain, draw) first."""
    shortest = min(values, key=lambda name: values[name].ndim)
    if len(leading := values[shortest].shape) not in (1, 2):
        raise ValueError(f"draws need the axes (chain, draw) or (draw,), but those of {shortest} have shape {leading}")
    for name, value in values.items():
        if value.shape[: len(leading)] != leading:
            raise ValueError(f"the draws of {name} have shape {value.shape}, but those of {shortest} have {leading}")
    if leading[-1] < _FEWEST or not leading[0]:
        raise ValueError(
            f"a chain needs {_FEWEST} draws or more, on the axes (chain, draw), but {shortest} has shape {leading}"
        )
    return {name: value[None] if len(leading) == 1 else value for name, value in values.items()}


@program_with(small=10 * TABLE)
def _solution(problem: Problem, values: ByName) -> _Given:
    model, shape = problem.model, next(iter(values.values())).shape[:2]
    allowed = [model.allows(name, values[name], model.ranges[name]).all() for name in model.free]
    diagnostics, code = diagnose(values, jnp.full((), jnp.nan), jnp.zeros(shape, bool), False)
    code = worst(flag(~jnp.stack(allowed).all(), Status.INVALID_INPUT), code)
    return _Given(code, values, jnp.zeros(shape, bool), diagnostics, Tails([None]), None)
