"""One table of a model's curves serves many samples.

A log-likelihood is a sum of smooth functions of the times. Between fixed knots those are polynomials, so a sample
becomes a short vector of weights, and all samples' log-likelihoods at all nodes are one matrix product.

1. `knots` turns samples into weights, and curves into the matching coefficients.
2. `survey` finds the nodes that matter to a pilot of samples, on a `lattice`. A `frame` places that among the
   parameters. `outlines` chooses it on a `rough` survey, with a `straightening` of the ridge or along a `plateau`.
3. `posteriors` reads posterior means from the table. `harmonics` reads credible limits, with the help of `angles`.
4. `maxima` reads where each sample's likelihood has its peaks.
5. `tails` places far nodes, and `divergence` makes them the check that a table is not too small for a sample.
   `witnesses` are far nodes which show that a mean does not exist.

A table is laid on the host. Reading it is written for NumPy and JAX alike. Each sample checks its own result.
"""
