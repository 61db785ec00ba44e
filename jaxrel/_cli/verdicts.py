"""What a fit says of its own model, and of groups, lots and trends, as tests and in sentences."""

import contextlib

import jax
import numpy as np

import jaxrel as rel
from jaxrel._cli.modelling import Structure
from jaxrel._cli.report import CHECKS, Report, with_flags
from jaxrel._cli.words import Words, capital, number, p_value
from jaxrel._core.status import Status
from jaxrel._data.conditions import CAUSE, GROUP
from jaxrel._data.life_data import every_condition
from jaxrel._data.repairs import Repairs
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel._model.full import FullModel
from jaxrel.targets._base import Target
from jaxrel.targets._ready import prepare


def _p(value: float) -> str:
    return f"p {'' if value < 0.001 else '= '}{p_value(value)}"


def _add_test(report: Report, name: str, title: str, statistic: float, p: float) -> None:
    report.fields[name] = {"statistic": statistic, "p_value": p}
    report.add(title, [report.fields[name] | {"status": "OK"}], [], CHECKS)


def add_checks(report: Report, shown: Fit | Posterior, targets: list[Target], seed: int) -> None:
    found = rel.check(shown, jax.random.key(seed), targets=targets)
    rows = [row | {"advice": with_flags(str(row["advice"]))} for row in found.rows]
    report.objections = [f"{row['problem']} {row['advice']}" for row in rows if not row["ok"]]
    table = found.displayed()._replace(title="Checks of the model against the data", notes=found.notes)
    report.add_table(table, CHECKS, early=not found.ok)
    report.fields |= {"checks": rows, "checks_passed": found.ok}


def add_verdicts(report: Report, fit: Fit, family: FullModel, structure: Structure, words: Words, level: float) -> None:
    if not fit.ok or fit.criterion:
        return
    # A test that these data do not allow is left out, and the estimates stand.
    with contextlib.suppress(ValueError):
        if isinstance(fit.data, Repairs):
            _add_trend(report, fit)
    with contextlib.suppress(ValueError):
        if fit.family.lots:
            _add_lots(report, fit)
        elif GROUP in fit.family.needs and CAUSE not in fit.family.accepts:
            pooled = structure.model(family, fit.data, by_group=False)
            if GROUP not in pooled.traced().needs:
                _add_groups(report, fit, pooled, structure.use, words, level)


def _add_trend(report: Report, fit: Fit) -> None:
    test = rel.trend_test(fit.data)
    _add_test(report, "trend", "Laplace's test of a constant rate of repairs", test.statistic, test.p_value)
    trend = f"Repairs become {test.direction}" if test.p_value < 0.05 else "Repairs show no clear trend"
    report.answers.append(f"{trend} as the systems age ({_p(test.p_value)}).")


def _add_lots(report: Report, fit: Fit) -> None:
    (spread,), lots = fit.family.spreads, f"{fit.family.lots}s"
    test = rel.likelihood_ratio_test(fit, rel.mle(fit.family.fix(**{spread: 0.0}), fit.data))
    _add_test(report, "lots_differ", f"Likelihood-ratio test that the {lots} are alike", test.statistic, test.p_value)
    verdict = "differ" if test.p_value < 0.05 else "do not clearly differ"
    report.answers.append(f"The {lots} {verdict} ({_p(test.p_value)}). The figures are for a new one.")
    rows = [
        {fit.family.lots: name, **row, "status": "OK"} for name, row in rel.lot_effects(fit).to_dict("index").items()
    ]
    report.add(
        f"The effects of the {lots}",
        rows[:50],
        ([f"These are the first 50 of {len(rows):,}."] if len(rows) > 50 else []),
    )
    report.fields["lot_effects"] = rows


def _add_groups(
    report: Report, fit: Fit, pooled: FullModel, use: dict[str, object], words: Words, level: float
) -> None:
    test, noun = rel.likelihood_ratio_test(fit, rel.mle(pooled, fit.data)), words.headings.get(GROUP, GROUP)
    _add_test(report, "groups_differ", "Likelihood-ratio test that the groups are alike", test.statistic, test.p_value)
    things = "repairs" if fit.family.repairs else "lives"
    verdict = f"The {things} differ" if test.p_value < 0.05 else f"The data do not show that the {things} differ"
    report.answers.insert(0, f"{verdict} by {noun} ({_p(test.p_value)}).")
    if fit.family.repairs:
        return
    (first, *others), rows = every_condition(fit.family.as_lives(fit.data))[GROUP].names, []
    for label in others:
        ratio = rel.targets.acceleration_factor(use | {GROUP: first}, use | {GROUP: label})
        value, _, low, high, code = fit.rows([prepare(ratio, fit.family)], level)[0]
        rows.append({"group": label, "ratio": value, "low": low, "high": high, "status": Status(int(code)).name})
    report.add(f"Median life, as a multiple of that of {first}", rows, [])
    report.fields["life_ratios"] = rows
    furthest = max(rows, key=lambda row: abs(np.log(row["ratio"])))
    if np.isfinite(furthest["low"]):
        report.answers[0] += (
            f" {capital(noun)} {furthest['group']} lasts {number(furthest['ratio'])} times as long as {first}, and with"
            f" {100 * level:g}% confidence between {number(furthest['low'])} and {number(furthest['high'])} times."
        )
