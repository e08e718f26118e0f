"""Write the table of accuracy into the manual and the README.

python docs/scripts/accuracy.py [FOLDER]

FOLDER holds the sites' tables as docs/data.md says to get them; by default $SEAMCUBE_DATA serves.
"""

import sys
from pathlib import Path

from pages import DATA, markdown, write_between

import seamcube
from seamcube.validation.verdict import over_bands

SITES = """
AR-SLu AT-Neu AU-Ade AU-Cum AU-Dry AU-Fog AU-Gin AU-How AU-RDF AU-Rob AU-Tum AU-Whr AU-Ync BE-Lon
BR-Sa1 BR-Sa3 CA-Man CA-NS2 CA-NS3 CA-NS5 CA-NS6 CA-Oas CA-Qfo CA-TP1 CA-TP2 CA-TP3 CA-TPD CH-Cha
CH-Fru CH-Lae CH-Oe1 CN-Cng CN-Din CN-Ha2 CN-HaM CN-Sw2 CZ-wet DE-Geb DE-Hai DE-Lkb DE-Lnf DE-Spw
DK-Eng DK-NuF DK-Sor ES-Amo ES-Ln2 FI-Jok FI-Lom FR-Fon FR-LBr GF-Guy IT-BCi IT-Col IT-Isp IT-Noe
IT-Ren IT-Tor JP-SMF NL-Hor NO-Adv PA-SPn RU-Cok RU-Ha1 RU-SkP RU-Vrk SE-St1 US-AR1 US-AR2 US-ARb
US-Blo US-Cop US-Goo US-IB2 US-KS1 US-KS2 US-Lin US-MMS US-Myb US-Ne1 US-Ne3 US-Oho US-SRC US-SRG
US-SRM US-Ton US-Tw1 US-Var US-Whs US-Wkg ZA-Kru
""".split()  # noqa: SIM905
FIRST_FITTED, OTHERS = SITES[::2], SITES[1::2]
SCHEMES = {"days": "single days", "gaps": "45-day gaps", "snow": "snow season"}
NAMES = {
    "bayes": "`bayes`, the default",
    "whittaker": "baseline: a fixed BRDF and a Whittaker smoother",
    "linear": "baseline: straight lines",
}
IN_README = ("bayes", "sdc500", "hants", "whittaker")
SEEDS = 3


def scores(stack):
    tables = [over_bands(seamcube.validate(stack, seed=seed)) for seed in range(SEEDS)]
    return (sum(tables) / SEEDS).swaplevel().sort_index()


def errors(table, method):
    return [
        f"{each.rmse:.4f}" + ("" if each.filled >= 0.995 else f" ({each.filled:.0%} filled)")
        for each in table.loc[method].loc[list(SCHEMES)].itertuples()
    ]


def summary(table):
    ours, fair = table.loc["bayes"], table.loc["whittaker"]
    gain, covered = 1 - ours["rmse"] / fair["rmse"], ours["within_2_sigma"]
    return (
        f"The default's error is {gain['days']:.0%} below the smoother's on single days, and "
        f"{gain['gaps']:.0%} in long gaps.\nIts 2 sigma cover {covered['days']:.0%} and "
        f"{covered['gaps']:.0%} of those withheld values."
    )


def main(folder=None):
    source = DATA / "modis/fluxnet-mod09ga.nc"
    if folder:
        source = [Path(folder, f"{site}_MODOCGA_MOD09GA1km.csv") for site in SITES]
    stack = seamcube.open_stack(source, start="2010-01-01", end="2012-12-31").load()
    others, fitted = (scores(stack.sel(site=each)) for each in (OTHERS, FIRST_FITTED))
    ranked = others["rmse"].xs("days", level="scheme").sort_values().index
    methods = [*ranked.drop(["whittaker", "linear"]), "whittaker", "linear"]
    rows = {each: [NAMES.get(each, f"`{each}`"), *errors(others, each)] for each in methods}
    header = ["method", *SCHEMES.values()]
    whole = markdown(
        [*header, "the same at the other 46 sites"],
        [[*row, ", ".join(errors(fitted, method))] for method, row in rows.items()],
    )
    short = markdown(header, [rows[each] for each in methods if each in IN_README])
    write_between("docs/choosing-a-method.md", "accuracy", f"{whole}\n\n{summary(others)}")
    write_between("README.md", "accuracy", f"{short}\n\n{summary(others)}")
    print(whole, summary(others), sep="\n\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
