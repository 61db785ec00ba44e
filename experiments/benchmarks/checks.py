"""A table of a test's power, and what the checks of a model add to ``jaxrel fit``. Each job is a cold process."""

import sys
from pathlib import Path
from unittest import mock

import jaxrel as rel
from experiments.benchmarks import timing
from experiments.benchmarks.whole_jobs import in_units, job
from jaxrel._cli.main import main

FIELD = Path(__file__).parents[2] / "tests" / "data" / "field"
WEAR = "--system Unit --value Drift --threshold 10"
COMMANDS = {
    "lives": "glass_fibres",
    "a mixture": "glass_fibres --family mixture(weibull,weibull)",
    "a posterior": "glass_fibres --family weibull --prior shape=gamma(2,0.5) --prior scale=gamma(2,1)",
    "truncated lives": "returns_only_right_truncated.csv --family weibull",
    "3,032 inspected units that entered late": "turnbull_many_rows.csv --family weibull",
    "repairs": "repairs_counts.csv --system Engine",
    "a Wiener process": f"wear_units_differ.csv {WEAR}",
    "a saturating path": f"wear_square_root.csv {WEAR} --path saturating",
}


def time_in_checks(arguments):
    """Run the command, and print the seconds that it spent in `check`."""
    check, taken = rel.check, []

    def timed(*given, **options):
        seconds, found = timing.once(lambda: check(*given, **options))
        taken.append(seconds)
        return found

    with mock.patch.object(rel, "check", timed):
        main(["fit", *arguments])
    print(*taken)


def run():
    in_units("A power table of a typed family's likelihood-ratio test: 25 cells of 10,000, cold", "power_table", 12)
    unit = job("numpy_study").seconds
    for name, command in COMMANDS.items():
        file, *options = command.split()
        source = str(FIELD / file) if file.endswith(".csv") else file
        taken = float(timing.process("-m", __name__, source, *options, env=timing.COLD).splitlines()[-1])
        timing.line(f"The checks of {name}, in a cold command", "N", taken, unit, 1, at_most=True)


if __name__ == "__main__":
    time_in_checks(sys.argv[1:])
