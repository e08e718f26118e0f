"""`seamcube stac cube` against rustac's server, on a simulated field under real items."""

from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pystac_client import Client

from seamcube import InputError, InputWarning, open_cube, open_stack
from seamcube.cli import main
from seamcube.model.grid import MODIS_PIXEL, SINUSOIDAL, crs_of, transform_of
from seamcube.stac import catalogues, make_cube
from tests.stac.servers import catalogue, degrees, pointed, real_item

pytestmark = pytest.mark.filterwarnings("ignore:The stack has no sun and view angles")

UTM, CORNER = "EPSG:32632", (499980, 5300040)
BOX = degrees(UTM, 500220, 5299500, 500520, 5299800)
DAYS = pd.date_range("2021-04-01", "2021-09-30", freq="20D")
SPAN = ("2021-05-01", "2021-08-31")
QUICK = {"method": "hants", "workers": 1}


def red_on(days):
    return 0.12 + 0.04 * np.cos(2 * np.pi * np.asarray(pd.DatetimeIndex(days).day_of_year) / 365)


def scenes(store, data):
    def flat(side, cell, **values):
        return {key: (np.full((side, side), *it), cell) for key, it in values.items()}

    for n, (day, red) in enumerate(zip(DAYS, red_on(DAYS), strict=True)):
        # Baselines take turns, and the fourth scene is cloudy.
        item, added = (
            real_item(data, f"pc_sentinel*_{('20200705', '20240419')[n % 2]}"),
            n % 2 * 1000,
        )
        name = f"S2B_MSIL2A_{day:%Y%m%d}T101559_R065_T32TMT_20240101T000000"
        item["properties"]["s2:product_uri"] = name
        layers = flat(80, 10, B04=(round(1e4 * (red + 0.5 * (n == 3))) + added, "u2"))
        layers |= flat(40, 20, B8A=(3000 + added, "u2"), SCL=(9 if n == 3 else 4, "u1"))
        yield pointed(store, item, layers, UTM, CORNER, day=day, name=name)
        layers = flat(28, 30, red=(round((red + 0.2) / 2.75e-5), "u2"), qa_pixel=(21824, "u2"))
        layers |= flat(28, 30, nir08=(20000, "u2"))
        name, corner = f"LC08_L2SP_195027_{day:%Y%m%d}_02_T1", np.add(CORNER, 15).tolist()
        yield pointed(store, real_item(data, "pc_*LC08"), layers, UTM, corner, day=day, name=name)
        layers = flat(40, MODIS_PIXEL, Nadir_Reflectance_Band1=(round(1e4 * red), "i2"))
        layers |= flat(40, MODIS_PIXEL, BRDF_Albedo_Band_Mandatory_Quality_Band1=(0, "u1"))
        name, corner = (
            f"MCD43A4.A{day:%Y%j}.h18v04.061.2022",
            (1430 * MODIS_PIXEL, 11504 * MODIS_PIXEL),
        )
        item = real_item(data, "pc_modis-43A4")
        yield pointed(store, item, layers, SINUSOIDAL, corner, day=day, name=name)


@pytest.fixture(scope="module")
def url(running_store, real_data, tmp_path_factory):
    items = list(scenes(running_store, real_data))
    with catalogue(running_store, items, tmp_path_factory.mktemp("catalogue")) as address:
        yield address


def assert_true(cube, atol=0.004):
    assert (str(cube.time.values[0])[:10], str(cube.time.values[-1])[:10]) == SPAN
    assert_allclose(cube.red - red_on(cube.time.values)[:, None, None], 0, atol=atol)


def test_the_command_pages_signs_keeps_and_resumes(
    signing_store, url, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(catalogues, "PAGE", 4)
    store, output = signing_store, tmp_path / "field.zarr"

    def run(*more):
        where = ["--catalog", url, "--region", ",".join(map(str, BOX)), "-o", str(output)]
        with pytest.raises(SystemExit) as stopped:
            main(
                [
                    "stac",
                    "cube",
                    *where,
                    "--start",
                    SPAN[0],
                    "--end",
                    SPAN[1],
                    "--method",
                    "hants",
                    *more,
                ]
            )
        return stopped.value.code, "".join(capsys.readouterr())

    assert "10 scenes from 2021-04-01 to 2021-09-28" in run("--dry-run")[1]
    assert not store.sent()
    assert not list(tmp_path.iterdir())
    store.faults = {"20210710T101559_R065_T32TMT_20240101T000000/B04": [503] * 100}
    status, said = run()
    assert (status, output.exists()) == (2, False)
    assert "could not be read in 4 attempts (status 503)" in said
    store.faults, store.log, store.signature = {}, [], "second"
    assert run()[0] == 0
    assert not store.sent("20210401")
    assert_true(open_cube(output))
    assert_allclose(open_cube(output).nir8a, 0.3, atol=1e-3)
    store.log = []
    assert "0 of 30 files to fetch" in run()[1]
    assert open_stack(tmp_path / "field-inputs" / "stack.json").sizes["time"] == 10
    assert not store.sent()
    assert "inputs of another region" in run("--region", "9.002,47.849,9.004,47.851")[1]
    assert run("--region", "9.002,47.849,9.004,47.851", "--overwrite")[0] == 0


def test_passing_faults_end_in_a_whole_cube(store, url, tmp_path):
    store.faults = {
        "/stac/search": [429, "drop"],
        "20210401T101559_R065_T32TMT_20240101T000000/B04": ["drop", None, "drop"],
        "20210421T101559_R065_T32TMT_20240101T000000/SCL": [429, 429, 500],
    }
    assert_true(make_cube(BOX, *SPAN, tmp_path / "a.nc", catalog=url, bands="red", **QUICK))
    assert open_stack(tmp_path / "a-inputs" / "stack.json").red.notnull().all()
    assert not store.faults["/stac/search"]


def test_a_missing_file_costs_its_scene(store, url, tmp_path):
    store.faults = {"20210620T101559_R065_T32TMT_20240101T000000/B04": [404] * 9}
    with pytest.warns(InputWarning, match="Left out 1 of 10 scenes.*B04"):
        assert_true(make_cube(BOX, *SPAN, tmp_path / "a.nc", catalog=url, bands="red", **QUICK))
    store.faults = {"B04": [404] * 99}
    with pytest.raises(InputError, match="lacks files of 10 of 10 scenes"):
        make_cube(BOX, *SPAN, tmp_path / "b.nc", catalog=url, **QUICK)


def test_landsat_beside_sentinel_2(store, url, tmp_path):
    more = {"product": "landsat,sentinel2", "bands": "red", **QUICK}
    cube = make_cube(BOX, *SPAN, tmp_path / "a.zarr", catalog=url, **more)
    assert transform_of(cube).a == 30
    assert_true(cube)


def test_fusion(store, url, tmp_path):
    more = {"product": "MCD43A4", "fine": "landsat", **QUICK}
    cube = make_cube(BOX, *SPAN, tmp_path / "a.zarr", catalog=url, **more)
    assert transform_of(cube).a == 30
    assert_true(cube, 0.01)
    more |= {"every": "month", "overwrite": True}
    monthly = make_cube(BOX, *SPAN, tmp_path / "a.zarr", catalog=url, **more)
    assert monthly.sizes["time"] == 4


def test_a_monthly_index_in_degrees(store, url, tmp_path):
    where = f"--catalog {url} --region {','.join(map(str, BOX))} --start 2021-05 --end 2021-08"
    wishes = "--method hants --workers 1 --index ndvi --every month --to-crs EPSG:4326"
    with pytest.raises(SystemExit, match="0"):
        main([*f"stac cube {where} --product landsat {wishes} -o".split(), str(tmp_path / "a.nc")])
    cube, days = open_cube(tmp_path / "a.nc"), pd.date_range(*SPAN)
    ndvi = pd.Series((0.35 - red_on(days)) / (0.35 + red_on(days))).groupby(days.month).mean()
    assert crs_of(cube).to_epsg() == 4326
    assert_allclose(cube.ndvi.median(["y", "x"]), ndvi, atol=0.015)


def test_a_search_opens_as_a_stack(store, url):
    search = Client.open(url).search(collections=["sentinel-2-l2a"], limit=2, datetime="2021-04")
    assert_allclose(open_stack(search, region=BOX).red[:, 0, 0], red_on(DAYS[:2]), atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"region": (47.8, 9.0, 47.9, 9.1)}, "no scene of Sentinel-2.*longitude comes first"),
        ({"start": 2010, "end": 2010}, "no scene"),
        ({"product": "hls"}, "no collection hls2-l30"),
        ({"product": "MOD09GA"}, "AppEEARS"),
        ({"product": "modis,landsat"}, "cannot share a stack"),
        ({"product": "landsat", "fine": "sentinel2"}, "`product` MODIS"),
        ({"catalog": "earthsearch"}, "earth-search"),
        ({"bands": "ndvi"}, "rededge1"),
        ({"bands": "red", "indices": "ndvi"}, "ndvi needs nir"),
        ({"every": "fortnight"}, "every"),
        ({"to_crs": "flat"}, "Unknown CRS"),
        ({"harmonic": 2}, "harmonic"),
    ],
)
def test_a_request_that_cannot_be_met_fetches_nothing(store, url, tmp_path, changes, cause):
    request = {"region": BOX, "start": SPAN[0], "end": SPAN[1], "catalog": url} | QUICK | changes
    with pytest.raises(InputError, match=cause):
        make_cube(output=tmp_path / "a.zarr", **request)
    assert not store.sent()
    assert not list(tmp_path.iterdir())


def test_an_address_that_is_no_catalogue_and_a_folder_in_the_way(store, url, tmp_path):
    store.files["/page"] = b"<html></html>"
    for path, cause in (("/page", "no STAC API"), ("/nothing", "status 404")):
        with pytest.raises(InputError, match=cause):
            make_cube(BOX, *SPAN, tmp_path / "a.zarr", catalog=store.url + path)
    (theirs := tmp_path / "a-inputs" / "stack" / "notes.txt").parent.mkdir(parents=True)
    theirs.write_text("mine")
    with pytest.raises(InputError, match="in the way"):
        make_cube(BOX, *SPAN, tmp_path / "a.zarr", catalog=url, overwrite=True)
    assert theirs.read_text() == "mine"


def test_the_notebook(store, url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = nbformat.read(Path(__file__).parents[2] / "notebooks" / "09-stac.ipynb", 4).cells
    settings, *steps = (cell.source for cell in cells if cell.cell_type == "code")
    names = {}
    exec(settings, names)
    names |= {"REGION": BOX, "CATALOG": url, "PRODUCT": "landsat,sentinel2"}
    names["START"], names["END"] = SPAN
    exec("\n".join(steps), names)
    plt.close("all")
    assert_true(names["cube"], 0.01)
