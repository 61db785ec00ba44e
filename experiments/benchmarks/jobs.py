"""Whole jobs as their users would write them. Each is timed as a process of its own: python -m ...jobs NAME [JSON]."""

import contextlib
import json
import resource
import sys
import time

SIZES = (20, 10), (20, 15), (40, 20), (40, 30), (60, 40), (60, 50)
T = 0.5
TIMES = [0.21, 0.33, 0.38, 0.52, 0.57, 0.66, 0.74, 0.91, 0.98, 1.12, 1.31, 1.44, 1.69, 2.02, 2.61]


def numpy_study(replicates=1000):
    """The unit of time: the table of `study`, as a careful author would write it for that one family."""
    from experiments.benchmarks.numpy_study import table

    print(found := table(SIZES, T, replicates))
    print(found[:, 2].tolist())


def _start(cache=True):
    import jaxrel as rel

    rel.setup(cache=cache)
    return rel


def _inverted_exponential(t, p):
    import jax.numpy as jnp

    return 1 - (1 - jnp.exp(-p["b"] / t)) ** p["a"]


def _study(cdf, truth, sizes, replicates):
    rel = _start()
    _table(rel, rel.families.Family("typed", ["a", "b"], cdf=cdf), truth, sizes, replicates)


def _prior_and_method(rel, family, gamma=(2.0, 1.0)):
    import numpyro.distributions as dist

    ranges = family.ranges.items()
    prior = {name: dist.Gamma(*gamma) if bounds.is_positive else dist.Uniform(*bounds) for name, bounds in ranges}
    return prior, rel.methods.Quadrature() if len(prior) <= 3 else rel.methods.Importance()


def _table(rel, family, truth, sizes, replicates, gamma=(2.0, 1.0)):
    import jax

    tests = [rel.plans.ProgressiveTypeII([n - m] + [0] * (m - 1)) for n, m in sizes]
    prior, method = _prior_and_method(rel, family, gamma)
    bayes = rel.Bayes(prior, [rel.losses.SquaredError(), rel.losses.Linex(1.0)], method)
    estimators, wanted = {"MLE": rel.MaximumLikelihood(), "Bayes": bayes}, ["a", rel.targets.reliability(T)]
    result = rel.Study(family, truth, tests, estimators, wanted, replicates, level=0.95).run(jax.random.key(0))
    print(result)
    print([row["mse"] for row in result.rows() if row["estimator"] == "Bayes" and row["target"] == "a"][::2])


def zoo_study(place, replicates=1000, gamma=(2.0, 1.0)):
    """`study`, of the zoo's family at this place. With four parameters the posterior is by importance sampling."""
    rel = _start()
    from experiments.zoo.families import ZOO, family

    name = list(ZOO)[place]
    model = family(name)
    _table(rel, model, dict(zip(model.free, ZOO[name].truth, strict=True)), SIZES, replicates, gamma)


def bootstrap_study(replicates=1000):
    """The coverage of the bootstrap-t, from 1,000 resamples of each replicate of a typed family."""
    import jax

    rel = _start()
    from experiments.zoo.families import family

    plan, estimators = rel.plans.ProgressiveTypeII([12] + [0] * 23), {"MLE": rel.MaximumLikelihood("bootstrap-t")}
    wanted = ["a", rel.targets.reliability(T)]
    study = rel.Study(family("power Lindley"), {"a": 1.5, "b": 1.0}, [plan], estimators, wanted, replicates, level=0.95)
    print([row["coverage"] for row in study.run(jax.random.key(0)).rows()])


def study(replicates=1000):
    """Six progressive plans; the MLE, and Bayes under two losses, of a parameter and R(t), with 95% intervals."""
    _study(_inverted_exponential, {"a": 2.0, "b": 1.0}, SIZES, replicates)


def larger_samples(times):
    _study(_inverted_exponential, {"a": 2.0, "b": 1.0}, [(times * n, times * m) for n, m in SIZES], 1000)


def many_plans(count):
    sizes = [(m + 10 + extra, m) for extra in range(count) for m in range(10, 51)]
    _study(_inverted_exponential, {"a": 2.0, "b": 1.0}, SIZES if count == 6 else sizes[:count], 100)


def many_families(count=300):
    """Each has a formula of its own, so each compiles."""
    import itertools

    import jax.numpy as jnp

    rel = _start(cache=False)
    steps = [
        jnp.log1p,
        jnp.sqrt,
        lambda x: x + x * x,
        lambda x: x * jnp.log(2 + x),
        lambda x: x**3,
        jnp.arcsinh,
        jnp.cbrt,
    ]
    for chain in itertools.islice(itertools.product(steps, repeat=3), count):

        def cdf(t, p, chain=chain):
            return 1 - jnp.exp(-p["a"] * chain[0](chain[1](chain[2](t ** p["b"]))))

        print(rel.mle(rel.families.Family("typed", ["a", "b"], cdf=cdf), rel.datasets.glass_fibres()))


def _questions(rel, family, data):
    """The fit, the posterior and Lindley's; then Wald, profile, LINEX and HPD for three targets."""
    prior, method = _prior_and_method(rel, family)
    fit, post = rel.mle(family, data), rel.posterior(family, data, prior, method)
    print(fit, post, rel.posterior(family, data, prior, rel.methods.Lindley()))
    for target in (rel.targets.reliability(T), rel.targets.hazard(T), rel.targets.quantile(0.1)):
        print(fit.interval(target), fit.interval(target, kind="profile"))
        print(post.estimate(target, rel.losses.Linex(1.0)), post.interval(target, kind="hpd"))


def questions():
    rel = _start()
    family = rel.families.Family("typed", ["a", "b"], cdf=_inverted_exponential)
    _questions(rel, family, rel.plans.ProgressiveTypeII([5] + [0] * 14).observe(TIMES))


def zoo_questions(place, times):
    """`questions`, of the zoo's family at this place, with these 24 failure times."""
    rel = _start()
    from experiments.zoo.families import ZOO, family

    _questions(rel, family(list(ZOO)[place]), rel.plans.ProgressiveTypeII([12] + [0] * 23).observe(times))


def partially_accelerated():
    import numpyro.distributions as dist

    rel = _start()
    model = rel.models.PartiallyAccelerated(rel.families.weibull, change=0.8)
    data = rel.LifeData.from_times([*TIMES, 2.7, 2.9, 3.0], failed=[1] * 17 + [0])
    post = rel.posterior(model, data, dict.fromkeys(model.free, dist.Gamma(2.0, 1.0)))
    print(post.estimate("acceleration"), ends := post.interval("acceleration"))
    assert ends[0] < ends[1]


def afternoon():
    """Nine ordinary steps on a small sample. It prints the longest."""
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist

    rel, key, waits = _start(cache=False), jax.random.key(0), []

    def step(compute):
        start = time.perf_counter()
        str(result := jax.block_until_ready(compute()))
        waits.append(time.perf_counter() - start)
        return result

    def posterior(model, data, **options):
        return rel.posterior(model, data, dict.fromkeys(model.free, dist.Gamma(2.0, 1.0)), **options)

    two = rel.families.Family("two", ["a", "b"], cdf=_inverted_exponential)
    three = rel.families.Family(
        "three", list("abc"), cdf=lambda t, p: 1 - jnp.exp(-p["a"] * t ** p["b"] * jnp.exp(p["c"] * t))
    )
    plan, reliability = rel.plans.ProgressiveTypeII([5] + [0] * 14), rel.targets.reliability(T)
    pair, stronger = rel.models.Groups({"x": two, "y": two}), rel.targets.stress_strength("x", "y")
    data, both = (
        plan.observe(TIMES),
        rel.LifeData.from_times(TIMES + [0.6 * t for t in TIMES[::2]], group=["x"] * 15 + ["y"] * 8),
    )

    fit = step(lambda: rel.mle(two, data))
    step(lambda: fit.interval(reliability, kind="profile"))
    step(lambda: fit.interval(reliability, kind="bootstrap-t", plan=plan, key=key))
    post = step(lambda: posterior(two, data))
    step(lambda: (post.estimate(reliability, rel.losses.Linex(1.0)), post.interval(reliability, kind="hpd")))
    step(lambda: posterior(three, data))
    step(lambda: rel.mle(pair, both).interval(stronger))
    draws = step(lambda: posterior(pair, both, key=key))
    step(lambda: (draws.estimate(stronger), draws.interval(stronger, kind="hpd")))
    print(max(waits))


def first_answer():
    import numpyro.distributions as dist

    rel = _start()
    weibull, b10, reliability = rel.families.weibull, rel.targets.quantile(0.1), rel.targets.reliability(500.0)
    data = rel.LifeData.from_times([410, 780, 1020, 1200], failed=[1, 1, 1, 0], count=[1, 1, 2, 8])
    fit = rel.mle(weibull, data)
    print(fit, fit.interval(b10, kind="profile"), fit.interval(reliability))
    post = rel.posterior(weibull, data, {"shape": dist.Gamma(4, 2), "scale": dist.LogNormal(7, 1)})
    print(post, post.estimate(reliability, rel.losses.Linex(5)), post.interval(b10, kind="hpd"))
    print(rel.mle(rel.families.lognormal, data), rel.mle(weibull, rel.datasets.carbon_fibres()))


def curvature():
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist

    rel = _start()
    data, b10 = rel.plans.ProgressiveTypeII([5] + [0] * 14).observe(TIMES), rel.targets.quantile(0.1)

    def answers(h):
        post = rel.posterior(
            rel.families.weibull, data, {"shape": dist.Gamma(h[0], h[1]), "scale": dist.LogNormal(h[2], h[3])}
        )
        return jnp.stack([post.estimate(b10), post.quantile(b10, 0.05)])

    hyper = jnp.array([4.0, 2.0, 0.0, 1.0])
    print(jacobian := jax.jacobian(answers)(hyper), hessian := jax.hessian(answers)(hyper))
    assert jnp.isfinite(jacobian).all() and jnp.isfinite(hessian).all()


def by_metropolis(order):
    """The KIE's posterior R(t) and its lower limit, or their Jacobian in six hyperparameters."""
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist

    rel = _start()
    data, mission = rel.datasets.carbon_fibres(), rel.targets.reliability(1.0)

    def answers(h):
        prior = {name: dist.Gamma(*pair) for name, pair in zip(rel.families.kie.free, h, strict=True)}
        post = rel.posterior(rel.families.kie, data, prior, rel.methods.Metropolis(), jax.random.key(0))
        return jnp.stack([post.estimate(mission), post.quantile(mission, 0.05)])

    print(found := (jax.jacobian(answers) if order else answers)(jnp.array([[2.0, 1.0], [2.0, 0.1], [3.0, 1.0]])))
    assert jnp.isfinite(found).all()


def many_priors(replicates=10_000):
    """The bias, MSE, coverage and width of R(t) under 40 by 25 priors, beside the MLE's."""
    import jax
    import numpy as np
    import numpyro.distributions as dist

    rel = _start()
    family = rel.families.Family("typed", ["a", "b"], cdf=_inverted_exponential)
    estimators = {"MLE": rel.MaximumLikelihood(), "Bayes": rel.Bayes(dict.fromkeys("ab", dist.Gamma(2.0, 1.0)))}
    plan, wanted = rel.plans.ProgressiveTypeII([10] + [0] * 19), [rel.targets.reliability(T)]
    study = rel.Study(family, {"a": 2.0, "b": 1.0}, [plan], estimators, wanted, replicates, level=0.95)
    box = {"a.concentration": np.linspace(1, 8, 40), "a.rate": np.linspace(0.5, 4, 25)}
    print(table := rel.sensitivity.study_grid(study, jax.random.key(0), box))
    print(int((~table.interpolated).sum()))


def power_table(replicates=10_000):
    """Whether the power Lindley is a plain Lindley, by the likelihood-ratio test."""
    import jax
    import jax.numpy as jnp

    def reliability(t, p):
        return (1 + p["b"] * t ** p["a"] / (1 + p["b"])) * jnp.exp(-p["b"] * t ** p["a"])

    def likelihood_ratio(data):
        return rel.likelihood_ratio_test(rel.mle(family.fix(a=1.0), data), rel.mle(family, data)).p_value

    rel = _start()
    family = rel.families.Family("power Lindley", ["a", "b"], reliability=reliability)
    truths = [{"a": a, "b": 1.0} for a in (0.6, 0.8, 1.0, 1.25, 1.5)]
    plans = [rel.plans.TypeII(n, n * 4 // 5) for n in (10, 20, 30, 50, 100)]
    study = rel.Study(family, truths, plans, {"LR": rel.Test(likelihood_ratio)}, [], replicates=replicates)
    print(power := study.run(jax.random.key(0)).tests().power)
    assert abs(power[14] - 0.05) < 0.01


def half_triangle_table():
    _start()
    from experiments.benchmarks import half_triangle

    half_triangle.study().run(half_triangle.KEY)


def _levels(count, rows):
    """Weibull lives with a scale for each level, and the labels. Each level's first unit fails."""
    import numpy as np

    rng, level = np.random.default_rng(0), np.arange(rows) % count
    life = 100 * np.exp(rng.normal(0, 0.3, count))[level] * rng.weibull(1.8, rows)
    failed = (life < 200) | (np.arange(rows) < 2 * count)
    return np.where(failed, life, 200), failed, [f"lot {k}" for k in level]


def groups(count=100):
    rel, (time, failed, labels) = _start(), _levels(count, 20 * count)
    fit = rel.mle(
        rel.models.Groups(dict.fromkeys(labels, rel.families.weibull)),
        rel.LifeData.from_times(time, failed, group=labels),
    )
    print(fit)
    assert fit.ok


def factor(count=500):
    rel, (time, failed, labels) = _start(), _levels(count, 10 * count)
    model = rel.models.Regression(rel.families.weibull, scale=rel.terms.Factor("lot"))
    fit = rel.mle(model, rel.LifeData.from_times(time, failed, covariates={"lot": labels}))
    print(fit)
    assert fit.ok


def forecast(units=1_000_000):
    """Every unit has an age of its own."""
    import numpy as np
    import numpyro.distributions as dist

    rel, rng = _start(), np.random.default_rng(0)
    age, life = rng.uniform(1, 1000, units), 60_000 * rng.weibull(1.6, units)
    data = rel.LifeData.from_times(np.minimum(age, life), life < age)
    post = rel.posterior(rel.families.weibull, data, {"shape": dist.Gamma(4, 2), "scale": dist.LogNormal(10, 2)})
    failures = post.predict(rel.future.failures(300))
    print(mean := failures.mean, ends := failures.interval())
    assert ends[0] < mean < ends[1]


def peak_bytes():
    """On Linux, ``getrusage`` would count the memory of the process that started this one."""
    with contextlib.suppress(OSError), open("/proc/self/status") as file:
        return 1024 * next(int(line.split()[1]) for line in file if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


if __name__ == "__main__":
    globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))
    print(peak_bytes())
