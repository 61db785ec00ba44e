"""A typed family's MLE, against SciPy's best of 100 starts. mpmath judges every point that either proposes."""

import collections
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxrel as rel
from experiments.zoo import exact
from experiments.zoo.families import ZOO, family

_BOUND, _FAR = 14.0, 6.0


def _parameters(case, u):
    ranges = dict(case.ranges)
    return [
        ranges[key][0] + np.ptp(ranges[key]) * jax.nn.sigmoid(x) if key in ranges else jnp.exp(x)
        for key, x in zip("abcd", u, strict=False)
    ]


def _objective(case):
    """Minus the log-likelihood of a complete sample as it is printed, and its gradient by central differences."""

    def minus(u, t):
        params = _parameters(case, u)
        density = (
            case.cdf(t, *params)
            if case.role == "pdf"
            else jax.jvp(lambda t: case.cdf(t, *params), (t,), (jnp.ones_like(t),))[1]
        )
        return jnp.nan_to_num(-jnp.sum(jnp.log(density)), nan=1e6, posinf=1e6, neginf=1e6)

    @jax.jit
    def both(u, t):
        steps = 1e-5 * jnp.eye(u.size)
        values = jax.vmap(minus, (0, None))(jnp.vstack([u, u + steps, u - steps]), t)
        return jnp.append(values[0], (values[1 : 1 + u.size] - values[1 + u.size :]) / 2e-5)

    return lambda u, t: ((found := np.asarray(both(u, t)))[0], found[1:])


def _height(name, t, params):
    terms = [exact.logs(name, time, params) for time in t]
    return -np.inf if any(term is None for term in terms) else sum(term[0] for term in terms)


def _best(name, objective, t):
    """The highest value that mpmath confirms, and whether some parameter is far out there."""
    size = len(ZOO[name].truth)
    starts, options = np.random.default_rng(1).uniform(-3, 3, (100, size)), {"ftol": 1e-13, "maxfun": 300}
    found = [
        optimize.minimize(objective, u, (t,), "L-BFGS-B", True, bounds=[(-_BOUND, _BOUND)] * size, options=options)
        for u in starts
    ]
    distinct = {round(result.fun, 3): result for result in sorted(found, key=lambda result: -result.fun)}
    for result in sorted(distinct.values(), key=lambda result: result.fun):
        if abs(_height(name, t, _parameters(ZOO[name], result.x)) + result.fun) < 1e-4:
            return -result.fun, np.max(np.abs(result.x)) > _FAR
    return -np.inf, False


def samples(name, count):
    """The two bundled sets of fibres, and simulated samples of 40."""
    case, model = ZOO[name], family(name)
    bundled = [
        np.asarray(x.exact.time)[np.asarray(x.exact.count) > 0]
        for x in (rel.datasets.glass_fibres(), rel.datasets.carbon_fibres())
    ]
    simulated = jax.jit(lambda p: model.quantile(p, dict(zip(model.free, case.truth, strict=True))))(
        np.random.default_rng(0).random((count, 40))
    )
    return [t / (1.25 * t.max()) if case.upper else t for t in bundled] + list(np.asarray(simulated))


def successes(name, count):
    """For each sample, whether the fit is at least as high as SciPy's or has a true reason, and then the statuses.

    A lack of a maximum is true if SciPy's best is far out too, or the point that the message gives is no lower.
    """
    model, objective, right, statuses = family(name), _objective(ZOO[name]), [], collections.Counter()
    for t in samples(name, count):
        with warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning):
            fit = rel.mle(model, rel.LifeData.from_times(t))
        best, far = _best(name, objective, t)
        statuses[fit.status.name] += 1
        if fit.ok:
            height = _height(name, t, [fit.params[key] for key in model.free])
            right.append(height > best - 1e-5 and abs(height - fit.log_likelihood) < 1e-6)
        else:
            seen = re.search(r"log-likelihood is (\S+)\. ", str(fit))
            higher = bool(seen) and float(seen[1]) > best - 1e-3
            right.append(fit.status in (rel.Status.NO_FINITE_MLE, rel.Status.SINGULAR_HESSIAN) and (far or higher))
    return np.array(right), statuses
