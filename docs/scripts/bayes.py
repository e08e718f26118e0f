"""The tables of the default method's page: python docs/scripts/bayes.py [TABLE...]"""

import os
import sys
import warnings
from dataclasses import is_dataclass, replace
from math import inf
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr

import seamcube
from seamcube import qa, simulate
from seamcube.methods import bayes
from seamcube.model.stack import REFLECTANCE, Flag
from seamcube.validation.verdict import over_bands

DATA = Path(os.environ["SEAMCUBE_DATA"], "modis")
SITES = DATA / "fluxnet-mod09ga.nc"
BANDS = list(REFLECTANCE)
OPEN_TOWERS = [
    "AT-Neu", "DE-Geb", "FI-Lom", "IT-Tor", "NL-Hor", "NO-Adv", "US-AR1", "US-AR2", "US-Ne1",
]  # fmt: skip
RULES = "ground.rules."
TERMS = bayes.MODEL.ground.terms
ABLATIONS = {
    "the pixel's own BRDF": {"ground.terms": {"one": TERMS["one"]}},
    "the seasonal parts of the BRDF": {
        "ground.terms": {name: each[: None if name == "one" else 1] for name, each in TERMS.items()}
    },
    "the hot spot": {"hot_spot_degrees": 1e-3},
    "the footprint terms": {f"ground.terms.{name}": () for name in ("view2", "view4", "side")},
    "the season": {"ground.terms.one": TERMS["one"][:1]},
    "the departure": {RULES + "departure": 1e-4},
    "noise that follows flags and angles": {
        f"{RULES}noise.{name}": 0.0 for name in ("doubtful", "view2", "air_mass", "lonely")
    },
    "outlier weights": {f"{each}.rules.outliers.freedom": 1e6 for each in ("ground", "snow")},
    "the adaptive departure": {
        f"{each}.rules.process.response": 0.0 for each in ("ground", "snow")
    },
    "slow change": {RULES + "slow.shortest_days": 1e9},
    "steps": {RULES + "steps.threshold": inf},
    "the snow state": {"cover.sighting.bare": -1e3},
    "patchy snow": {"snow.terms.patchy": ()}
    | {
        f"{each}.shape": (*getattr(bayes.MODEL, each).shape[:3], 0.0) for each in ("ground", "snow")
    },
    "cloudy observations": {
        f"cover.veiled.{name}": 0.0 for name in ("flag", "dark", "low_index", "high_index")
    },
}
# The factor on each band, in MODIS order, just after a simulated change.
CHANGES = {
    "fire": (0.85, 0.65, 0.9, 0.85, 0.65, 0.75, 1.0),
    "light fire": (0.93, 0.82, 0.95, 0.93, 0.82, 0.87, 1.0),
    "harvest": (1.8, 0.75, 1.6, 1.3, 0.95, 1.3, 1.7),
    "flood": (0.9, 0.4, 1.0, 0.9, 0.35, 0.3, 0.3),
}


def changed(part, path, value):
    name, _, rest = path.partition(".")
    inner = part[name] if isinstance(part, dict) else getattr(part, name)
    update = {name: changed(inner, rest, value) if rest else value}
    if isinstance(part, dict):
        return part | update
    return replace(part, **update) if is_dataclass(part) else part._replace(**update)


def other_sites(start="2010-01-01", end="2012-12-31"):
    """The 45 sites of the table of accuracy, by default in its years."""
    return seamcube.open_stack(SITES, start=start, end=end).isel(site=slice(1, None, 2)).load()


def scores(stack, seeds=3, **given):
    tables = [seamcube.validate(stack, "bayes", seed=seed, **given) for seed in range(seeds)]
    return sum(over_bands(each).xs("bayes", level="method") for each in tables) / seeds


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def score_row(name, table):
    errors = (f"{each:.4f}" for each in table["rmse"])
    covered = ", ".join(f"{each:.0%}" for each in table["within_2_sigma"])
    row(name, *errors, covered)


def ablation():
    stack = other_sites()
    whole = scores(stack)["rmse"]
    for name, changes in ABLATIONS.items():
        model = bayes.MODEL
        for path, value in changes.items():
            model = changed(model, path, value)
        with patch.object(bayes, "MODEL", model):
            row(name, *(f"{each:.0%}" for each in scores(stack)["rmse"] / whole - 1))


def lengths():
    for years in (1, 10):
        score_row(years, scores(other_sites(f"{2013 - years}-01-01")))


def ancillary():
    soil = seamcube.open_stack(DATA / "fluxnet-soil-moisture").load()
    stack, soil = xr.align(seamcube.open_stack(SITES).load(), soil)
    stack["flags"] = stack["flags"].where(soil["soil_moisture"].notnull(), np.uint8(Flag.UNUSABLE))
    for name, drivers in {"alone": None, "with soil moisture": soil}.items():
        score_row(name, scores(stack, drivers=drivers, schemes=["days", "gaps"]))


def flagged(stack):
    return seamcube.reconstruct(stack)["qa"].values & qa.ABRUPT_CHANGE != 0


def steps():
    """Changes laid over real series, on a random day with no snow near it, fading over 90 days."""
    stack, rng = other_sites().isel(site=np.tile(np.arange(45), 6)), np.random.default_rng(0)
    stack = stack.assign_coords(site=np.arange(stack.sizes["site"]))
    snowy = (seamcube.reconstruct(stack)["qa"] & qa.SNOW != 0).rolling(time=61, center=True).max()
    starts = [rng.choice(np.flatnonzero(each == 0)) for each in snowy.values.T]
    since = np.arange(stack.sizes["time"])[:, None] - starts
    size = np.where(since < 0, 0, np.exp(-since.clip(0) / 90)).astype(np.float32)
    for name, factors in CHANGES.items():
        pairs = zip(BANDS, factors, strict=True)
        found = flagged(stack.assign({band: stack[band] * factor**size for band, factor in pairs}))
        late = np.where(found & (since >= 0) & (since <= 32), since, 99).min(axis=0)
        days = np.percentile(late[late < 99], [50, 90])
        row(name, f"{np.mean(late < 99):.0%}", *(f"{each:.0f}" for each in days))
    cover = xr.open_dataset(SITES)["igbp"].isin(["ENF", "EBF", "DNF", "DBF", "MF"]).values
    forests = seamcube.open_stack(SITES).isel(site=cover).load()
    print(f"{flagged(forests).mean() * 365.25:.2f} a year at {cover.sum()} forest sites")


def signals():
    """The part of a signal, laid on real series, that comes out: medians over the sites."""
    landsat = DATA.parent / "landsat/pixel-series/yatsm_p013r030_row50.npz"
    stacks = {
        "MOD09GA, rain forest": seamcube.open_stack(SITES).sel(site=["BR-Sa1", "BR-Sa3", "GF-Guy"]),
        "Landsat, New England": seamcube.open_stack(landsat).isel(site=slice(4, None, 9)),
    }
    for name, stack in stacks.items():
        row(name, *(f"{each:.0%}" for each in kept_parts(stack.load())))


def kept_parts(stack):
    plain, middle = seamcube.reconstruct(stack), stack.time[stack.time.size // 2]

    def gain(factors, amount):
        laid = {band: (stack[band] * factors[band] ** amount).astype("f4") for band in factors}
        return np.log(seamcube.reconstruct(stack.assign(laid))["nir"] / plain["nir"])

    years = (stack.time - middle).dt.days / 365.25
    yearly = gain({"nir": np.exp(0.005)}, years).groupby("time.year").median()
    yield np.median(np.polyfit(yearly.year, yearly, 1)[0]) / 0.005
    cleared = {
        band: each for band, each in zip(BANDS, CHANGES["harvest"], strict=True) if band in stack
    }
    later = gain(cleared, years > 0).sel(time=slice(middle + np.timedelta64(365, "D"), None))
    yield later.groupby("time.month").median().max("month").median().item() / np.log(cleared["nir"])


def towers():
    """On cloudy days from November to April, a tower shows snow by its albedo."""
    table = pd.read_csv(DATA / "fluxnet-towers.csv.gz", parse_dates=["date"])
    tower = table.rename(columns={"date": "time"}).set_index(["time", "site"]).to_xarray()
    stack = seamcube.open_stack(SITES).sel(site=OPEN_TOWERS).load()
    tower = tower.reindex(time=stack.time, site=stack.site)
    measured = (tower.SW_IN >= 15) & (tower.SW_IN_QC >= 0.9) & (tower.SW_OUT_QC >= 0.9)
    albedo = (tower.SW_OUT / tower.SW_IN).where(measured)
    excess = (albedo - albedo.where(tower.TA_F > 5).median("time")).values
    winter = stack.time.dt.month.isin([11, 12, 1, 2, 3, 4]).values[:, None]
    known = ((excess > 0.25) | (excess < 0.06)) & winter & (stack["flags"].values & 3 != 0)
    weather = tower[["TA_F", "P_F"]].rename(TA_F="air_temperature", P_F="precipitation")
    for name, drivers in {"alone": None, "with weather": weather}.items():
        cube = seamcube.reconstruct(stack, drivers=drivers, snow_probability=True)
        snowy, stated = excess[known] > 0.25, cube["snow"].values[known]
        bands = np.digitize(stated, [0.05, 0.2, 0.5, 0.8, 0.95])
        often = (f"{snowy[bands == band].mean():.0%}" for band in range(6))
        row(name, f"{np.mean(snowy != (stated > 0.5)):.1%} of {snowy.size}", *often)


def sensors():
    files = sorted((DATA / "qa4ecv-terra-aqua-pixel").glob("*.csv"))
    both = seamcube.open_stack(files, lat=51.081, lon=10.45, start="2003-01-01").load()
    terra = (both["sensor"] == "terra").values
    clear = terra & (both["flags"].values[:, 0] == 0) & both.time.dt.month.isin(range(4, 11)).values
    errors = {"Terra": [], "Terra and Aqua": []}
    for fold in range(5):
        hidden = np.flatnonzero(clear)[fold::5]
        shown = both.copy(deep=True)
        shown["flags"][hidden] = Flag.UNUSABLE
        for name, stack in zip(errors, (shown.isel(time=terra), shown), strict=True):
            cube = seamcube.reconstruct(stack, geometry="observed", dates=both.time.values[hidden])
            errors[name].append(
                cube[BANDS].to_dataarray().values - both[BANDS].to_dataarray().values[:, hidden]
            )
    for name, each in errors.items():
        row(name, f"{np.sqrt(np.nanmean(np.concatenate(each, 1) ** 2, axis=1)).mean():.4f}")


def handover():
    """Terra for two years and VIIRS for three, 5% brighter, with one year in common."""
    simulated = simulate.scene((12, 12), "2021-01-01", "2024-12-31", sensors=("terra", "snpp"))
    stack, year = simulated.stack, simulated.stack.time.dt.year
    viirs = stack["sensor"] == "snpp"
    stack = stack.assign({band: stack[band] * (1 + np.float32(0.05) * viirs) for band in BANDS})
    stack = stack.isel(time=((viirs & (year >= 2022)) | (~viirs & (year <= 2022))).values)
    for name, given in {"as one sensor": stack.drop_vars("sensor"), "as two": stack}.items():
        ratio = (
            seamcube.reconstruct(given)[BANDS].to_dataarray()
            / simulated.truth[BANDS].to_dataarray()
        )
        step = ratio.sel(time="2024").median(["time", "y", "x"]) / ratio.sel(time="2021").median(
            ["time", "y", "x"]
        )
        row(name, f"{abs(step - 1).max():.1%} in the worst band")


def neighbours():
    for case in ("missouri", "salton", "mato-grosso", "kranj"):
        stack = seamcube.open_stack(DATA.parent / "cases" / case / "fine.nc").load()
        tables = (scores(stack, 1, schemes="discs", neighbours=each) for each in (False, True))
        row(case, *(f"{each['rmse'].iloc[0]:.4f}" for each in tables))


def snow_votes():
    """Real snow and cloud masks, with one reflectance for snow and another for the ground."""
    masks = xr.open_dataset(DATA / "myd10a1_h17v03_jan2012.nc", mask_and_scale=False)
    [codes] = (each.values for each in masks.data_vars.values() if each.ndim == 3)
    y, x = np.unravel_index(
        (codes == 200).reshape(-1, 8, 100, 8, 100).sum((0, 2, 4)).argmax(), (8, 8)
    )
    codes = codes[:, 100 * y :, 100 * x :][:, :100, :100]
    snowy, seen = codes == 200, np.isin(codes, (25, 200))
    hidden = (
        seen
        & (np.hypot(*np.indices((100, 100)) % 25 - 12) < 8)
        & (np.arange(31) % 2 == 0)[:, None, None]
    )
    stack = simulate.scene((100, 100), "2012-01-01", "2012-01-31").truth[["red"]]
    stack["red"].values[:] = np.where(snowy, 0.7, 0.07)
    flags = np.where(seen & ~hidden, snowy * (Flag.SNOW | Flag.INTERNAL_SNOW), Flag.UNUSABLE)
    stack["flags"] = stack["red"].dims, flags.astype(np.uint8)
    for each in (False, True):
        found = seamcube.reconstruct(stack, neighbours=each)["qa"].values & qa.SNOW != 0
        row(f"neighbours={each}", f"{(found != snowy)[hidden].mean():.1%} of {hidden.sum()} wrong")


TABLES = (
    ablation,
    lengths,
    ancillary,
    signals,
    steps,
    towers,
    sensors,
    handover,
    neighbours,
    snow_votes,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", seamcube.InputWarning)
    for table in TABLES:
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n{table.__name__}")
            table()
