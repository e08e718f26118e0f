"""HANTS: a few harmonics of the year, fitted while outliers are rejected.

Roerink et al. (2000), doi:10.1080/014311600209814, and eq. 7 of Yang et al. (2018):

    value(t) = a0 + sum over k of (a_k cos(2 pi k t / P) + b_k sin(2 pi k t / P))

with `t` and the period `P` in days, and values in the variable's own units.
"""

from seamcube.methods.base import Method
from seamcube.methods.hants.filling import plan
from seamcube.methods.hants.options import HantsOptions
from seamcube.methods.observations import DOUBTFUL_WEIGHT

__all__ = ["DOUBTFUL_WEIGHT", "METHOD", "HantsOptions"]

METHOD = Method(HantsOptions, plan, angles="optional")
