"""TSRM, the temporal-spatial reconstruction method, on a raster.

Yang et al. (2018), doi:10.1109/TGRS.2018.2810271. Values are in each variable's own units.

1. Gaps take a background from the same day of other years (eq. 1 to 6).
2. HANTS is fitted to the observations and the background, and the observations are kept (eq. 7).
3. Poisson editing fits every filled region to the clear pixels around it (eq. 11 and 12).
"""

from seamcube.methods.base import Method
from seamcube.methods.tsrm.options import TsrmOptions
from seamcube.methods.tsrm.steps import plan

METHOD = Method(TsrmOptions, plan, angles="optional", needs_raster=True)
