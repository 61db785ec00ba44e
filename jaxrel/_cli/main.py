"""Arguments, settings and exit codes: 0 for a result, 1 when the data admit none, 2 for bad input."""

import argparse
import contextlib
import importlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Sequence

import jax

from jaxrel import datasets
from jaxrel._cli.report import with_flags
from jaxrel._compile.hardware import is_exhausted
from jaxrel._compile.progress import watching
from jaxrel._core.status import ReliabilityWarning
from jaxrel._inference.display import cell
from jaxrel._io.headings import FOUND
from jaxrel._io.read import CHOICES
from jaxrel._language.syntax import FAMILIES
from jaxrel._setup import setup
from jaxrel._version import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxrel", description="Reliability estimation from censored life tests.")
    parser.add_argument("--version", action="version", version=f"jaxrel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a file of failure times", allow_abbrev=False)
    fit.add_argument(
        "file", help=f"CSV, TSV, xlsx or xls; - for standard input; or one of {', '.join(datasets.__all__)}"
    )
    fit.add_argument(
        "--family",
        help=f"{', '.join(FAMILIES)}; 'burr12(c=2)' fixes c; also 'defective(weibull)', 'shifted(weibull)' and"
        " 'mixture(weibull, weibull)'. Default: the best of the usual five",
    )
    fit.add_argument(
        "--target", action="append", help="'R(500)', 'F(500)', 'h(500)', 'quantile(0.5)', B10, MTTF or MTBF; repeatable"
    )
    fit.add_argument("--level", type=float, default=0.95, help="of the intervals (default 0.95)")
    fit.add_argument(
        "--interval",
        choices=["wald", "profile", "pivotal", "equal-tailed", "hpd"],
        help="default: wald; pivotal for rank regression; equal-tailed with a prior",
    )
    fit.add_argument(
        "--prior", action="append", help="such as 'k=gamma(9, 3)' or 'k=power(1)'; one for each free parameter"
    )
    fit.add_argument(
        "--loss", action="append", help="squared, 'linex(1)', 'entropy(1)', precautionary, absolute; repeatable"
    )
    fit.add_argument(
        "--method", help="quadrature, importance, lindley, tierney-kadane, metropolis, hmc or 'nuts(draws=2000)'"
    )
    fit.add_argument("--gof", action="store_true", help="test goodness of fit by bootstrap")
    fit.add_argument("--seed", type=int, default=0, help="for samplers, the bootstrap and the checks (default 0)")
    fit.add_argument("--plot", metavar="FILE", help="save the main plots as PNG, PDF or SVG")
    fit.add_argument("--json", action="store_true", help="print one JSON object")
    fit.add_argument("--report", metavar="FILE.html", help="save one page with everything, to send to a colleague")
    fit.add_argument("--side", choices=["both", "lower", "upper"], default="both", help="for a one-sided bound")
    fit.add_argument(
        "--estimator",
        choices=["mle", "mps", "rrx", "rry", "corrected-shape"],
        default="mle",
        help="mps, maximum spacing, suits a threshold; rrx and rry are rank regression on x and on y; corrected-shape"
        " is the Weibull's MLE with less bias in its shape",
    )
    fit.add_argument(
        "--positions", choices=["benard", "exact"], help="the median ranks of rrx and rry (default benard)"
    )
    future = fit.add_argument_group("forecasts and warranties")
    future.add_argument(
        "--forecast", type=float, action="append", metavar="TIME", help="failures or repairs in this time; repeatable"
    )
    future.add_argument("--warranty", type=float, metavar="AGE", help="after which returns are not seen or counted")
    future.add_argument("--future-sales", metavar="N,N,...", help="units to be sold now, a period later, and so on")
    future.add_argument("--cost", help="of one claim or repair, or the column of each repair's own")
    histories = fit.add_argument_group("repair histories, and readings of wear")
    histories.add_argument("--system", metavar="COLUMN", help="says whose history each row is part of")
    histories.add_argument(
        "--repair",
        choices=["minimal", "perfect", "kijima1", "kijima2"],
        help="what a repair does to the age (default minimal)",
    )
    histories.add_argument(
        "--value", metavar="COLUMN", help="the measurement, which makes the rows readings; or all, for a column each"
    )
    histories.add_argument("--threshold", type=float, help="the value at which a unit fails")
    histories.add_argument("--process", help="wiener (the default), gamma, inverse_gaussian, linear or destructive")
    histories.add_argument("--power", action="store_true", help="let wear run on a power of time")
    histories.add_argument("--path", choices=["saturating", "exponential"], help="a curve that wear follows")
    histories.add_argument("--errors", action="store_true", help="a Wiener process is read with errors")
    histories.add_argument(
        "--start", metavar="VALUE", help="a new unit's value; or first, to count ages from each unit's first reading"
    )
    histories.add_argument("--varying", action="store_true", help="give each unit a rate of its own")
    model = fit.add_argument_group("stresses, groups, lots and failure modes")
    model.add_argument(
        "--relation",
        action="append",
        help="such as 'scale=arrhenius(celsius) + power(volts)'; also eyring, linear, factor",
    )
    model.add_argument(
        "--at", action="append", metavar="NAME=VALUE", help="the targets' conditions, such as celsius=40"
    )
    model.add_argument("--group", metavar="COLUMN", help="fit the family to each group")
    model.add_argument("--steps", action="append", metavar="NAME=PROFILE", help="of all units, as in kv=20,500:30")
    model.add_argument("--ramp", action="append", metavar="NAME=PROFILE", help="kv=0,500:30 rises evenly to 30 by 500")
    model.add_argument("--lot", metavar="COLUMN", help="give each lot a random effect on its scale of life")
    model.add_argument("--frailty", action="store_true", help="a gamma factor on each lot's or system's hazard instead")
    model.add_argument("--cause", metavar="COLUMN", help="fit the family to each failure mode")
    model.add_argument("--shared", action="append", metavar="NAME", help="a parameter that they share; repeatable")
    reading = fit.add_argument_group("reading the file, where guessing cannot")
    for role in FOUND:
        reading.add_argument(
            f"--{role}", metavar="COLUMN", help=f"the {role} column: a heading, a number from 1, or none"
        )
    reading.add_argument("--failure", action="append", metavar="VALUE", help="a status that means failed; repeatable")
    reading.add_argument("--suspension", action="append", metavar="VALUE", help="one that means still running")
    reading.add_argument("--left-censored", action="append", metavar="VALUE", help="one that means failed before then")
    reading.add_argument("--weight", metavar="COLUMN", help="weights for the rows, which may be fractions")
    reading.add_argument("--ignore", action="append", metavar="NAME", help="a column or a sheet; repeatable")
    reading.add_argument(
        "--observed-until",
        metavar="COLUMN",
        help="the age by which a unit had to fail to be seen, or at which a watch ended",
    )
    reading.add_argument("--inspected", metavar="COLUMN", help="the sizes of samples that were each inspected once")
    reading.add_argument("--at-risk", metavar="COLUMN", help="the units on test before each readout")
    reading.add_argument("--sales", metavar="FILE", help="or sheet of shipments, if the file is a table of returns")
    reading.add_argument("--in-service", metavar="COLUMN", help="the dates on which units started")
    reading.add_argument("--out-of-service", metavar="COLUMN", help="the dates on which they ended")
    reading.add_argument("--until", metavar="DATE", help="to which units with no end date ran, such as 2023-12-31")
    for name, text in (
        ("unit", "of lives from dates (default days)"),
        ("date_order", "where the dates do not settle it"),
        ("returns", "in a warranty chart (default interval)"),
        ("hidden", "a workbook's hidden rows (default keep, with a caution)"),
        ("blanks", "skip rows with a blank covariate or reading, or take a chart's blank cells for zeros"),
        ("cumulative", "whether a chart holds running totals"),
        ("times", "in repair histories"),
    ):
        reading.add_argument(f"--{name.replace('_', '-')}", choices=CHOICES[name], help=text)
    reading.add_argument("--sheet", help="a workbook's sheet")
    reading.add_argument("--encoding", help="such as cp1250")
    reading.add_argument("--delimiter", help="one character, tab or space")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")

    plan = commands.add_parser("plan", help="size a test that demonstrates a reliability", allow_abbrev=False)
    goal = plan.add_mutually_exclusive_group(required=True)
    goal.add_argument("--reliability", type=float, help="to be shown for one mission, such as 0.9")
    goal.add_argument("--mtbf", type=float, help="to be shown under a constant hazard")
    plan.add_argument("--confidence", type=float, required=True, help="such as 0.9")
    plan.add_argument("--failures", type=int, default=0, help="allowed in a test that is passed (default 0)")
    plan.add_argument("--shape", type=float, help="a known Weibull shape, for a test of another length")
    plan.add_argument("--missions", type=float, default=1.0, help="the test's length, in missions (default 1)")
    plan.add_argument("--units", type=int, help="that are at hand, to solve for the test's length")
    plan.add_argument("--json", action="store_true", help="print one JSON object")

    study = commands.add_parser("study", help="run a simulation study from a TOML file", allow_abbrev=False)
    study.add_argument("file")
    study.add_argument("--out", required=True, metavar="DIR", help="for the summary and checkpoints; a rerun resumes")
    study.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    study.add_argument("--chunk", type=int, help="replicates in each compiled call")

    doctor = commands.add_parser("doctor", help="check known answers on the default device, and time a small sweep")
    doctor.add_argument("--float32", action="store_true", help="in single precision, which a TPU always uses")
    return parser


def _say(kind: str, message: object) -> None:
    text = cell(with_flags(str(message)))
    # Other libraries quote their input whole.
    print(f"jaxrel: {kind}: " + (text if len(text) < 1000 else f"{text[:600]} ... {text[-300:]}"), file=sys.stderr)


def _notice_of_compiling() -> Callable[[bool], None]:
    """Says once that the wait is the compiler's. A program read from the disk cache is too quick to count."""
    said = threading.Event()

    def show(busy: bool) -> None:
        if busy and not said.is_set():
            said.set()
            print(
                "jaxrel: compiling, which later runs of just this kind will skip...",
                file=sys.stderr,
                flush=True,
            )

    return show


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    # In a terminal, a study's progress bar tells of the compiling.
    has_bar = options.command == "study" and sys.stderr.isatty()
    with (
        jax.enable_x64(True),
        warnings.catch_warnings(action="default", category=ReliabilityWarning),
        contextlib.nullcontext() if has_bar else watching(_notice_of_compiling(), after=0.15),
    ):
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return importlib.import_module(f"jaxrel._cli.{options.command}").command(options)
        except BrokenPipeError:
            return 0
        except (ValueError, OSError, ImportError, MemoryError, OverflowError) as error:
            _say("error", str(error) or "there is not enough memory")
            return 2
        except jax.errors.JaxRuntimeError as error:
            if not is_exhausted(error):
                raise
            _say("error", "there is not enough memory: ask for fewer draws or nodes, or a smaller plan or --chunk")
            return 2
        except KeyboardInterrupt:
            return 130


def run() -> None:
    setup()
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    if (code := main()) == 130:
        # The compiler may still be running in a thread of its own, and would crash if the interpreter shut down.
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(code)
    sys.exit(code)
