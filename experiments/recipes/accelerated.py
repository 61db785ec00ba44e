"""The log-logistic in a constant-stress accelerated test with improved adaptive censoring: life in use."""

import sys

import jax

import jaxrel as rel
from jaxrel import families, models, plans, targets, terms

rel.setup()
replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
family = families.Family("Fisk", ["shape", "scale"], cdf=lambda t, p: 1 / (1 + (p["scale"] / t) ** p["shape"]))
model = models.Regression(family, scale=terms.Arrhenius("celsius", reference=80))
truth = {"shape": 3.0, "scale.intercept": 7.0, "scale.celsius": 0.6}
arm = plans.ImprovedAdaptiveProgressive(removals=[1] * 12, T1=600.0, T2=3000.0)
plan = plans.Arms([(arm, {"celsius": celsius}) for celsius in (80, 110)])
wanted = ["scale.celsius", targets.quantile(0.1).at(celsius=50)]
study = rel.Study(model, truth, {"two levels": plan}, {"MLE": rel.MaximumLikelihood()}, wanted, replicates, level=0.95)
print(study.run(jax.random.key(0)).to_latex())
