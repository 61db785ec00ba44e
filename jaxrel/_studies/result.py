"""What a study found."""

import collections
import functools
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxrel._core.checks import check_choice
from jaxrel._core.record import internal
from jaxrel._core.status import Status, usable, warn
from jaxrel._inference.display import Displayed, Table, frame
from jaxrel._studies import tables, wide
from jaxrel._studies.tables import Row
from jaxrel._studies.tally import Tally, differences, mean_and_error, padded_sum, risks, troubles

if TYPE_CHECKING:
    import pandas as pd

Path = str | os.PathLike[str]


class Labels(NamedTuple):
    cells: list[tuple[str, str, int]]
    """True parameters, plan and number of units."""
    rules: list[tuple[str, str]]
    """Estimator and loss."""
    scored: list[int]
    """Each rule's own loss, as an index into ``losses``."""
    targets: list[str]
    losses: list[str]
    level: float | None
    tests: Mapping[str, float] = {}
    """The size of each estimator that is a test. Its loss is 1 for a rejection, whatever the target."""

    def check(self) -> None:
        for kind, labels in (("cell", self.cells), ("estimator and loss", self.rules), ("target", self.targets)):
            label, count = collections.Counter(labels).most_common(1)[0]
            if count > 1:
                hint = "; name functions with targets.custom" if kind == "target" else ""
                raise ValueError(f"the {kind} {label} is given {count} times{hint}")

    def rows(self) -> list[Row]:
        """The labels of each row of a study's table."""
        return [
            {
                "cell": cell,
                "parameters": setting,
                "plan": plan,
                "n": n,
                "estimator": name,
                "loss": loss,
                "target": target,
            }
            for cell, (setting, plan, n) in enumerate(self.cells)
            for (name, loss), target in itertools.product(self.rules, self.targets)
        ]


class StudyResult(Displayed):
    """The outcome of `Study.run`. Each measure is over the replicates that gave an estimate.

    >>> import jax
    >>> import jaxrel as rel
    >>> plan, estimators = rel.plans.TypeII(20, 11), {"MLE": rel.MaximumLikelihood()}
    >>> study = rel.Study(rel.families.exponential, {"rate": 2.0}, [plan], estimators, ["rate"], 9000)
    >>> print(f"{study.run(jax.random.key(0)).to_frame().bias[0]:.1f}")
    0.2
    """

    def __init__(self, labels: Labels, sums: list[Tally], kept: list[Tally] | None) -> None:
        self.labels, self._sums, self._kept = labels, sums, kept

    def to_frame(self) -> "pd.DataFrame":
        """One row for each cell, estimator, loss and target.

        Each measure has its Monte Carlo standard error in a column ending in ``_mcse``. ``risk`` is
        under the row's own loss, or squared error for the MLE. ``failed`` counts replicates with no
        estimate, ``flagged`` those kept despite a caution, and ``causes`` names the statuses of both. For a study of
        tests alone it is `tests`.
        """
        return frame(self.rows() or self.test_rows())

    def tests(self) -> "pd.DataFrame":
        """A row for each cell and `Test`. ``power`` is the share of the replicates with a p-value in which it rejected.

        Where the hypothesis is true, that is the test's real size. The other columns are as in `to_frame`.
        """
        if not self.labels.tests:
            raise ValueError("the study has no Test among its estimators")
        return frame(self.test_rows())

    @internal
    def test_rows(self) -> list[Row]:
        rows = []
        for sums, i, j, row in self._entries(with_tests=True):
            if (name := row["estimator"]) in self.labels.tests and j == 0:
                count, (power, error) = int(sums["duration"][0]), (float(x[0, j, i]) for x in risks(sums))
                causes = "; ".join(f"{status.name} {n}" for status, n in troubles(sums["statuses"][:, i, j]).items())
                own = {"test": name, "size": self.labels.tests[name], "power": power, "power_mcse": error}
                counts = {"replicates": count, "failed": count - int(sums["pairs"][j, i, i]), "causes": causes}
                rows.append({key: row[key] for key in ("cell", "parameters", "plan", "n")} | own | counts)
        return rows

    def table(
        self,
        measures: str | Sequence[str] = ("bias", "mse"),
        rows: str | Sequence[str] | None = None,
        columns: str | Sequence[str] = "estimator",
        ranks: bool = False,
    ) -> "pd.DataFrame":
        """The results in a paper's wide shape. `to_latex` and `to_markdown` make the best estimator's entries bold.

        Parameters
        ----------
        measures : numeric columns of `to_frame`.
        rows, columns : labels from ``"parameters"``, ``"plan"``, ``"n"``, ``"target"``, ``"estimator"``, ``"loss"`` and
            ``"measure"``. By default the rows have all that the columns lack and that vary.
        ranks : add the estimators' ranks by each measure, their sums in each cell, and the overall rank. The bias is
            ranked by its size, and the coverage by its distance from the level.
        """
        if not self.rows():
            raise ValueError("a study of tests alone has no estimates: pivot the frame from tests()")
        return wide.pivot(self.rows(), self.labels.level, measures, rows, columns, ranks)

    def risks(self) -> "pd.DataFrame":
        """Every estimate's risk under every loss in the study."""
        rows = []
        for sums, i, j, row in self._entries():
            risk, error = risks(sums)
            for k, loss in enumerate(self.labels.losses):
                rows.append(row | {"scored_by": loss, "risk": risk[k, j, i], "risk_mcse": error[k, j, i]})
        return frame(rows)

    def difference(self, first: str, second: str) -> "pd.DataFrame":
        """The risk of ``first`` less that of ``second`` under every loss, paired on replicates where both succeeded."""
        for name in (first, second):
            check_choice(name, "an estimator", tuple(dict(self.labels.rules)))
        if (first in self.labels.tests) != (second in self.labels.tests):
            raise ValueError("compare two estimators, or two tests, whose difference is then that in power")
        rows = []
        for sums, i, j, row in self._entries(with_tests=True):
            gap, error = differences(sums)
            rules, losses = enumerate(self.labels.rules), enumerate(self.labels.losses)
            for (other, rule), (k, loss) in itertools.product(rules, losses):
                if (row["estimator"], rule[0]) == (first, second) and other != i:
                    pair = {"versus": second, "versus_loss": rule[1], "scored_by": loss}
                    found = {"difference": gap[k, j, i, other], "difference_mcse": error[k, j, i, other]}
                    rows.append(row | pair | {"pairs": int(sums["pairs"][j, i, other])} | found)
        return frame(rows)

    def estimates(self) -> "pd.DataFrame":
        """Every replicate's estimate and status, and its interval if the study has a level. Needs ``keep=True``.

        A test's estimate is its p-value.
        """
        import pandas as pd

        frames, names = [], {status.value: status.name for status in Status}
        for _, i, j, row in self._entries(with_tests=True):
            kept = self.kept[row["cell"]]
            status = pd.Series(kept["codes"][:, i, j]).map(names)
            row = row | {"replicate": status.index, "estimate": kept["values"][:, i, j], "status": status}
            if "intervals" in kept:
                row |= dict(zip(("low", "high"), kept["intervals"][:, i, j].T, strict=True))
            frames.append(pd.DataFrame(row))
        return pd.concat(frames, ignore_index=True)

    def to_csv(self, path: Path | None = None) -> str:
        """The whole summary as CSV, also written to ``path`` if one is given."""
        return tables.save(tables.as_csv(self.rows() or self.test_rows()), path)

    def to_markdown(self, path: Path | None = None) -> str:
        """The main measures as a Markdown table, with standard errors in brackets. A ``path`` saves it too."""
        return tables.save(tables.as_markdown(self.displayed()), path)

    def to_latex(self, path: Path | None = None) -> str:
        """The main measures as a LaTeX ``tabular``, with standard errors in brackets. A ``path`` saves it too."""
        return tables.save(tables.as_latex(self.displayed()), path)

    @property
    @internal
    def kept(self) -> list[Tally]:
        """For each cell, every replicate's results."""
        if self._kept is None:
            raise ValueError("the estimates were not kept: run the study with keep=True")
        return self._kept

    def _entries(self, with_tests: bool = False) -> Iterator[tuple[Tally, int, int, Row]]:
        places = itertools.product(self._sums, range(len(self.labels.rules)), range(len(self.labels.targets)))
        entries = ((*place, row) for place, row in zip(places, self.labels.rows(), strict=True))
        return (entry for entry in entries if with_tests or entry[-1]["estimator"] not in self.labels.tests)

    def rows(self) -> list[Row]:
        rows = []
        for sums, i, j, row in self._entries():
            count, statuses, own = int(sums["duration"][0]), troubles(sums["statuses"][:, i, j]), self.labels.scored[i]
            truth, used, (risk, error) = sums["truth"][j] / count, sums["pairs"][j, i, i], risks(sums)
            bias = mean_and_error(used, sums["error"][i, j], sums["loss"][0, j, i, i])
            measures = {
                "mean": (truth + bias[0], bias[1]),
                "bias": bias,
                "mse": (risk[0, j, i], error[0, j, i]),
                "risk": (risk[own, j, i], error[own, j, i]),
            }
            flagged = sum(n for status, n in statuses.items() if usable(status))
            counts = {"replicates": count, "failed": count - int(used), "flagged": flagged}
            if "coverage" in sums:
                found, covered, width, squares = sums["coverage"][:, i, j]
                measures["coverage"] = mean_and_error(found, covered, covered)
                measures["width"] = mean_and_error(found, width, squares)
                counts["interval_failed"] = count - int(found)
            measures["duration"] = mean_and_error(*sums["duration"])
            row["truth"] = float(truth)
            for name, (value, mcse) in measures.items():
                row |= {name: float(value), f"{name}_mcse": float(mcse)}
            causes = [f"{status.name} {n}" for status, n in statuses.items()]
            causes += [f"interval {x.name} {n}" for x, n in troubles(sums["interval_statuses"][:, i, j]).items()]
            rows.append(row | counts | {"causes": "; ".join(causes)})
        return rows

    def _troubles(self, table: str) -> dict[Status, int]:
        return troubles(functools.reduce(padded_sum, (sums[table].sum(axis=(1, 2)) for sums in self._sums)))

    def warn(self) -> None:
        for status, count in self._troubles("statuses").items():
            fate = "carry a caution, but are kept in" if usable(status) else "are left out of"
            warn(f"{count:,} estimates {fate} the summaries (see `causes`): {status.message}")
        if self.labels.level is not None:
            self._warn_of_intervals()

    def _warn_of_intervals(self) -> None:
        """Of those that are missing although their estimate is not. A stored chunk may not say why."""
        counts = self._troubles("interval_statuses")
        lost = sum(max(row["interval_failed"] - row["failed"], 0) for row in self.rows())
        reasons = [f"{status.name} {count:,}: {status.message}" for status, count in counts.items()]
        if lost := max(lost, sum(counts.values())):
            warn(" ".join([f"{lost:,} intervals are missing, so coverage and width are over the others.", *reasons]))

    def displayed(self) -> Table:
        if not (rows := self.rows()):
            return self._shown(self.test_rows(), ["test", "size"], ["power"])
        measures = (
            ["bias", "mse"]
            + (["risk"] if len(self.labels.losses) > 1 else [])
            + (["coverage", "width"] if "width" in rows[0] else [])
        )
        table = self._shown(rows, ["estimator", "loss", "target", "truth"], measures)
        return (
            table._replace(notes=[*table.notes, "The power of each test is in tests()."])
            if self.labels.tests
            else table
        )

    @staticmethod
    def _shown(rows: Any, labels: list[str], measures: list[str]) -> Table:
        varied = [name for name in ("parameters", "plan") if len({row[name] for row in rows}) > 1]
        labels = [*varied, *labels]
        counts = ["failed"] + [name for name in ("flagged", "interval_failed") if any(row.get(name) for row in rows)]
        body = [
            [row[name] for name in labels]
            + [tables.with_error(row[name], row[f"{name}_mcse"]) for name in measures]
            + [row[name] for name in counts]
            for row in rows
        ]
        sizes = sorted({row["replicates"] for row in rows})
        title = f"{sizes[0]:,}" + (f" to {sizes[-1]:,}" if len(sizes) > 1 else "") + " replicates"
        title += "".join(f"; {rows[0][name]}" for name in ("parameters", "plan") if name not in varied)
        return Table(title, labels + measures + counts, body, ["Monte Carlo standard errors are in brackets."])
