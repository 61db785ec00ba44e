"""Ranking families by an information criterion."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel import families as known
from jaxrel._core.checks import as_list, check_choice
from jaxrel._core.status import quietly, warn
from jaxrel._data.conditions import CAUSE
from jaxrel._data.life_data import LifeData, check_single, covariates_of, every_condition
from jaxrel._inference.checking.distances import distances, why_undefined
from jaxrel._inference.classical.estimators import mle
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.display import Displayed, Table, frame, summary_frame
from jaxrel._model.full import FullModel
from jaxrel._model.model import Model, check_model

if TYPE_CHECKING:
    import pandas as pd

USUAL = (known.weibull, known.lognormal, known.exponential, known.gamma, known.loglogistic)
CRITERIA = ("aic", "aicc", "bic")
_USUAL_P_VALUE = "The p-value of KS ignores the fitting, so it is too large. goodness_of_fit gives the bootstrap's."


class Ranking(Displayed):
    """Families from best to worst, made by `rank_families`.

    Attributes
    ----------
    fits : the successful fits, in order.

    Examples
    --------
    >>> import jaxrel as rel
    >>> ranking = rel.rank_families(rel.datasets.carbon_fibres(), [rel.families.exponential, rel.families.weibull])
    >>> ranking.best.family.name
    'weibull'
    """

    def __init__(self, title: str, rows: list[dict[str, object]], fits: list[Fit]) -> None:
        self._title, self.rows, self.fits = title, rows, fits

    @property
    def best(self) -> Fit | None:
        """The first fit, or None if every family failed."""
        return self.fits[0] if self.fits else None

    def to_frame(self) -> "pd.DataFrame":
        """One row for each family. ``delta`` is its criterion less the best one's."""
        return frame(self.rows)

    def table(self) -> "pd.DataFrame":
        """The table by which papers compare families: a row for each, with its criteria and its `distances`.

        ``estimates`` and ``errors`` hold dicts by parameter. Censored data have no distances, and a note says so.
        """
        reason = next(filter(None, map(why_undefined, self.fits)), "")
        rows = [_compared(fit, not reason) for fit in self.fits]
        if not rows:
            raise ValueError("no family could be fitted to these data: see the ranking's status column")
        notes = [reason[0].upper() + reason[1:] + "." if reason else _USUAL_P_VALUE]
        notes += [f"{row['family']}: {row['status']}" for row in self.rows if row["status"] != "OK"]
        names = [fit.family.name for fit in self.fits]
        labels = [
            name if names.count(name) == 1 else repr(fit.family) for name, fit in zip(names, self.fits, strict=True)
        ]
        return summary_frame(labels, list(rows[0]), rows, notes)

    def displayed(self) -> Table:
        return Table(self._title, list(self.rows[0]), [list(row.values()) for row in self.rows])


def _compared(fit: Fit, has_distances: bool) -> dict[str, object]:
    with quietly():
        summary = fit.summary()
    row = {"estimates": summary.estimate.to_dict(), "errors": summary.standard_error.to_dict()}
    row |= {"-log L": -float(fit.log_likelihood)}
    row |= {name: float(getattr(fit, name.lower())) for name in ("AIC", "AICc", "BIC", "HQIC")}
    return row | (
        dict(zip(("KS", "KS p", "AD", "CvM", "A*", "W*"), distances(fit), strict=True)) if has_distances else {}
    )


def rank_families(data: LifeData, families: Sequence[Model] | None = None, by: str = "aic") -> Ranking:
    """Fit several families or models and order them ``by`` ``"aic"``, ``"aicc"`` or ``"bic"``.

    Only identified parameters count. A family that fails comes last, with its reason. The
    default families are the Weibull, lognormal, exponential, gamma and log-logistic.

    Parameters
    ----------
    data : `LifeData`.
    families : the families or models to fit.
    by : the criterion.

    Examples
    --------
    >>> import jaxrel as rel
    >>> ranking = rel.rank_families(rel.datasets.carbon_fibres(), [rel.families.exponential, rel.families.weibull])
    >>> ranking.best.family.name
    'weibull'
    """
    check_single(data)
    check_choice(by, "by", CRITERIA)
    entries: list[tuple[dict[str, Any], Fit | None]] = []
    candidates = as_list(USUAL if families is None else families, "families")
    if covariates_of(data) and not any(isinstance(x, FullModel) and x.traced().needs for x in candidates):
        warn(f"these families pool the data over {', '.join(covariates_of(data))}. To model them, see jaxrel.models.")
    for family in candidates:
        check_model(family)
        row: dict[str, Any] = {"family": repr(family), "parameters": len(family.identified().free)}
        row |= dict.fromkeys(("log_likelihood", *CRITERIA, "delta"), np.nan)
        try:
            with quietly():
                fit = mle(family, data)
        except ValueError as error:
            entries.append((row | {"status": str(error)}, None))
            continue
        row |= {"parameters": len(fit.estimated)} | {
            name: float(getattr(fit, name)) for name in ("log_likelihood", *CRITERIA)
        }
        entries.append((row | {"status": fit.status.name}, fit if fit.ok else None))
    entries.sort(key=lambda entry: (entry[1] is None, entry[0][by], entry[0]["aic"]) if entry[1] else (True,))
    rows = [row | {"delta": row[by] - entries[0][0][by]} for row, _ in entries]
    fits = [fit for _, fit in entries if fit is not None]
    if CAUSE in every_condition(data) and len({CAUSE in fit.family.accepts for fit in fits}) > 1:
        warn("only some of these models explain the causes, so their criteria cannot be compared: omit the causes")
    if not fits:
        warn("no family could be fitted to these data: see the ranking's status column")
    return Ranking(f"Families by {by.upper()}: {data.description}", rows, fits)
