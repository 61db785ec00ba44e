"""A study as a function of one estimator's hyperparameters."""

import dataclasses
from typing import NamedTuple

from jaxrel._core.checks import check_choice
from jaxrel._core.record import quoted
from jaxrel._studies.design import Arguments
from jaxrel._studies.estimators import AnyEstimator, Bayes
from jaxrel._studies.study import Study
from jaxrel.sensitivity._hyper import Hyper, Template, template


class Varied(NamedTuple):
    arguments: Arguments
    replicates: int
    label: str
    """That of the Bayes estimator whose prior varies."""
    priors: Template

    @classmethod
    def of(cls, study: Study, label: str | None, prior: object, hyper: Hyper | None) -> "Varied":
        if not isinstance(study, Study):
            raise ValueError(f"the first argument must be a jaxrel.Study, not {quoted(study)}")
        arguments = study.arguments
        labels = tuple(name for name, item in arguments.estimators.items() if isinstance(item, Bayes))
        if not labels or (label is None and len(labels) > 1):
            raise ValueError(f"the study has {len(labels)} Bayes estimators: it needs one, or else give estimator=")
        label = labels[0] if label is None else label
        check_choice(label, "estimator", labels)
        priors = template(arguments.estimators[label].prior if prior is None else prior, hyper)
        return cls(arguments, study.replicates, label, priors)

    def at(self, changes: Hyper) -> Study:
        """The study of that estimator alone, with these changes to its hyperparameters."""
        estimator = dataclasses.replace(self.arguments.estimators[self.label], prior=self.priors.at(changes))
        level = self.arguments.level
        return self.of_one(self.label, estimator, None if level is None else float(level))

    def of_one(self, label: str, estimator: AnyEstimator, level: float | None) -> Study:
        """A study of one estimator on the same simulated tests."""
        model, truth, plans, _, targets, _ = self.arguments
        return Study(model, truth, plans, {label: estimator}, targets, self.replicates, level)
