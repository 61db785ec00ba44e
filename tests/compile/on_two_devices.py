"""Run by test_meshes.py, since the number of devices is fixed when JAX starts."""

import jax
import numpy as np
import numpyro.distributions as dist
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import stats

import jaxrel as rel
from jaxrel import families, methods, plans

rel.setup(cache=False)
assert jax.local_device_count() == 2
SPLIT, WHOLE = PartitionSpec("tests"), PartitionSpec()
KEYS, PLAN = jax.random.split(jax.random.key(0), 4), plans.ProgressiveTypeII((1,) * 30)
TOLERANCES = {
    methods.Quadrature(): 1e-7,
    methods.Importance(): 1e-2,
    methods.Lindley(): 1e-2,
    methods.TierneyKadane(): 1e-3,
    methods.Metropolis(1000): 0.02,
    methods.NUTS(500, 100): 0.03,
}


def simulate(key):
    return PLAN.sample(key, families.weibull, {"shape": 1.0, "scale": 1.0})


def mean(a, key, method=None):
    return rel.posterior(families.exponential, simulate(key), {"rate": dist.Gamma(a, 1.0)}, method, key).estimate(
        "rate"
    )


def answers(key):
    fit = rel.mle(families.weibull, simulate(key))
    return fit.params["shape"], fit.interval("shape")[0], [mean(2.0, key, method) for method in TOLERANCES]


TIMES = np.asarray(jax.vmap(simulate)(KEYS).exact.time)[:, :30]
SHAPES = [stats.weibull_min.fit(stats.CensoredData(row, right=row), floc=0)[0] for row in TIMES]
RATES = 1 + 2 * TIMES.sum(axis=1)


def check(name, sweep, means, keys):
    shapes, lows, estimates = jax.tree.map(np.asarray, sweep(keys))
    np.testing.assert_allclose(shapes, SHAPES, 1e-3, err_msg=name)
    assert np.all(lows < shapes), name
    for found, (method, tolerance) in zip(estimates, TOLERANCES.items(), strict=True):
        np.testing.assert_allclose(found, 32 / RATES, tolerance, err_msg=f"{name}: {method}")
    slope = jax.jit(jax.grad(lambda a, keys: means(a, keys).sum()))(2.0, keys)
    np.testing.assert_allclose(slope, np.sum(1 / RATES), 1e-6, err_msg=name)
    print(name)


means = jax.vmap(mean, (None, 0))
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(mesh := jax.make_mesh((2,), ("tests",), (kind,))):
        keys = jax.device_put(KEYS, NamedSharding(mesh, SPLIT))
        check(kind.name, jax.jit(jax.vmap(answers)), means, keys)
with jax.set_mesh(mesh):
    mapped = jax.jit(jax.shard_map(jax.vmap(answers), in_specs=SPLIT, out_specs=SPLIT))
    check("shard_map", mapped, jax.shard_map(means, in_specs=(WHOLE, SPLIT), out_specs=SPLIT), keys)
    batched = rel.batch(lambda key: rel.mle(families.weibull, simulate(key)).params["shape"])
    np.testing.assert_allclose(batched(keys), SHAPES, 1e-3)
