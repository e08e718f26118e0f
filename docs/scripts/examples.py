"""Follow each worked example in an empty folder, and keep what it draws and prints.

python docs/scripts/examples.py [PAGE...]

The commands are the pages' own. Downloads are copies of the real data, and the catalogue and
Earth Engine are the tests' servers on loopback, loaded with real observations.
"""

import io
import re
import shlex
import shutil
import sys
import textwrap
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from pages import DATA, ROOT, save_small

from seamcube.cli import main
from seamcube.products.table import PRODUCTS

sys.path.insert(0, str(ROOT))
from tests.gee import client, world
from tests.gee.test_real_data import in_their_names
from tests.stac import servers
from tests.standin.server import StandIn
from tests.standin.service import PROJECT

OF_THIS_MACHINE = ("seamcube is compiling", "Time: roughly")
BLOCK = re.compile(r"(```(sh|py)\n(.*?)```\n)(\n<!-- printed -->\n.*?<!-- end -->\n)?", re.DOTALL)


@contextmanager
def flux_site():
    shutil.copy(DATA / "modis/fluxnet-mod09ga-csv/AU-How_MODOCGA_MOD09GA1km.csv", ".")
    yield {}


@contextmanager
def seasons():
    for path in DATA.glob("landsat/hls-goodwater/*.tif"):
        Path("hls", path.name[:8]).mkdir(parents=True, exist_ok=True)
        shutil.copy(path, Path("hls", path.name[:8]))
    yield {}


@contextmanager
def belgian_catalogue():
    """The real chip's pixels and angles, scene by scene, under a real item's metadata."""
    files = sorted(DATA.glob("sentinel2/worldcereal/*.nc"))
    fine, coarse = (xr.load_dataset(each, mask_and_scale=False) for each in files)
    model = servers.real_item(DATA, "pc_sentinel*_20200705")

    def item(store, step):
        ten, twenty = fine.isel(timestamp=step), coarse.isel(timestamp=step)
        day = pd.Timestamp(ten["timestamp"].values)
        name = f"S2A_MSIL2A_{day:%Y%m%dT%H%M%S}_R051_T31UDS_20200101T000000"
        model["properties"] |= {
            "s2:product_uri": name,
            "s2:mgrs_tile": "31UDS",
            "view:sun_elevation": 90 - float(twenty["sunZenithAngles"]),
            "view:sun_azimuth": float(twenty["sunAzimuthAngles"]),
            "view:incidence_angle": float(twenty["viewZenithMean"]),
            "view:azimuth": float(twenty["viewAzimuthMean"]),
        }
        layers = {key: (each.values, 10) for key, each in ten.items()}
        layers |= {key: (each.values, 20) for key, each in twenty.items() if each.ndim}
        corner = (501360, 5629680)
        found = servers.pointed(store, model, layers, "EPSG:32631", corner, day=day, name=name)
        return found | {"assets": {key: found["assets"][key] for key in layers}}

    with servers.serving() as store, TemporaryDirectory() as folder:
        items = [item(store, step) for step in range(fine.sizes["timestamp"])]
        with servers.catalogue(store, items, Path(folder)) as url:
            yield {
                "stac cube": f"stac cube --catalog {url}",
                '= "planetary-computer"': f'= "{url}"',
            }


@contextmanager
def hainich_in_the_stand_in():
    """One real pixel of Terra and Aqua, and the tower's weather, in every cell of the region."""
    cells = world.modis_lattice().around(world.parse_region((10.44, 51.075, 10.46, 51.085)))

    def everywhere(grid, table, layers):
        tiled = {
            key: each.repeat(grid.shape[0] * grid.shape[1]).reshape(-1, *grid.shape)
            for key, each in layers.items()
        }
        return world.dataset_on(grid, table.index, tiled)

    with StandIn() as standin, TemporaryDirectory() as folder:
        standin.reset(Path(folder))
        for path in sorted(DATA.glob("modis/qa4ecv-terra-aqua-pixel/*.csv")):
            name, table = path.name[:7], pd.read_csv(path, index_col=0, parse_dates=True)
            table = table.loc["2010-11":"2012-02"]
            layers = in_their_names(name, table.to_xarray())
            world.add(standin, name, everywhere(cells, table, layers))
        tower = pd.read_csv(DATA / "modis/fluxnet-towers.csv.gz", index_col=1, parse_dates=True)
        tower = tower[tower["site"] == "DE-Hai"].loc["2010-11":"2012-02"]
        weather = {
            "temperature_2m": (tower["TA_F"] + 273.15).to_numpy("f4"),
            "total_precipitation_sum": (tower["P_F"] / 1000).to_numpy("f4"),
        }
        weather = everywhere(world.native("ERA5-Land", cells), tower, weather)
        world.add_plain(standin, PRODUCTS["ERA5-Land"].ee_id, weather)
        client.connect(standin.url)
        yield {"my-project": PROJECT}


PAGES = {
    "flux-site": flux_site,
    "seasons": seasons,
    "sentinel-2": belgian_catalogue,
    "earth-engine": hainich_in_the_stand_in,
}


def run_commands(text):
    for line in text.replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program != "seamcube":  # a download
            continue
        try:
            main(arguments)
        except SystemExit as ended:
            if ended.code:
                raise SystemExit(f"Failed: {line}") from None


def follow(name):
    page, names = ROOT / f"docs/examples/{name}.md", {}

    def run(block):
        code = block[3]
        for old, new in changes.items():
            code = code.replace(old, new)
        try:
            with redirect_stdout(io.StringIO()) as output, redirect_stderr(output):
                run_commands(code) if block[2] == "sh" else exec(code, names)
        finally:
            print(output.getvalue(), end="")
        lines = output.getvalue().replace(f"{folder}/", "").splitlines()
        kept = (textwrap.fill(each, 100) for each in lines if not each.startswith(OF_THIS_MACHINE))
        printed = "".join(f"{each}\n" for each in kept)
        shown = f"\n<!-- printed -->\n\n```text\n{printed}```\n\n<!-- end -->\n"
        return block[1] + (shown if block[4] else "")

    with TemporaryDirectory() as folder, chdir(folder), PAGES[name]() as changes:
        text = BLOCK.sub(run, page.read_text(encoding="utf-8"))
        for picture in re.findall(r"\]\(\.\./img/(.*?)\)", text):
            save_small(picture, ROOT / "docs/img" / picture)
    page.write_text(text, encoding="utf-8")


def demo():
    with TemporaryDirectory() as folder:
        run_commands(f"seamcube demo -o {shlex.quote(folder)}")
        save_small(Path(folder, "demo-bayes.png"), ROOT / "docs/img/demo-bayes.png")


if __name__ == "__main__":
    plt.switch_backend("agg")
    client.confine_process()
    for name in sys.argv[1:] or [*PAGES, "demo"]:
        demo() if name == "demo" else follow(name)
