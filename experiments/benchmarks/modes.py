"""Competing risks and limited populations, in Type-I tests of 100 units."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from experiments.benchmarks.timing import line, median, note, once, seconds
from experiments.benchmarks.weibull import installed

SIZE, UNITS, END, WEIBULL = 10_000, 100, 10.0, rel.families.weibull
QUIET = {"show_probability_plot": False, "print_results": False}


def modes_by_surpyval(t, first):
    """With known causes, a fit for each is the fastest way."""
    import surpyval

    return np.ravel([surpyval.Weibull.fit(t, 1 * ~(own & (t < END))).params[::-1] for own in (first, ~first)])


def modes_by_reliability(t, first):
    from reliability.Fitters import Fit_Weibull_2P

    fits = [Fit_Weibull_2P(t[own & (t < END)], t[~(own & (t < END))], **QUIET) for own in (first, ~first)]
    return np.ravel([(fit.beta, fit.alpha) for fit in fits])


def limited_by_surpyval(t, _):
    import surpyval

    fit = surpyval.Weibull.fit(t, 1 * (t == END), lfp=True)
    return *fit.params[::-1], fit.lfp_p


def limited_by_reliability(t, _):
    from reliability.Fitters import Fit_Weibull_DS

    fit = Fit_Weibull_DS(t[t < END], t[t == END], **QUIET)
    return fit.beta, fit.alpha, fit.DS


def compare(work, model, truth, peers):
    plan, truth = rel.plans.TypeI(UNITS, END), dict(zip(model.free, truth, strict=True))
    data = rel.batch(lambda key: plan.sample(key, model, truth))(jax.random.split(jax.random.key(0), SIZE))

    @rel.batch
    def fit(test):
        params = rel.mle(model, test).params
        return jnp.stack([params[name] for name in truth])

    ours, compiling, found = median(lambda: fit(data))
    assert np.isfinite(found).all()
    times = np.where(data.exact.count > 0, data.exact.time, END)
    first = np.asarray(data.conditions["exact"]["cause"].equal("a")) if data.conditions else times
    timed = {}
    for name, peer in peers.items():
        if installed(name):
            with warnings.catch_warnings(action="ignore"):
                runs = [once(lambda i=i, peer=peer: peer(times[i], first[i])) for i in range(21)]
            np.testing.assert_allclose([answer for _, answer in runs], found[:21], rtol=5e-3)
            timed[name] = np.median([time for time, _ in runs])
    if timed:
        best = min(timed, key=timed.get)
        line(f"{work}, 10,000 tests", f"a loop over the faster peer, {best}", ours, SIZE * timed[best], 2000, compiling)
        note("One fit by each peer: " + ", ".join(f"{name} {seconds(value)}" for name, value in timed.items()))


def run():
    compare(
        "Two Weibull modes",
        rel.models.CompetingRisks({"a": WEIBULL, "b": WEIBULL}),
        (0.8, 15.0, 4.0, 9.0),
        {"surpyval": modes_by_surpyval, "reliability": modes_by_reliability},
    )
    compare(
        "A limited Weibull population",
        rel.models.Defective(WEIBULL),
        (2.0, 4.0, 0.4),
        {"surpyval": limited_by_surpyval, "reliability": limited_by_reliability},
    )
