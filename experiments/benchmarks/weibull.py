"""Weibull Type-II samples with n = 100 and r = 75."""

import importlib.util
import itertools
import os
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxrel as rel
from experiments.benchmarks import rivals
from experiments.benchmarks.timing import in_turn, line, median, note, once, process, seconds

SIZE, N, R = 10_000, 100, 75
PLAN, FAMILY = rel.plans.TypeII(N, R), rel.families.weibull
CENSORED, COUNTS = np.append(np.zeros(R), 1), np.append(np.ones(R), N - R)


def samples(size=SIZE, plan=PLAN):
    return rel.batch(lambda key: plan.sample(key, FAMILY, {"shape": 1.7, "scale": 1.0}))(
        jax.random.split(jax.random.key(0), size)
    )


def by_scipy(t):
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData(t, right=np.full(N - R, t[-1])), floc=0)
    return shape, scale


def by_surpyval(t):
    import surpyval

    return surpyval.Weibull.fit(np.append(t, t[-1]), CENSORED, COUNTS).params[::-1]


def by_lifelines(t):
    import lifelines

    fit = lifelines.WeibullFitter().fit(np.append(t, t[-1]), 1 - CENSORED, weights=COUNTS)
    return fit.rho_, fit.lambda_


def by_reliability(t):
    from reliability.Fitters import Fit_Weibull_2P

    fit = Fit_Weibull_2P(t, np.full(N - R, t[-1]), show_probability_plot=False, print_results=False)
    return fit.beta, fit.alpha


def installed(name):
    if not (found := importlib.util.find_spec(name)):
        note(f"{name} is not installed, so it is left out")
    return found


def estimates(data):
    fit = rel.mle(FAMILY, data)
    return jnp.stack([fit.params["shape"], fit.params["scale"]])


def run():
    data, fit = samples(), rel.batch(estimates)
    times, work = np.asarray(data.exact.time), "Weibull MLE, 10,000 samples"
    hand = {
        "NumPy Newton, on all cores": (
            2.5,
            lambda: rivals.in_blocks(lambda t: rivals.weibull_newton(t, N), times, 1000),
        )
    }
    hand["NumPy Newton, one array"] = None, lambda: rivals.weibull_newton(times, N)
    (ours, compiling, found), *others = in_turn([lambda: fit(data), *(f for _, f in hand.values())], 31)
    for (name, (goal, _)), (theirs, _, answer) in zip(hand.items(), others, strict=True):
        np.testing.assert_allclose(found, answer, rtol=1e-8)
        line(work, name, ours, theirs, goal, compiling)
    if installed("numba"):
        from experiments.benchmarks import numba_rival

        # Its threads spin on after a call, and would slow whatever came next in a turn.
        theirs, _, answer = median(lambda: numba_rival.weibull_newton(times, N), 31)
        np.testing.assert_allclose(found, answer, rtol=1e-8)
        line(work, "parallel Numba", ours, theirs, 1)

    peers = {}
    for name, peer in {
        "scipy": by_scipy,
        "surpyval": by_surpyval,
        "lifelines": by_lifelines,
        "reliability": by_reliability,
    }.items():
        if installed(name):
            with warnings.catch_warnings(action="ignore"):
                timings, answers = zip(*(once(lambda t=t, peer=peer: peer(t)) for t in times[:21]), strict=True)
            np.testing.assert_allclose(answers, found[:21], rtol=2e-3)
            peers[name] = np.median(timings)
    best = min(peers, key=peers.get)
    line(work, "a loop over SciPy", ours, SIZE * peers["scipy"], 5000)
    line(work, f"a loop over the fastest peer, {best}", ours, SIZE * peers[best], 8000)
    note("One fit by each peer: " + ", ".join(f"{name} {seconds(value)}" for name, value in peers.items()))

    def transcendentals(t):
        """The calls of a typical fit, each summed at once, which is how XLA runs them fastest."""
        return sum(map(jnp.sum, (jnp.log(t), jnp.exp(t), jnp.exp(t.astype(jnp.float32)))))

    floor = rel.batch(transcendentals)
    (ours, *_), (bare, *_) = in_turn([lambda: fit(data), lambda: floor(data.exact.time)], 31)
    line(work, "its one log and two exp a failure, alone", ours, bare, 3, at_most=True)

    rows = itertools.cycle(times)
    single, compiling, _ = median(lambda: float(rel.mle(FAMILY, PLAN.observe(next(rows))).params["shape"]), 301)
    line("One warm fit of new data, without jit", best, single, peers[best], 10, compiling)
    posterior_means(data, times)
    command_line(times[0])


def posterior_means(data, times):
    prior, target = {"shape": dist.Gamma(2.0, 1.0), "scale": dist.Gamma(2.0, 1.0)}, rel.targets.reliability(1.0)
    means = rel.batch(lambda sample: rel.posterior(FAMILY, sample, prior).estimate(target))
    ours, compiling, found = median(lambda: means(data), 3)
    assert np.isfinite(found).all()
    if installed("surpyval"):
        import surpyval

        priors = dict.fromkeys(("alpha", "beta"), surpyval.Gamma.from_params([2, 1]))
        runs = [
            once(lambda t=t: surpyval.Weibull.fit_bayes(np.append(t, t[-1]), CENSORED, COUNTS, priors=priors).sf(1.0))
            for t in times[:5]
        ]
        np.testing.assert_allclose([answer for _, answer in runs], found[:5], rtol=1e-4)
        theirs = SIZE * np.median([time for time, _ in runs])
        line(
            "Weibull exact posterior mean of R(t), 10,000 samples",
            "a loop over surpyval",
            ours,
            theirs,
            5000,
            compiling,
        )


def command_line(times):
    with tempfile.TemporaryDirectory() as folder:
        file = os.path.join(folder, "times.csv")
        np.savetxt(
            file,
            np.column_stack([np.append(times, times[-1]), 1 - CENSORED, COUNTS]),
            delimiter=",",
            header="time,status,count",
            comments="",
        )
        env = {"JAX_COMPILATION_CACHE_DIR": os.path.join(folder, "cache")}
        ours, compiling, _ = median(lambda: process("-m", "jaxrel", "fit", file, "--family", "weibull", env=env), 5)
        if installed("surpyval"):
            cold = median(lambda: process("-c", "import surpyval; surpyval.Weibull.fit([1, 2, 4, 7])"), 3)[0]
            work = "`jaxrel fit --family weibull`, whole process, second run"
            line(work, "one cold surpyval fit, whole process", ours, cold, None, compiling, at_most=True)
