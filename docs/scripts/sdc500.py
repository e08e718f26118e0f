"""SDC500's choices, and what a prior gains, on withheld MOD09GA observations."""

import os
from pathlib import Path

import xarray as xr

import seamcube

DATA = Path(os.environ["SEAMCUBE_DATA"], "modis")
SITES = DATA / "fluxnet-mod09ga.nc"
SCHEMES = ["days", "gaps", "snow"]
FORMS = [
    {},
    {"plain": True},
    {"outlier_rounds": 0},
    {"doubtful_weight": 0},
]


def row(label, errors):
    print(f"| {label} |", " | ".join(f"{each:.4f}" for each in errors), "|")


def errors(stack, method, schemes, **options):
    table = seamcube.validate(stack, method, schemes=schemes, **options)
    return table.groupby(["method", "scheme"])["rmse"].mean().unstack()[schemes]


def choices(stack):
    for options in FORMS:
        found = errors(stack, "sdc500", SCHEMES, **options)
        if not options:
            row("linear interpolation", found.loc["linear"])
        row(options or "defaults", found.loc["sdc500"])


def priors(stack):
    weights = seamcube.open_stack(DATA / "mcd43a1_2017.csv.gz")
    stack, weights = xr.align(stack, weights, exclude="time")
    prior = seamcube.build_prior(weights.assign_coords(lat=stack.lat, lon=stack.lon), SITES)
    for label, (method, options) in {
        "`sdc500`": ("sdc500", {}),
        "`sdc500`, prior": ("sdc500", {"prior": prior}),
        "`sdc500`, prior, `plain=True`": ("sdc500", {"prior": prior, "plain": True}),
        "`bayes`": ("bayes", {}),
        "`bayes`, prior": ("bayes", {"prior": prior}),
    }.items():
        found = (
            errors(it, method, SCHEMES[:2], **options) for it in (stack, stack.sel(time="2012"))
        )
        row(label, [error for each in found for error in each.loc[method]])


if __name__ == "__main__":
    sites = seamcube.open_stack(SITES, start="2010", end="2012").load()
    choices(sites)
    print()
    priors(sites)
