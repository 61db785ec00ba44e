"""A system of independent parts."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile import fast
from jaxrel._core.arrays import Pair
from jaxrel._core.checks import whole
from jaxrel._core.record import internal, quoted, static
from jaxrel._core.status import Status, StatusCode, flag
from jaxrel._data.conditions import GROUP, NO_GROUP, Conditions, as_label
from jaxrel._data.life_data import LifeData, covariates_of, subset
from jaxrel._data.rows import Rows
from jaxrel._model.conditional import ConditionalLikelihood
from jaxrel._model.full import Likelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Derived, Lifetime, chosen, inverted
from jaxrel._model.likelihood import log_moments
from jaxrel._model.model import Hints
from jaxrel._model.params import Names, Params
from jaxrel._numerics.special import OFF_CENTRE, log_neg_log1mexp, log_sum_exp
from jaxrel.models._composite import over_starts
from jaxrel.models._parts import Parts

_MOST_DECISIONS = 2000
_FAILS, _WORKS = 0, 1

Decision = tuple[int, int, int]
"""A part, and what comes next if it works and if it has failed: `_FAILS`, `_WORKS`, or 2 plus an earlier decision."""


def _diagram(start: object, settle: Callable[[Any, int, bool], Any]) -> tuple[Decision, ...]:
    """A binary decision diagram, whose last decision is the first to take.

    ``settle`` gives what is still needed once a part is known to work or not, or else True or False.
    """
    too_many = ValueError(f"the structure needs over {_MOST_DECISIONS:,} decisions: make subsystems of some parts")
    # For each part, what may still be needed when it is reached, and what is needed if it works and if it fails.
    levels: list[dict[Hashable, tuple[Hashable, Hashable]]] = []
    needs, count = [start], 0
    while needs:
        levels.append({x: (settle(x, len(levels), True), settle(x, len(levels), False)) for x in needs})
        needs = list(dict.fromkeys(x for pair in levels[-1].values() for x in pair if not isinstance(x, bool)))
        count += len(needs)
        if count > 20 * _MOST_DECISIONS:
            raise too_many

    decisions: dict[Decision, int] = {}
    later: dict[Hashable, int] = {}
    for part, level in reversed(list(enumerate(levels))):
        places = {}
        for needed, pair in level.items():
            working, failed = (int(x) if isinstance(x, bool) else later[x] for x in pair)
            matters = working != failed
            places[needed] = decisions.setdefault((part, working, failed), 2 + len(decisions)) if matters else working
        later = places
    if len(decisions) > _MOST_DECISIONS:
        raise too_many
    return tuple(decisions)


def _settle_paths(paths: frozenset[frozenset[int]], part: int, works: bool) -> Hashable:
    left = frozenset(path - {part} for path in paths if works or part not in path)
    return True if frozenset() in left else left or False


def _settle_count(size: int, needed: tuple[int], part: int, works: bool) -> Hashable:
    left = needed[0] - works
    return True if not left else (left,) if left < size - part else False


class System(Parts):
    """Independent parts, in a structure that says which of them must work.

    In the data, a row whose ``group`` names a part is a test of that part. A row with no group is a test of the whole.
    Targets are those of the whole, and ``target.at(group=label)`` gives one part. See also `targets.importance`.

    Parameters
    ----------
    families : a dict from each part's label to its family or model.
    paths : lists of parts, such that the system works as long as all the parts of any one list do.
    k : in place of those, the number of parts that must work.
    shared : the parameters that are equal in all parts.

    Examples
    --------
    >>> from jaxrel import families
    >>> pumps = System(dict.fromkeys("abc", families.exponential), k=2, shared=["rate"])
    >>> print(f"{pumps.reliability(1.0, {'rate': 0.1}):.4f}")
    0.9746
    """

    _decisions: tuple[Decision, ...] = static()
    _structure: str = static()

    def __init__(
        self,
        families: Mapping[str, LifeModel],
        paths: Sequence[Sequence[str]] | None = None,
        k: int | None = None,
        shared: Sequence[str] = (),
    ) -> None:
        Parts.__init__(self, families, shared)
        if (paths is None) == (k is None) or NO_GROUP in self.labels:
            raise ValueError('a System needs labelled parts, and either paths=[["a", "b"], ["c"]] or k=2')
        if paths is None:
            if (k := whole(k, "k")) > len(self.labels):
                raise ValueError(f"k = {k} parts cannot work out of {len(self.labels)}")
            decisions = _diagram((k,), functools.partial(_settle_count, len(self.labels)))
        else:
            if isinstance(paths, str) or not paths or any(isinstance(path, str) or not len(path) for path in paths):
                raise ValueError(f'paths must be lists of parts, such as [["a", "b"], ["c"]], not {quoted(paths)}')
            paths = [list(map(as_label, path)) for path in paths]
            self._check_labels([label for path in paths for label in path], "part")
            decisions = _diagram(frozenset(frozenset(map(self.labels.index, path)) for path in paths), _settle_paths)
        for place in set(range(len(self.labels))) - {part for part, _, _ in decisions}:
            raise ValueError(f"the part {quoted(self.labels[place])} is on no minimal path, so it cannot matter")
        self._set(_decisions=decisions, _structure=f"k={k}" if paths is None else f"paths={paths}")

    @property
    def name(self) -> str:
        return f"system of {self._kinds}"

    @property
    def structure(self) -> Self:
        return self

    def _arguments(self) -> str:
        return f"{super()._arguments()}, {self._structure}"

    @property
    @internal
    def hints(self) -> Hints:
        """Tests of the whole can be explained by one part or by another."""
        return super().hints._replace(well_behaved=False)

    @property
    @internal
    def needs(self) -> Names:
        """It reads the group where there is one, and does not insist on it."""
        return GROUP, *super().needs

    def resolved(self, conditions: Conditions) -> Self:
        named = [label for label in conditions[GROUP].names if label != NO_GROUP] if GROUP in conditions else []
        self._check_labels(named, "part")
        alone = GROUP in conditions and NO_GROUP not in conditions[GROUP].names
        used = named if alone else self.labels
        return self._replace(members=self.members | {k: self.members[k].resolved(conditions) for k in used})

    def _chances(self, parts: list[Pair]) -> Pair:
        """log R and log F of the whole, from those of the parts. Each is a sum of positive terms."""
        found: list[tuple[Any, Any]] = [(None, 0.0), (0.0, None)]
        for part, working, failed in self._decisions:
            sums = []
            for side in (0, 1):
                pairs = zip(parts[part], (found[working][side], found[failed][side]), strict=True)
                terms = [own + rest for own, rest in pairs if rest is not None]
                sums.append(log_sum_exp(jnp.stack(jnp.broadcast_arrays(*terms)), axis=0) if terms[1:] else terms[0])
            found.append((sums[0], sums[1]))
        return found[-1]

    def _parts_at(self, lives: list[Lifetime], t: Array, params: Params) -> list[Pair]:
        return [(life.curve("log_reliability", t, params), life.curve("log_cdf", t, params)) for life in lives]

    def _whole(self, conditions: Conditions) -> Lifetime:
        lives = [self.life_of(label, conditions) for label in self.labels]

        def log_cumulative_hazard(t: Array, params: Params) -> Array:
            working, failed = self._chances(self._parts_at(lives, t, params))
            early = failed < working + OFF_CENTRE
            from_failed = log_neg_log1mexp(jnp.log(-jnp.where(early & (failed > -jnp.inf), failed, -1.0)))
            found = jnp.where(early, from_failed, jnp.log(-jnp.where(early, -1.0, working)))
            return jnp.where(failed == -jnp.inf, -jnp.inf, found)

        def digits(t: Array, params: Params) -> Array:
            return jnp.stack([life.has_digits(t, params) for life in lives]).all()

        log_time = inverted(log_cumulative_hazard, lives[0].curves.log_time)
        return Derived(lives, digits, log_cumulative_hazard=log_cumulative_hazard, log_time=log_time)

    def under(self, conditions: Conditions) -> Lifetime:
        rest = {name: column for name, column in conditions.items() if name != GROUP}
        if GROUP not in conditions:
            return self._whole(rest)
        groups = conditions[GROUP]
        lives = [(groups.equal(k), self.life_of(k, rest) if k else self._whole(rest)) for k in groups.names]
        return lives[0][1] if len(lives) == 1 else chosen(lives)

    @internal
    def importance(self, label: str, t: Array, conditions: Conditions, params: Params) -> Array:
        place = self.labels.index(label)
        parts = self._parts_at([self.life_of(k, conditions) for k in self.labels], t, params)
        with_it, without = (
            jnp.exp(jnp.stack(self._chances([*parts[:place], jnp.array(sure), *parts[place + 1 :]])))  # type: ignore[list-item]
            for sure in ([0.0, -np.inf], [-np.inf, 0.0])
        )
        return jnp.where(with_it[0] < without[1], with_it[0] - without[0], without[1] - with_it[1])

    @internal
    def samples(self, data: LifeData) -> dict[str, LifeData]:
        """The tests of each part that has any."""
        named = data.conditions["exact"][GROUP].names if GROUP in covariates_of(data) else ()  # type: ignore[index]
        return {k: subset(data, lambda rows, k=k: rows[GROUP].equal(k)) for k in self.labels if k in named}  # type: ignore[misc]

    def likelihood(self, data: LifeData) -> Likelihood:
        return _SystemLikelihood(self, data)


class _SystemLikelihood(ConditionalLikelihood):
    def starts(self) -> list[Params]:
        """A part with no tests of its own takes the whole's, with the early failures leaning to the first or last."""
        model, data, (centre, spread) = self.model, self.data, log_moments(self.data)
        own = model.samples(data)

        def leaning(lean: Array) -> LifeData:
            weights = 2 * jax.nn.sigmoid(lean * (fast.log(data.exact.time) - centre) / spread)
            return data._replace(exact=Rows(data.exact.time, data.exact.count * weights))

        def start(side: Array) -> Params:
            leans = side * np.linspace(-1.0, 1.0, len(model.labels))
            return model.start({k: own.get(k) or leaning(x) for k, x in zip(model.labels, leans, strict=True)})

        return over_starts(start, jnp.array([0.0] if len(own) == len(model.labels) else [0.3, 2.0, -2.0]))

    def suspected_flaw(self) -> StatusCode:
        unfailed = [sample.failures == 0 for sample in self.model.samples(self.data).values()]
        return flag(jnp.array(unfailed, bool).any(), Status.TOO_FEW_LEVELS)
