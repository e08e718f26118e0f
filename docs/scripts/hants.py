"""Write how HANTS's settings compare on withheld daily reflectance and 16-day NDVI composites."""

from pages import DATA, markdown, rises, write_method

import seamcube
from seamcube.validation.verdict import over_bands

SCHEMES = {"days": "single days", "gaps": "45-day gaps"}
FORMS = {
    "`frequencies=10, damping=0.5`": {"frequencies": 10, "damping": 0.5},
    "`plain=True, min_observations=5`": {"plain": True, "min_observations": 5},
}


def stacks():
    daily = seamcube.open_stack(DATA / "modis/fluxnet-mod09ga.nc", start="2014", end="2016")
    composites = seamcube.open_stack(DATA / "modis/mod13a1.csv")[["ndvi", "flags", "day_offset"]]
    return {"MOD09GA, 91 sites, 2014 to 2016": daily, "MOD13A1 NDVI, 10 sites": composites}


def errors(stack, scheme, **options):
    return over_bands(seamcube.validate(stack, "hants", schemes=scheme, **options))["rmse"][scheme]


def rows():
    for name, stack in stacks().items():
        for scheme, withheld in SCHEMES.items():
            default = errors(stack, scheme)
            others = [errors(stack, scheme, **options)["hants"] for options in FORMS.values()]
            cells = rises([default["linear"], *others], [default["hants"]] * (1 + len(FORMS)))
            yield [name if scheme == "days" else "", withheld, *cells]


if __name__ == "__main__":
    header = ["stack", "withheld", "straight lines", *FORMS]
    write_method("hants", "settings", markdown(header, rows()))
