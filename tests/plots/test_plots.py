import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import datasets, families, methods, plots
from tests.support import BURR, BURR_DATA, BURR_PRIOR, KEY, close


@pytest.mark.long
def test_plots_draw_the_results():
    fit = rel.mle(families.weibull, datasets.nist_8413())
    t, curve = plots.reliability(fit).lines[0].get_data()
    model = stats.weibull_min(1.720797, scale=606.52756)
    close(curve, model.sf(t), rtol=1e-5)
    close(plots.hazard(fit).lines[0].get_ydata(), model.pdf(t) / model.sf(t), rtol=1e-5)
    t, height = plots.probability(fit).lines[0].get_data()
    close(np.polyfit(np.log(t), height, 1)[0], 1.720797)
    shape, scale = plots.likelihood_contour(fit, [0.9]).collections[0].get_paths()[0].vertices[3]
    close(
        rel.log_likelihood(fit.family, fit.data, {"shape": shape, "scale": scale}), -75.13462 + np.log(0.1), atol=0.02
    )

    post = rel.posterior(BURR, BURR_DATA, BURR_PRIOR, methods.Metropolis(), KEY)
    k, density = plots.prior_and_posterior(post, "k").lines[1].get_data()
    close(density, stats.gamma.pdf(k, 9, scale=1 / 3), rtol=1e-5)
    assert len(plots.trace(post, "k").lines) == 4
