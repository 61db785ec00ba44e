"""Subpopulations."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Values
from jaxrel._core.record import internal, is_concrete, remembered, same_tree, static
from jaxrel._data.conditions import PART, Conditions, only, read_conditions, take
from jaxrel._data.life_data import LifeData, named_blocks
from jaxrel._data.rows import Rows
from jaxrel._model.conditional import ConditionalLikelihood
from jaxrel._model.curves import Curve
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Derived, Lifetime, inverted
from jaxrel._model.likelihood import log_moments
from jaxrel._model.model import Hints
from jaxrel._model.params import PROBABILITY, Params, ParamValues, Range
from jaxrel._numerics.special import eps, finite_or
from jaxrel.models._composite import over_starts
from jaxrel.models._parts import Parts

_BINS = 20


def mixed_curves(log_pdf: Curve, log_cdf: Curve, log_survivors: Curve) -> dict[str, Curve]:
    """Every curve, from a log R that has its digits only where R is small."""

    def log_reliability(t: Array, params: Params) -> Array:
        failed = jnp.exp(log_cdf(t, params))
        return jnp.where(failed < 0.5, jnp.log1p(-jnp.minimum(failed, 0.5)), log_survivors(t, params))

    def log_hazard(t: Array, params: Params) -> Array:
        return log_pdf(t, params) - log_survivors(t, params)

    return {"log_pdf": log_pdf, "log_cdf": log_cdf, "log_reliability": log_reliability, "log_hazard": log_hazard}


class Mixture(Parts):
    """Each unit belongs to one part. Each but the last has a parameter ``"label.weight"``, and the last has the rest.

    Parts of one family with nothing fixed are in order of median life. ``target.at(part=label)`` picks one.

    Parameters
    ----------
    families : a dict from each part's label to its family or model.
    shared : the parameters that are equal in all of them.

    Examples
    --------
    >>> from jaxrel import families
    >>> Mixture({"weak": families.weibull, "strong": families.weibull}, shared=["shape"]).parameters
    ('shape', 'weak.scale', 'strong.scale', 'weak.weight')
    """

    _alike: tuple[tuple[str, str], ...] = static()

    def __init__(self, families: Mapping[str, LifeModel], shared: Sequence[str] = ()) -> None:
        super().__init__(families, shared)
        if len(self.labels) < 2 or set(self._weights) & set(self._shared_and_own):
            raise ValueError("a Mixture needs two or more parts, none with a parameter of its own named weight")
        given = dict(zip(self.labels, (family.traced() for family in families.values()), strict=True))
        if any(PART in family.needs for family in given.values()):
            raise ValueError('in a Mixture, .at(part=...) picks a part, so rename the covariate "part"')
        pairs = itertools.combinations(self.labels, 2)
        self._set(_alike=tuple((a, b) for a, b in pairs if same_tree(given[a], given[b]) and not given[a].needs))

    @property
    def name(self) -> str:
        return f"mixture of {self._kinds}"

    @property
    def _weights(self) -> list[str]:
        return [f"{label}.weight" for label in self.labels[:-1]]

    def weights(self, params: ParamValues) -> dict[str, Any]:
        given = [params[name] for name in self._weights]
        return dict(zip(self.labels, [*given, 1 - sum(given)], strict=True))

    @property
    def ranges(self) -> dict[str, Range]:
        return self._shared_and_own | dict.fromkeys(self._weights, PROBABILITY)

    def check_ranges(self, values: ParamValues) -> None:
        super().check_ranges(values)
        given = [x for name, x in {**self.fixed, **values}.items() if name in self._weights]
        if is_concrete(given) and np.any(sum(given) > 1 + 1e-6):
            raise ValueError(f"the weights of {self!r} add up to more than 1")

    def room(self, name: str, params: Params) -> Range:
        others = [params[other] for other in self._weights if other in params and other != name]
        return Range(0.0, 1 - sum(others)) if others and name in self._weights else super().room(name, params)

    @property
    def data_bound(self) -> tuple[str, ...]:
        return ()

    @property
    @remembered
    def hints(self) -> Hints:
        hints = super().hints
        bounded = [name for name in hints.boundary_parameters if self.ranges[name].high < math.inf]
        return hints._replace(boundary_parameters=(*bounded, *self._weights), well_behaved=False)

    @property
    def components(self) -> dict[str, Conditions]:
        return {label: read_conditions({PART: label}) for label in self.labels}

    def resolved(self, conditions: Conditions) -> Self:
        self._check_labels(conditions[PART].names if PART in conditions else (), "part")
        return self._replace(members={label: member.resolved(conditions) for label, member in self.members.items()})

    def under(self, conditions: Conditions) -> Lifetime:
        if PART in conditions:
            return self._picked(PART, conditions)
        lives = {label: self.life_of(label, conditions) for label in self.labels}

        def mixed(name: str) -> Callable[..., Array]:
            def evaluate(*arguments: Any) -> Array:
                # Linear in the weights, whose slopes at 0 tell whether that is a maximum.
                logs = jnp.stack(jnp.broadcast_arrays(*(getattr(x.curves, name)(*arguments) for x in lives.values())))
                shift = lax.stop_gradient(finite_or(jnp.max(logs, axis=0), 0.0))
                total = sum(
                    w * jnp.exp(x - shift) for w, x in zip(self.weights(arguments[-1]).values(), logs, strict=True)
                )
                return jnp.where(total == 0, -jnp.inf, jnp.log(jnp.where(total == 0, 1.0, total)) + shift)

            return evaluate

        def digits(t: Array, params: Params) -> Array:
            return jnp.stack([life.has_digits(t, params) for life in lives.values()]).all()

        curves = mixed_curves(mixed("log_pdf"), mixed("log_cdf"), mixed("log_reliability"))
        log_time = inverted(Derived([], digits, (), **curves).curves.log_cumulative_hazard)
        return Derived(list(lives.values()), digits, (), log_time=log_time, log_mean=mixed("log_mean"), **curves)

    @property
    @internal
    def interchangeable(self) -> list[tuple[str, str]]:
        """Pairs whose labels only their order tells apart."""
        held = {
            label
            for label in self.labels
            if f"{label}.weight" in self.fixed
            or any(ours in self.fixed and theirs not in self.shared for theirs, ours in self.names(label).items())
        }
        return [pair for pair in self._alike if not held & set(pair)]

    def _out_of_order(self, first: str, second: str, params: Params) -> Array:
        medians = [self.life_of(label, {}).curves.log_time(jnp.log(jnp.log(2.0)), params) for label in (first, second)]
        return medians[0] > medians[1]

    def canonical(self, params: Params) -> Params:
        params = super().canonical(params)
        for first, second in self.interchangeable:
            swap, weights = self._out_of_order(first, second, params), self.weights(params)
            source = {
                self.names(a)[n]: self.names(b)[n] for a, b in ((first, second), (second, first)) for n in self.names(a)
            }
            swapped = [{name: part[source.get(name, name)] for name in part} for part in (params, params.logs)]
            swapped[0] |= {
                f"{a}.weight": weights[b] for a, b in ((first, second), (second, first)) if a != self.labels[-1]
            }
            pairs = zip(swapped, (dict(params), params.logs), strict=True)
            params = Params(*({name: jnp.where(swap, new[name], x) for name, x in old.items()} for new, old in pairs))
        return params

    def has_empty_part(self, params: Params) -> Array:
        return jnp.stack(list(self.weights(params).values())).min() < eps() ** 0.8

    def likelihood(self, data: LifeData) -> "_MixtureLikelihood":
        return _MixtureLikelihood(self, data)


def _divisions(parts: int, symmetric: bool) -> Values:
    """Ways to share the units out, with shape (ways, parts, bins + 1): by rank among failures, and then suspensions."""
    rank, rng, found = (np.arange(_BINS) + 0.5) / _BINS, np.random.default_rng(0), []
    windows = [(0, 0.1), (0, 0.25), (0, 0.5), (0, 0.75), (0, 0.9), (0.25, 0.75), (0.1, 0.5), (0.5, 0.9), (0.2, 1)]
    for (low, high), running in [
        *((window, 0.0) for window in windows),
        ((0.2, 1), 0.05),
        ((0.3, 1), 0.5),
        ((0, 0.5), 0.5),
    ]:
        first = np.append((rank > low) & (rank < high), running)
        found += [[first, 1 - first], [1 - first, first]][: 2 - symmetric] if parts == 2 else []
    for _ in range(0 if parts == 2 else 8 * parts):
        owner = rng.permutation(parts)[
            np.searchsorted(np.cumsum(rng.dirichlet(np.full(parts, 3.0))), np.append(rank, 0.99))
        ]
        found.append(1.0 * (owner == np.arange(parts)[:, None]))
    return np.maximum(np.array(found, float), 1e-3)


class _MixtureLikelihood(ConditionalLikelihood):
    def starts(self) -> list[Params]:
        """From several divisions of the units, and from one part alone."""
        model, data, (centre, spread) = self.model, self.data, log_moments(self.data)
        blocks = named_blocks(data)
        bins = {
            k: (_BINS * jax.nn.sigmoid(1.7 * (jnp.log(x.time) - centre) / spread)).astype(int).clip(0, _BINS - 1)
            for k, x in blocks.items()
        }
        bins |= {"right": jnp.array(_BINS), "lower": bins["upper"]}

        def start(shares: Array) -> Params:
            samples = {
                label: data._replace(
                    **{
                        k: Rows(x.time, x.count * own[bins[k]] * (k not in ("entry", "cutoff")))
                        for k, x in blocks.items()
                    }
                )
                for label, own in zip(model.labels, shares, strict=True)
            }
            params, units = model.start(samples), {label: sample.units + 1e-3 for label, sample in samples.items()}
            free = [label for label in model.labels if f"{label}.weight" not in model.fixed]
            left = 1 - sum(model.fixed[f"{label}.weight"] for label in model.labels if label not in free)
            for label in free[:-1]:
                params = params.with_value(f"{label}.weight", left * units[label] / sum(units[k] for k in free))
            return model.canonical(params)

        ways = _divisions(len(model.labels), bool(model.interchangeable))
        *divided, whole = over_starts(start, np.concatenate([ways, np.ones_like(ways[:1])]))
        name, ends = f"{model.labels[0]}.weight", (1.0, 0.0)[: 1 if model.interchangeable else 2]
        return divided + [
            whole.with_value(name, jnp.array(end)) for end in ends if len(model.labels) == 2 and name in model.free
        ]

    def is_spike(self, params: Params, converged: Array) -> Array:
        """A part that is under a tenth as wide as the widest, and holds under six units or is still narrowing."""
        model, levels = self.model, jnp.log(-jnp.log(jnp.array([0.75, 0.25])))
        kind = next(kind for kind in ("exact", "lower", "left", "right") if getattr(self.data, kind).size)
        conditions = take(only(self.data.conditions[kind], model.needs), 0) if self.data.conditions else {}
        widths = jnp.stack(
            [jnp.diff(model.life_of(k, conditions).curves.log_time(levels, params))[0] for k in model.labels]
        )
        units = self.data.units * jnp.stack(list(model.weights(params).values()))
        widest = jnp.minimum(jnp.max(finite_or(widths, 0.0)), 4 * log_moments(self.data)[1])
        return jnp.any((widths < 0.1 * widest) & (units > 1e-6) & ((units < 6) | ~converged))
