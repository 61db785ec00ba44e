"""``jaxrel study``."""

import argparse
import contextlib
from pathlib import Path

import jax

from jaxrel._core.extras import require_extra
from jaxrel._language.study_file import read_study
from jaxrel._studies import tables


def command(options: argparse.Namespace) -> int:
    study, seed, settings = read_study(options.file)
    out = Path(options.out)
    if not (out / "checkpoint" / "study.json").exists() and (found := sorted(out.glob("summary.*"))):
        raise ValueError(f"{found[0]} exists and is not from a checkpointed study: choose another --out")
    cluster = (
        require_extra("distributed", "dask").Client(options.scheduler)
        if options.scheduler
        else contextlib.nullcontext()
    )
    with cluster as client:
        result = study.run(
            jax.random.key(seed), checkpoint=out / "checkpoint", chunk=options.chunk, client=client, **settings
        )
    result.to_csv(out / "summary.csv")
    result.to_markdown(out / "summary.md")
    result.to_latex(out / "summary.tex")
    if result.rows() and result.test_rows():
        tables.save(tables.as_csv(result.test_rows()), out / "tests.csv")
    print(f"{result}\nWritten to {out / 'summary.csv'}")
    return 0 if any(row["failed"] < row["replicates"] for row in (*result.rows(), *result.test_rows())) else 1
