"""The correlation of the bands' errors, and how often an index's sigma covers withheld days."""

from itertools import combinations

import numpy as np
import pandas as pd
from pages import DATA, markdown, write_between

import seamcube
from seamcube.cuts.indices import computed
from seamcube.model import qa
from seamcube.model.stack import band_names
from seamcube.numerics.indices import INDICES
from seamcube.validation import withholding

SITES = "MODIS, at the flux sites"
DOUBTFUL = 0.04  # a sigma of red that ground without snow reaches only where snow may lie


def table(cube, truth, scored):
    """A row for each withheld observation: `true_<band>`, `<band>` and `<band>_sigma`."""
    cube = cube.sel(time=truth.time.dt.floor("D"))
    columns = {f"true_{band}": truth[band].values[scored] for band in band_names(truth)}
    return pd.DataFrame(columns | {name: each.values[scored] for name, each in cube.items()})


def reconstructed(stack):
    clear, rng = withholding.clear(stack), np.random.default_rng(0)
    for trial in withholding.trials(stack, clear, ["days", "gaps", "snow"], rng):
        cube = seamcube.reconstruct(withholding.withhold(stack, trial.hidden), geometry="observed")
        for scheme, scored in trial.scored.items():
            yield scheme, table(cube, stack, scored)


def fused(case):
    fine = seamcube.open_stack(DATA / "cases" / case / "fine.nc").isel(y=slice(96), x=slice(96))
    coarse, tables = seamcube.open_stack(DATA / "cases" / case / "coarse.nc"), []
    for at in np.flatnonzero(fine.time.isin(coarse.time)):
        truth = fine.isel(time=[at])
        cube = seamcube.fuse(fine.drop_isel(time=at), coarse, dates=truth.time.values)
        tables.append(table(cube, truth, withholding.clear(truth)))
    return pd.concat(tables)


def samples():
    """By kind of input, a table for each way of withholding or each stack."""
    sites = seamcube.open_stack(DATA / "modis/fluxnet-mod09ga.nc", start="2010", end="2013")
    yield SITES, reconstructed(sites.load())
    for label, path in {
        "the Belgian Sentinel-2 chip, without its cloudy dates": "cases/s2-belgium/fine.nc",
        "the same masked by SCL alone, so that some clouds are withheld": "sentinel2/worldcereal",
    }.items():
        stack = seamcube.open_stack(DATA / path).isel(y=slice(32), x=slice(32))
        yield label, reconstructed(stack.load())
    yield "`fuse`, on two stacks", ((case, fused(case)) for case in ("missouri", "kranj"))


def errors(rows, name):
    """An index's errors and its sigmas, where it has both."""
    formula, bands = INDICES[name]
    found = computed([name], {column: each.to_numpy() for column, each in rows.items()})
    truth = formula(*(rows[f"true_{band}"].to_numpy() for band in bands))
    return pd.DataFrame({"error": found[name] - truth, "sigma": found[f"{name}_sigma"]}).dropna()


def coverage(tables):
    """The range, over the tables and their indices, of the share within 2 sigma."""
    shares = [
        errors(rows, name).eval("abs(error) < 2 * sigma").mean()
        for rows in tables
        for name, (_, bands) in INDICES.items()
        if set(bands) <= set(rows)
    ]
    return f"{100 * np.nanmin(shares):.0f} to {np.nanmax(shares):.0%}"


def excess(rows):
    """NDVI's sigma over its error, on snow-free days that might have had snow."""
    doubtful = rows[(rows["qa"] & qa.SNOW == 0) & (rows["red_sigma"] > DOUBTFUL)]
    squares = (errors(doubtful, "ndvi") ** 2).mean()
    return np.sqrt(squares["sigma"] / squares["error"])


def correlation(rows, *pair):
    """Of two bands' errors, each in its sigmas."""
    one, other = (
        ((rows[f"true_{it}"] - rows[it]) / rows[f"{it}_sigma"]).clip(-3, 3) for it in pair
    )
    return one.corr(other)


def print_correlations(label, rows):
    pairs = {pair for _, bands in INDICES.values() for pair in combinations(bands, 2)}
    known = sorted(pair for pair in pairs if set(pair) <= set(rows))
    print(label, *(f"{'/'.join(pair)} {correlation(rows, *pair):.2f}" for pair in known))


if __name__ == "__main__":
    found = {label: dict(tables) for label, tables in samples()}
    for label, tables in found.items():
        for scheme, rows in tables.items():
            print_correlations(f"{label}, {scheme}:", rows)
    covered = ([label, coverage(tables.values())] for label, tables in found.items())
    limit = (
        "On a day that is given as bare but may have had snow, the bands' sigmas are wide and an\n"
        f"index's is too wide: {excess(pd.concat(found[SITES].values())):.0f} times its error, for "
        "NDVI at the flux sites. For the ground alone, use\n`snow_free=True`."
    )
    header = ["withheld", "errors within 2 sigma, over the indices"]
    write_between("docs/cuts.md", "index_sigma", f"{markdown(header, covered)}\n\n{limit}")
