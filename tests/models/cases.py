"""Simulated accelerated tests, and their fits by SciPy."""

import numpy as np
from scipy import optimize, stats

from jaxrel import LifeData, families, models, plans, terms

ARRHENIUS = models.Regression(families.weibull, scale=terms.Arrhenius("celsius", reference=60))
TRUTH = {"shape": 2.0, "scale.intercept": 8.5, "scale.celsius": 0.6}
PLAN = plans.Arms([(plans.TypeI(30, 5000.0), {"celsius": c}) for c in (60.0, 80.0, 100.0)])


def coldness(celsius):
    return 11604.518 * (1 / (celsius + 273.15) - 1 / 333.15)


def life(celsius, shape=2.0, intercept=8.5, energy=0.6):
    return stats.weibull_min(shape, scale=np.exp(intercept + energy * coldness(celsius)))


CELSIUS = np.repeat([60.0, 80.0, 100.0], 30)
LIVES = life(CELSIUS).rvs(random_state=1)
TIME, FAILED = np.minimum(LIVES, 5000.0), LIVES < 5000.0
DATA = LifeData.from_times(TIME, FAILED, covariates={"celsius": CELSIUS})


def censored(law, time=TIME, failed=FAILED):
    return np.sum(np.where(failed, law.logpdf(time), law.logsf(time)), axis=-1)


def maximum(log_likelihood, start):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 10_000}
    found = optimize.minimize(lambda x: -log_likelihood(*x), start, method="Nelder-Mead", options=options)
    return found.x, -found.fun


def estimates(fit):
    return [float(fit.params[name]) for name in fit.estimated]
