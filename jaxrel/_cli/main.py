"""Arguments, settings and exit codes: 0 for a result, 1 when the data admit none, 2 for bad input."""

import argparse
import contextlib
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxrel import datasets
from jaxrel._inference.display import cell
from jaxrel._io.layout import ROLES
from jaxrel._io.syntax import FAMILIES
from jaxrel._model.status import ReliabilityWarning
from jaxrel._version import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxrel", description="Reliability estimation from censored life tests.")
    parser.add_argument("--version", action="version", version=f"jaxrel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a file of failure times", allow_abbrev=False)
    fit.add_argument("file", help=f"CSV, TSV or xlsx; - for standard input; or one of {', '.join(datasets.__all__)}")
    fit.add_argument(
        "--family", help=f"{', '.join(FAMILIES)}; 'burr12(c=2)' fixes c. Default: the best of the usual five"
    )
    fit.add_argument(
        "--target", action="append", help="'R(500)', 'h(500)', 'quantile(0.5)', B10 or mean_life; repeatable"
    )
    fit.add_argument("--level", type=float, default=0.95, help="of the intervals (default 0.95)")
    fit.add_argument(
        "--interval", choices=["wald", "profile", "equal-tailed", "hpd"], help="default: wald, equal-tailed"
    )
    fit.add_argument(
        "--prior", action="append", help="such as 'k=gamma(9, 3)' or 'k=power(1)'; one for each free parameter"
    )
    fit.add_argument(
        "--loss", action="append", help="squared, 'linex(1)', 'entropy(1)', precautionary, absolute; repeatable"
    )
    fit.add_argument("--method", help="quadrature, lindley, tierney-kadane, metropolis or 'nuts(draws=2000)'")
    fit.add_argument("--gof", action="store_true", help="test goodness of fit by bootstrap")
    fit.add_argument("--seed", type=int, default=0, help="for samplers and the bootstrap (default 0)")
    fit.add_argument("--plot", metavar="FILE", help="save the main plots as PNG, PDF or SVG")
    fit.add_argument("--json", action="store_true", help="print one JSON object")
    reading = fit.add_argument_group("reading the file, where guessing cannot")
    for role in ROLES:
        reading.add_argument(
            f"--{role}", metavar="COLUMN", help=f"the {role} column: a heading, a number from 1, or none"
        )
    reading.add_argument("--failure", action="append", metavar="VALUE", help="a status that means failed; repeatable")
    reading.add_argument("--sheet", help="a workbook's sheet")
    reading.add_argument("--encoding", help="such as cp1250")
    reading.add_argument("--delimiter", help="one character, tab or space")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")

    study = commands.add_parser("study", help="run a simulation study from a TOML file", allow_abbrev=False)
    study.add_argument("file")
    study.add_argument("--out", required=True, metavar="DIR", help="for the summary and checkpoints; a rerun resumes")
    study.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    study.add_argument("--chunk", type=int, help="replicates in each compiled call")
    return parser


def _use_compilation_cache() -> None:
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrel"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _say(kind: str, message: object) -> None:
    """The library's messages put an option's name in backquotes; here it is a flag."""
    options = "|".join([*ROLES, "failure", "sheet", "encoding", "delimiter", "decimal"])
    print(f"jaxrel: {kind}: " + cell(re.sub(f"`({options})`", r"--\1", str(message))), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    with jax.enable_x64(True), warnings.catch_warnings(action="default", category=ReliabilityWarning):
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return importlib.import_module(f"jaxrel._cli.{options.command}").command(options)
        except BrokenPipeError:
            return 0
        except (ValueError, OSError, ImportError, MemoryError, OverflowError) as error:
            _say("error", str(error) or "there is not enough memory")
            return 2
        except KeyboardInterrupt:
            return 130


def run() -> None:
    _use_compilation_cache()
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    sys.exit(main())
