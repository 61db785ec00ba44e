"""What can be read from the text of a compiled program."""

import collections
import math
import re

OPEN_LOOP = 10
"""The turns that the model of the rate allows a loop whose count depends on the data."""
COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%?[\w.-]+ = (.*?) ([a-z][a-z-]*)\((.*)$", re.MULTILINE)
CALLED = re.compile(r"(?:body|condition|to_apply|calls|true_computation|false_computation)=%?([\w.-]+)")
KERNELS = {"fusion", "custom-call", "copy", "sort", "fft", "scatter", "reduce", "convolution", "dynamic-update-slice"}
COMMUNICATION = ("all-reduce", "all-gather", "all-to-all", "collective", "reduce-scatter")


def size_in_bytes(shapes):
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(int(bits or 8) // 8 * math.prod(map(int, filter(None, axes.split(",")))) for bits, axes in arrays)


def turns(loop, computations):
    """None if the count depends on the data. The TPU's compiler does not state it, so it is read from the condition."""
    if stated := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop):
        return int(stated[1])
    condition = computations[re.search(r"condition=%?([\w.-]+)", loop)[1]]
    limit = re.search(r"constant\((\d+)\)", condition)
    is_count = {name for _, name, _ in INSTRUCTION.findall(condition)} <= {
        "parameter",
        "get-tuple-element",
        "constant",
        "compare",
    }
    return int(limit[1]) if limit and is_count else None


def figures(text):
    """Counts of kernels and loops. ``launches`` and ``written`` count each kernel as often as its loops turn."""
    found = COMPUTATION.findall(text)
    computations, counts = {name: body for _, name, body in found}, collections.Counter()

    def visit(name, times, in_loop):
        for shapes, operation, rest in INSTRUCTION.findall(computations[name]):
            called = CALLED.findall(rest)
            if operation == "while":
                count = turns(rest, computations)
                counts["open loops"] += count is None
                for inner in called:
                    visit(inner, times * (count or OPEN_LOOP), True)
            elif operation in ("call", "conditional"):
                branches = re.search(r"branch_computations=\{(.*?)\}", rest)
                for inner in called + (re.findall(r"[\w.-]+", branches[1]) if branches else []):
                    visit(inner, times, in_loop)
            elif operation in KERNELS:
                counts["inside" if in_loop else "outside"] += 1
                counts["launches"] += times
                # An update in place writes one slice in each turn, and so its whole array once.
                in_place = "dynamic-update-slice" in operation + "".join(computations.get(x, "") for x in called)
                counts["written"] += size_in_bytes(shapes) * (1 if in_place else times)
            counts["communication in loops"] += in_loop and operation.startswith(COMMUNICATION)

    visit(next(name for entry, name, _ in found if entry), 1, False)
    counts["callbacks"] = len(re.findall(r'custom_call_target="[^"]*callback|is_host_transfer=true| outfeed\(', text))
    counts["float64"] = len(re.findall(r"\b(?:f64|c128)\[", text))
    return counts


def seconds_per_replicate(counts, lanes, accelerator):
    """A model: each kernel takes its time to start, and what it writes is read once. Arithmetic is free."""
    return (counts["launches"] * accelerator.launch + 2 * counts["written"] / accelerator.bandwidth) / lanes
