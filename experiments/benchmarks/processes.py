"""Repairs and wear: sweeps of fits, a first answer, and growth with the number of events."""

import sys
import warnings

import jax
import numpy as np

import jaxrel as rel
from experiments.benchmarks import timing
from experiments.benchmarks.whole_jobs import job
from jaxrel import families, models, plans

KEY, WEIBULL = jax.random.key(0), {"shape": 2.0, "scale": 10.0}
FLEET = plans.Fleet(5, 30.0, repairs=10)
CASES = {
    "power law": (models.Repairable(families.weibull), WEIBULL, FLEET),
    "Kijima": (models.Repairable(families.weibull, "kijima2"), WEIBULL | {"q": 0.6}, FLEET),
    "Wiener": (
        models.Degradation("wiener", 10.0),
        {"mu": 2.0, "sigma": 0.4},
        plans.Measurements(15, np.arange(1, 17) / 4),
    ),
}
FIRST_ANSWER = """
import jaxrel as rel
rel.setup(cache=False)
repairs = rel.Repairs.from_events(list("aaaabbb"), [4, 9, 11, 19, 7, 15, 22], [1, 1, 1, 1, 1, 1, 0])
readings = rel.Readings.from_values(list("aaabb"), [1, 2, 3, 1, 2], [1.9, 4.2, 6.1, 2.4, 4.1])
print(rel.mle({}).interval(rel.targets.quantile(0.1)))
"""


def rival(name, table):
    """The log-likelihood that surpyval reaches, or for a Wiener process its diffusion."""
    from surpyval import degradation, recurrent

    if name == "Wiener":
        return degradation.WienerProcess.fit(table.time.values, table.value.values, table.unit.values, 10.0).sigma
    given = table.time.values, table.system.values.astype(int), 1 - table.repaired.values
    fit = recurrent.GeneralizedRenewal.fit(*given, kijima="ii") if name == "Kijima" else recurrent.CrowAMSAA.fit(*given)
    return fit.log_likelihood


def sweep(name, size=2000):
    model, truth, plan = CASES[name]
    tests = jax.vmap(lambda key: plan.sample(key, model, truth))(jax.random.split(KEY, size))
    fit = rel.batch(
        lambda x: rel.mle(model, x).params["sigma"] if name == "Wiener" else rel.mle(model, x).log_likelihood
    )
    tables = [jax.tree.map(lambda leaf, i=i: leaf[i], tests).to_frame() for i in range(4)]
    with warnings.catch_warnings(action="ignore"):
        jobs = [lambda: fit(tests), lambda: [rival(name, table) for table in tables]]
        (ours, compiling, found), (theirs, _, expected) = timing.in_turn(jobs, 3)
    np.testing.assert_allclose(found[:4], expected, rtol=5e-3)
    peer, goal = ("surpyval, in closed form", None) if name == "Wiener" else ("surpyval", 1000)
    timing.line(f"{size:,} {name} fits", peer, ours, size / 4 * theirs, goal, compiling)


def one_size(systems):
    rel.setup(cache=False)
    model, truth, _ = CASES["Kijima"]
    data = plans.Fleet(systems, repairs=10).sample(KEY, model, truth)
    timing.report_cost(lambda: rel.mle(model, data).params)


def run():
    for name in CASES:
        sweep(name)
    unit = job("numpy_study").seconds
    for name, call in {
        "power law": "rel.models.Repairable(rel.families.weibull), repairs",
        "Kijima": "rel.models.Repairable(rel.families.weibull, 'kijima2'), repairs",
        "Wiener": "rel.models.Degradation('wiener', 10.0), readings",
    }.items():
        cold = timing.once(lambda call=call: timing.process("-c", FIRST_ANSWER.format(call), env=timing.COLD))[0]
        timing.line(
            f"A first {name} interval, as a cold process", "The paper's study in NumPy", cold, unit, 3, at_most=True
        )
    timing.growth("A Kijima fit of 100,000 repairs", "10,000 repairs", __name__, 1000)


if __name__ == "__main__":
    one_size(int(sys.argv[1]))
