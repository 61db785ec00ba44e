"""``jaxrel fit``."""

import argparse
import contextlib
import functools
import math
import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from jaxrel._cli.forecast import add_forecast
from jaxrel._cli.modelling import Structure
from jaxrel._cli.report import CHECKS, READING, Report, with_flags
from jaxrel._cli.verdicts import add_checks, add_verdicts
from jaxrel._cli.words import Words, capital, model_name, number, with_limits
from jaxrel._core.arrays import Data
from jaxrel._core.record import quoted
from jaxrel._core.status import ReliabilityWarning, Status, as_status, quietly, usable, warn, worst
from jaxrel._data.life_data import LifeData
from jaxrel._inference.bayes.choices import interval_function
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.checking.selection import USUAL
from jaxrel._inference.classical.choices import check_interval
from jaxrel._inference.classical.fit import Fit, ridge_note
from jaxrel._inference.display import Table
from jaxrel._inference.estimate import two_sided_level
from jaxrel._io.read import SETTINGS, Reading, read_with_notes
from jaxrel._io.roles import ROLES
from jaxrel._language import nested, syntax
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import LifeModel
from jaxrel._model.ready import ready_to_fit
from jaxrel._studies.files import atomically
from jaxrel.targets._base import Parameter, Target
from jaxrel.targets._ready import scalars

_MOST_ANSWERS, _PIVOTS = 4, 10_000


def command(options: argparse.Namespace) -> int:
    family: Any = None if options.family is None else nested.model(options.family)
    options.cost, options.cost_column = _cost(options.cost)
    _check(options)
    structure, report = Structure(options, family), Report()
    reading = _read(options, structure.covariates)
    data, forecast = structure.completed(reading), None
    _add_reading(report, reading, options.level)
    _warn_of_doubts(report, structure.model(family or rel.families.weibull, data), data)
    # The report gives every status, so warnings would only repeat it.
    with quietly():
        if family is None and isinstance(data, LifeData) and not options.lot:
            family, model = _add_ranking(report, structure, data)
        else:
            model = structure.model(family := family or rel.families.weibull, data)
            if options.report and model.plain_family:
                _add_ranking(report, structure, data, model)
        fit = _fitted(model, data, options)
        (asked, notes), words = structure.targets(fit.family, data), Words(fit.family, reading.unit, reading.headings)
        _add_fit(report, fit, asked, notes, words, options)
        shown: Any = fit if fit.ok else None
        if options.prior:
            shown = _add_posterior(report, fit, asked, words, options)
        found = shown is not None or (
            not options.prior and (fit.has_estimates or _add_bound(report, fit, asked, words, options.level))
        )
        if shown is not None:
            by_wald = _kind(fit, options) == "wald" and not options.prior
            add_checks(report, shown, _wanted(fit.family, asked) if by_wald else [], options.seed)
        add_verdicts(report, fit, family, structure, words, options.level)
        if options.forecast and shown is not None:
            forecast = add_forecast(report, shown, reading, words, options)
        if options.gof and fit.ok:
            _add_goodness(report, fit, options.seed)
        report.fields |= {
            "cautions": list(dict.fromkeys(report.objections + report.cautions)),
            "answers": report.answers,
        }
        print(report.json() if options.json else report.text(), flush=True)
    if options.plot or options.report:
        # Matplotlib takes longer to import than a plain fit takes.
        from jaxrel._cli.pictures import pictures

        drawings = {} if shown is None else pictures(shown, structure, words, forecast, options.level)
        _save(report, drawings, shown, options)
    return 0 if found else 1


def _fitted(model: FullModel, data: Data, options: argparse.Namespace) -> Fit:
    if options.estimator in ("rrx", "rry"):
        return rel.rank_regression(model, data, options.estimator[-1], options.positions or "benard")
    return {"mle": rel.mle, "mps": rel.mps, "corrected-shape": rel.corrected_shape}[options.estimator](model, data)


def _kind(fit: Fit, options: argparse.Namespace) -> str:
    """Of the fit's intervals."""
    if options.interval in ("wald", "profile", "pivotal"):
        check_interval(fit.criterion, options.interval, f"a {options.interval} interval")
        return options.interval
    return fit.criterion.intervals[0] if fit.criterion else "wald"


def _rows(fit: Fit, wanted: list[Target], level: float, kind: str, seed: int) -> list[list[float]]:
    """As `Fit.rows` gives them."""
    if kind != "pivotal":
        return fit.rows(wanted, level)
    limits = rel.with_status(
        functools.partial(fit.interval, level=level, kind=kind, key=jax.random.key(seed), resamples=_PIVOTS)
    )
    found = ((target, *limits(target)) for target in wanted)
    return [[float(fit.estimate(target)), math.nan, *map(float, ends), int(code)] for target, ends, code in found]


def _cost(text: str | None) -> tuple[float | None, str | None]:
    """The cost of every claim, or else the column of each one's own."""
    try:
        return None if text is None else float(text), None
    except ValueError:
        return None, text


def _check(options: argparse.Namespace) -> None:
    two_sided_level(options.level, options.side)
    if options.family is None and (options.prior or options.estimator != "mle" or options.shared):
        raise ValueError(
            f"--{'prior' if options.prior else 'shared' if options.shared else 'estimator'} needs --family"
        )
    if not options.prior and (options.loss or options.method or options.interval in ("hpd", "equal-tailed")):
        raise ValueError("--loss, --method and credible intervals need --prior, such as --prior 'k=gamma(9, 3)'")
    if options.positions and options.estimator not in ("rrx", "rry"):
        raise ValueError("--positions needs --estimator rrx or rry")
    for time in (time for time in options.forecast or () if not 0 < time < math.inf):
        raise ValueError(f"--forecast must be a positive time, not {time:g}")
    if not options.forecast and (options.cost is not None or options.cost_column or options.future_sales):
        raise ValueError("--cost and --future-sales need --forecast")
    if options.cost is not None and not 0 <= options.cost < math.inf:
        raise ValueError(f"--cost must be 0 or more, not {options.cost:g}")
    for name, endings in (("plot", (".png", ".pdf", ".svg")), ("report", (".html", ".htm"))):
        if (path := getattr(options, name)) and os.path.splitext(path)[1].lower() not in endings:
            raise ValueError(f"--{name} needs a file name that ends in {', '.join(endings[:-1])} or {endings[-1]}")
    if options.report and not os.path.isdir(folder := os.path.dirname(options.report) or "."):
        raise ValueError(f"--report names the folder {quoted(folder)}, which does not exist")
    if options.report and os.path.realpath(options.report) == os.path.realpath(options.file):
        raise ValueError("--report would overwrite the data file")


def _read(options: argparse.Namespace, covariates: list[str]) -> Reading:
    given = {name: getattr(options, name, None) for name in (*ROLES, *SETTINGS)} | {"cost": options.cost_column}
    if options.file in rel.datasets.__all__ and not os.path.exists(options.file):
        return read_with_notes(getattr(rel.datasets, options.file)(), given)
    if options.process == "destructive" and options.system is None:
        given["system"] = "none"
    hint = {"expects_readings": True} if options.threshold is not None else {}
    return read_with_notes(options.file, given | {"covariates": covariates or None} | hint)


def _add_reading(report: Report, reading: Reading, level: float) -> None:
    data = reading.data
    notes, cautions = (list(map(with_flags, texts)) for texts in (reading.notes, reading.cautions))
    of_lives = isinstance(data, LifeData)
    untimed = (
        {"left-censored": np.sum(data.left.count), "known to an interval": np.sum(data.lower.count)} if of_lives else {}
    )
    notes = [f"Failures that are {kind}: {count:g}." for kind, count in untimed.items() if count] + notes
    for caution in reading.cautions:
        warn(caution)
    report.cautions += cautions
    report.add_table(Table(f"Read {data.description}.", notes=notes + cautions), READING)
    counts = {
        name: float(getattr(data, name)) for name in ("failures", "suspensions", "systems") if hasattr(data, name)
    }
    report.fields |= {name: int(count) if count.is_integer() else count for name, count in counts.items()}
    report.fields |= {"level": level, "notes": notes + cautions}


def _warn_of_doubts(report: Report, model: FullModel, data: Data) -> None:
    """No status tells of a temperature that looks like another unit's, or of wear that does not seem to start at 0."""
    with warnings.catch_warnings(record=True, action="always", category=ReliabilityWarning) as caught:
        ready_to_fit(model, data)
    for text in dict.fromkeys(
        str(x.message) for x in caught or () if re.search("looks like|start near", str(x.message))
    ):
        warn(text)
        report.cautions.append(with_flags(text))


def _add_ranking(report: Report, structure: Structure, data: LifeData, *others: LifeModel) -> tuple[Any, Any]:
    """The best of the usual families that the relations apply to, and of any others, and the model made from it."""
    candidates = [(rel.families.weibull, structure.model(rel.families.weibull, data))]
    for family in USUAL[1:]:
        with contextlib.suppress(ValueError):
            candidates.append((family, structure.model(family, data)))
    by_words = {repr(model): (family, model) for family, model in (*candidates, *((x, x) for x in others))}
    ranking = rel.rank_families(data, [model for _, model in by_words.values()])
    table = ranking.displayed()._replace(title="Families by AIC")
    report.add_table(table, CHECKS, "Distributions, from the best fit to the worst by AIC")
    report.names |= {row[0]: capital(model_name(re.sub(r"^(\w+)\([\w, ]+\)$", r"\1", row[0]))) for row in table.rows}
    report.fields["ranking"] = ranking.rows
    if not ranking.best:
        return candidates[0]
    best = ranking.best.family
    return next(family for family, model in by_words.values() if model.name == best.name), best


def _save(
    report: Report,
    drawings: Mapping[str, Callable[[], Any]],
    shown: Fit | Posterior | None,
    options: argparse.Namespace,
) -> None:
    if shown is not None and options.plot:
        figure = (
            rel.plots.overview(shown)
            if isinstance(shown.data, LifeData) and not shown.family.lots
            else next(iter(drawings.values()))()
        )
        figure.savefig(options.plot, dpi=120)
    if not options.report:
        return
    figures = {}
    with warnings.catch_warnings(record=True, action="always", category=ReliabilityWarning) as caught:
        for caption, draw in drawings.items():
            try:
                figures[caption] = draw()
            except ValueError as error:
                report.cautions.append(f"A picture is left out: {error}")
    report.cautions += [str(x.message) for x in caught or () if "not drawn" in str(x.message)]
    with atomically(Path(options.report)) as file:
        file.write(report.page(os.path.basename(options.file), figures).encode(errors="backslashreplace"))


def _one_sided(ends: tuple[float, float], target: Target, model: FullModel, side: str) -> tuple[float, float]:
    """The end that is not wanted becomes that of the target's range."""
    low, high = ends if side == "both" or math.isnan(sum(ends)) else map(float, target.range(model))
    return ends[0] if side == "lower" else low, ends[1] if side == "upper" else high


def _limits_in_words(kind: str, options: argparse.Namespace) -> str:
    return f"{100 * options.level:g}% {kind} {'intervals' if options.side == 'both' else options.side + ' bounds'}"


def _answer(
    report: Report, pairs: list[tuple[Target, dict[str, Any]]], words: Words, kind: str, options: argparse.Namespace
) -> None:
    """A sentence for each of the first few targets, and for any activation energy."""
    report.names |= {row["target"]: capital(words.name(target)) for target, row in pairs}
    found = [(target, row) for target, row in pairs if math.isfinite(row["estimate"])]
    asked = [pair for pair in found if not isinstance(pair[0], Parameter) or repr(pair[0]) in (options.target or ())]
    report.answers = [
        f"The {words.name(target)}{',' * (', ' in words.name(target))} is "
        f"{with_limits(functools.partial(words.value, target), row, options.level, options.side, kind)}."
        for target, row in asked[:_MOST_ANSWERS]
    ]
    for target, row in found:
        if sign := words.energies.get(repr(target)):
            low, high = sorted(sign * row[end] for end in ("low", "high"))
            side = options.side if sign > 0 else {"lower": "upper", "upper": "lower"}.get(options.side, "both")
            energy = {"estimate": sign * row["estimate"], "low": low, "high": high}
            limits = with_limits(lambda x: f"{number(x)} eV", energy, options.level, side, kind)
            report.answers.append(f"The {words.energy(repr(target))} is {limits}.")


def _wanted(family: LifeModel, asked: list[Any]) -> list[Target]:
    return list({repr(target): target for target in scalars(asked, family)}.values())


def _add_fit(
    report: Report, fit: Fit, asked: list[Target], hints: list[str], words: Words, options: argparse.Namespace
) -> None:
    kind, level = _kind(fit, options), float(two_sided_level(options.level, options.side))
    title, heading = f"{fit.family!r} by {fit.method}", capital(f"{model_name(fit.family.name)}, by {fit.method}")
    report.fields |= {"family": fit.family.name, "status": fit.status.name, "message": fit.message}
    report.fields |= {"params": {name: float(value) for name, value in fit.params.items()}}
    report.fields |= {name: float(getattr(fit, name)) for name in ("log_likelihood", "aic", "aicc", "bic")}
    remarks = [" ".join([f"{fit.status.name}: {fit.message}", *(f"({x})" for x in fit.details)])] if fit.status else []
    remarks = [text.replace("jaxrel.mps", "--estimator mps") for text in remarks]
    report.cautions += remarks * (not fit.ok)
    if not fit.has_estimates:
        report.add(title, [], remarks, heading=heading)
        return
    wanted = _wanted(fit.family, [*fit.estimated, *asked])
    rows = []
    for target, (value, error, low, high, code) in zip(
        wanted, _rows(fit, wanted, level, kind, options.seed), strict=True
    ):
        if kind == "profile" and (usable(code) or code in (Status.BOUNDARY_MODE, Status.TOO_FEW_LEVELS)):
            ends, own = rel.with_status(fit.interval)(target, level, kind)
            low, high = map(float, ends)
            code = (
                (Status.IRREGULAR if usable(own) else code) if code == Status.BOUNDARY_MODE else int(worst(code, own))
            )
        low, high = _one_sided((low, high), target, fit.family, options.side)
        row = {"target": repr(target), "estimate": value, "std_error": error, "low": low, "high": high}
        rows.append(row | {"status": Status(int(code)).name})
    notes = (
        ["log-likelihood {log_likelihood:.7g}, AIC {aic:.7g}, AICc {aicc:.7g}, BIC {bic:.7g}".format(**report.fields)]
        if fit.ok
        else fit.details
    )
    if options.estimator in ("rrx", "rry"):
        report.fields["r_squared"] = float(fit.r_squared)
        notes = [f"r squared {report.fields['r_squared']:.4f}", *notes]
    notes += ([ridge_note(fit.family)] if fit.family.unidentified else []) + hints
    limits = _limits_in_words(kind.replace("wald", "Wald"), options)
    report.add(f"{title}, with {limits}", rows, notes, heading=f"{heading}, with {limits}")
    _answer(report, list(zip(wanted, rows, strict=True)), words, "confidence", options)
    report.fields |= {"interval": kind, "estimates": rows, "unidentified": list(fit.family.unidentified)}


def _add_posterior(report: Report, fit: Fit, asked: list[Target], words: Words, options: argparse.Namespace) -> Any:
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
    kind, pairs = "hpd" if options.interval == "hpd" and options.side == "both" else "equal-tailed", []
    rows: list[dict[str, Any]] = []
    for target in _wanted(post.family, [*post.family.free, *asked]) if usable(post.status) else ():
        limits = post.summarise(
            interval_function(post.method, kind), target, two_sided_level(options.level, options.side)
        )
        low, high = _one_sided((float(limits.value[0]), float(limits.value[1])), target, post.family, options.side)
        for loss in losses:
            value, code, error, risk = post.assess(target, loss)
            row = {"target": repr(target), "loss": repr(loss), "estimate": float(value), "error": float(error)}
            status = as_status(worst(code, limits.code))
            rows.append(row | {"risk": float(risk), "low": low, "high": high, "status": status.name})
        pairs.append((target, rows[-len(losses)]))
    notes = (
        [f"{post.status.name}: {post.status.message}"]
        if not rows
        else [str(post.diagnostics)]
        if post.method.random
        else []
    )
    named = _limits_in_words(kind, options)
    report.names |= {
        repr(loss): re.sub(r"(?<=[a-z])(?=[A-Z])|\(\)", " ", repr(loss)).strip().lower() for loss in losses
    }
    heading = capital(f"{model_name(post.family.name)}, under the prior, with {named}")
    report.add(f"{post.family!r} by {post.method!r}, with {named}", rows, notes, heading=heading)
    _answer(report, pairs, words, "probability", options)
    report.fields |= {"status": post.status.name, "message": post.status.message, "mle_status": fit.status.name}
    report.fields["posterior"] = {"method": repr(post.method), "interval": kind, "estimates": rows}
    return post if any(np.isfinite(row["estimate"]) for row in rows) else None


def _add_bound(report: Report, fit: Fit, asked: list[Target], words: Words, level: float) -> bool:
    """A test with no failure still bounds the reliability, if only the exponent is free."""
    if not isinstance(fit.data, LifeData) or fit.data.failures:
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
    for target in scalars(asked, fit.family):
        report.names[repr(target)] = capital(words.name(target))
        bound = words.value(target, bounds[repr(target)])
        report.answers.append(f"With {100 * level:g}% confidence, the {words.name(target)} is no worse than {bound}.")
    return True


def _add_goodness(report: Report, fit: Fit, seed: int) -> None:
    try:
        test = rel.goodness_of_fit(fit, jax.random.key(seed))
    except ValueError as error:
        raise ValueError(f"leave out --gof, which cannot test these data (in Python, {error})") from None
    row = {"statistic": float(test.statistic), "p_value": float(test.p_value), "status": test.status.name}
    report.add("Goodness of fit (Cramer-von Mises, 1000 bootstrap samples)", [row], [], CHECKS)
    report.fields["goodness_of_fit"] = row
