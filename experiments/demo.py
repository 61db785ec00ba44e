"""Real data by maximum likelihood and by Bayes, then a 10,000-replicate study."""

import jax
import numpyro.distributions as dist

import jaxrel as rel
from jaxrel import families, plans, targets

rel.setup()

data = rel.datasets.nist_8413()
prior = {"shape": dist.Gamma(4.0, 2.0), "scale": dist.LogNormal(6.5, 1.0)}
warranty = targets.reliability(200)

print("Twenty units were tested for 500 hours. The first calls compile, which takes some seconds.\n", flush=True)
for result in (rel.mle(families.weibull, data), rel.posterior(families.weibull, data, prior)):
    low, high = result.interval(warranty)
    print(f"{result}\n{warranty} = {result.estimate(warranty):.3f}, from {low:.3f} to {high:.3f}\n", flush=True)

print("How would the two estimators do over 10,000 such tests?", flush=True)
study = rel.Study(
    family=families.weibull,
    truth={"shape": 1.7, "scale": 600.0},
    plans=[plans.TypeII(n=20, r=10)],
    estimators={"MLE": rel.MaximumLikelihood(), "Bayes": rel.Bayes(prior)},
    targets=["shape", warranty],
    replicates=10_000,
)
print(study.run(jax.random.key(0), progress=True))
