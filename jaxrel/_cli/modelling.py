"""From the command line's options and a family to a model, and to the conditions of its targets."""

import argparse
import re
from collections.abc import Mapping
from typing import Any

from jaxrel import models, terms
from jaxrel._core.record import quoted
from jaxrel._data.conditions import CAUSE, GROUP, NO_CAUSE
from jaxrel._data.life_data import LifeData, every_condition, levels_of
from jaxrel._io import nested
from jaxrel._io.cells import NUMBER
from jaxrel._model.life_model import LifeModel
from jaxrel.targets._base import OfLife

_MOST_LEVELS, _MOST_LABELS = 8, 30
_LIKE_SCALE = ("scale", "mu", "rate")
"""A relation on any of these is the same model of life."""


class Structure:
    """What ``--relation``, ``--group``, ``--cause`` and ``--at`` ask for."""

    def __init__(self, options: argparse.Namespace, family: LifeModel | None) -> None:
        self._options, self._relations = options, dict[str, list[Any]]()
        for name, own in map(nested.relation, options.relation or ()):
            self._relations.setdefault(name, []).extend(own)
        self._terms = [term for own in self._relations.values() for term in own]
        needs = family.traced().needs if family else ()
        names = dict.fromkeys([*(term.name for term in self._terms), *needs])
        self.covariates = [name for name in names if name != GROUP or not options.group]
        if options.shared and not (options.group or options.cause):
            raise ValueError("--shared needs --group or --cause")

    @property
    def stress(self) -> tuple[str | None, Any]:
        """The first covariate that has a curve, and its value in the first ``--at``."""
        name = next((term.name for term in self._terms if not isinstance(term, terms.Factor)), None)
        return name, self._settings()[0].get(name or "")

    def check_units(self, headings: Mapping[str, str]) -> None:
        for term in self._terms:
            other = re.search(r"(?i)kelvin|fahrenheit|(?:\W|_|deg)[kf]\W*$", headings.get(term.name, ""))
            if other and isinstance(term, terms.Arrhenius):
                raise ValueError(
                    f"arrhenius needs degrees Celsius, and {quoted(headings[term.name])} names another unit"
                )

    def model(self, family: LifeModel, data: LifeData) -> LifeModel:
        if self._relations:
            stand_in = next((name for name in _LIKE_SCALE if name in family.ranges), "scale")
            family = models.Regression(
                family, **{stand_in if k == "scale" else k: x for k, x in self._relations.items()}
            )
        shared, known = self._options.shared or (), every_condition(data)
        for name, kind in ((GROUP, models.Groups), (CAUSE, models.CompetingRisks)):
            if getattr(self._options, name) and name not in family.traced().accepts:
                labels = [label for label in known[name].names if label != NO_CAUSE] if name in known else []
                if not 1 < len(labels) <= _MOST_LABELS:
                    raise ValueError(
                        f"--{name} needs from 2 to {_MOST_LABELS} labels, and its column has {len(labels)}"
                    )
                family = kind(dict.fromkeys(labels, family), shared)
        return family

    def targets(self, model: LifeModel, data: LifeData) -> tuple[list[Any], list[str]]:
        """Each target under each set of conditions, and any notes."""
        default = [f"R({float(data.duration)!r})"] if "fraction" in model.ranges else ["B10", "B50"]
        asked = [nested.target(text, model) for text in self._options.target or default]
        needs, settings = model.traced().needs, self._settings()
        if not needs and settings == [{}]:
            return asked, []
        # Groups that --at leaves open are all shown. With no --at, so are the tested stresses.
        places = []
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
            for x in ([target.at(**p) for p in places] if isinstance(target, OfLife) else [target])
        ]
        return found, ["For life under use conditions, give --at."] * bool(self.covariates and not self._options.at)

    def _settings(self) -> list[dict[str, Any]]:
        """A name that comes again starts a new set."""
        settings: list[dict[str, Any]] = [{}]
        for text in (part for given in self._options.at or () for part in re.split(r",(?=[^,]*=)", given)):
            name, _, value = (part.strip() for part in text.partition("="))
            if not name or not value:
                raise ValueError(f"cannot read --at {quoted(text)}: write it as in celsius=40")
            name = next((role for role in (GROUP, CAUSE) if getattr(self._options, role) == name), name)
            settings += [{}] * (name in settings[-1])
            is_number = NUMBER.fullmatch(value) and name not in (GROUP, CAUSE, "part")
            try:
                settings[-1] = settings[-1] | {name: float(value) if is_number else value}
            except ValueError:
                raise ValueError(f"cannot read --at {quoted(text)}: write the number with a decimal point") from None
        return settings
