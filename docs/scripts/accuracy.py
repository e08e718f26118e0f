"""Every method that suits sites, on withheld MOD09GA observations at the flux sites."""

import os
from pathlib import Path

import seamcube
from seamcube.validation.verdict import over_bands

SCHEMES = {"days": "single days", "gaps": "45-day gaps", "snow": "snow season"}


def cell(scores):
    text = f"{scores['rmse']:.4f} / {scores['mae']:.4f}"
    return text if scores["filled"] >= 0.995 else f"{text} ({scores['filled']:.0%} filled)"


if __name__ == "__main__":
    path = Path(os.environ["SEAMCUBE_DATA"], "modis", "fluxnet-mod09ga.nc")
    table = seamcube.validate(seamcube.open_stack(path, start="2014-01-01", end="2017-12-31"))
    means = over_bands(table)
    print("| method |", " | ".join(SCHEMES.values()), "| within 2 sigma |\n|---|---|---|---|---|")
    for method in table["method"].unique():
        rows = means.xs(method, level="method").loc[list(SCHEMES)]
        covered = ", ".join(f"{share:.0%}" for share in rows["within_2_sigma"].dropna())
        print(
            f"| `{method}` |", " | ".join(cell(row) for _, row in rows.iterrows()), f"| {covered} |"
        )
    counts = means["count"].xs("linear", level="method")
    print(f"\n{table.attrs['pixels']} sites; values a band: {counts.astype(int).to_dict()}")
