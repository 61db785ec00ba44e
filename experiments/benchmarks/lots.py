"""Lots: a sweep of fits, a posterior, and growth with the number of lots."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxrel as rel
from experiments.benchmarks import timing
from jaxrel import families, models, plans

KEY, TEST = jax.random.key(0), plans.TypeI(10, 150.0)
EFFECT, FRAILTY = models.RandomEffect(families.weibull), models.Frailty(families.weibull)
PRIOR = {"shape": dist.LogNormal(0.5, 0.5), "scale": dist.LogNormal(4.5, 1.0), "lot.sd": dist.HalfNormal(1.0)}


def truth(model):
    return {"shape": 2.0, "scale": 100.0, model.spread: 0.5}


def sweep(model, family):
    import surpyval

    plan, rival = plans.Lots(TEST, 10), surpyval.Frailty(surpyval.Weibull, family)
    tests = jax.vmap(lambda key: plan.sample(key, model, truth(model)))(jax.random.split(KEY, 1000))
    fit = rel.batch(lambda data: rel.mle(model, data).params["shape"])
    tables = [jax.tree.map(lambda leaf, i=i: leaf[i], tests).to_frame() for i in range(5)]
    tables = [table.loc[table.index.repeat(table["count"].astype(int))] for table in tables]

    def theirs():
        with warnings.catch_warnings(action="ignore"):
            return [rival.fit(x.time.values, c=1 - x.failed.values, groups=x.lot.values).params[1] for x in tables]

    (ours, compiling, found), (their_time, _, expected) = timing.in_turn([lambda: fit(tests), theirs], 3)
    np.testing.assert_allclose(found[:5], expected, rtol=1e-3)
    timing.line(f"1,000 fits of 10 lots of 10, {family} effects", "surpyval", ours, 200 * their_time, 300, compiling)


def posterior():
    data = plans.Lots(TEST, 10).sample(KEY, EFFECT, truth(EFFECT))
    table = data.to_frame()
    time, failed, count, lot = (table[name].to_numpy(float) for name in ("time", "failed", "count", "lot"))

    def explicit():
        shape, scale, sd = (numpyro.sample(name, entry) for name, entry in PRIOR.items())
        z = numpyro.sample("z", dist.Normal().expand([10]))
        level = shape * (np.log(time) - jnp.log(scale) - sd * z[lot.astype(int) - 1])
        numpyro.factor("data", jnp.sum(count * (failed * (jnp.log(shape) + level) - jnp.exp(level))))

    @jax.jit
    def draws(key):
        chain = MCMC(NUTS(explicit), num_warmup=500, num_samples=20_000, progress_bar=False)
        chain.run(key)
        return chain.get_samples()["lot.sd"]

    jobs = [lambda: rel.posterior(EFFECT, data, PRIOR).assess("lot.sd"), lambda: draws(KEY)]
    (ours, compiling, found), (theirs, _, chain) = timing.in_turn(jobs, 3)
    error = chain.std() / numpyro.diagnostics.effective_sample_size(np.asarray(chain)[None]) ** 0.5
    assert abs(found.value - chain.mean()) < 4 * np.hypot(error, found.error)
    scaled = float(theirs * (error / found.error) ** 2)
    timing.line("The posterior mean of lot.sd", "NUTS on explicit effects, at equal error", ours, scaled, 20, compiling)


def one_size(lots):
    rel.setup(cache=False)
    data = plans.Lots(TEST, lots).sample(KEY, EFFECT, truth(EFFECT))
    timing.report_cost(lambda: rel.mle(EFFECT, data).params)


def run():
    sweep(FRAILTY, "gamma")
    sweep(EFFECT, "lognormal")
    posterior()
    timing.growth("A fit of 10,000 lots", "1,000 lots", __name__, 1000)


if __name__ == "__main__":
    one_size(int(sys.argv[1]))
