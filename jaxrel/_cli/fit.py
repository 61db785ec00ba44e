"""``jaxrel fit``."""

import argparse
import contextlib
import math
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from jaxrel._cli.modelling import Structure
from jaxrel._cli.report import Report, with_flags
from jaxrel._core.record import quoted
from jaxrel._core.status import ReliabilityWarning, Status, as_status, usable, warn, worst
from jaxrel._data.life_data import LifeData
from jaxrel._inference.bayes.posterior import interval_function
from jaxrel._inference.checking.selection import USUAL
from jaxrel._inference.classical.fit import Fit, ridge_note
from jaxrel._inference.display import Table
from jaxrel._inference.estimate import check_level
from jaxrel._io import nested, syntax
from jaxrel._io.read import SETTINGS, Reading, read_with_notes
from jaxrel._io.roles import ROLES
from jaxrel._model.family import Family
from jaxrel._model.life_model import LifeModel
from jaxrel._studies.checkpoint.files import atomically
from jaxrel.targets._base import Target
from jaxrel.targets._ready import scalars

_OVERVIEW = "The fit beside the data"


def command(options: argparse.Namespace) -> int:
    family: Any = None if options.family is None else nested.model(options.family)
    _check(options)
    structure, report = Structure(options, family), Report()
    reading = _read(options, structure.covariates)
    structure.check_units(reading.headings)
    _add_reading(report, reading, options.level)
    data = reading.data

    # The report gives every status, so warnings would only repeat it.
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        model = _add_ranking(report, structure, data) if family is None else structure.model(family, data)
        if options.report and isinstance(model, Family) and family is not None:
            _add_ranking(report, structure, data, model)
        fit = (rel.mps if options.estimator == "mps" else rel.mle)(model, data)
        asked, notes = structure.targets(fit.family, data)
        _add_fit(report, fit, asked, notes, options)
        shown: Any = fit if fit.ok else None
        if options.prior:
            shown = _add_posterior(report, fit, asked, options)
        found = shown is not None or (
            not options.prior and (fit.has_estimates or _add_bound(report, fit, asked, options.level))
        )
        if options.forecast is not None and shown is not None:
            _add_forecast(report, shown, options)
        if options.gof and fit.ok:
            _add_goodness(report, fit, options.seed)
        report.fields["cautions"] = list(dict.fromkeys(report.cautions))
        print(report.json() if options.json else report.text(), flush=True)
    _save(report, shown, structure, options)
    return 0 if found else 1


def _check(options: argparse.Namespace) -> None:
    check_level(options.level)
    if options.family is None and (options.prior or options.estimator != "mle" or options.shared):
        raise ValueError(
            f"--{'prior' if options.prior else 'shared' if options.shared else 'estimator'} needs --family"
        )
    if not options.prior and (options.loss or options.method or options.interval in ("hpd", "equal-tailed")):
        raise ValueError("--loss, --method and credible intervals need --prior, such as --prior 'k=gamma(9, 3)'")
    if options.forecast is not None and not 0 < options.forecast < math.inf:
        raise ValueError(f"--forecast must be a positive time, not {options.forecast:g}")
    for name, endings in (("plot", (".png", ".pdf", ".svg")), ("report", (".html", ".htm"))):
        if (path := getattr(options, name)) and os.path.splitext(path)[1].lower() not in endings:
            raise ValueError(f"--{name} needs a file name that ends in {', '.join(endings[:-1])} or {endings[-1]}")
    if options.report and not os.path.isdir(folder := os.path.dirname(options.report) or "."):
        raise ValueError(f"--report names the folder {quoted(folder)}, which does not exist")
    if options.report and os.path.realpath(options.report) == os.path.realpath(options.file):
        raise ValueError("--report would overwrite the data file")


def _read(options: argparse.Namespace, covariates: list[str]) -> Reading:
    if options.file in rel.datasets.__all__ and not os.path.exists(options.file):
        return Reading(getattr(rel.datasets, options.file)())
    given = {name: getattr(options, name, None) for name in (*ROLES, *SETTINGS)}
    return read_with_notes(options.file, given | {"covariates": covariates or None})


def _add_reading(report: Report, reading: Reading, level: float) -> None:
    data = reading.data
    notes, cautions = (list(map(with_flags, texts)) for texts in (reading.notes, reading.cautions))
    untimed = {"left-censored": np.sum(data.left.count), "known to an interval": np.sum(data.lower.count)}
    notes = [f"Failures that are {kind}: {count:g}." for kind, count in untimed.items() if count] + notes
    for caution in reading.cautions:
        warn(caution)
    report.cautions += cautions
    report.tables.append(Table(f"Read {data.description}.", notes=notes + cautions))
    counts = {name: float(getattr(data, name)) for name in ("failures", "suspensions")}
    report.fields |= {name: int(count) if count.is_integer() else count for name, count in counts.items()}
    report.fields |= {"level": level, "notes": notes + cautions}


def _add_ranking(report: Report, structure: Structure, data: LifeData, *others: LifeModel) -> LifeModel:
    """The best of the usual families that the relations apply to, and of any others."""
    candidates = [structure.model(rel.families.weibull, data)]
    for family in USUAL[1:]:
        with contextlib.suppress(ValueError):
            candidates.append(structure.model(family, data))
    ranking = rel.rank_families(data, list({repr(x): x for x in (*candidates, *others)}.values()))
    report.tables.append(ranking.displayed()._replace(title="Families by AIC"))
    report.fields["ranking"] = ranking.rows
    return ranking.best.family if ranking.best else candidates[0]


def _save(report: Report, shown: Any, structure: Structure, options: argparse.Namespace) -> None:
    figures = {}
    if shown is not None and options.plot:
        figures[_OVERVIEW] = rel.plots.overview(shown)
        figures[_OVERVIEW].savefig(options.plot, dpi=120)
    if not options.report:
        return
    with warnings.catch_warnings(record=True, action="always", category=ReliabilityWarning) as caught:
        try:
            if shown is not None:
                figures = (figures or {_OVERVIEW: rel.plots.overview(shown)}) | _life_stress(shown, structure)
        except ValueError as error:
            report.cautions.append(f"Some plots are left out: {error}")
    report.cautions += [str(x.message) for x in caught or () if "not drawn" in str(x.message)]
    with atomically(Path(options.report)) as file:
        file.write(report.page(os.path.basename(options.file), figures).encode(errors="backslashreplace"))


def _life_stress(shown: Any, structure: Structure) -> dict[str, Any]:
    from matplotlib.figure import Figure

    name, use = structure.stress
    if name is None or shown.family.needs != (name,):
        return {}
    figure = Figure(figsize=(7, 4), layout="constrained")
    rel.plots.life_stress(shown, name, use=use, ax=figure.add_subplot())
    return {"Life against stress": figure}


def _wanted(family: LifeModel, asked: list[Any]) -> list[Target]:
    return list({repr(target): target for target in scalars(asked, family)}.values())


def _add_fit(report: Report, fit: Fit, asked: list[Any], hints: list[str], options: argparse.Namespace) -> None:
    kind = "profile" if options.interval == "profile" else "wald"
    title = f"{fit.family!r} by {fit.method}"
    report.fields |= {"family": fit.family.name, "status": fit.status.name, "message": fit.message}
    report.fields |= {"params": {name: float(value) for name, value in fit.params.items()}}
    report.fields |= {name: float(getattr(fit, name)) for name in ("log_likelihood", "aic", "aicc", "bic")}
    remarks = [" ".join([f"{fit.status.name}: {fit.message}", *(f"({x})" for x in fit.details)])] * bool(fit.status)
    remarks = [text.replace("jaxrel.mps", "--estimator mps") for text in remarks]
    report.cautions += remarks * (not fit.ok)
    if not fit.has_estimates:
        report.add(title, [], remarks)
        return
    wanted = _wanted(fit.family, [*fit.estimated, *asked])
    rows = []
    for target, (value, error, low, high, code) in zip(wanted, fit.rows(wanted, options.level), strict=True):
        if kind == "profile" and (usable(code) or code in (Status.BOUNDARY_MODE, Status.TOO_FEW_LEVELS)):
            ends, own = rel.with_status(fit.interval)(target, options.level, kind)
            low, high = map(float, ends)
            code = (
                (Status.IRREGULAR if usable(own) else code) if code == Status.BOUNDARY_MODE else int(worst(code, own))
            )
        row = {"target": repr(target), "estimate": value, "std_error": error, "low": low, "high": high}
        rows.append(row | {"status": Status(int(code)).name})
    notes = (
        ["log-likelihood {log_likelihood:.7g}, AIC {aic:.7g}, AICc {aicc:.7g}, BIC {bic:.7g}".format(**report.fields)]
        if fit.ok
        else fit.details
    )
    notes += [ridge_note(fit.family)] * bool(fit.family.unidentified) + hints
    report.add(f"{title}, with {100 * options.level:g}% {kind.replace('wald', 'Wald')} intervals", rows, notes)
    report.fields |= {"interval": kind, "estimates": rows, "unidentified": list(fit.family.unidentified)}


def _add_posterior(report: Report, fit: Fit, asked: list[Any], options: argparse.Namespace) -> Any:
    """The posterior, or None if it gave no estimate."""
    prior = {}
    for text in options.prior:
        name, equals, entry = (part.strip() for part in text.partition("="))
        if not equals or name in prior:
            raise ValueError(f"cannot use --prior {quoted(text)}: give each parameter once, as in 'k=gamma(9, 3)'")
        prior[name] = syntax.prior(entry)
    method = syntax.method(options.method) if options.method else None
    losses = [nested.loss(text) for text in options.loss or ["squared"]]
    post = rel.posterior(fit.family, fit.data, prior, method, jax.random.key(options.seed))
    kind = "hpd" if options.interval == "hpd" else "equal-tailed"
    rows: list[dict[str, Any]] = []
    for target in _wanted(post.family, [*post.family.free, *asked]) if usable(post.status) else ():
        limits = post.summarise(interval_function(post.method, kind), target, options.level)
        low, high = map(float, limits.value)
        for loss in losses:
            value, code, error, risk = post.assess(target, loss)
            row = {"target": repr(target), "loss": repr(loss), "estimate": float(value), "error": float(error)}
            status = as_status(worst(code, limits.code))
            rows.append(row | {"risk": float(risk), "low": low, "high": high, "status": status.name})
    notes = (
        [f"{post.status.name}: {post.status.message}"]
        if not rows
        else [str(post.diagnostics)]
        if post.method.random
        else []
    )
    report.add(f"{post.family!r} by {post.method!r}, with {100 * options.level:g}% {kind} intervals", rows, notes)
    report.fields |= {"status": post.status.name, "message": post.status.message, "mle_status": fit.status.name}
    report.fields["posterior"] = {"method": repr(post.method), "interval": kind, "estimates": rows}
    return post if any(np.isfinite(row["estimate"]) for row in rows) else None


def _add_bound(report: Report, fit: Fit, asked: list[Any], level: float) -> bool:
    """A test with no failure still bounds the reliability, if only the exponent is free."""
    if fit.data.failures:
        return False
    try:
        bounds = {
            repr(t): float(rel.zero_failure_bound(fit.family, fit.data, t, level)) for t in scalars(asked, fit.family)
        }
    except ValueError:
        advice = "For a lower bound on reliability, fix the shape, as in --family 'weibull(shape=2)', or give --prior."
        report.add(advice, [], [])
        return False
    rows = [{"target": name, "bound": bound, "status": "OK"} for name, bound in bounds.items()]
    report.add(f"With no failure, the worst case at {100 * level:g}% confidence", rows, [])
    report.fields["zero_failure_bounds"] = rows
    return True


def _add_forecast(report: Report, shown: Any, options: argparse.Namespace) -> None:
    prediction = shown.predict(rel.future.failures(options.forecast))
    with warnings.catch_warnings(record=True, action="always", category=ReliabilityWarning) as caught:
        mean, median, (low, high) = prediction.mean, prediction.median, prediction.interval(options.level)
    notes = list(dict.fromkeys(str(warning.message) for warning in caught or ()))
    if isinstance(shown, Fit):
        notes.append(
            "The forecast takes the estimates for the truth, so its interval is too narrow. With --prior it is not."
        )
    row = {
        "within": options.forecast,
        "mean": float(mean),
        "median": float(median),
        "low": float(low),
        "high": float(high),
    }
    title = f"Failures to come among the {float(shown.data.suspensions):g} suspended units, if all of them run on"
    report.add(f"{title}, with a {100 * options.level:g}% interval", [row | {"status": "OK"}], notes)
    report.cautions += notes
    report.fields["forecast"] = row | {"kind": prediction.kind}


def _add_goodness(report: Report, fit: Fit, seed: int) -> None:
    try:
        test = rel.goodness_of_fit(fit, jax.random.key(seed))
    except ValueError as error:
        raise ValueError(f"leave out --gof, which cannot test these data (in Python, {error})") from None
    row = {"statistic": float(test.statistic), "p_value": float(test.p_value), "status": test.status.name}
    report.add("Goodness of fit (Cramer-von Mises, 1000 bootstrap samples)", [row], [])
    report.fields["goodness_of_fit"] = row
