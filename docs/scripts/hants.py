"""HANTS on withheld real observations: daily reflectance, and 16-day NDVI composites."""

import os
from pathlib import Path

import seamcube

DATA = Path(os.environ["SEAMCUBE_DATA"], "modis")
FORMS = {
    "defaults": {},
    "10 frequencies, damping 0.5": {"frequencies": 10, "damping": 0.5},
    "plain": {"plain": True, "min_observations": 5},
}


def stacks():
    daily = seamcube.open_stack(DATA / "fluxnet-mod09ga.nc", start="2014", end="2016")
    composites = seamcube.open_stack(DATA / "mod13a1.csv")[["ndvi", "flags", "day_offset"]]
    return {"MOD09GA, seven bands, 91 sites": daily, "MOD13A1 NDVI, 10 sites": composites}


def errors(stack, scheme):
    found = {}
    for form, options in FORMS.items():
        table = seamcube.validate(stack, "hants", schemes=scheme, **options)
        means = table.groupby("method")["rmse"].mean()
        found = {"linear": means["linear"]} | found | {form: means["hants"]}
    return found


if __name__ == "__main__":
    print("| stack | withheld | linear |", " | ".join(FORMS), "|\n" + "|---" * 6 + "|")
    for name, stack in stacks().items():
        for scheme in ("days", "gaps"):
            cells = [f"{each:.4f}" for each in errors(stack, scheme).values()]
            print(f"| {name} | {scheme} |", " | ".join(cells), "|")
