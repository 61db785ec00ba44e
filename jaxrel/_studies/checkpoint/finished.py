"""A finished study's table, from its checkpoint alone. ``finished.json`` holds its labels and sizes."""

import functools
import json
import os
from pathlib import Path

from jaxrel._studies.checkpoint.folder import StoredChunks
from jaxrel._studies.files import atomically
from jaxrel._studies.result import Labels, StudyResult
from jaxrel._studies.tally import Tally, add

_NAME = "finished.json"


def mark_finished(folder: Path, labels: Labels, sums: list[Tally]) -> None:
    record = {"labels": labels._asdict(), "replicates": [int(own["duration"][0]) for own in sums]}
    with atomically(folder / _NAME) as file:
        file.write(json.dumps(record, indent=1).encode() + b"\n")


def read_checkpoint(folder: str | os.PathLike[str]) -> StudyResult:
    """The result of the last run that added to a checkpoint ``folder`` and finished.

    It needs none of the study's code. It has the summaries, but not each replicate's estimates.

    Examples
    --------
    >>> import tempfile
    >>> import jax
    >>> import jaxrel as rel
    >>> plans, estimators = [rel.plans.TypeII(20, 11)], {"MLE": rel.MaximumLikelihood()}
    >>> study = rel.Study(rel.families.exponential, {"rate": 2.0}, plans, estimators, ["rate"], 100)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = study.run(jax.random.key(0), checkpoint=folder)
    ...     read_checkpoint(folder).to_csv() == result.to_csv()
    True
    """
    folder = Path(folder)
    if not (folder / "study.json").exists():
        raise ValueError(f"{folder} is no checkpoint, since it has no study.json")
    if not (folder / _NAME).exists():
        raise ValueError(
            f"no run has finished in {folder}, or an older jaxrel made it: run the study on it for its result"
        )
    try:
        record, chunks = json.loads((folder / _NAME).read_bytes()), StoredChunks.of(folder)
        given, counts = record["labels"], list(map(int, record["replicates"]))
        labels = Labels(**given | {name: list(map(tuple, given[name])) for name in ("cells", "rules")})
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"{folder} has a {_NAME} or a study.json that cannot be read: run the study on it again"
        ) from None
    stored = chunks.stored()

    def of_cell(cell: int, count: int) -> Tally:
        parts, position = [], 0
        for span in stored:
            if span[:2] == (cell, position) and span[2] <= count and (sums := chunks.load(*span, keep=False)):
                parts.append(sums)
                position = span[2]
        if position < count:
            raise ValueError(
                f"{folder} has lost a chunk of cell {cell}, from replicate {position}: run the study on it again"
            )
        return functools.reduce(add, parts, Tally())

    result = StudyResult(labels, [of_cell(cell, count) for cell, count in enumerate(counts)], None)
    result.warn()
    return result
