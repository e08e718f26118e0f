"""Write how SDC500's settings compare on withheld MOD09GA observations; print a prior's gain."""

import xarray as xr
from pages import DATA, markdown, rises, write_between, write_method

import seamcube
from seamcube.validation.verdict import over_bands

SITES = DATA / "modis/fluxnet-mod09ga.nc"
SCHEMES = {"days": "single days", "gaps": "45-day gaps", "snow": "snow season"}
FORMS = {"`plain=True`": {"plain": True}, "`doubtful_weight=0`": {"doubtful_weight": 0}}


def errors(stack, method, schemes, **options):
    table = over_bands(seamcube.validate(stack, method, schemes=list(schemes), **options))
    return [table["rmse"][scheme, method] for scheme in schemes]


def settings(stack):
    default = errors(stack, "sdc500", SCHEMES)
    rows = (
        [name, *rises(errors(stack, "sdc500", SCHEMES, **options), default)]
        for name, options in FORMS.items()
    )
    return markdown(["setting", *SCHEMES.values()], rows)


def priors(stack):
    weights = seamcube.open_stack(DATA / "modis/mcd43a1_2017.csv.gz")
    stack, weights = xr.align(stack, weights, exclude="time")
    prior = seamcube.build_prior(weights.assign_coords(lat=stack.lat, lon=stack.lon), SITES)

    def row(label, method, **options):
        records = stack, stack.sel(time="2012")
        found = (errors(each, method, ["days", "gaps"], **options) for each in records)
        return [label, *(f"{error:.4f}" for each in found for error in each)]

    return markdown(
        ["", "2010 to 2012: single days", "45-day gaps", "2012 alone: single days", "45-day gaps"],
        [
            row("`sdc500`", "sdc500"),
            row("with the prior", "sdc500", prior=prior),
            row("with the prior, `plain=True`", "sdc500", prior=prior, plain=True),
            row("`bayes`", "bayes"),
            row("with the prior", "bayes", prior=prior),
        ],
    )


if __name__ == "__main__":
    sites = seamcube.open_stack(SITES, start="2010", end="2012").load()
    write_method("sdc500", "settings", settings(sites))
    write_between("docs/priors.md", "gains", priors(sites))
