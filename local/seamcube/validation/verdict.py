"""What a validation table says, in a ranking and in a few sentences."""

import numpy as np
import pandas as pd

from seamcube.validation.baseline import BASELINE, CHANGE_BASELINE
from seamcube.validation.measures import MEASURES
from seamcube.validation.smoothing import FAIR_BASELINE

_FAIR_BASELINES = {
    FAIR_BASELINE: "a smoother that allows for any angles",
    CHANGE_BASELINE: "straight lines plus the coarse change",
}
_TIE = 0.02  # in the ratio to linear
_FILLING_SLACK = 0.05  # below the fullest method, for one that is recommended
_FEW_VALUES = 200
_ERRORS = ["rmse", "rmse_percent", "mae", "mae_percent", "bias", "correlation"]
_LEAKING_INPUTS = {"brdf", "drivers", "prior"}


def over_bands(table: pd.DataFrame) -> pd.DataFrame:
    """The mean over the bands, indexed by scheme and method.

    A method that left a whole band empty has no mean error, which would be of easier bands.
    """
    groups = table.groupby(["scheme", "method"], sort=False)
    means = groups[list(MEASURES)].mean()
    means.loc[groups["filled"].min() == 0, _ERRORS] = np.nan
    return means


def ranking(table: pd.DataFrame) -> pd.DataFrame:
    """Each method's `ratio_to_linear` and `filled`, best first.

    Schemes count alike, except that the snow season counts no more than its share of the days.
    """
    means = over_bands(table)
    counts = means["count"].groupby("scheme").max()
    weights = pd.Series(1.0, counts.index)
    if {"snow", "days"} <= set(counts.index):
        weights["snow"] = min(counts["snow"] / counts["days"], 1)
    ranked = {}
    for name in ("ratio_to_linear", "filled"):
        wide = means[name].unstack("scheme")
        ranked[name] = (wide * weights).sum(axis=1, min_count=1) / (wide.notna() * weights).sum(
            axis=1
        )
    return pd.DataFrame(ranked).sort_values("ratio_to_linear", kind="stable")


def best_method(table: pd.DataFrame) -> str | None:
    """The most accurate of those that fill nearly as much as any; None if nothing tells."""
    ranked = ranking(table).dropna().drop(list(_FAIR_BASELINES), errors="ignore")
    full = ranked[ranked["filled"] >= ranked["filled"].max() - _FILLING_SLACK]
    return str(full.index[0]) if len(full) and len(ranked) > 1 else None


def verdict(table: pd.DataFrame) -> list[str]:
    """The advice first, then what qualifies it."""
    best, ranked = best_method(table), ranking(table)
    if best is None:
        return ["These data do not tell the methods apart.", *_caveats(table)]
    ratio, filled = ranked.loc[best]
    advice = (
        f"Use {best}: its error is {1 - ratio:.0%} below that of linear interpolation, "
        f"and it filled {filled:.1%} of the withheld values."
    )
    if ratio >= 1:
        advice = "No method that fills these data beats linear interpolation on them."
    rivals = _rivals(ranked.drop([BASELINE, *_FAIR_BASELINES], errors="ignore"), best, ratio)
    return [advice, *_beside_fair_baseline(table, ratio), *rivals, *_caveats(table)]


def _beside_fair_baseline(table: pd.DataFrame, ratio: float) -> list[str]:
    ratios = ranking(table)["ratio_to_linear"]
    name = CHANGE_BASELINE if CHANGE_BASELINE in ratios else FAIR_BASELINE
    fair, what = ratios.get(name, np.nan), f"the fairer baseline {name}, {_FAIR_BASELINES[name]}"
    if ratio < fair and ratio < 1:
        return [f"Its error is {1 - ratio / fair:.0%} below that of {what}."]
    if fair <= ratio:
        return [f"None of these methods beats {what}."]
    if np.isnan(fair) and table.attrs.get("angles"):
        return [f"Linear interpolation ignores angles. Add the method {FAIR_BASELINE} to be fair."]
    return []


def _rivals(ranked: pd.DataFrame, best: str, ratio: float) -> list[str]:
    close = ranked[(ranked["ratio_to_linear"] <= ratio + _TIE) & (ranked.index != best)]
    return [
        f"{name} is about as accurate"
        + (" or better" if each.ratio_to_linear < ratio else "")
        + (f", and filled {each.filled:.1%}." if each.filled < 1 else ".")
        for name, each in close.iterrows()
    ]


def _caveats(table: pd.DataFrame) -> list[str]:
    caveats = []
    if (most := int(np.max(table["count"]))) < _FEW_VALUES:
        caveats.append(
            f"Only {most} values a band were withheld, so another seed may rank otherwise."
        )
    if leaking := sorted(_LEAKING_INPUTS & set(table.attrs.get("inputs", ()))):
        caveats.append(
            f"Nothing was withheld from {' or '.join(leaking)}. If made from these same "
            "observations, as MCD43 and MOD13 are, they flatter the methods that use them."
        )
    return caveats
