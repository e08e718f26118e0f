import shutil

import pandas as pd
import pytest

from seamcube import InputError, simulate, validate
from seamcube.cli import main
from seamcube.validation.measures import MEASURES
from seamcube.validation.report import save_report
from seamcube.validation.verdict import best_method, over_bands, verdict

MARKUP = "<img src=x><b>bold</b> & [red]"
QUIET_BROWSER = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def stack():
    return simulate.scene((12, 12), "2021-01-01", "2021-08-31").stack


@pytest.fixture(scope="module")
def table(stack):
    return validate(stack, ["hants", "tsrm"])


def scores(*rows):
    given = pd.DataFrame(rows, columns=["scheme", "method", "count", "filled", "ratio_to_linear"])
    return given.assign(band="nir").reindex(columns=["scheme", "method", "band", *MEASURES])


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["validate", *map(str, arguments)])
    return stopped.value.code


def test_a_method_that_leaves_much_empty_is_not_recommended():
    table = scores(
        ("days", "linear", 999, 1, 1),
        ("days", "cascade", 999, 0.6, 0.5),
        ("days", "hants", 999, 1, 0.7),
    )
    assert verdict(table) == [
        "Use hants: its error is 30% below that of linear interpolation, "
        "and it filled 100.0% of the withheld values.",
        "cascade is about as accurate or better, and filled 60.0%.",
    ]


@pytest.mark.parametrize(
    ("fair", "said"), [(0.5, "Its error is 40% below that of the fairer"), (0.2, "None of these")]
)
def test_the_gain_over_the_fair_baseline_is_stated_and_it_is_never_the_advice(fair, said):
    ratios = {"linear": 1, "whittaker": fair, "bayes": 0.3}
    advice, fairer = verdict(scores(*(("days", name, 999, 1, it) for name, it in ratios.items())))
    assert advice.startswith("Use bayes")
    assert fairer.startswith(said)


def test_a_verdict_without_the_fair_baseline_says_that_angles_were_ignored(table):
    assert "Add the method whittaker" in verdict(table)[1]


def test_a_method_that_skips_a_band_has_no_mean_error():
    table = scores(("days", "cascade", 999, 1, 0.5), ("days", "cascade", 999, 0, 1))
    means = over_bands(table.assign(band=["nir", "ndvi"], rmse=[0.01, None])).iloc[0]
    assert pd.isna(means["rmse"])
    assert (means["filled"], means["ratio_to_linear"]) == (0.5, 0.75)


def test_the_verdict_admits_when_the_baseline_wins_and_when_values_are_few():
    first, second = verdict(scores(("days", "linear", 9, 1, 1), ("days", "hants", 9, 1, 1.2)))
    assert first.startswith("No method")
    assert second.startswith("Only 9 values")


@pytest.mark.parametrize(("snowy", "best"), [(10, "hants"), (900, "sdc500")])
def test_snow_counts_by_its_share(snowy, best):
    ratios = {"linear": (1, 1), "hants": (0.6, 3), "sdc500": (0.7, 0.8)}
    rows = [
        (scheme, method, count, 1, ratio)
        for method, pair in ratios.items()
        for scheme, count, ratio in zip(("days", "snow"), (1000, snowy), pair, strict=True)
    ]
    assert best_method(scores(*rows)) == best


def test_the_page_opens_in_chromium_with_no_other_request_and_text_stays_text(table, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    marked = table.replace({"band": {"nir": MARKUP}})
    marked.attrs = table.attrs | {"product": MARKUP, "skipped": {"bayes": MARKUP}}
    save_report(marked, tmp_path / "report.html", sources=["/home/private/<i>stack.nc"])
    address, requests, complaints = (tmp_path / "report.html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=QUIET_BROWSER)
        page = browser.new_page(viewport={"width": 1000, "height": 900})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)
        page.locator("summary").first.click()
        page.screenshot(path=tmp_path / "report.png", full_page=True)
        text, foreign = page.inner_text("body"), page.locator("img, b, i, script").count()
        widths = [bar.bounding_box()["width"] for bar in page.locator(".bar").all()]
        browser.close()
    assert (requests, complaints, foreign) == ([address], [], 0)
    assert text.count(MARKUP) == 4
    assert "<i>stack.nc" in text
    assert "private" not in text
    assert verdict(table)[0] in text
    assert len(widths) == 3
    assert 0 < widths[0] <= widths[1] <= widths[2]


def test_csv_keeps_the_figures_and_runs_no_formula(table, tmp_path):
    save_report(table.replace({"band": {"nir": "=1+1"}}), tmp_path / "table.csv")
    read = pd.read_csv(tmp_path / "table.csv")
    pd.testing.assert_frame_equal(read, table.replace({"band": {"nir": "'=1+1"}}))
    with pytest.raises(InputError, match="already exists"):
        save_report(table, tmp_path / "table.csv")


def test_the_command_prints_a_table_and_writes_both_files(stack, table, tmp_path, capsys):
    stack.to_netcdf(tmp_path / "stack.nc")
    page, csv = tmp_path / "report.html", tmp_path / "table.csv"
    assert not command(tmp_path / "stack.nc", "-m", "hants", "-m", "tsrm", "-o", page, "-o", csv)
    printed = capsys.readouterr().out
    assert verdict(table)[0] in printed
    assert f"{table[:7]['rmse'].mean():.4f}" in printed
    assert "\N{HORIZONTAL ELLIPSIS}" not in printed
    assert "simulated data" in page.read_text()
    pd.testing.assert_frame_equal(pd.read_csv(csv), table)


def test_the_command_checks_its_output_before_any_work(tmp_path, capsys):
    assert command(tmp_path / "absent.nc", "-o", tmp_path / "report.pdf") == 2
    assert "Name a .html or a .csv file" in capsys.readouterr().err
