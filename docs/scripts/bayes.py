"""Write the figures of the default method's page: python docs/scripts/bayes.py [PART...]"""

import sys
import warnings
from dataclasses import is_dataclass, replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from pages import DATA, markdown, rises, write_method

import seamcube
from seamcube import derived, qa, simulate
from seamcube.methods import bayes
from seamcube.model.stack import REFLECTANCE, Flag
from seamcube.validation.verdict import over_bands

MODIS = DATA / "modis"
SITES = MODIS / "fluxnet-mod09ga.nc"
BANDS = list(REFLECTANCE)
OPEN_TOWERS = [
    "AT-Neu", "DE-Geb", "FI-Lom", "IT-Tor", "NL-Hor", "NO-Adv", "US-AR1", "US-AR2", "US-Ne1",
]  # fmt: skip
RASTERS = {
    "Missouri, HLS": "missouri",
    "Salton Sea, 70 m": "salton",
    "Mato Grosso, MOD13Q1": "mato-grosso",
    "Kranj, Landsat 8": "kranj",
}
LEVEL_AND_SEASON = bayes.MODEL.ground.terms["one"]
ABLATIONS = {
    "the pixel's own BRDF": {"ground.terms": {"one": LEVEL_AND_SEASON}},
    "the season": {"ground.terms.one": LEVEL_AND_SEASON[:1]},
    "the departure": {"ground.rules.departure": 1e-4},
    "outlier weights": {f"{each}.rules.outliers.freedom": 1e6 for each in ("ground", "snow")},
    "the snow state": {"cover.sighting.bare": -1e3},
    "cloudy observations, as signs of snow": {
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


def other_sites():
    """The 45 sites and the years of the table of accuracy."""
    stack = seamcube.open_stack(SITES, start="2010-01-01", end="2012-12-31")
    return stack.isel(site=slice(1, None, 2)).load()


def rmse(stack, seeds=3, **given):
    """By scheme, as the mean over bands and seeds."""
    tables = [seamcube.validate(stack, "bayes", seed=seed, **given) for seed in range(seeds)]
    return sum(over_bands(each)["rmse"].xs("bayes", level="method") for each in tables) / seeds


def ablation():
    stack, rows = other_sites(), []
    whole = rmse(stack)
    for name, changes in ABLATIONS.items():
        model = bayes.MODEL
        for path, value in changes.items():
            model = changed(model, path, value)
        with patch.object(bayes, "MODEL", model):
            rows.append([name, *rises(rmse(stack), whole)])
    return markdown(["left out", "single days", "45-day gaps", "snow season"], rows)


def soil_moisture():
    soil = seamcube.open_stack(MODIS / "fluxnet-soil-moisture").load()
    stack, soil = xr.align(seamcube.open_stack(SITES).load(), soil)
    stack["flags"] = stack["flags"].where(soil["soil_moisture"].notnull(), np.uint8(Flag.UNUSABLE))
    alone, driven = (rmse(stack, drivers=each, schemes=["days", "gaps"]) for each in (None, soil))
    gain = 1 - driven / alone
    return (
        f"At {stack.sizes['site']} sites, the tower's soil moisture lowers the error by "
        f"{gain['days']:.0%} on single days and {gain['gaps']:.0%} in gaps."
    )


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
    shares = {}
    for name, factors in CHANGES.items():
        pairs = zip(BANDS, factors, strict=True)
        found = flagged(stack.assign({band: stack[band] * factor**size for band, factor in pairs}))
        shares[name] = (found & (since >= 0) & (since <= 32)).any(axis=0).mean()
    cover = xr.open_dataset(SITES)["igbp"].isin(["ENF", "EBF", "DNF", "DBF", "MF"]).values
    forests = seamcube.open_stack(SITES).isel(site=cover).load()
    return (
        f"Of simulated changes that fade over 90 days, laid on {len(starts)} real series, "
        f"{shares['flood']:.0%} of floods are flagged within 32 days, {shares['harvest']:.0%} of "
        f"harvests, {shares['fire']:.0%} of fires and {shares['light fire']:.0%} of light fires. "
        f"At {cover.sum()} real forest sites, {flagged(forests).mean() * 365.25:.2f} changes are "
        "flagged a site and year."
    )


def signals():
    """The part of a signal, laid on real series, that comes out: medians over the sites."""
    landsat = DATA / "landsat/pixel-series/yatsm_p013r030_row50.npz"
    stacks = (
        seamcube.open_stack(SITES).sel(site=["BR-Sa1", "BR-Sa3", "GF-Guy"]),
        seamcube.open_stack(landsat).isel(site=slice(4, None, 9)),
    )
    trend, clearing = np.min([list(kept_parts(stack.load())) for stack in stacks], axis=0)
    return (
        "We laid simulated signals on real series: MOD09GA of three rain forests, and Landsat of "
        f"New England. In the worse of the two, the cube keeps a median {trend:.0%} of a trend of "
        f"0.5% a year in the near infrared, and {clearing:.0%} of a lasting clearing."
    )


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
    table = pd.read_csv(MODIS / "fluxnet-towers.csv.gz", parse_dates=["date"])
    tower = table.rename(columns={"date": "time"}).set_index(["time", "site"]).to_xarray()
    stack = seamcube.open_stack(SITES).sel(site=OPEN_TOWERS).load()
    tower = tower.reindex(time=stack.time, site=stack.site)
    measured = (tower.SW_IN >= 15) & (tower.SW_IN_QC >= 0.9) & (tower.SW_OUT_QC >= 0.9)
    albedo = (tower.SW_OUT / tower.SW_IN).where(measured)
    excess = (albedo - albedo.where(tower.TA_F > 5).median("time")).values
    winter = stack.time.dt.month.isin([11, 12, 1, 2, 3, 4]).values[:, None]
    known = ((excess > 0.25) | (excess < 0.06)) & winter & (stack["flags"].values & 3 != 0)
    weather = tower[["TA_F", "P_F"]].rename(TA_F="air_temperature", P_F="precipitation")
    wrong, snow_when_sure = [], []
    for drivers in (None, weather):
        cube = seamcube.reconstruct(stack, drivers=drivers, snow_probability=True)
        snowy, stated = excess[known] > 0.25, cube["snow"].values[known]
        wrong.append(np.mean(snowy != (stated > 0.5)))
        snow_when_sure.append([snowy[sure].mean() for sure in (stated < 0.05, stated >= 0.95)])
    unlikely, likely = snow_when_sure[0]
    return (
        f"On {known.sum():,} cloudy winter days at nine open flux sites, the state disagrees with "
        f"the tower's albedo on {wrong[0]:.1%}, or on {wrong[1]:.1%} given the tower's weather. "
        f"Without weather, there was snow on {unlikely:.0%} of the days with $p$ under 0.05, and "
        f"on {likely:.0%} of those over 0.95."
    )


def arctic():
    stack = seamcube.open_stack(SITES).sel(site=["DK-NuF"]).load()
    ground = derived.indices(stack, "ndvi")["ndvi"].where(stack["flags"] == 0).quantile(0.05)
    lowest = derived.indices(seamcube.reconstruct(stack, snow_free=True), "ndvi")["ndvi"].min()
    return (
        f"With `snow_free=True`, NDVI at an Arctic site (DK-NuF) falls to {lowest:.2f}, though 95% "
        f"of the clear observations of its ground lie above {ground:.2f}."
    )


def sensors():
    files = sorted((MODIS / "qa4ecv-terra-aqua-pixel").glob("*.csv"))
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
    alone, together = (
        np.sqrt(np.nanmean(np.concatenate(each, 1) ** 2, axis=1)).mean() for each in errors.values()
    )
    return (
        "At one real pixel in the Hainich forest, adding Aqua lowers the RMSE on withheld Terra "
        f"days from {alone:.4f} to {together:.4f}."
    )


def handover():
    """Terra for two years and VIIRS for three, 5% brighter, with one year in common."""
    simulated = simulate.scene((12, 12), "2021-01-01", "2024-12-31", sensors=("terra", "snpp"))
    stack, year = simulated.stack, simulated.stack.time.dt.year
    viirs = stack["sensor"] == "snpp"
    stack = stack.assign({band: stack[band] * (1 + np.float32(0.05) * viirs) for band in BANDS})
    stack = stack.isel(time=((viirs & (year >= 2022)) | (~viirs & (year <= 2022))).values)
    truth = simulated.truth[BANDS].to_dataarray()

    def worst_step(given):
        ratio = seamcube.reconstruct(given)[BANDS].to_dataarray() / truth
        last, first = (ratio.sel(time=each).median(["time", "y", "x"]) for each in ("2024", "2021"))
        return abs(last / first - 1).max().item()

    return (
        "In a **simulated** handover to a VIIRS that is 5% brighter, with a year of overlap, a "
        f"step of {worst_step(stack):.1%} remains in the worst band, against "
        f"{worst_step(stack.drop_vars('sensor')):.1%} if the two are taken as one sensor."
    )


def neighbours():
    rows = []
    for name, folder in RASTERS.items():
        stack = seamcube.open_stack(DATA / "cases" / folder / "fine.nc").load()
        errors = (rmse(stack, 1, schemes="discs", neighbours=each) for each in (False, True))
        rows.append([name, *(f"{each['discs']:.4f}" for each in errors)])
    return markdown(["stack", "`neighbours=False`", "`True`"], rows)


def snow_votes():
    """Real snow and cloud masks, with one reflectance for snow and another for the ground."""
    masks = xr.open_dataset(MODIS / "myd10a1_h17v03_jan2012.nc", mask_and_scale=False)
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
    cubes = (seamcube.reconstruct(stack, neighbours=each) for each in (False, True))
    alone, voted = (((cube["qa"].values & qa.SNOW != 0) != snowy)[hidden].mean() for cube in cubes)
    return (
        "In a very cloudy month of real MYD10A1 snow masks, neighbours lower the share of withheld "
        f"pixels in the wrong state from {alone:.0%} to {voted:.0%}."
    )


PARTS = {  # by their markers in the page
    "parts": (ablation, soil_moisture),
    "change": (signals, steps),
    "snow": (towers,),
    "arctic": (arctic,),
    "sensors": (sensors, handover),
    "neighbours": (neighbours, snow_votes),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", seamcube.InputWarning)
    for marker in sys.argv[1:] or PARTS:
        write_method("bayes", marker, *(measure() for measure in PARTS[marker]))
