from jaxrel import datasets, families, losses, plans, priors, targets
from jaxrel._inference.mle import Fit, mle
from jaxrel._model.data import LifeData
from jaxrel._model.status import *
from jaxrel._numerics.batching import batch
from jaxrel import methods
from jaxrel._inference.posterior import posterior
