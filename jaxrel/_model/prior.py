"""Priors: checking what the user gave, and evaluating it."""

import graphlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._model.family import Family
from jaxrel._model.params import POSITIVE, Params, Range
from jaxrel._numerics.record import Record, as_floats, as_scalar, is_concrete, static
from jaxrel._numerics.traced import Traced

PriorLike = Mapping[str, Any] | Callable[[Mapping[str, Array]], Any]


class Power(Record):
    """The improper density 1 / theta^m on theta > 0. ``Power(1)`` is flat in the logarithm."""

    m: float

    def __post_init__(self) -> None:
        self._set(m=as_scalar(self.m, "m"))


class PlugIn(Record):
    """Estimate this parameter by maximum marginal likelihood, then treat it as known."""


def _is_numpyro(entry: Any, *kinds: str) -> bool:
    """Whether ``entry`` is a NumPyro distribution, or one of exactly these kinds, without importing NumPyro."""
    module = sys.modules.get("numpyro.distributions")
    if module is None or not isinstance(entry, module.Distribution):
        return False
    return not kinds or type(entry) in [getattr(module, kind) for kind in kinds]


def gamma_kernel(entry: Any) -> tuple[Any, Any, Any] | None:
    """(shape, rate, log c) if the density is c theta^(shape - 1) exp(-rate theta). A `Power` has rate None."""
    if isinstance(entry, Power):
        return 1.0 - entry.m, None, 0.0
    if not _is_numpyro(entry, "Gamma", "Exponential"):
        return None
    shape = jnp.asarray(getattr(entry, "concentration", 1.0), float)
    return shape, entry.rate, shape * jnp.log(entry.rate) - lax.lgamma(shape)


def support(entry: Any) -> Range:
    if entry is None:
        return Range()
    return POSITIVE if isinstance(entry, Power) else Range.of(entry.support)


def log_density(entry: Any, params: Params, name: str) -> Array:
    """The common priors are written in log(theta), which stays exact where theta underflows."""
    if entry is None:
        return jnp.zeros(())
    if kernel := gamma_kernel(entry):
        shape, rate, log_constant = kernel
        return log_constant + (shape - 1.0) * params.log(name) - (0.0 if rate is None else rate * params[name])
    if _is_numpyro(entry, "LogNormal"):
        z = (params.log(name) - entry.loc) / entry.scale
        return -(z**2 + np.log(2 * np.pi)) / 2 - jnp.log(entry.scale) - params.log(name)
    if _is_numpyro(entry, "HalfCauchy"):
        return jnp.log(2 / np.pi / entry.scale) - jax.nn.softplus(2 * (params.log(name) - jnp.log(entry.scale)))
    return entry.log_prob(params[name])


class Prior(Record):
    """A checked prior, in a form that a compiled program can take as an argument."""

    entries: dict[str, Any]
    joint: Traced | None
    order: tuple[str, ...] = static()
    """The parameters with a prior, each after those that its prior reads."""
    plug_in: tuple[str, ...] = static()
    proper: bool = static()

    def entry(self, name: str, params: Mapping[str, Any]) -> Any:
        entry = self.entries.get(name)
        return entry(params) if isinstance(entry, Traced) else entry

    def reads(self, name: str) -> frozenset[str]:
        """The other parameters that this one's prior depends on."""
        entry = self.joint or self.entries[name]
        return entry.reads - {name} if isinstance(entry, Traced) else frozenset()

    def log_density(self, params: Params, names: tuple[str, ...] | None = None) -> Array:
        """The joint log density, or with ``names`` at least the terms of those parameters."""
        if self.joint:
            return self.joint(params)
        terms = (log_density(self.entry(name, params), params, name) for name in names or self.order)
        return sum(terms, jnp.zeros(()))

    def valid(self) -> Array:
        """The check of the hyperparameters, for those that were traced."""
        checks = [ok for entry in self.entries.values() if _is_numpyro(entry) for _, _, ok in _hyperparameters(entry)]
        return jnp.all(jnp.array(checks, dtype=bool))


def prepare_prior(family: Family, prior: PriorLike) -> tuple[Family, Prior]:
    """Check a prior. The family comes back identified if the prior is on a product of parameters."""
    if not isinstance(prior, Mapping):
        if not callable(prior) or _is_numpyro(prior):
            raise ValueError(f"a prior is a dict such as {{{family.free[0]!r}: dist.Gamma(2.0, 1.0)}}, or a function")
        joint = Traced.of(lambda params: jnp.asarray(prior(params), float), family._readable, "the prior")
        if joint.shapes != ((),):
            raise ValueError("a prior function must return one number, the log density")
        product = family._definition.product
        if family.unidentified and product and product[0] in joint.reads and not joint.reads & set(product[1:]):
            family = family.identified()
        return family, Prior({}, joint, family.free, (), False)

    family = family._reading(prior)
    family._check_names(prior, "there is a prior on the unknown parameter")
    if fixed := [name for name in prior if name in family.fixed]:
        raise ValueError(f"there is a prior on {fixed[0]}, which is fixed in {family!r}")
    if missing := [name for name in family.free if name not in prior]:
        raise ValueError(f"there is no prior on {', '.join(missing)}: give one, or fix it with family.fix")
    plug_in = tuple(name for name in family.free if isinstance(prior[name], PlugIn))
    if len(plug_in) == len(family.free):
        raise ValueError("every parameter is plugged in, which is maximum likelihood: use jaxrel.mle")

    entries, proper = {}, True
    for name in (name for name in family.free if name not in plug_in):
        entry = example = prior[name]
        if callable(entry) and not _is_numpyro(entry):
            entry = Traced.of(entry, family.parameters, f"the prior on {name}")
            example = entry.structure.unflatten([jax.ShapeDtypeStruct(shape, float) for shape in entry.shapes])
        _check_entry(example, name, family._ranges[name], concrete=entry is example)
        entries[name] = entry if isinstance(entry, Traced) else jax.tree.map(_floating, entry)
        proper &= not (isinstance(example, Power) or _is_numpyro(example, "ImproperUniform"))

    needs = {name: sorted(getattr(entry, "reads", set()) & entries.keys()) for name, entry in entries.items()}
    try:
        order = tuple(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise ValueError(
            f"the priors on {' and '.join(sorted(set(error.args[1])))} read themselves or each other"
        ) from None
    return family, Prior(entries, None, order, plug_in, proper)


def _floating(leaf: Any) -> Any:
    return leaf if isinstance(leaf, bool) else as_floats(leaf, "a hyperparameter")


def _hyperparameters(entry: Any) -> Iterator[tuple[str, Any, Any]]:
    """Each plainly constrained hyperparameter's name and value, and whether the value is allowed."""
    for field, constraint in entry.arg_constraints.items():
        value = vars(entry).get(field)
        if value is not None and type(constraint).__name__ in ("_Positive", "_Real"):
            yield field, value, Range.of(constraint).contains(np.asarray(value) if is_concrete(value) else value)


def _check_entry(entry: Any, name: str, bounds: Range, concrete: bool) -> None:
    if not (isinstance(entry, Power) or _is_numpyro(entry)):
        raise ValueError(f"the prior on {name} must be a NumPyro distribution or priors.Power, not {entry!r}")
    if isinstance(entry, Power):
        return
    if entry.batch_shape or entry.event_shape:
        raise ValueError(f"the prior on {name} must be for one number: use jax.vmap for several priors")
    if not concrete:
        return
    if entry.is_discrete:
        raise ValueError(f"the prior on {name} must be continuous")
    if not is_concrete(entry):
        return
    for field, value, ok in _hyperparameters(entry):
        if not ok:
            hint = "; for an improper prior use priors.Power" if value == 0 else ""
            raise ValueError(f"the prior on {name} has an invalid {field}, {value}{hint}")
    covered = support(entry)
    if is_concrete(covered) and not max(bounds.low, covered.low) < min(bounds.high, covered.high):
        raise ValueError(f"the prior on {name} gives no weight to its range ({bounds.low:g}, {bounds.high:g})")
