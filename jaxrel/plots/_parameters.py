"""What the data say about the parameters."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from jaxrel._compile.batching import batch
from jaxrel._core.checks import whole
from jaxrel._core.status import quietly
from jaxrel._inference.bayes.posterior import Posterior, solve
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.classical.wald import spread
from jaxrel._inference.estimate import check_level
from jaxrel._model.ready import without_data
from jaxrel.methods import Quadrature
from jaxrel.plots._style import axes, check, plain_ticks, text
from jaxrel.targets._base import Target, TargetLike
from jaxrel.targets._ready import scalars


def _scalar(result: Fit | Posterior, target: TargetLike, kind: type = Posterior) -> Target:
    check(result, kind, of_lives=False)
    found = scalars([target], result.family)
    if len(found) != 1:
        raise ValueError("give one scalar target")
    return found[0]


def prior_and_posterior(post: Posterior, target: TargetLike, ax: Axes | None = None) -> Axes:
    """A target's posterior density, and its prior density if that is proper and quadrature can find it.

    Parameters
    ----------
    post : a `Posterior`.
    target : one scalar target.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> ax = prior_and_posterior(post, "rate")
    """
    target, ax = _scalar(post, target), axes(ax)
    ends = [0.001, 0.998]
    low, high = np.quantile(post.draws(target), ends) if post.method.random else np.asarray(post.quantile(target, ends))
    bounds = target.range(post.family)
    values = np.linspace(max(low - (high - low) / 4, bounds.low), min(high + (high - low) / 4, bounds.high), 202)[1:-1]
    density = np.asarray(post.pdf(target, values))
    (line,) = ax.plot(values, density, label="posterior")
    ax.fill_between(values, density, color=line.get_color(), alpha=0.2, lw=0)
    if (
        post.problem.names
        and post.problem.prior.proper
        and (len(post.family.free) <= 2 or isinstance(post.method, Quadrature))
    ):
        with quietly():
            prior = solve(post.problem._replace(data=without_data(post.family)), Quadrature(tolerance=1e-3), None)
            ax.plot(values, prior.pdf(target, values), "--", color="0.3", label="prior")
    ax.set(xlabel=text(target), ylabel="density", ylim=(0, min(ax.get_ylim()[1], 2 * np.nanmax(density))))
    ax.legend()
    return ax


def likelihood_contour(fit: Fit, levels: Sequence[float] = (0.5, 0.9, 0.99), ax: Axes | None = None) -> Axes:
    """Joint likelihood-ratio confidence regions for two parameters.

    Parameters
    ----------
    fit : a fit by maximum likelihood.
    levels : the regions' confidence levels.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.weibull, rel.datasets.nist_8413())
    >>> ax = likelihood_contour(fit)
    """
    check(fit, Fit, of_lives=False)
    if fit.criterion or len(fit.estimated) != 2 or not all(0 < level < 1 for level in levels):
        raise ValueError("a likelihood contour needs an MLE of two free parameters, and levels between 0 and 1")
    ax, observed, centre = axes(ax), fit.observed, np.asarray(fit.optimum.x)
    drops = -np.log1p(-np.sort(levels))
    root = np.linalg.cholesky(np.asarray(spread(observed, fit.optimum.x).covariance))
    evaluate = batch(lambda x: (observed.surface()(x), dict(observed.params(x))), width=10)
    # The lattice follows the ellipse of the covariance, and grows until the widest contour closes.
    for reach in np.sqrt(2 * drops[-1]) * 1.5 ** np.arange(1, 6):
        side = reach * np.sinh(np.linspace(-2, 2, 90)) / np.sinh(2)
        values, params = evaluate(centre + np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2) @ root.T)
        fallen = np.nan_to_num(float(fit.log_likelihood) - np.asarray(values), nan=1e3).clip(0, 1e3).reshape(90, 90)
        if min(fallen[[0, -1]].min(), fallen[:, [0, -1]].min()) > drops[-1]:
            break
    x, y = (np.asarray(params[name]).reshape(90, 90) for name in fit.estimated)
    lines = ax.contour(x, y, np.sqrt(fallen), np.sqrt(drops), colors="C0")
    inside = fallen < 1.3 * drops[-1]
    for name, column, which in zip(fit.estimated, (x[inside], y[inside]), "xy", strict=True):
        wide = column.min() > 0 and column.max() > 12 * column.min()
        ax.set(
            **{
                f"{which}label": text(name),
                f"{which}scale": "log" if wide else "linear",
                f"{which}lim": (column.min(), column.max()),
            }
        )
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    ax.clabel(lines, fmt={np.sqrt(drop): f"{-100 * np.expm1(-drop):.4g}%" for drop in drops})
    ax.plot(*(fit.params[name] for name in fit.estimated), "+", color="0.2", ms=10, label="MLE")
    ax.legend()
    return ax


def trace(post: Posterior, target: TargetLike, ax: Axes | None = None) -> Axes:
    """Each chain's draws of a target.

    Parameters
    ----------
    post : a sampler's `Posterior`.
    target : one scalar target.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jax
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior, rel.methods.Metropolis(), jax.random.key(0))
    >>> ax = trace(post, "rate")
    """
    target, ax = _scalar(post, target), axes(ax)
    ax.plot(np.asarray(post.draws(target)).T, lw=0.4, alpha=0.7)
    ax.set(xlabel="draw", ylabel=text(target))
    ax.set_title(str(post.diagnostics), fontsize="small")
    return ax


def autocorrelation(post: Posterior, target: TargetLike, lags: int = 40, ax: Axes | None = None) -> Axes:
    """Each chain's autocorrelation of a target.

    Parameters
    ----------
    post : a sampler's `Posterior`.
    target : one scalar target.
    lags : the longest lag to draw.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> draws = {"rate": np.random.RandomState(0).gamma(4.0, 0.2, size=(2, 500))}
    >>> ax = autocorrelation(rel.from_draws(rel.families.exponential, rel.LifeData.from_times([1.0]), draws), "rate")
    """
    target = _scalar(post, target)
    draws, ax = np.asarray(post.draws(target)), axes(ax)
    centred, length = draws - draws.mean(axis=1, keepdims=True), draws.shape[1]
    sums = [
        np.sum(centred[:, k:] * centred[:, : length - k], axis=1) for k in range(min(whole(lags, "lags") + 1, length))
    ]
    ax.plot(np.array(sums) / sums[0], marker=".", lw=1)
    ax.axhline(0, color="0.4", lw=1)
    ax.set(xlabel="lag", ylabel=f"autocorrelation of {text(target)}")
    return ax


def profile_likelihood(fit: Fit, target: TargetLike, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A target's profile log-likelihood, from its profile intervals at many levels.

    Parameters
    ----------
    fit : a fit by maximum likelihood.
    target : one scalar target.
    level : the confidence level whose cut is drawn.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> ax = profile_likelihood(rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0])), "rate")
    """
    target, cut = _scalar(fit, target, Fit), special.ndtri((1 + check_level(level)) / 2)
    z, limits = cut * np.linspace(0.05, 1.4, 28), fit.interval(target, level, "profile")
    # A level at which the search fails leaves a gap. The one that was asked for has given its own warning.
    with quietly():
        low, high = np.array([fit.interval(target, 2 * special.ndtr(x) - 1, "profile") for x in z]).T
    x, top = np.concatenate([low[::-1], [fit.estimate(target)], high]), float(fit.log_likelihood)
    (ax := axes(ax)).plot(np.where(np.isfinite(x), x, np.nan), top - np.concatenate([z[::-1], [0.0], z]) ** 2 / 2)
    ax.axhline(
        top - cut**2 / 2, color="0.4", lw=1, ls="--", label=f"{100 * level:g}%: {limits[0]:.4g} to {limits[1]:.4g}"
    )
    ax.set(xlabel=text(target), ylabel="profile log-likelihood")
    ax.legend()
    return ax
