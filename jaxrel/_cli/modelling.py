"""From the command line's options and a family to a model, and to the conditions of its targets."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from jaxrel import models, terms
from jaxrel._core.arrays import Data
from jaxrel._core.record import quoted
from jaxrel._data.conditions import CAUSE, GROUP, NO_CAUSE, Ramp, Steps, read_conditions
from jaxrel._data.life_data import LifeData, every_condition, levels_of
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._data.reshaping import labelled
from jaxrel._io.cells import NUMBER
from jaxrel._io.read import Reading
from jaxrel._language import nested
from jaxrel._model.full import FullModel
from jaxrel.targets._base import OfLife, Target
from jaxrel.targets._structures import MeanRepairs, Mtbf
from jaxrel.terms import BaseTerm

_MOST_LEVELS, _MOST_LABELS = 8, 30
_OF_WEAR = ("threshold", "process", "varying", "power", "path", "errors", "start")
_LIKE_SCALE = ("scale", "mu", "rate")
"""A relation on any of these is the same model of life."""


class Structure:
    """What the options about stresses, groups, lots, modes, repairs and wear ask for."""

    def __init__(self, options: argparse.Namespace, family: FullModel | None) -> None:
        self._options, self._relations = options, dict[str, list[terms.BaseTerm]]()
        for name, own in map(nested.relation, options.relation or ()):
            self._relations.setdefault(name, []).extend(own)
        self._steps = dict(map(_setting, options.steps or ()))
        self._steps |= dict(_setting(text, Ramp) for text in options.ramp or ())
        if not all(isinstance(profile, Steps) for profile in self._steps.values()):
            flag = "--ramp" if options.ramp else "--steps"
            raise ValueError(f"{flag} needs the first level, and then each change's time and level, as in kv=20,500:30")
        needs = family.traced().needs if family else ()
        names = dict.fromkeys([*(term.name for term in self._terms), *needs])
        self._stresses = [
            name for name in names if name != GROUP or not (options.group or (family and family.structure))
        ]
        self.covariates = [name for name in self._stresses if name not in self._steps]
        """Those that the file must hold."""
        for name in self._steps.keys() - set(names):
            raise ValueError(f"--steps sets {name}, which no --relation reads")
        if options.shared and not (options.group or options.cause):
            raise ValueError("--shared needs --group or --cause")

    @property
    def _terms(self) -> list[BaseTerm]:
        return [term for own in self._relations.values() for term in own]

    @property
    def stresses(self) -> list[str]:
        """The covariates that have a curve."""
        return list(dict.fromkeys(term.name for term in self._terms if not isinstance(term, terms.Factor)))

    @property
    def use(self) -> dict[str, Any]:
        """The conditions of the first ``--at``."""
        return self._settings()[0]

    def completed(self, reading: Reading) -> Any:
        """The data with any steps. Each temperature takes the unit that its heading gives."""
        for own, place in ((x, place) for x in self._relations.values() for place in range(len(x))):
            if isinstance(term := own[place], terms.Arrhenius) and not term.unit:
                unit = terms.temperature_unit(reading.headings.get(term.name, ""))
                own[place] = (
                    term
                    if unit in (None, terms.temperature_unit(term.name))
                    else type(term)(term.name, term.reference, unit)
                )
        options, data = self._options, reading.data
        kinds: dict[str, type] = {"repair": Repairs, **dict.fromkeys(_OF_WEAR, Readings)}
        kinds |= dict.fromkeys(("steps", "ramp", "cause", "warranty", "future_sales", "gof"), LifeData)
        for name, kind in kinds.items():
            if (value := getattr(options, name)) is not None and value is not False and not isinstance(data, kind):
                raise ValueError(
                    f"--{name.replace('_', '-')} does not apply to these data, which are {data.description}"
                )
        if options.frailty and not (options.lot or isinstance(data, Repairs)):
            raise ValueError("--frailty needs --lot, or repair histories")
        if options.start == "first":
            return data.since_first_reading()
        return labelled(data, read_conditions(self._steps, ())) if self._steps else data

    def model(self, family: Any, data: Any, by_group: bool = True) -> Any:
        options = self._options
        if isinstance(data, Readings) and not (family and family.wear):
            if options.threshold is None or options.family or options.lot:
                raise ValueError("readings of wear need --threshold, and take --process in place of --family or --lot")
            family = _degradation(options)
        elif isinstance(data, Repairs) and not family.repairs:
            family = models.Repairable(family, options.repair or "minimal")
        stand_in = next((name for name in _LIKE_SCALE if name in family.ranges), "scale")
        # A relation for the rate of wear holds for whichever process is tried.
        aliases = {"scale", *(set(_LIKE_SCALE) - family.ranges.keys() if family.wear else ())}
        relations = {stand_in if name in aliases else name: list(own) for name, own in self._relations.items()}
        is_process = not isinstance(data, LifeData)
        if is_process and options.group and by_group:
            for name in _not_shared(family, options.shared or ()):
                relations.setdefault(name, []).append(terms.Factor(GROUP))
        if relations:
            family = models.Regression(family, **relations)
        shared, known = options.shared or (), every_condition(data) if isinstance(data, LifeData) else {}
        for name, kind in ((GROUP, models.Groups), (CAUSE, models.CompetingRisks)):
            if (
                getattr(options, name)
                and not is_process
                and (by_group or name != GROUP)
                and name not in family.traced().accepts
            ):
                labels = [label for label in known[name].names if label != NO_CAUSE] if name in known else []
                if not 1 < len(labels) <= _MOST_LABELS:
                    raise ValueError(
                        f"--{name} needs from 2 to {_MOST_LABELS} labels, and its column has {len(labels)}"
                    )
                family = kind(dict.fromkeys(labels, family), shared)
        if (options.lot or options.frailty) and not family.lots:
            family = (models.Frailty if options.frailty else models.RandomEffect)(
                family, by="lot" if options.lot else "system"
            )
        return family

    def targets(self, model: Any, data: Any) -> tuple[list[Target], list[str]]:
        """Each target under each set of conditions, and any notes."""
        default = [f"R({float(data.duration)!r})"] if "fraction" in model.ranges else ["B10", "B50"]
        if isinstance(data, Repairs):
            default = [f"mean_repairs({float(data.duration)!r}, {40 + 2 * int(data.failures / data.systems)})"]
            default += [f"h({float(data.duration)!r})"] if model.repairs.repair == "minimal" and not model.lots else []
        asked = [nested.target(_at_the_end(text, data), model) for text in self._options.target or default]
        needs, settings = model.traced().needs, self._settings()
        if not needs and settings == [{}]:
            return asked, []
        # Groups that --at leaves open are all shown. With no --at, so are the tested stresses.
        places, data = [], model.as_lives(data)
        for setting in settings:
            free = tuple(name for name in needs if name not in setting and (name == GROUP or not self._options.at))
            places += [setting | level for level in levels_of(data, free)]
        if len(places) > (_MOST_LABELS if self._options.at or needs == (GROUP,) else _MOST_LEVELS):
            if self._options.target and any(isinstance(target, OfLife) for target in asked):
                raise ValueError("the data have too many conditions to show each: choose some with --at")
            places = []
        for name in {name for name in needs for place in places if name not in place}:
            raise ValueError(f"the targets need --at {name}=VALUE too")
        found = [
            x
            for target in asked
            for x in ([target.at(**p) for p in places] if isinstance(target, OfLife | MeanRepairs | Mtbf) else [target])
        ]
        hints = ["For life under use conditions, give --at."] if self._stresses and not self._options.at else []
        return found, hints

    def _settings(self) -> list[dict[str, object]]:
        """A name that comes again starts a new set."""
        settings: list[dict[str, object]] = [{}]
        for text in (part for given in self._options.at or () for part in re.split(r",(?=[^,]*=)", given)):
            name = next(
                (
                    role
                    for role in (GROUP, CAUSE, "lot")
                    if getattr(self._options, role) == text.partition("=")[0].strip()
                ),
                None,
            )
            name, value = _setting(text if name is None else f"{name}={text.partition('=')[2]}")
            settings += [{}] if name in settings[-1] else []
            settings[-1] = settings[-1] | {name: value}
        return settings


def _degradation(options: argparse.Namespace) -> models.Degradation:
    if options.path and options.process not in (None, "path"):
        raise ValueError("--path gives the curve that wear follows, so it does not go with --process")
    try:
        start = None if options.start in (None, "first") else float(options.start)
    except ValueError:
        raise ValueError(f"--start must be a number or the word first, not {quoted(options.start)}") from None
    process, time = "path" if options.path else options.process or "wiener", "power" if options.power else "linear"
    return models.Degradation(
        process, options.threshold, options.varying or None, start, time=time, errors=options.errors, path=options.path
    )


def _not_shared(model: FullModel, shared: Sequence[str]) -> list[str]:
    """The parameters of a process that each group has for itself. Those that all must share are left out."""
    for name in shared:
        if name not in model.ranges:
            raise ValueError(f"--shared names {quoted(name)}, but the parameters are {', '.join(model.free)}")
    common = {*shared, *model.hints.boundary_parameters, "start"}
    return [name for name in model.free if name not in common]


def _at_the_end(text: str, data: Data) -> str:
    """An MTBF with no age is that at the greatest age in the data."""
    name = re.sub("[-_ ]", "", text).lower()
    if name not in ("mtbf", "cumulativemtbf"):
        return text
    most = 40 + 2 * int(data.failures / data.systems) if isinstance(data, Repairs) else 40
    return f"mtbf({float(data.duration)!r}, {int(name != 'mtbf')}, {most})"


def _setting(text: str, profile: type[Steps] = Steps) -> tuple[str, object]:
    """A name and a number, a label or steps. ``kv=20,500:30`` starts at 20, and moves to 30 at the time 500."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise ValueError(f"cannot read the condition {quoted(text)}: write it as in celsius=40")
    if name in (GROUP, CAUSE, "part", "lot"):
        return name, value
    try:
        if re.fullmatch(r"[^,:]+(,[^,:]+:[^,:]+)+", value):
            first, *rest = map(float, re.split("[,:]", value))
            return name, profile(rest[::2], [first, *rest[1::2]])
        if value.isdecimal() and len(value) > 15:
            return name, int(value)
        return name, float(value) if NUMBER.fullmatch(value) else value
    except ValueError as error:
        raise ValueError(
            f"cannot read the condition {quoted(text)}: write numbers with a decimal point ({error})"
        ) from None
