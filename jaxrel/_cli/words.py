"""Models, targets and numbers in the field's words, for a reader who knows no Python."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from jaxrel import terms
from jaxrel._data.conditions import CAUSE, GROUP, Ramp, Steps, as_given, read_conditions
from jaxrel._model.full import FullModel
from jaxrel.models._regression import every_term
from jaxrel.targets._averages import MeanResidualLife
from jaxrel.targets._base import (
    At,
    FractionFailed,
    Hazard,
    MeanLife,
    Parameter,
    Pointwise,
    Quantile,
    Reliability,
    Target,
)
from jaxrel.targets._structures import MeanRepairs, Mtbf

_FAMILIES = {
    "weibull": "Weibull",
    "weibull3": "three-parameter Weibull",
    "weibull_rate": "Weibull",
    "burr12": "Burr XII",
}
_FAMILIES |= {"rayleigh": "Rayleigh", "gompertz": "Gompertz", "wiener": "Wiener", "kijima1": "Kijima I"}
_FAMILIES |= {"kijima2": "Kijima II", "birnbaum_saunders": "Birnbaum-Saunders", "inverse_gaussian": "inverse Gaussian"}
_CURVES = {"R": "reliability at", "F": "fraction failed by", "h": "failure rate at"}


def number(value: float, digits: int = 3) -> str:
    """With this many significant digits, and with no exponent at ordinary sizes."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else ("-" if value < 0 else "") + "infinity"
    if value and not 1e-4 <= abs(value) < 1e10:
        return f"{value:.{digits - 1}e}"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{max(digits - 1 - math.floor(math.log10(abs(rounded))), 0)}f}" if rounded else "0"


def percentage(p: float) -> str:
    """Close to 1, it keeps two digits of what is missing."""
    if not 0 < p < 1:
        return f"{100 * p:g}%"
    return f"{100 * p:.{min(max(1 - math.floor(math.log10(100 * min(p, 1 - p))), 1), 9)}f}%"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def model_name(name: str) -> str:
    return re.sub(r"\w+", lambda word: _FAMILIES.get(word[0], word[0].replace("_", " ")), name)


def _energy_signs(model: FullModel) -> dict[str, float]:
    """For each parameter that sets the scale of time, 1 if life grows with it and -1 if it falls."""
    if not model.wear:
        return {"scale": 1.0, "mu": 1.0, "rate": -1.0}
    if "power" in model.wear.features:
        # The coefficient is then the activation energy times the power.
        return {}
    return {"mu": -1.0, "rate": -1.0 if "path" in model.wear.features else 1.0}


def p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else "-" if math.isnan(value) else f"{value:.2g}"


class Words:
    """Those of one analysis."""

    def __init__(self, model: FullModel, unit: str | None, headings: Mapping[str, str]) -> None:
        self.unit, self.headings, self._repaired = unit, headings, model.repairs is not None
        self.energies: dict[str, float] = {}
        """The coefficients that are activation energies, each with the sign that makes it one."""
        for target, term in every_term(model):
            sign = _energy_signs(model).get(target, 0.0)
            if sign and isinstance(term, terms.Arrhenius):
                self.energies |= {name: sign for name in model.free if name.endswith(f"{target}.{term.name}")}

    def time(self, value: float, exact: bool = False) -> str:
        return " ".join(filter(None, [f"{value:,.6g}" if exact and value < 1e6 else number(value), self.unit]))

    def conditions(self, given: Mapping[str, object]) -> str:
        """Such as "Volts 40 and group a"."""

        def one(name: str, value: float) -> str:
            shown = (
                "on a ramp"
                if isinstance(value, Ramp)
                else "in steps"
                if isinstance(value, Steps)
                else f"{value:g}"
                if isinstance(value, float)
                else value
            )
            return f"{self.headings.get(name, name)} {shown}"

        return " and ".join(one(*pair) for pair in as_given(read_conditions(given)).items())

    def name(self, target: Target) -> str:
        at = getattr(target, "at_time", target)
        own: Any
        own, conditions = (at.target, at.conditions) if isinstance(at, At) else (at, {})
        where = (
            f", {'for' if conditions.keys() <= {GROUP, CAUSE} else 'at'} {self.conditions(conditions)}"
            if conditions
            else ""
        )
        if isinstance(target, MeanRepairs):
            return f"mean number of repairs of one system by {self.time(float(own.point), True)}{where}"
        if isinstance(target, Mtbf):
            kind = "cumulative MTBF of one system to" if target.cumulative else "MTBF of one system at"
            return f"{kind} {self.time(float(own.point), True)}{where}"
        if isinstance(own, Quantile):
            life = "time to a system's first failure" if self._repaired else "life"
            return ("median" if own.point == 0.5 else f"B{100 * float(own.point):g}") + f" {life}{where}"
        if isinstance(own, Pointwise) and at is target and getattr(own, "symbol", "") in _CURVES:
            curve = "rate of repairs of one system at" if self._repaired and own.symbol == "h" else _CURVES[own.symbol]
            return f"{curve} {self.time(float(own.point), True)}{where}"
        if isinstance(own, Parameter):
            return self._parameter(own.name)
        mean = "mean time to a system's first failure" if self._repaired else "mean life (MTTF)"
        return mean + where if isinstance(own, MeanLife) else repr(target)

    def energy(self, name: str, unit: str = "") -> str:
        owners = name.split(".")[:-1]
        return f"activation energy{unit}" + (f", {owners[0]}" if len(owners) > 1 else "")

    def _parameter(self, name: str) -> str:
        *owners, last = name.split(".")
        if self.energies.get(name, 0.0) > 0:
            return self.energy(name, " (eV)")
        if name == "error.sd":
            return "standard deviation of a reading's error"
        if last in ("sd", "variance") and owners:
            return f"{last.replace('sd', 'standard deviation')} between {owners[-1]}s"
        if last == "intercept":
            return f"intercept of {' '.join(owners)}"
        if last in self.headings and owners:
            return f"effect of {self.headings[last]} on {' '.join(owners)}"
        return f"{last} of {' '.join(owners)}" if owners else {"q": "share of age that a repair leaves"}.get(name, name)

    def value(self, target: Target, value: float) -> str:
        """With its unit."""
        own = target.target if isinstance(target, At) else target
        if isinstance(own, Reliability | FractionFailed):
            return percentage(value)
        if isinstance(own, Quantile | MeanLife | MeanResidualLife | Mtbf):
            return self.time(value)
        per = f" per {self.unit.removesuffix('s')}" if self.unit and isinstance(own, Hazard) else ""
        return number(value) + per


def with_limits(show: Callable[[float], str], row: Mapping[str, float], level: float, side: str, kind: str) -> str:
    """An estimate and its limits, as the end of a sentence."""
    sure, (low, high) = f"with {100 * level:g}% {kind}", (show(row[end]) for end in ("low", "high"))
    if math.isnan(row["low"]) or math.isnan(row["high"]):
        return f"{show(row['estimate'])}, with no limits that can be trusted"
    limits = {"lower": f"at least {low}", "upper": f"at most {high}", "both": f"between {low} and {high}"}[side]
    return f"{show(row['estimate'])}, and {sure} it is {limits}"
