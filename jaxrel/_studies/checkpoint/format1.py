"""How format 1 of a checkpoint names its study: in words, and by a few values near the first truth."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._core.checks import as_list
from jaxrel._model.full import FullModel
from jaxrel._model.params import Names, Params
from jaxrel._studies.checkpoint.identity import Identity, as_written
from jaxrel._studies.design import Arguments, Design
from jaxrel._studies.prepared import Prepared
from jaxrel._studies.words import describe
from jaxrel.priors._distributions import is_distribution
from jaxrel.priors._prior import Flat, Power


def difference(record: dict[str, Any], design: Design, arguments: Arguments, identity: Identity) -> str | None:
    """The parts in which the study differs from the one in this manifest, as far as format 1 can tell."""
    first, given = as_written(design).cells[0], list(arguments.estimators.values())
    names = [name for name, _ in identity.words["estimators"]]
    words = {part: identity.words[part] for part in ("truths and plans", "level", "key", "precision")} | {
        "family": describe(first.family),
        "estimators": [[name, _estimator(*pair)] for name, *pair in zip(names, first.estimators, given, strict=True)],
        "targets": design.labels.targets,
    }
    if changed := [part for part, text in json.loads(json.dumps(words)).items() if record["study"].get(part) != text]:
        return ", ".join(changed)

    def at(factor: Any) -> Array:
        truth = first.family.read(first.truth)

        def scaled(family: FullModel) -> Params:
            free = {name: truth.get(name, 1.0) * factor ** (i + 1) for i, name in enumerate(family.free)}
            return family.completed(free)

        time = first.family.under({}).time_at(factor**8, truth)
        values = [time, *(target.value(first.family, scaled(first.family)) for target in first.targets)]
        for estimator, item in zip(first.estimators, given, strict=True):
            values.append(estimator.family.under({}).curve("log_pdf", time, scaled(estimator.family)))
            if estimator.prior:
                values.append(_log_prior(item.prior, estimator.prior.order, scaled(estimator.family)))
        return jnp.stack(values)

    probes = np.ravel(program(jax.vmap(at))(np.array([0.83, 1.0, 1.13])))
    tolerance = 1e-9 if design.precision == "float64" else 1e-4
    same = np.allclose(np.array(record["probes"], float), probes, rtol=tolerance, atol=1e-4 * tolerance, equal_nan=True)
    return None if same else "a family, prior or target function"


def _unmasked(entry: object) -> Any:
    """Format 1 saw each distribution after a round trip through a pytree, which turns its masking off."""
    return jax.tree.map(lambda leaf: leaf, entry)


def _is_function(entry: object) -> bool:
    return callable(entry) and not is_distribution(entry)


def _estimator(estimator: Prepared, given: Any) -> dict[str, object]:
    prior: Any = estimator.prior and "function"
    if estimator.prior and isinstance(given.prior, Mapping):
        entries = {name: given.prior[name] for name in estimator.prior.order}
        prior = {name: "function" if _is_function(e) else describe(_unmasked(e)) for name, e in entries.items()}
    return {
        "family": describe(estimator.family),
        "prior": prior,
        "method": describe(estimator.method),
        "losses": [describe(loss) for loss in as_list(given.losses if prior else estimator.losses, "losses")],
        "interval": estimator.interval,
    } | estimator.settings


def _log_prior(prior: Any, names: Names, params: Params) -> Any:
    if not isinstance(prior, Mapping):
        return jnp.asarray(prior(params), float)

    def term(name: str) -> Array:
        entry = _unmasked(prior[name](params) if _is_function(prior[name]) else prior[name])
        if isinstance(entry, Power | Flat):
            return -getattr(entry, "m", 0.0) * params.log(name)
        return entry.log_prob(params[name])

    return sum(map(term, names))
