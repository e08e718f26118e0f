"""Write into the manual what angles earn on a real Sentinel-2 chip in Belgium."""

import pandas as pd
from pages import DATA, markdown, write_between

import seamcube

SCHEMES = {"days": "single days", "gaps": "45-day gaps"}
SEEDS = 3


def errors(stack):
    """The mean RMSE over bands and seeds, by method and scheme."""
    table = pd.concat(
        seamcube.validate(stack, "bayes", schemes=list(SCHEMES), seed=seed) for seed in range(SEEDS)
    )
    return table.pivot_table("rmse", "method", "scheme")[list(SCHEMES)].map("{:.4f}".format)


if __name__ == "__main__":
    chip = seamcube.open_stack(DATA / "sentinel2/worldcereal")
    seen, blind = errors(chip), errors(chip.drop_vars(["sza", "vza", "raa"]))
    rows = [
        ["`bayes` with angles", *seen.loc["bayes"]],
        ["`bayes` without", *blind.loc["bayes"]],
        ["straight lines", *seen.loc["linear"]],
    ]
    write_between("docs/sentinel-2.md", "angles", markdown(["method", *SCHEMES.values()], rows))
