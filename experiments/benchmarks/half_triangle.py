"""Table 4.1 of Kim, Kang and Seo (2011): 27 cells of 10,000 replicates."""

import jax
import numpy as np
import numpyro.distributions as dist

import jaxrel as rel
from experiments.benchmarks import rivals
from experiments.benchmarks.timing import in_turn, line

KEY = jax.random.key(0)
# Of the eight estimates, those in the table: lam and R by MLE, mean, and LINEX with shapes 2 and 10.
COLUMNS = [0, 2, 4, 1, 3, 7]


def study():
    losses = [rel.losses.SquaredError(), rel.losses.Linex(2), rel.losses.Linex(10)]
    return rel.Study(
        family=rel.families.ehtd.fix(sigma=1.0),
        truth={"lam": rivals.LAM},
        plans=[rel.plans.HybridTypeI(n, r, stop) for stop, (n, r) in rivals.CELLS],
        estimators={"MLE": rel.MaximumLikelihood(), "Bayes": rel.Bayes({"lam": dist.Gamma(3.0, 3.0)}, losses)},
        targets=["lam", rel.targets.reliability(0.5)],
        replicates=10_000,
    )


def run():
    sweep, work = study(), "Half-triangle Table 4.1"
    (ours, compiling, result), (theirs, _, answer) = in_turn(
        [lambda: sweep.run(KEY, progress=False), rivals.triangle_table], 5
    )
    table = result.to_frame()
    mse, error = (table[name].to_numpy().reshape(27, 8)[:, COLUMNS] for name in ("mse", "mse_mcse"))
    assert not table.failed.any() and (np.abs(mse - answer) < 5 * np.sqrt(2) * error).all()
    for cell in range(27):
        data, found = sweep.replay(KEY, 0, cell)
        base = [-np.log(rows.time * (2 - rows.time)) for rows in (data.exact, data.right)]
        inputs = data.failures, data.exact.count @ base[0], data.suspensions, base[1][0]
        expected = rivals.triangle_estimates(*(np.array([x]) for x in inputs))[0]
        np.testing.assert_allclose(np.array([value for value, _ in found.values()])[COLUMNS], expected, rtol=1e-6)
    line(work, "NumPy, on all cores", ours, theirs, 1, compiling)
