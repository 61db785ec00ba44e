"""Published life tests. ``jaxrel fit NAME`` takes these names too."""

from jaxrel._data.life_data import LifeData
from jaxrel.plans import ProgressiveTypeII, TypeI

__all__ = ["burr12_progressive", "carbon_fibres", "glass_fibres", "insulating_fluid_34kv_progressive", "nist_8413"]

_CARBON = """
    3.70 2.74 2.73 2.50 3.60 3.11 3.27 2.87 1.47 3.11 4.42 2.41 3.19 3.22 1.69 3.28 3.09 1.87 3.15 4.90 3.75
    2.43 2.95 2.97 3.39 2.96 2.53 2.67 2.93 3.22 3.39 2.81 4.20 3.33 2.55 3.31 3.31 2.85 2.56 3.56 3.15 2.35
    2.55 2.59 2.38 2.81 2.77 2.17 2.83 1.92 1.41 3.68 2.97 1.36 0.98 2.76 4.91 3.68 1.84 1.59 3.19 1.57 0.81
    5.56 1.73 1.59 2.00 1.22 1.12 1.71 2.17 1.17 5.08 2.48 1.18 3.51 2.17 1.69 1.25 4.38 1.84 0.39 3.68 2.48
    0.85 1.61 2.79 4.70 2.03 1.80 1.57 1.08 2.03 1.61 2.12 1.89 2.88 2.82 2.05 3.65
"""
_GLASS = """
    0.55 0.93 1.25 1.36 1.49 1.52 1.58 1.61 1.64 1.68 1.73 1.81 2.00 0.74 1.04 1.27 1.39 1.49 1.53 1.59 1.61
    1.66 1.68 1.76 1.82 2.01 0.77 1.11 1.28 1.42 1.50 1.54 1.60 1.62 1.66 1.69 1.76 1.84 2.24 0.81 1.13 1.29
    1.48 1.50 1.55 1.61 1.62 1.66 1.70 1.77 1.84 0.84 1.24 1.30 1.48 1.51 1.55 1.61 1.63 1.67 1.70 1.78 1.89
"""


def carbon_fibres() -> LifeData:
    """Breaking stress of 100 carbon fibres (Nichols and Padgett 2006), as Rastogi and Oguntunde (2018) list it.

    >>> carbon_fibres()
    LifeData(100 failures, 0 suspensions)
    """
    return LifeData.from_times([float(value) for value in _CARBON.split()])


def glass_fibres() -> LifeData:
    """Strength of 63 glass fibres (Smith and Naylor 1987), as Rastogi and Oguntunde (2018) list it.

    >>> glass_fibres()
    LifeData(63 failures, 0 suspensions)
    """
    return LifeData.from_times([float(value) for value in _GLASS.split()])


def nist_8413() -> LifeData:
    """20 units tested for 500 hours (NIST/SEMATECH e-Handbook of Statistical Methods, 8.4.1.3).

    >>> nist_8413()
    LifeData(10 failures, 10 suspensions)
    """
    return TypeI(n=20, T=500).observe([54, 187, 216, 240, 244, 335, 361, 373, 375, 386])


def insulating_fluid_34kv_progressive() -> LifeData:
    """Minutes to breakdown of Nelson's fluid: the progressive sample of Viveros and Balakrishnan (1994).

    >>> insulating_fluid_34kv_progressive()
    LifeData(8 failures, 11 suspensions)
    """
    times = [0.19, 0.78, 0.96, 1.31, 2.78, 4.85, 6.5, 7.35]
    return ProgressiveTypeII(removals=(0, 0, 3, 0, 3, 0, 0, 5)).observe(times)


def burr12_progressive() -> LifeData:
    """The simulated general progressive sample of Kim (2006), from Burr XII with c = 2.

    >>> burr12_progressive()
    LifeData(8 failures, 11 suspensions)
    """
    times = [0.2636, 0.2999, 0.3050, 0.3295, 0.3341, 0.5354, 0.5466]
    return ProgressiveTypeII(removals=(0, 3, 0, 3, 0, 0, 5), unobserved=1).observe(times)
