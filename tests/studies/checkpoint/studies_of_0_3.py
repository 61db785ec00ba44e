"""Studies whose checkpoints jaxrel 0.3.0 wrote, with 40 replicates and the key 0. Do not edit them."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import jaxrel as rel


def drawn_truth(replicates):
    prior = {"rate": dist.Gamma(3.0, 2.0)}
    estimators = {"MLE": rel.MaximumLikelihood(), "Bayes": rel.Bayes(prior)}
    return rel.Study(rel.families.exponential, prior, [rel.plans.TypeII(10, 6)], estimators, ["rate"], replicates, 0.9)


def own_model(replicates):
    model = rel.models.Custom("counts", ["rate"], lambda data, p: data["count"] * jnp.log(p["rate"]) - p["rate"])
    plan = rel.plans.Custom("eight", lambda key, p: {"count": 1.0 * jax.random.poisson(key, p["rate"], (8,))})
    return rel.Study(model, {"rate": 3.0}, [plan], {"MLE": rel.MaximumLikelihood()}, ["rate"], replicates)


def own_estimator(replicates):
    def unbiased(data):
        return {"rate": (data.failures - 1) / (data.exact.count @ data.exact.time + data.right.count @ data.right.time)}

    estimators = {
        "mine": rel.Estimator(unbiased),
        "corrected": rel.MaximumLikelihood(bias_corrected=True, resamples=100),
    }
    plans = [rel.plans.TypeII(10, 6), rel.plans.BinomialRemovals(10, 6, 0.3)]
    return rel.Study(rel.families.exponential, {"rate": 2.0}, plans, estimators, ["rate"], replicates)


def inspections(replicates):
    plans, estimators = [rel.plans.BinomialInspection(40, [0.3, 0.6, 1.0], 0.2)], {"MLE": rel.MaximumLikelihood()}
    return rel.Study(rel.families.exponential, {"rate": 1.0}, plans, estimators, ["rate"], replicates)


STUDIES = {build.__name__: build for build in (drawn_truth, own_model, own_estimator, inspections)}
