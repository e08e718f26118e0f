"""SDC500's choices on withheld MOD09GA observations, and what a prior gains on simulated data."""

import os
from pathlib import Path

import numpy as np

import seamcube
from seamcube import simulate
from seamcube.model.stack import REFLECTANCE, Flag
from seamcube.prior.build import build_prior

SCHEMES = ("days", "gaps", "snow")
FORMS = [
    {},
    {"knot_days": 30},
    {"knot_days": 122},
    {"outlier_rounds": 0},
    {"doubtful_weight": 0},
    {"doubtful_weight": 1},
]


def row(label, errors):
    print(f"| {label} |", " | ".join(f"{each:.4f}" for each in errors), "|")


def choices():
    path = Path(os.environ["SEAMCUBE_DATA"], "modis", "fluxnet-mod09ga.nc")
    stack = seamcube.open_stack(path, start="2010", end="2012").load()
    for options in FORMS:
        table = seamcube.validate(stack, "sdc500", schemes=SCHEMES, **options)
        means = table.groupby(["method", "scheme"])["rmse"].mean()
        if not options:
            row("linear interpolation", means["linear"][list(SCHEMES)])
        row(options or "defaults", means["sdc500"][list(SCHEMES)])


def priors():
    scene = simulate.scene((32, 32), lat=30, cloud_cover=0.7, seed=7)
    other_years = simulate.scene((32, 32), "2016-01-01", "2020-12-31", lat=30, seed=8)
    prior = build_prior(other_years.brdf, other_years.land_cover)
    monsoon = scene.stack.copy(deep=True)
    monsoon["flags"].loc["2021-04-01":"2021-06-30"] = Flag.UNUSABLE

    def error(stack, given):
        squares = (seamcube.reconstruct(stack, "sdc500", **given) - scene.truth) ** 2
        return np.mean([np.sqrt(squares[band].mean()) for band in REFLECTANCE])

    for label, given in {
        "no prior": {},
        "prior": {"prior": prior},
        "prior and land cover": {"prior": prior, "land_cover": scene.land_cover},
    }.items():
        row(label, [error(stack, given) for stack in (scene.stack, monsoon)])


if __name__ == "__main__":
    choices()
    print()
    priors()
