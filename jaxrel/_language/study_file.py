"""A study described in TOML."""

import collections
import contextlib
import functools
import inspect
import tomllib
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxrel._core.arrays import Data, Scalar
from jaxrel._core.checks import as_list, check_cells, whole
from jaxrel._core.record import as_scalar, quoted
from jaxrel._inference.checking.nested import likelihood_ratio_test
from jaxrel._inference.classical.criteria import distances
from jaxrel._inference.classical.estimators import mle
from jaxrel._io import sources
from jaxrel._language import nested, syntax
from jaxrel._model.model import Model
from jaxrel._model.params import Names
from jaxrel._studies.estimators import (
    AnyEstimator,
    Bayes,
    CorrectedShape,
    EBayes,
    LeastSquares,
    MaximumLikelihood,
    MaximumSpacing,
    MinimumDistance,
    MinimumDivergence,
    RankRegression,
    Test,
)
from jaxrel._studies.preparing import resolved_for
from jaxrel._studies.study import Study

FORMAT = 1
_REQUIRED = ("family", "truth", "plans", "estimators", "replicates")
_BAYES_KEYS = ("method", "interval", "family", "prior", "losses", "hyper", "nodes", "tolerance")
_CLASSICAL_KEYS = ("resamples", "bias_corrected", "weighted", "ties", "alpha", "direction", "positions")
_OPTIONAL = ("targets", "format", "seed", "level", "precision", "max_replicates")


class StudyFile(NamedTuple):
    study: Study
    seed: int
    options: dict[str, Any]
    """Arguments for `Study.run`."""


def _check_keys(table: object, known: Names) -> None:
    if not isinstance(table, dict):
        raise ValueError(f"expected a table with the keys {', '.join(known)}")
    for key in table:
        if key not in known:
            raise ValueError(f"unknown key {quoted(key)}: {syntax.suggest(key, known)}")


@contextlib.contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _dotted(given: object) -> Any:
    """TOML reads the key scale.celsius as a table within a table."""
    if not isinstance(given, dict):
        return list(map(_dotted, given)) if isinstance(given, list) else given
    flat: dict[str, Any] = {}
    for name, value in given.items():
        own = {f"{name}.{key}": x for key, x in _dotted(value).items()} if isinstance(value, dict) else {name: value}
        if twice := flat.keys() & own.keys():
            raise ValueError(f"{quoted(twice.pop())} is given twice")
        flat |= own
    return flat


def _truth(given: object) -> Any:
    """A text is a distribution to draw the truth from."""
    if not isinstance(given, dict):
        return list(map(_truth, given)) if isinstance(given, list) else given
    return {name: syntax.prior(x) if isinstance(x, str) and "(" in x else x for name, x in given.items()}


_CLASSICAL: dict[str, Any] = {
    "mle": MaximumLikelihood,
    "mps": MaximumSpacing,
    "least_squares": LeastSquares,
    "ls": LeastSquares,
    "rank_regression": RankRegression,
    "corrected_shape": CorrectedShape,
    "divergence": MinimumDivergence,
    "wls": functools.partial(LeastSquares, weighted=True),
} | {kind.replace("-", "_"): functools.partial(MinimumDistance, kind) for kind in distances.KINDS}


def _estimator(table: Any, simulated: Model) -> AnyEstimator:
    _check_keys(table, _BAYES_KEYS + _CLASSICAL_KEYS)
    options = {key: value for key, value in table.items() if key not in ("method", "prior", "hyper", "losses")}
    options |= {"family": nested.model(table["family"])} if "family" in table else {}
    if kind := _CLASSICAL.get(str(table.get("method")).lower().replace(" ", "_").replace("-", "_")):
        _check_keys(table, ("method", *inspect.signature(kind).parameters))
        if kind is MinimumDivergence and "alpha" not in table:
            raise ValueError("the key 'alpha' is missing")
        return kind(**options)
    if not isinstance(table.get("prior"), dict | str):
        raise ValueError(
            'give method = "mle", "mps", "ls", "wls", "cvm", "ad", "right-ad", "percentile", "rank-regression",'
            ' "corrected-shape" or "divergence"; or a test\'s null; or a prior such as prior = { k = "gamma(9, 3)" }'
        )
    if "alpha" in table:
        options["family"] = MinimumDivergence(options.pop("alpha")).as_likelihood(options.get("family", simulated))
        table = {key: value for key, value in table.items() if key != "alpha"}
    _check_keys(table, _BAYES_KEYS if "hyper" in table else _BAYES_KEYS[:5])
    options["losses"] = [nested.loss(text) for text in as_list(table.get("losses", "squared"), "losses")]
    options["method"] = syntax.method(table["method"]) if "method" in table else None
    if isinstance(table["prior"], str):
        _check_keys(table, _BAYES_KEYS[:5])
        return Bayes(nested.jeffreys(table["prior"]), **options)
    prior = {name: nested.entry(text) for name, text in _dotted(table["prior"]).items()}
    if "hyper" not in table:
        return Bayes(prior, **options)
    if not isinstance(table["hyper"], dict):
        raise ValueError('hyper must be a table such as { b = "uniform(0, 2)" }')
    hyper = {name: syntax.prior(text) for name, text in table["hyper"].items()}
    if both := hyper.keys() & prior.keys():
        raise ValueError(f"{quoted(both.pop())} is both a parameter and a hyperparameter: rename the hyperparameter")
    return EBayes(lambda values: {name: _given(entry, values) for name, entry in prior.items()}, hyper, **options)


def _likelihood_ratio(table: dict[str, str], simulated: Model) -> Test:
    _check_keys(table, ("null", "family", "size"))
    null, larger = nested.model(table["null"]), nested.model(table["family"]) if "family" in table else simulated

    def likelihood_ratio(data: Data) -> Scalar:
        return likelihood_ratio_test(mle(null, data), mle(larger, data)).p_value

    return Test(likelihood_ratio, float(as_scalar(table.get("size", 0.05), "size")))


def _given(entry: Any, hyper: dict[str, Any]) -> Any:
    """An entry of a prior at these hyperparameters. It may read other parameters too."""
    if not inspect.isfunction(entry):
        return entry
    try:
        return entry(hyper)
    except KeyError:
        return lambda params: entry(collections.ChainMap(hyper, params))


def read_study(path: str) -> StudyFile:
    """Check everything that can be checked before any work starts."""
    raw = sources.contents(path)
    with _within(path):
        table = tomllib.loads(sources.decode(raw, None))
        if table.get("format", FORMAT) != FORMAT:
            raise ValueError(f"this jaxrel reads format {FORMAT}, not {table['format']}: upgrade it")
        _check_keys(table, _REQUIRED + _OPTIONAL)
        if missing := [key for key in _REQUIRED if key not in table]:
            raise ValueError(f"the key {quoted(missing[0])} is missing")
        if not isinstance(table["estimators"], dict):
            raise ValueError("estimators must be tables, each headed like [estimators.MLE]")
        family, estimators = nested.model(table["family"]), {}
        for label, entry in table["estimators"].items():
            with _within(f"estimator {quoted(label)}"):
                is_test = isinstance(entry, dict) and "null" in entry
                estimators[label] = _likelihood_ratio(entry, family) if is_test else _estimator(entry, family)
        plans: list[Any] = []
        for text in as_list(table["plans"], "plans"):
            plans += nested.plan_sweep(text)
            check_cells(len(plans))
        model: Any = resolved_for(family, plans)
        truth = _truth(_dotted(table["truth"]))
        hyperparameters = list(truth) if isinstance(truth, dict) else []
        if "targets" not in table and not all(isinstance(item, Test) for item in estimators.values()):
            raise ValueError("the key 'targets' is missing")
        texts = as_list(table["targets"], "targets") if "targets" in table else []
        targets = [x if x in hyperparameters else nested.target(x, model) for x in texts]
        study = Study(model, truth, plans, estimators, targets, table["replicates"], table.get("level"))
        options: dict[str, Any] = {key: table[key] for key in ("precision", "max_replicates") if key in table}
        return StudyFile(study, whole(table.get("seed", 0), "seed", 0), options)
