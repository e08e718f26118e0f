"""The kernel-driven models at sites with tower soil moisture, their springs, and their albedo."""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import seamcube
from seamcube import derived, qa
from seamcube.model.stack import REFLECTANCE, Flag

DATA = Path(os.environ["SEAMCUBE_DATA"], "modis")
MODELS = {  # the options, and the snow rule
    "the default: RTLSR_MP, EVI": ({}, "both masks"),
    '`index="ndvi"`': ({"index": "ndvi"}, "both masks"),
    '`model="bf"`': ({"model": "bf"}, "both masks"),
    '`model="rtlsr"`': ({"model": "rtlsr"}, "both masks"),
    '`form="extended"`': ({"form": "extended"}, "both masks"),
    "the internal snow mask alone": ({}, "internal mask alone"),
    '`snow="ndvi"`': ({}, "NDVI < 0"),
    "`plain=True`": ({"plain": True}, "internal mask alone"),
}
DECIDUOUS = ["CA-Oas", "CA-TPD", "DE-Hai", "DE-Lnf", "US-MMS"]
GAP_DAYS = 45


def has(stack, flags):
    return stack["flags"] & int(flags) != 0


def hidden(stack, where):
    return stack.assign(flags=stack["flags"] | where.astype(np.uint8))


def tower_sites():
    """Only days with soil moisture are left usable, so that all models see the same ones."""
    soil = seamcube.open_stack(DATA / "fluxnet-soil-moisture").load()
    stack = seamcube.open_stack(DATA / "fluxnet-mod09ga.nc").load()
    stack, soil = xr.align(stack, soil)
    return hidden(stack, soil["soil_moisture"].isnull()), soil


def under_rule(stack, rule):
    """The stack and option that give a snow rule, and the observations that the rule removes."""
    if rule == "NDVI < 0":
        return stack, {"snow": "ndvi"}, stack["nir"] < stack["red"]
    if rule == "internal mask alone":
        others = has(stack, Flag.SNOW) & ~has(stack, Flag.INTERNAL_SNOW)
        stack = stack.assign(flags=stack["flags"] ^ others * np.uint8(Flag.SNOW))
    return stack, {}, has(stack, Flag.SNOW)


def rmse(stack, cube, scored):
    """By site and band, then averaged."""
    errors = (cube[list(REFLECTANCE)] - stack[list(REFLECTANCE)]).where(scored)
    return float(np.sqrt((errors**2).mean("time")).to_dataarray().mean())


def model_row(stack, soil, withheld, rule, options):
    shown, snow, removed = under_rule(stack, rule)

    def predict(stack, **more):
        given = options | snow | more | ({} if "model" in options else {"drivers": soil})
        return seamcube.reconstruct(stack, "rtlsr_mp", geometry="observed", **given)

    clear = ~has(stack, Flag.UNUSABLE | Flag.DOUBTFUL | Flag.SNOW)
    days, gaps = withheld
    return [
        rmse(stack, predict(shown), ~has(stack, Flag.UNUSABLE) & ~removed),
        rmse(stack, predict(hidden(shown, days)), days & clear),
        rmse(stack, predict(hidden(shown, gaps)), gaps & clear),
        rmse(stack, predict(hidden(shown, days), window_days=108), days & clear),
    ]


def print_models():
    stack, soil = tower_sites()
    rng, like = np.random.default_rng(0), stack["flags"]
    days = like.copy(data=rng.random(like.shape) < 0.2)
    phase = np.arange(len(like))[:, None] + rng.integers(0, 182, like.shape[1])
    withheld = days, like.copy(data=phase % 182 < GAP_DAYS)
    print(f"{stack.sizes['site']} sites, {int((~has(stack, Flag.UNUSABLE)).sum())} observations\n")
    print("| | in-sample | days | gaps | days, 108-day window |")
    print("|---" * 5 + "|")
    for name, (options, rule) in MODELS.items():
        cells = [f"{each:.4f}" for each in model_row(stack, soil, withheld, rule, options)]
        print("|", " | ".join([name, *cells]), "|")


def print_springs():
    """The median days from `hants`'s mid green-up to each form's, in the same year."""
    stack = seamcube.open_stack(DATA / "fluxnet-mod09ga.nc").sel(site=DECIDUOUS).load()

    def springs(method, **options):
        dates = derived.phenology(seamcube.reconstruct(stack, method, **options))["midgreenup"]
        return dates.isel(cycle=0)

    usual = springs("hants")
    for options in ({}, {"plain": True, "model": "bf"}, {"window_days": 108}, {"form": "extended"}):
        later = (springs("rtlsr_mp", **options) - usual) / np.timedelta64(1, "D")
        print(f"spring with {options}: {float(later.median()):+.0f} days")


def print_albedo():
    weights = seamcube.open_stack(DATA / "mcd43a1_2017.csv.gz").load()
    stack = seamcube.open_stack(DATA / "fluxnet-mod09ga.nc", start="2016", end="2018").load()
    stack, weights = xr.align(stack, weights, exclude=["time"])
    weights = weights.assign_coords(lat=stack["lat"], lon=stack["lon"])
    theirs = weights.assign(derived.albedo(weights))
    names = ["shortwave_bsa", "shortwave_wsa", "red_wsa", "nir_wsa", "nir_iso"]
    print(
        f"\n{stack.sizes['site']} sites\n\n| method |", " | ".join(names), "|\n" + "|---" * 6 + "|"
    )
    print("| MCD43A1's mean |", " | ".join(f"{theirs[name].mean():.3f}" for name in names), "|")
    for method in ("rtlsr_mp", "cascade"):
        cube = seamcube.reconstruct(stack, method, dates=weights.time.values, kernel_weights=True)
        ours = cube.assign(derived.albedo(cube)).where(cube["qa"] & qa.SNOW == 0)
        errors = [ours[name] - theirs[name] for name in names]
        cells = [f"{np.sqrt((each**2).mean()):.3f} ({each.mean():+.3f})" for each in errors]
        print(f"| {method} |", " | ".join(cells), "|")


if __name__ == "__main__":
    warnings.simplefilter("ignore", seamcube.InputWarning)  # each tower covers a few of the years
    print_models()
    print_springs()
    print_albedo()
