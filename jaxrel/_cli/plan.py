"""``jaxrel plan``."""

import argparse
import json
import math

from jaxrel import planning
from jaxrel._core.checks import whole


def command(options: argparse.Namespace) -> int:
    allowed = (
        "no failure"
        if not options.failures
        else f"at most {options.failures} failure" + ("s" if options.failures > 1 else "")
    )
    sure = f"with {100 * options.confidence:g}% confidence"
    if options.mtbf is not None:
        if options.shape is not None or options.missions != 1:
            raise ValueError("--mtbf assumes a constant hazard, so it takes no --shape or --missions")
        total = float(planning.total_time(options.mtbf, options.confidence, options.failures))
        fields = {"total_time": total} | (
            {} if options.units is None else {"each": total / whole(options.units, "--units")}
        )
        each = f", which is {_up(fields['each'])} for each of {options.units} units" if options.units else ""
        text = f"Run for a total time of {_up(total)}{each}, and replace any that fail."
        text += f" With {allowed}, the MTBF is at least {options.mtbf:g}, {sure}."
    else:
        given = (
            options.reliability,
            options.confidence,
            options.failures,
            options.shape,
            options.missions,
            options.units,
        )
        fields = dict(zip(planning.Demonstration._fields, map(float, planning.demonstration(*given)), strict=True))
        fields["units"] = int(fields["units"])
        length = "one mission" if fields["missions"] == 1 else f"{_up(fields['missions'])} missions"
        text = f"Test {fields['units']:,} units for {length} each."
        text += f" With {allowed}, the reliability is at least {100 * options.reliability:g}%, {sure}."
    print(json.dumps(fields, indent=2) if options.json else text)
    return 0


def _up(value: float) -> str:
    """To four digits, and never shorter than is needed."""
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return f"{math.ceil(value / step - 1e-9) * step:,.10g}"
