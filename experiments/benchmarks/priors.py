"""Studies of a prior, each as a whole cold job."""

from experiments.benchmarks.timing import line
from experiments.benchmarks.whole_jobs import in_units, job


def run():
    in_units("The Jacobian and the Hessian of a Weibull's posterior B10 and its lower limit, cold", "curvature", 5)
    value, jacobian = (job("by_metropolis", order) for order in (0, 1))
    line("The KIE's Jacobian by Metropolis, cold", "Its value", jacobian.seconds, value.seconds, 1.5, at_most=True)
    in_units("1,000 priors on 10,000 replicates of a typed two-parameter family, cold", "many_priors", 12)
