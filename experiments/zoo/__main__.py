"""python -m experiments.zoo [--only CHECK] [FAMILY ...]. It fails unless each check holds in 99% of its cases."""

import argparse

import numpy as np

import jaxrel as rel
from experiments.zoo import digits, maxima, routes, sweeps
from experiments.zoo.check import check
from experiments.zoo.families import ZOO


def share(results):
    return f"{np.sum(results)} of {len(results)}"


def check_digits():
    print("| Family | Points with nine right digits |\n|---|---|")
    found = []
    for name in names:
        found.append(digits.agreement(name, options.points))
        print(f"| {name} | {share(found[-1])} |", flush=True)
    print(f"\n{share(np.concatenate(found))} in all, and {min(map(np.mean, found)):.1%} in the worst family.\n")
    return min(map(np.mean, found))


def check_maxima():
    print("| Family | At the maximum, or with a true reason | Statuses |\n|---|---|---|")
    found = []
    for name in names:
        right, statuses = maxima.successes(name, options.fits)
        print(f"| {name} | {share(right)} | {', '.join(f'{k} {n}' for k, n in statuses.most_common())} |", flush=True)
        found += list(right)
    print(f"\n{share(found)} in all.\n")
    return np.mean(found)


def check_posteriors():
    print("| Family | Estimator | Accounted for | Covered | Resolved by the grid | Largest difference | Statuses |")
    print("|---" * 7 + "|")
    scores = []
    for name in (name for name in names if ZOO[name].log_h):
        for kind, score in check(name, options.samples).items():
            grid = f"{score.distance.size} | {score.distance.max():.0e}" if score.distance.size else " | "
            statuses = ", ".join(f"{status} {count}" for status, count in score.statuses.most_common())
            print(
                f"| {name} | {kind} | {share(score.accounted)} | {share(score.covered)} | {grid} | {statuses} |",
                flush=True,
            )
            scores.append(score)
    if not scores:
        return 1.0
    accounted, covered = (np.concatenate([score[column] for score in scores]).mean() for column in (1, 2))
    print(f"\n{accounted:.2%} got an answer or a true reason, and {covered:.2%} of the answers are within their error.")
    return min(accounted, covered)


def check_sweeps():
    print(
        "| Family | Estimator | As the plain method | Answered only here | Largest difference | In a limit | Statuses |"
    )
    print("|---" * 7 + "|")
    found = []
    for name in names:
        for kind, own in sweeps.agreement(name, options.samples).items():
            statuses = ", ".join(f"{status} {count}" for status, count in own.statuses.items())
            sizes = f"{own.largest:.0e} | {own.largest_limit:.0e}"
            print(f"| {name} | {kind} | {share(own.same)} | {own.rescued} | {sizes} | {statuses} |", flush=True)
            found.append(own.same)
    print(f"\n{share(np.concatenate(found))} in all, and {min(map(np.mean, found)):.1%} in the worst row.")
    return min(map(np.mean, found))


def check_routes():
    print("| Family | The same on the host and compiled | Largest difference | Statuses |\n|---|---|---|---|")
    found = []
    for name in names:
        same, largest, statuses = routes.agreement(name, options.tests)
        print(f"| {name} | {share(same)} | {largest:.0e} | {', '.join(sorted(statuses))} |", flush=True)
        found += list(same)
    print(f"\n{share(found)} in all.\n")
    return np.mean(found)


CHECKS = {
    "digits": check_digits,
    "maxima": check_maxima,
    "posteriors": check_posteriors,
    "sweeps": check_sweeps,
    "routes": check_routes,
}

parser = argparse.ArgumentParser(description="Check families typed as printed against mpmath, SciPy and a dense grid.")
parser.add_argument("names", nargs="*", metavar="FAMILY", help=f"any of {', '.join(ZOO)}; by default all")
parser.add_argument("--only", choices=CHECKS)
parser.add_argument("--points", type=int, default=400, help="at which to check the digits")
parser.add_argument("--fits", type=int, default=6, help="simulated samples to fit, beside two real ones")
parser.add_argument("--samples", type=int, default=200, help="whose posteriors are checked, and in a sweep")
parser.add_argument("--tests", type=int, default=2, help="simulated tests on which the two routes are compared")
options = parser.parse_args()
if unknown := set(names := options.names or list(ZOO)) - set(ZOO):
    parser.error(f"unknown family {unknown.pop()}")

rel.setup()
raise SystemExit(int(min(run() for name, run in CHECKS.items() if options.only in (None, name)) < 0.99))
