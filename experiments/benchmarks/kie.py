"""Complete KIE samples with n = 100, under three Gamma(6, 4) priors."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxrel as rel
from experiments.benchmarks import rivals
from experiments.benchmarks.timing import in_turn, line, median, note, once

FAMILY, NAMES = rel.families.kie, ("a", "b", "lam")
PRIOR = dict.fromkeys(NAMES, dist.Gamma(6.0, 4.0))
KEYS = jax.random.split(jax.random.key(0), 1000)


def means(data, key=None, method=None):
    post = rel.posterior(FAMILY, data, PRIOR, method, key)
    return jnp.stack([post.estimate(name) for name in NAMES])


def sampler(jumps):
    def draws(data, key):
        post = rel.posterior(FAMILY, data, PRIOR, rel.methods.Metropolis(4500, 500, chains=1, jumps=jumps), key)
        return jnp.stack([post.draws(name)[0] for name in NAMES], axis=1)

    return rel.batch(draws)


def effective(draws):
    """The mean over some data sets of the smallest effective size, by one estimator for both samplers."""
    return np.mean([numpyro.diagnostics.effective_sample_size(np.asarray(one)[None]).min() for one in draws[:100]])


def agree(sampled, exact):
    assert np.abs(np.mean(sampled / exact, axis=0) - 1).max() < 0.01 and np.abs(sampled / exact - 1).max() < 0.1


def run():
    data = rel.batch(lambda key: rel.plans.Complete(100).sample(key, FAMILY, dict.fromkeys(NAMES, 1.5)))(KEYS)
    times = np.asarray(data.exact.time)

    def rival():
        return rivals.in_blocks(rivals.kie_metropolis, times, 500)

    default, coarse = rel.batch(means), rel.batch(lambda one: means(one, None, rel.methods.Quadrature(25)))
    *ours, theirs = in_turn([lambda: default(data), lambda: coarse(data), rival], 7)
    exact = ours[0][2]
    np.testing.assert_allclose(ours[1][2], exact, rtol=1e-6)
    works = "KIE exact posterior means, 1,000 samples", "The same with `Quadrature(nodes=25)`, equal to 1e-6"
    for work, (time, compiling, _) in zip(works, ours, strict=True):
        line(work, "5,000 NumPy Metropolis steps", time, theirs[0], 100, compiling)

    keys, jumping, walking = jax.random.split(jax.random.key(1), 1000), sampler(True), sampler(False)
    *ours, theirs = in_turn([lambda: jumping(data, keys), lambda: walking(data, keys), rival], 2)
    for _, _, found in (*ours, theirs):
        agree(found.mean(axis=1), exact)
    works = "KIE Metropolis, 1,000 samples, per effective draw", "The same with `jumps=False`"
    for work, goal, (time, compiling, found) in zip(works, (3, None), ours, strict=True):
        costs = time / 1000 / effective(found), theirs[0] / 1000 / effective(theirs[2])
        line(work, "the same NumPy sampler", *costs, goal, compiling)
    nuts(jax.tree.map(lambda leaf: leaf[:200], data), keys[:200], exact[:200])
    gradient(rel.datasets.carbon_fibres())


def nuts(data, keys, exact):
    sample = rel.batch(lambda one, key: means(one, key, rel.methods.NUTS(1000, 500, chains=1, target_acceptance=0.8)))
    ours, compiling, found = median(lambda: sample(data, keys), 1)
    agree(found, exact)
    weigh = rel.batch(lambda one: means(one, None, rel.methods.Importance()))
    time, preparing, weighed = median(lambda: weigh(data), 3)
    errors = [np.sqrt(np.mean((estimates / exact - 1) ** 2)) for estimates in (found, weighed)]
    # NUTS's variance falls as one over its draws, and its warm-up is not repeated.
    matched = ours * (500 + 1000 * (errors[0] / errors[1]) ** 2) / 1500
    line("KIE importance sampling, 200 samples", "our NUTS, scaled to equal error", time, matched, 20, preparing)
    note(f"Relative errors of the means: NUTS {errors[0]:.1e}, importance sampling {errors[1]:.1e}")

    def model(t):
        a, b, lam = (numpyro.sample(name, PRIOR[name]) for name in NAMES)
        x = a * lam / t
        numpyro.factor("data", jnp.sum(jnp.log(b * x / t) - x + (b - 1) * jnp.log(-jnp.expm1(-x))))

    @jax.jit
    def theirs(key, t):
        mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
        mcmc.run(key, t)
        return jnp.stack([mcmc.get_samples()[name].mean() for name in NAMES])

    def loop():
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return np.array(list(pool.map(lambda i: np.asarray(theirs(*inputs[i])), range(len(inputs)))))

    inputs = list(zip(keys, data.exact.time, strict=True))
    jax.block_until_ready(theirs(*inputs[0]))
    time, answers = once(loop)
    agree(answers, exact)
    line("KIE NUTS, 200 samples", "NumPyro's `MCMC.run`, jitted once, on all cores", ours, time, None, compiling)


def gradient(data):
    def estimate(hyper):
        prior = {name: dist.Gamma(*pair) for name, pair in zip(NAMES, hyper, strict=True)}
        return rel.posterior(FAMILY, data, prior).estimate(rel.targets.reliability(3.0))

    hyper, value, slope = jnp.array([[2, 1], [2, 0.1], [3, 1]]), jax.jit(estimate), jax.jit(jax.grad(estimate))
    (ours, compiling, found), (theirs, *_) = in_turn([lambda: slope(hyper), lambda: value(hyper)], 201)
    np.testing.assert_allclose(found.sum(), (value(hyper + 1e-6) - value(hyper - 1e-6)) / 2e-6, rtol=1e-5)
    line("Gradient in the KIE's six hyperparameters", "the estimate", ours, theirs, 4, compiling, at_most=True)
