"""Whether the data contradict a fitted model."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import TABLE, program_with
from jaxrel._core.arrays import ByName, Data
from jaxrel._core.record import is_concrete
from jaxrel._core.status import quietly
from jaxrel._data.life_data import levels_of
from jaxrel._inference.checking.finding import Finding
from jaxrel._inference.checking.of_lives import of_limits, of_lives, of_repairs
from jaxrel._inference.checking.of_wear import of_wear
from jaxrel._inference.classical.estimators import mle
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.display import Displayed, Table, frame
from jaxrel._model.full import FullModel
from jaxrel.targets import quantile
from jaxrel.targets._base import Target, TargetLike
from jaxrel.targets._ready import scalars

if TYPE_CHECKING:
    import pandas as pd

    from jaxrel._inference.bayes.posterior import Posterior

FALSE_ALARMS = 0.03
"""The tests share this chance of objecting to a true model. It leaves room below 5% for their approximations."""
_MOST_TARGETS, _MOST_ENTRIES, _DRAWS = 4, 50_000_000, 64


class Check(Displayed):
    """The result of `check`.

    Attributes
    ----------
    rows : a dict for each check, with its name under ``check``, its ``p_value``, whether it is ``ok``, and if not the
        ``problem`` and the ``advice``.
    notes : what could not be checked, and why.

    Examples
    --------
    >>> import jaxrel as rel
    >>> rel.check(rel.mle(rel.families.weibull, rel.datasets.carbon_fibres())).ok
    True
    """

    def __init__(self, title: str, findings: Sequence[Finding], notes: Sequence[str]) -> None:
        limit = FALSE_ALARMS / max(sum(np.isfinite(finding.p_value) for finding in findings), 1)
        self._title, self.notes, self.rows = title, list(notes), list[dict[str, object]]()
        for name, p_value, problem, advice in findings:
            ok = bool(p_value > limit)
            said = {"problem": "", "advice": ""} if ok else {"problem": problem, "advice": advice}
            self.rows.append({"check": name, "p_value": p_value, "ok": ok} | said)

    @property
    def ok(self) -> bool:
        """Whether no check failed. That is also so if none could be made, which `notes` then says."""
        return all(row["ok"] for row in self.rows)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each check."""
        return frame(self.rows).reindex(columns=["check", "p_value", "ok", "problem", "advice"])

    def displayed(self) -> Table:
        rows = [[row["check"], row["p_value"], "passed" if row["ok"] else "FAILED"] for row in self.rows]
        failed = [f"{row['problem']} {row['advice']}" for row in self.rows if not row["ok"]]
        return Table(self._title, ["check", "p-value", "result"], rows, failed + self.notes)


def check(
    result: "Fit | Posterior", key: Array | None = None, *, targets: TargetLike | Sequence[TargetLike] | None = None
) -> Check:
    """Whether the data contradict a fitted model, by a few checks that suit their kind.

    Together the tests object to fewer than 5% of samples from a true model. Passing them does not show that the model
    holds beyond the data.

    Parameters
    ----------
    result : a `Fit` or a `Posterior` of lives, repairs or wear. Its model is checked at the maximum of the likelihood,
        and a posterior is also checked for a prior that the data contradict.
    key : a random key, for the checks of wear and of a prior. By default a fixed one.
    targets : those whose Wald limits are compared with the likelihood's, for a fit of lives. By default the median
        life, under the first few conditions that were tested.

    Examples
    --------
    >>> import jaxrel as rel
    >>> found = check(rel.mle(rel.families.exponential, rel.datasets.carbon_fibres()))
    >>> found.ok, found.rows[0]["advice"]
    (False, 'Try another family, or a mixture of two.')
    """
    from jaxrel._inference.bayes.posterior import Posterior

    if not isinstance(result, Fit | Posterior) or not is_concrete(result.status) or np.ndim(result.status):
        raise ValueError("check needs one fit or posterior, outside jit and vmap")
    if not result.usable:
        raise ValueError(f"check needs a result that succeeded. {result.status.message}")
    key = jax.random.key(0) if key is None else key
    with quietly():
        is_mle = isinstance(result, Fit) and not result.criterion
        fit = result if isinstance(result, Fit) and is_mle else mle(result.family.without_hyperparameters, result.data)
        findings, notes = list[Finding](), list[str]()
        if reason := _why_not(fit):
            notes.append(f"The model was not checked, since {reason}.")
        elif fit.family.wear:
            findings += of_wear(fit, key)
        else:
            findings += of_repairs(fit) if fit.family.repairs else of_lives(fit)
        if not findings and not notes:
            notes.append("The model was not checked, since these data are too few to contradict it.")
        if is_mle and fit.family.lives and not fit.family.lots:
            findings += of_limits(fit, _targets(fit, targets))
        if isinstance(result, Posterior) and fit.usable and result.method.has_quantiles:
            findings += _of_prior(result, fit, key)
    return Check(f"Checks of {result.family!r} against the data", findings, notes)


def _why_not(fit: Fit) -> str | None:
    model = fit.family
    if not fit.usable:
        return "its likelihood has no maximum"
    if model.wear:
        return None
    if not (model.lives or model.repairs):
        return "it is on the real line" if model.is_on_real_line else "it has a likelihood of its own"
    if model.lives and model.lots:
        return f"the units of one {model.lots} are not independent"
    if model.is_discrete:
        return "its lives are whole numbers"
    rows = sum(np.size(leaf) for leaf in jax.tree.leaves(fit.data))
    return "it has too many parameters for so many rows" if rows * len(model.free) > _MOST_ENTRIES else None


def _targets(fit: Fit, given: TargetLike | Sequence[TargetLike] | None) -> list[Target]:
    if given is None:
        levels = levels_of(fit.data, fit.family.needs)[:_MOST_TARGETS]
        given = [quantile(0.5).at(**level) if level else quantile(0.5) for level in levels]
    listed = list(given) if isinstance(given, list | tuple) else [given]
    return scalars(listed, fit.family)[:_MOST_TARGETS] if listed else []


@program_with(small=TABLE)
def _highest(model: FullModel, data: Data, draws: ByName) -> Array:
    likelihood = model.likelihood(data)
    return jnp.nanmax(map_in_blocks(lambda values: likelihood(model.completed(values)), (draws,)))


def _of_prior(post: "Posterior", fit: Fit, key: Array) -> Iterator[Finding]:
    """Whether even the likeliest of some draws from the posterior lies outside the likelihood's confidence region."""
    import scipy.special

    draws = post.sample(key, _DRAWS)
    lost = 2 * float(
        fit.log_likelihood - _highest(fit.family, fit.data, {name: draws[name] for name in fit.family.free})
    )
    if np.isfinite(lost):
        problem = "The prior holds the estimates where the data say that they are not."
        p_value = float(scipy.special.chdtrc(len(fit.estimated), max(lost, 0.0)))
        yield Finding("prior", p_value, problem, "Check the prior's units, and try a wider one.")
