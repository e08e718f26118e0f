"""Write how RTLSR_MP's settings compare, how early its spring is, and its albedo's error."""

import warnings

import numpy as np
import xarray as xr
from pages import DATA, markdown, rises, write_method

import seamcube
from seamcube import derived, qa
from seamcube.model.stack import REFLECTANCE, Flag

SITES = DATA / "modis/fluxnet-mod09ga.nc"
FORMS = {
    '`form="extended"`': {"form": "extended"},
    "`window_days=108`": {"window_days": 108},
    '`model="bf"`': {"model": "bf"},
    '`index="ndvi"`': {"index": "ndvi"},
    '`model="rtlsr"`': {"model": "rtlsr"},
    '`snow="ndvi"`': {"snow": "ndvi"},
    "`plain=True`": {"plain": True},
}
DECIDUOUS = ["CA-Oas", "CA-TPD", "DE-Hai", "DE-Lnf", "US-MMS"]
GAP_DAYS = 45


def hidden(stack, where):
    return stack.assign(flags=stack["flags"] | where.astype(np.uint8))


def tower_sites():
    """Only days with soil moisture are left usable, so that all models see the same ones."""
    soil = seamcube.open_stack(DATA / "modis/fluxnet-soil-moisture").load()
    stack, soil = xr.align(seamcube.open_stack(SITES).load(), soil)
    return hidden(stack, soil["soil_moisture"].isnull()), soil


def rmse(stack, cube, scored):
    """By site and band, then averaged."""
    errors = (cube[list(REFLECTANCE)] - stack[list(REFLECTANCE)]).where(scored)
    return float(np.sqrt((errors**2).mean("time")).to_dataarray().mean())


def settings():
    stack, soil = tower_sites()
    rng, like = np.random.default_rng(0), stack["flags"]
    days = like.copy(data=rng.random(like.shape) < 0.2)
    phase = np.arange(len(like))[:, None] + rng.integers(0, 182, like.shape[1])
    gaps = like.copy(data=phase % 182 < GAP_DAYS)
    clear = stack["flags"] & int(Flag.UNUSABLE | Flag.DOUBTFUL | Flag.SNOW) == 0

    def errors(**options):
        given = options if "model" in options else options | {"drivers": soil}
        for withheld in (days, gaps):
            shown = hidden(stack, withheld)
            cube = seamcube.reconstruct(shown, "rtlsr_mp", geometry="observed", **given)
            yield rmse(stack, cube, withheld & clear)

    default = list(errors())
    rows = ([name, *rises(errors(**options), default)] for name, options in FORMS.items())
    header = [f"setting, at {stack.sizes['site']} sites", "single days", "45-day gaps"]
    return markdown(header, rows)


def springs():
    """The median days from each form's mid green-up to that of `hants`, in the same year."""
    stack = seamcube.open_stack(SITES).sel(site=DECIDUOUS).load()

    def dates(method, **options):
        cube = seamcube.reconstruct(stack, method, **options)
        return derived.phenology(cube)["midgreenup"].isel(cycle=0)

    usual = dates("hants")

    def early(**options):
        return round(
            float(((usual - dates("rtlsr_mp", **options)) / np.timedelta64(1, "D")).median())
        )

    return (
        f"At five deciduous forests, with no soil moisture, mid green-up comes a median {early()} "
        f"days before that of `hants`. The lead is {early(plain=True, model='bf')} days in the "
        f"plain form, {early(window_days=108)} with `window_days=108`, and "
        f"{early(form='extended')} in the extended form."
    )


def albedo():
    weights = seamcube.open_stack(DATA / "modis/mcd43a1_2017.csv.gz").load()
    stack = seamcube.open_stack(SITES, start="2016", end="2018").load()
    stack, weights = xr.align(stack, weights, exclude=["time"])
    weights = weights.assign_coords(lat=stack["lat"], lon=stack["lon"])
    theirs = weights.assign(derived.albedo(weights))
    names = ["shortwave_bsa", "shortwave_wsa", "nir_wsa", "nir_iso"]
    rows = [["MCD43A1's mean", *(f"{theirs[name].mean():.3f}" for name in names)]]
    for method in ("rtlsr_mp", "cascade"):
        cube = seamcube.reconstruct(stack, method, dates=weights.time.values, kernel_weights=True)
        ours = cube.assign(derived.albedo(cube)).where(cube["qa"] & qa.SNOW == 0)
        errors = [ours[name] - theirs[name] for name in names]
        cells = [f"{np.sqrt((each**2).mean()):.3f} ({each.mean():+.3f})" for each in errors]
        rows.append([f"`{method}`", *cells])
    return markdown([f"at {stack.sizes['site']} sites", *(f"`{name}`" for name in names)], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", seamcube.InputWarning)  # each tower covers a few of the years
    for part in (settings, springs, albedo):
        write_method("rtlsr-mp", part.__name__, part())
