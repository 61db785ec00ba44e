"""The four papers. Each module has the ``rows`` that are compared with the printed ones, and its ``studies``."""

from experiments.papers import burr12, half_triangle, kie, weibull

PAPERS = {"burr12": burr12, "weibull": weibull, "half_triangle": half_triangle, "kie": kie}
