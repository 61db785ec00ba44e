"""Priors: checking what the user gave, and evaluating it."""

import graphlib
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Scalar
from jaxrel._core.record import Record, as_scalar, internal, is_concrete, quoted, static
from jaxrel._core.status import warn
from jaxrel._model.formula import Formula
from jaxrel._model.full import FullModel
from jaxrel._model.hyperparameters import WithHyperparameters
from jaxrel._model.model import check_names
from jaxrel._model.params import POSITIVE, REAL, Names, Params, ParamValues, Range
from jaxrel.priors._distributions import is_distribution, read_distribution
from jaxrel.priors._laws import Entry, GammaKernel, Level, Piece
from jaxrel.priors._on import On, Placed

_MOST_PARTS = 256
_LOG_CONCAVE = {
    *("Beta", "Chi2", "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "InverseGamma"),
    *("LogNormal", "LogUniform", "Normal", "Uniform", "Weibull"),
}
"""In the parameter itself or in its logarithm."""


class WholePrior(Record):
    """A prior that is given for all the parameters together."""

    @internal
    def prepared(self, model: FullModel) -> tuple[FullModel, "Prior"]:
        """As `prepare_prior` gives it."""
        raise NotImplementedError


PriorLike = Mapping[str, Any] | Callable[[Mapping[str, Array]], Any] | WholePrior


class Power(Record):
    """The improper density 1 / theta^m on theta > 0. ``Power(1)`` is flat in the logarithm.

    >>> import jaxrel as rel
    >>> post = rel.posterior(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]), {"rate": Power(1)})
    >>> print(f"{post.estimate('rate'):.3f}")
    0.500
    """

    m: float

    def __post_init__(self) -> None:
        self._set(m=as_scalar(self.m, "m"))


class Flat(Record):
    """The improper density 1 over the parameter's whole range, negative values included.

    >>> import jaxrel as rel
    >>> post = rel.posterior(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]), {"rate": Flat()})
    >>> print(f"{post.estimate('rate'):.3f}")
    0.750
    """


class PlugIn(Record):
    """Estimate this parameter by maximum marginal likelihood, then treat it as known.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> prior = {"c": PlugIn(), "k": dist.Gamma(9.0, 3.0)}
    >>> rel.posterior(rel.families.burr12, rel.datasets.burr12_progressive(), prior).family.free
    ('k',)
    """


class Conditional(Record):
    """An entry that is a function of other parameters."""

    formula: Formula
    piece: int | None = static(default=None)

    def __call__(self, params: ParamValues) -> Entry:
        return self._chosen(self.formula(params))

    def only(self, index: int) -> "Conditional":
        return self._replace(piece=index)

    @property
    def form(self) -> Entry:
        """The entry with placeholders for its numbers."""
        structure = self.formula.traced.structure
        return self._chosen(structure.unflatten([object()] * structure.num_leaves))

    def _chosen(self, entry: Entry) -> Entry:
        return entry if self.piece is None else entry.only(self.piece)


class Term(NamedTuple):
    """One summand of a log prior."""

    name: str | None
    """The parameter whose prior it is, if there is one."""
    reads: frozenset[str]
    log_density: Callable[[Params], Array]


class Prior(Record):
    """A checked prior, in a form that a compiled program can take as an argument."""

    entries: dict[str, Entry | Conditional]
    joint: Formula | None
    """A log density that is added to those of the entries."""
    order: Names = static()
    """The parameters with a prior, each after those that its prior reads."""
    plug_in: Names = static()
    proper: bool = static()
    is_normalised: bool = static(default=True)
    """False if it is proper, but its integral must be computed."""

    def entry(self, name: str, params: ParamValues) -> Entry | None:
        entry = self.entries.get(name)
        return entry(params) if isinstance(entry, Conditional) else entry

    def form(self, name: str) -> Entry | None:
        """What can be told of an entry without evaluating it."""
        entry = self.entries.get(name)
        return entry.form if isinstance(entry, Conditional) else entry

    def reads(self, name: str) -> frozenset[str]:
        """The other parameters that this one's prior depends on."""
        entry = self.entries.get(name)
        formulas = self.joint, entry.formula if isinstance(entry, Conditional) else None
        return frozenset().union(*(formula.reads for formula in formulas if formula)) - {name}

    def terms(self, *, anywhere: bool = False) -> list[Term]:
        """Unless told that parameters may lie ``anywhere``, the terms trust them to lie in their priors' ranges."""

        def term(name: str) -> Term:
            def log_density(params: Params) -> Array:
                entry = self.entry(name, params)
                assert entry
                return entry.log_density(params, name, anywhere=anywhere)

            entry = self.entries[name]
            reads = entry.formula.reads if isinstance(entry, Conditional) else frozenset()
            return Term(name, reads | {name}, log_density)

        terms = [term(name) for name in self.order if name in self.entries]
        return [*terms, Term(None, self.joint.reads, self.joint)] if self.joint else terms

    def times(self, log_density: Callable[[Params], Array], model: FullModel) -> "Prior":
        """The prior times a function of all the parameters, which is given in logarithms."""

        def both(params: Params) -> Array:
            return jnp.asarray(log_density(params), float) + (self.joint(params) if self.joint else 0.0)

        joint = Formula.of(both, model.readable, "the prior")
        if joint.traced.shapes != ((),):
            raise ValueError("a prior function must return one number, the log density")
        return self._replace(joint=joint)

    def log_density(self, params: Params, *, anywhere: bool = False) -> Array:
        return sum((term.log_density(params) for term in self.terms(anywhere=anywhere)), jnp.zeros(()))

    @property
    def log_mass(self) -> Scalar:
        """Of the entries' distributions, inside their parameters' ranges."""
        return sum(entry.log_mass for entry in self.entries.values() if isinstance(entry, Entry))

    @property
    def is_cut_conditionally(self) -> bool:
        return any(isinstance(entry, Conditional) and entry.form.cut for entry in self.entries.values())

    @property
    def log_concave(self) -> bool:
        return not self.joint and all(form.log_concave for name in self.order if (form := self.form(name)))

    @property
    def piece_counts(self) -> dict[str, int]:
        return {name: len(form.pieces) for name in self.order if (form := self.form(name))}

    def parts(self) -> list["Prior"]:
        """Smooth priors whose densities add up to this one's."""
        split = {name: count for name, count in self.piece_counts.items() if count > 1}
        return [
            self._replace(
                entries=self.entries | {n: self.entries[n].only(i) for n, i in zip(split, choice, strict=True)}
            )
            for choice in itertools.product(*map(range, split.values()))
        ]


def prepare_prior(model: FullModel, prior: PriorLike) -> tuple[FullModel, Prior]:
    """Check a prior. The model comes back with any hyperparameters, and identified if the prior is on a product."""
    model = model.without_hyperparameters
    if isinstance(prior, WholePrior):
        return prior.prepared(model)
    if not isinstance(prior, Mapping):
        return _prepare_joint(model, prior)
    model = model.reading(prior)
    model = _with_hyperparameters(model, prior)
    if fixed := [name for name in prior if name in model.fixed]:
        raise ValueError(f"there is a prior on {fixed[0]}, which is fixed in {model!r}")
    if missing := [name for name in model.free if name not in prior]:
        raise ValueError(f"there is no prior on {', '.join(missing)}: give one, or fix it with family.fix")
    plug_in = tuple(name for name in model.free if isinstance(prior[name], PlugIn))
    if len(plug_in) == len(model.free):
        raise ValueError("every parameter is plugged in, which is maximum likelihood: use jaxrel.mle")

    placed = {name: Placed.of(prior[name], model, name) for name in model.free if isinstance(prior[name], On)}
    entries = {
        name: _in_place_of(placed[name]) if name in placed else _prepare_entry(model, name, prior[name])
        for name in model.free
        if name not in plug_in
    }
    needs = {
        n: sorted(e.formula.reads & entries.keys()) if isinstance(e, Conditional) else [] for n, e in entries.items()
    }
    for name, own in placed.items():
        needs[name] = sorted({*needs[name], *(own.quantity.reads & entries.keys() - {name})})
    try:
        order = tuple(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " and ".join(sorted(set(error.args[1])))
        raise ValueError(f"the priors on {circle} read themselves or each other") from None
    proper = all((entry.form if isinstance(entry, Conditional) else entry).proper for entry in entries.values())
    checked = Prior(entries, None, order, plug_in, proper)
    if (parts := math.prod(checked.piece_counts.values())) > _MOST_PARTS:
        raise ValueError(f"the prior is a mixture of {parts:,} parts, and the limit is {_MOST_PARTS}")
    for own in placed.values():
        checked = checked.times(own.log_density, model)
    return model, checked


def _in_place_of(placed: Placed) -> Entry | Conditional:
    """A level entry, which keeps the parameter to where the target's distribution lies."""
    model = placed.quantity.model

    def level(bounds: Range) -> Entry:
        return Entry([Piece.on(bounds, Level())], placed.entry.valid, placed.entry.proper, bounds.is_positive)

    if not placed.limits_the_parameter:
        return level(model.ranges[placed.name])
    return Conditional(Formula.of(lambda params: level(placed.range(params)), model.parameters, "a target's prior"))


def _with_hyperparameters(model: FullModel, prior: Mapping[str, object]) -> FullModel:
    """An entry that is no parameter is a hyperparameter if the prior of a parameter, or of another one, reads it."""
    if not (others := [name for name in prior if name not in model.parameters]):
        return model
    problem = "there is a prior on the unknown parameter"
    check_names(model, [name for name in others if name in model.readable or not isinstance(name, str)], problem)
    widest, ranges = WithHyperparameters.of(model, dict.fromkeys(others, REAL)), dict[str, Range]()
    unread = [name for name in model.free if callable(prior.get(name)) and not is_distribution(prior[name])]
    while unread:
        entry = _prepare_entry(widest, name := unread.pop(), prior[name])
        for read in sorted(entry.formula.reads) if isinstance(entry, Conditional) else ():
            if read in others and read not in ranges:
                ranges[read] = _hyperparameter_range(widest, read, prior[read])
                unread += [] if isinstance(prior[read], Power) else [read]
    check_names(model, [name for name in others if name not in ranges], problem)
    return WithHyperparameters.of(model, {name: ranges[name] for name in others})


def _hyperparameter_range(model: FullModel, name: str, given: object) -> Range:
    if isinstance(given, PlugIn):
        raise ValueError(f"the hyperparameter {name} needs a prior. To estimate it, use sensitivity.empirical_bayes")
    if isinstance(given, Power):
        return POSITIVE
    entry = _prepare_entry(model, name, given)
    if isinstance(entry, Conditional):
        return POSITIVE if entry.form.positive else REAL
    return POSITIVE if is_concrete(low := entry.range.low) and low >= 0 else REAL


def _prepare_joint(model: FullModel, prior: object) -> tuple[FullModel, Prior]:
    if not callable(prior) or is_distribution(prior):
        raise ValueError(f"a prior is a dict such as {{{model.free[0]!r}: dist.Gamma(2.0, 1.0)}}, or a function")
    joint = Prior({}, None, (), (), False).times(prior, model).joint
    assert joint
    product = model.product
    if model.unidentified and product and product[0] in joint.reads and not joint.reads & set(product[1:]):
        model = model.identified()
    return model, Prior({}, joint, model.free, (), False)


def _prepare_entry(model: FullModel, name: str, given: object) -> Entry | Conditional:
    bounds = model.ranges[name]
    if not callable(given) or is_distribution(given):
        return _read_entry(given, name, bounds)
    subject = f"the prior on {name}"
    return Conditional(Formula.of(lambda params: _read_entry(given(params), name, bounds), model.parameters, subject))


def _read_entry(given: Any, name: str, bounds: Range) -> Entry:
    subject = f"the prior on {name}"
    if is_distribution(given):
        plain = given.base_dist if type(given).__name__.endswith("TruncatedDistribution") else given
        return read_distribution(given, bounds, subject)._replace(log_concave=type(plain).__name__ in _LOG_CONCAVE)
    law: GammaKernel | Level
    if isinstance(given, Flat):
        law = GammaKernel(np.ones(()), None) if bounds.is_positive else Level()
    elif isinstance(given, Power):
        if bounds.high <= 0:
            raise ValueError(f"{subject} gives no weight to its range ({bounds.low:g}, {bounds.high:g})")
        if bounds.low < 0:
            warn(
                f"priors.Power keeps {name} above 0, though it may be negative. For its whole range use priors.Flat()."
            )
        law, bounds = GammaKernel(as_scalar(1.0 - given.m, "m"), None), bounds.intersect(POSITIVE)
    else:
        raise ValueError(f"{subject} must be a NumPyro distribution, priors.Power or priors.Flat, not {quoted(given)}")
    return Entry([Piece.on(bounds, law)], np.True_, False, bounds.is_positive)
