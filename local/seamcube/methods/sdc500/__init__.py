"""SDC500: Liang et al. (2024), doi:10.5194/essd-16-177-2024, section 3.

Reflectance (0 to 1) is normalised with BRDF shape factors (eq. 3). Gaps are filled by a fit of
the phenology curve (eq. 4), B-splines that also find outliers (eq. 5), and both together
(eq. 6). A weighted Savitzky-Golay filter ends it. Snow has a season and a curve of its own.

`strips` lays the input out, and `pixels` runs the steps: `snow`, `observations` with `shapes`,
`filling` with `phenology` and `splines`, `smoothing` and `quality`.
"""

from functools import partial

import xarray as xr

from seamcube.errors import InputError
from seamcube.methods.base import Method, Plan, Request
from seamcube.methods.sdc500.options import Options
from seamcube.methods.sdc500.strips import fill_strip
from seamcube.model.cube import Output, standard_outputs
from seamcube.model.stack import ALL_REFLECTANCE, band_names, has_angles
from seamcube.prior.lookup import land_cover_extra, look_up

_PRIOR_CLASS = Output(
    {"long_name": "IGBP class of the prior's curve outside the snow season, 0 for none"},
    "uint8",
    axes=(),
)


def plan(stack: xr.Dataset, request: Request, options: Options) -> Plan:
    bands = band_names(stack)
    table = look_up(request.prior, request.land_cover, stack, options.plain)
    if options.prior_class and table is None:
        raise InputError("prior_class needs a prior. Add prior= (--prior), or leave it out.")
    classes = {"prior_class": _PRIOR_CLASS} if options.prior_class else {}
    from_prior = table.bands if table else ()
    normalised = tuple(band for band in bands if band in ALL_REFLECTANCE and has_angles(stack))
    return Plan(
        outputs=standard_outputs(bands) | classes,
        fill_strip=partial(fill_strip, options, table),
        extra=land_cover_extra(request.land_cover, stack),
        attrs={
            "brdf_shapes": _origin(normalised, from_prior, "fixed (Roy et al. 2016)"),
            "phenology": _origin(bands, from_prior, "each pixel's own series"),
        },
    )


def _origin(bands: tuple[str, ...], from_prior: tuple[str, ...], otherwise: str) -> str:
    others = [band for band in bands if band not in from_prior]
    if not others:
        return "prior" if bands else "none"
    return (
        otherwise if len(others) == len(bands) else f"prior; for {', '.join(others)}: {otherwise}"
    )


METHOD = Method(Options, plan, "unless normalised", frozenset({"prior", "land_cover"}))
