"""Comparing priors and models by how well they predict the data."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxrel._core.record import quoted
from jaxrel._inference.bayes.left_out import total_and_error
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.checking.nested import same_data
from jaxrel._inference.display import summary_frame

if TYPE_CHECKING:
    import pandas as pd


def log_evidence(post: Posterior, user: str) -> float:
    """The log marginal likelihood, which an improper prior does not have."""
    if not post.problem.prior.proper:
        raise ValueError(
            f"{user} needs a marginal likelihood, and so a proper prior. A function or priors.Jeffreys is not known to"
            " be one"
        )
    return float(post.log_marginal_likelihood)


def compare(posteriors: Mapping[str, Posterior], *, bayes_factors: bool = True) -> "pd.DataFrame":
    """A row for each of some posteriors of the same data, in order of how well they predict a unit that is left out.

    ``elpd_loo`` and ``elpd_waic`` are higher for a better one, and ``dic`` is lower. ``difference`` is in ``elpd_loo``
    from the first row, with an error that pairs the units. ``bayes_factor`` is against the first row too.

    Parameters
    ----------
    posteriors : a dict from labels to the results of `jaxrel.posterior`, under different priors or models.
    bayes_factors : they need proper priors. Pass False to leave them out.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> model, data = rel.families.exponential, rel.LifeData.from_times([1.0] * 4)
    >>> posts = {f"rate {b}": rel.posterior(model, data, {"rate": dist.Gamma(2.0, b)}) for b in (1, 4)}
    >>> compare(posts).bayes_factor.round(2).tolist()
    [1.0, 0.95]
    """
    if not (isinstance(posteriors, Mapping) and posteriors):
        raise ValueError(f"posteriors must be a dict from labels to posteriors, not {quoted(posteriors)}")
    for label, post in posteriors.items():
        if not isinstance(post, Posterior):
            raise ValueError(f"{quoted(label)} must be a result of jaxrel.posterior, not {quoted(post)}")
        if not same_data(post.data, next(iter(posteriors.values())).data):
            raise ValueError(f"{quoted(label)} is a posterior of other data than the first, so they cannot be compared")
    evidences = {label: log_evidence(post, "a Bayes factor") for label, post in posteriors.items() if bayes_factors}
    loos = {label: post.loo() for label, post in posteriors.items()}
    labels = sorted(loos, key=lambda label: -np.nan_to_num(loos[label].elpd, nan=-math.inf))
    best, rows = loos[labels[0]], []
    for label in labels:
        loo, post = loos[label], posteriors[label]
        if not np.array_equal(loo.counts, best.counts) or post.family.lots != posteriors[labels[0]].family.lots:
            raise ValueError(
                f"{quoted(label)} and {quoted(labels[0])} leave out different things, such as a lot and a unit, or have"
                " their rows in different orders"
            )
        row = [loo.elpd, loo.standard_error, *total_and_error(loo.pointwise - best.pointwise, loo.counts)]
        row += [post.waic().elpd, post.dic().dic]
        rows.append([*row, evidences[label], np.exp(evidences[label] - evidences[labels[0]])] if evidences else row)
    header = ["elpd_loo", "standard_error", "difference", "difference_error", "elpd_waic", "dic"]
    return summary_frame(labels, [*header, "log_marginal_likelihood", "bayes_factor"][: len(rows[0])], rows, [])
