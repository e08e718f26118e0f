"""List season dates beside PhenoCam's, and write their summary into the manual."""

import pandas as pd
from pages import DATA, markdown, write_between

import seamcube
from seamcube import derived

SITES = {
    "canadaOA": "CA-Oas",
    "morganmonroe": "US-MMS",
    "turkeypointdbf": "CA-TPD",
    "vaira": "US-Var",
}
LIMBS = {"rising": "midgreenup", "falling": "midgreendown"}
MATCH_DAYS = 45


def pairs(seasons):
    """Each day on which a camera's greenness passed half way, with our nearest date."""
    for camera, site in SITES.items():
        table = pd.read_csv(next(DATA.glob(f"phenocam/{camera}_*_dates.csv")), comment="#")
        for row in table.query("gcc_value == 'gcc_90'").dropna(subset="transition_50").itertuples():
            name, seen = LIMBS[row.direction], pd.Timestamp(row.transition_50)
            ours = seasons.sel(site=site).to_dataframe().dropna(subset=name)
            later = (ours[name] - seen).dt.days
            nearest = later.abs().idxmin()
            yield site, name, seen, later[nearest], ours.loc[nearest, f"{name}_sigma"]


def summary(every):
    for name in LIMBS.values():
        rows = every[every["date"] == name]
        later = rows["days later"][rows["days later"].abs() <= MATCH_DAYS]
        yearly = later - later.groupby(rows["site"]).transform("median")
        days = (f"{each.mean():.1f}" for each in (later, yearly.abs()))
        yield f"`{name}`", f"{later.size} of {len(rows)}", *days


if __name__ == "__main__":
    stack = seamcube.open_stack(DATA / "modis/fluxnet-mod09ga.nc", start="2006-01-01")
    cube = seamcube.reconstruct(stack.sel(site=list(SITES.values())).load())
    columns = ["site", "date", "camera", "days later", "sigma"]
    every = pd.DataFrame(pairs(derived.phenology(cube)), columns=columns)
    print(every.to_string(index=False, float_format="%.1f"))
    lags = "mean lag of ours, days", "mean departure from each site's median lag, days"
    table = markdown(["date", f"matched within {MATCH_DAYS} days", *lags], summary(every))
    write_between("docs/seasons.md", "cameras", table)
