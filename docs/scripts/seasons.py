"""Write the uncertainty of season dates, and what monthly means do to them, into the manual."""

import numpy as np
from pages import DATA, markdown, write_between

import seamcube
from seamcube import derived
from seamcube.model.stack import Flag

PAGE = "docs/seasons.md"
DATES = ("greenup", "midgreenup", "peak", "midgreendown", "dormancy")
DAY = np.timedelta64(1, "D")
FAST_DAYS = 30  # from greenup to maturity


def seasons(stack, **options):
    return derived.phenology(seamcube.reconstruct(stack, snow_free=True, **options))


def days_later(one, other, name):
    """In the years in which both have one season."""
    return ((one[name] - other[name]) / DAY).where((one.cycles == 1) & (other.cycles == 1)).values


def halves(stack):
    """The seasons from each of two random halves of the days."""
    first = np.random.default_rng(0).random(stack.sizes["time"]) < 0.5
    for kept in (stack.time.copy(data=each) for each in (first, ~first)):
        flags = stack["flags"].where(kept, Flag.UNUSABLE).astype(np.uint8)
        yield seasons(stack.where(kept).assign(flags=flags))


def simulated():
    """With the dates of the true curve, which show the errors that two halves share."""
    scene = seamcube.simulate.scene((32, 32), "2019-01-01", "2021-12-31")
    truth = scene.truth.assign(qa=(scene.truth.snow > 0) * seamcube.qa.SNOW)
    return seasons(scene.stack), derived.phenology(truth)


def known(errors, sigma):
    return (each[np.isfinite(errors + sigma)] for each in (abs(errors), sigma))


def uncertainty(stack):
    (one, other), (found, truth), rows = halves(stack), simulated(), []
    for name in DATES:
        own = f"{name}_sigma"
        apart, sigma = known(days_later(one, other, name), np.hypot(one[own], other[own]).values)
        off, stated = known(days_later(found, truth, name), found[own].values)
        days = (f"{np.median(each) / 2**0.5:.1f}" for each in (sigma, apart))
        shares = (f"{each.mean():.0%}" for each in (apart <= 2 * sigma, off <= 2 * stated))
        rows.append([f"`{name}`", apart.size, *days, *shares])
    header = ["date", "seasons", "median sigma, days", "median error, days", "within 2 sigma"]
    return markdown([*header, "the same, **simulated**"], rows)


def periods(stack):
    daily, weekly, monthly = (seasons(stack, every=each) for each in (None, 8, "month"))
    fast = daily.where(daily.maturity - daily.greenup <= FAST_DAYS * DAY)

    def row(label, coarse, fine):
        shifts = (round(np.nanmedian(days_later(coarse, fine, name))) for name in DATES)
        return [label, *(f"{each:+d}" if each else "0" for each in shifts)]

    return markdown(
        ["means of", *(f"`{name}`" for name in DATES)],
        [
            row("8 days", weekly, daily),
            row("a month", monthly, daily),
            row(f"a month, where the rise takes up to {FAST_DAYS} days", monthly, fast),
        ],
    )


if __name__ == "__main__":
    sites = seamcube.open_stack(DATA / "modis/fluxnet-mod09ga.nc", start="2006-01-01").load()
    write_between(PAGE, "uncertainty", uncertainty(sites))
    write_between(PAGE, "periods", periods(sites))
