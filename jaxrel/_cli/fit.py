"""``jaxrel fit``."""

import argparse
import json
import math
import os
import warnings
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from jaxrel._inference.bayes.posterior import interval_function
from jaxrel._inference.classical.fit import Fit, ridge_note
from jaxrel._inference.display import Table
from jaxrel._inference.estimate import check_level
from jaxrel._io import layout, nested, syntax
from jaxrel._io.read import Reading, read_with_notes
from jaxrel._model.data import count_units
from jaxrel._model.model import Model
from jaxrel._model.status import ReliabilityWarning, Status, as_status, usable, worst
from jaxrel._model.targets import Target, scalars
from jaxrel._numerics.record import quoted


class Report:
    """The same findings as text and as JSON."""

    def __init__(self) -> None:
        self.tables: list[Table] = []
        self.fields: dict[str, Any] = {
            "family": None,
            "status": Status.NO_FINITE_MLE.name,
            "params": {},
            "log_likelihood": None,
        }

    def add(self, title: str, rows: list[dict[str, Any]], notes: list[str]) -> None:
        codes = dict.fromkeys(Status[row["status"]] for row in rows if row["status"] != "OK")
        shown = [name for name in (rows[0] if rows else ()) if name != "status" or codes]
        notes = notes + [f"{code.name}: {code.message}" for code in codes]
        self.tables.append(
            Table(title, [name.replace("_", " ") for name in shown], [[r[n] for n in shown] for r in rows], notes)
        )

    def json(self) -> str:
        return json.dumps(
            jax.tree.map(lambda x: None if isinstance(x, float) and not math.isfinite(x) else x, self.fields), indent=2
        )


def command(options: argparse.Namespace) -> int:
    family: Any = None if options.family is None else syntax.family(options.family)
    _check(options)
    data, notes = _read(options)
    report = Report()
    report.tables.append(Table(f"Read {count_units(data)}.", notes=notes))
    report.fields |= {
        "failures": int(data.failures),
        "suspensions": int(data.suspensions),
        "level": options.level,
        "notes": notes,
    }

    # The report gives every status, so warnings would only repeat it.
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        if family is None:
            ranking = rel.rank_families(data)
            report.tables.append(ranking.table()._replace(title="Families by AIC"))
            report.fields["ranking"] = ranking.rows
            family = ranking.best.family if ranking.best else rel.families.weibull
        asked = [syntax.target(text, family) for text in options.target or ["B10", "B50"]]
        fit = rel.mle(family, data)
        _add_fit(report, fit, asked, options)
        shown: Any = fit if fit.ok else None
        if options.prior:
            shown = _add_posterior(report, fit, asked, options)
        found = shown is not None or (not options.prior and _add_bound(report, fit, asked, options.level))
        if options.gof and fit.ok:
            _add_goodness(report, fit, options.seed)
        print(report.json() if options.json else "\n\n".join(table.text() for table in report.tables), flush=True)
    if options.plot and shown is not None:
        rel.plots.overview(shown).savefig(options.plot, dpi=120)
    return 0 if found else 1


def _check(options: argparse.Namespace) -> None:
    check_level(options.level)
    if options.prior and options.family is None:
        raise ValueError("--prior needs --family")
    if not options.prior and (options.loss or options.method or options.interval in ("hpd", "equal-tailed")):
        raise ValueError("--loss, --method and credible intervals need --prior, such as --prior 'k=gamma(9, 3)'")
    if options.plot and os.path.splitext(options.plot)[1].lower() not in (".png", ".pdf", ".svg"):
        raise ValueError("--plot needs a file name that ends in .png, .pdf or .svg")


def _read(options: argparse.Namespace) -> Reading:
    if options.file in rel.datasets.__all__ and not os.path.exists(options.file):
        return Reading(getattr(rel.datasets, options.file)(), [])
    settings = {name: getattr(options, name) for name in ("failure", "sheet", "encoding", "delimiter", "decimal")}
    return read_with_notes(options.file, {role: getattr(options, role) for role in layout.ROLES}, **settings)


def _wanted(family: Model, asked: list[Any]) -> list[Target]:
    return list({repr(target): target for target in scalars(asked, family)}.values())


def _add_fit(report: Report, fit: Fit, asked: list[Any], options: argparse.Namespace) -> None:
    kind = "profile" if options.interval == "profile" else "wald"
    title = f"{fit.family!r} by maximum likelihood"
    report.fields |= {"family": fit.family.name, "status": fit.status.name, "message": fit.status.message}
    report.fields |= {"params": {name: float(value) for name, value in fit.params.items()}}
    report.fields |= {name: float(getattr(fit, name)) for name in ("log_likelihood", "aic", "aicc", "bic")}
    if not fit.ok:
        report.add(title, [], [f"{fit.status.name}: {fit.status.message}"])
        return
    wanted = _wanted(fit.family, [*fit.estimated, *asked])
    rows = []
    for target, (value, error, low, high, code) in zip(wanted, fit.rows(wanted, options.level), strict=True):
        if kind == "profile" and code == 0:
            low, high = map(float, fit.interval(target, options.level, kind))
            code = Status.NOT_CONVERGED if math.isnan(low) else code
        row = {"target": repr(target), "estimate": value, "std_error": error, "low": low, "high": high}
        rows.append(row | {"status": Status(int(code)).name})
    notes = [
        "log-likelihood {log_likelihood:.7g}, AIC {aic:.7g}, AICc {aicc:.7g}, BIC {bic:.7g}".format(**report.fields)
    ]
    notes += [ridge_note(fit.family)] * bool(fit.family.unidentified)
    report.add(f"{title}, with {100 * options.level:g}% {kind.capitalize()} intervals", rows, notes)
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


def _add_goodness(report: Report, fit: Fit, seed: int) -> None:
    try:
        test = rel.goodness_of_fit(fit, jax.random.key(seed))
    except ValueError as error:
        raise ValueError(f"leave out --gof, which cannot test these data (in Python, {error})") from None
    row = {"statistic": float(test.statistic), "p_value": float(test.p_value), "status": test.status.name}
    report.add("Goodness of fit (Cramer-von Mises, 1000 bootstrap samples)", [row], [])
    report.fields["goodness_of_fit"] = row
