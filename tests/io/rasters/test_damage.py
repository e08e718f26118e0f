"""Damaged files, names and metadata: a named `InputError`, never anything else."""

import struct
import warnings
from contextlib import suppress

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from seamcube.errors import InputError, InputWarning
from seamcube.io.opening import open_stack
from tests.io.rasters.files import (
    mod09ga,
    mod09ga_grids,
    struct_metadata,
    tile_corners,
    write_hdf4,
    write_hdf5,
    write_landsat,
    write_tiff,
)
from tests.io.rasters.test_exports import STORED, manifest

WRITERS = {
    "tif": lambda path: write_tiff(path, mod09ga(shape=(40, 40))),
    "hdf": lambda path: write_hdf4(path, mod09ga_grids()),
    "h5": lambda path: write_hdf5(path, mod09ga_grids()),
}
JUNK = st.one_of(
    st.sampled_from(["", "0", "-1", "nan", "1e999", "9" * 30, "(", ",", '"', "1900", "2020", "_"]),
    st.text(st.characters(codec="utf-8", exclude_characters="/\0"), max_size=6),
)


@st.composite
def damaged(draw, text):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(JUNK) + text[start + draw(st.integers(0, 8)) :]
    return text


def read_or_refuse(source):
    """Passes unless something other than `InputError` is raised."""
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        stack = open_stack(source).isel(y=slice(9), x=slice(9)).compute()
        assert not (abs(stack.get("red", np.zeros(1))) > 2).any()


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
def test_a_truncated_file_is_named_and_can_be_skipped(tmp_path, suffix, kept):
    paths = [WRITERS[suffix](tmp_path / f"MOD09GA.A202000{n}.h18v04.{suffix}") for n in (1, 2, 3)]
    content = paths[1].read_bytes()
    paths[1].write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match=f"{paths[1].name} is truncated.*skip_corrupt"):
        open_stack(tmp_path)
    with pytest.warns(InputWarning, match=paths[1].name):
        stack = open_stack(tmp_path, skip_corrupt=True)
    assert stack.time.dt.day.values.tolist() == [1, 3]


@pytest.mark.parametrize("kept", [0.3, 0.5, 0.7, 0.9, 0.99])
def test_a_half_filled_download_of_a_granule_is_named(tmp_path, kept):
    path = WRITERS["hdf"](tmp_path / "MOD09GA.A2020001.h18v04.hdf")
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))].ljust(len(content), b"\0"))
    with pytest.raises(InputError, match=f"{path.name} is truncated"):
        open_stack(path)


def test_damage_among_the_pixels_costs_its_scene_alone(tmp_path):
    red = np.random.default_rng(0).integers(8000, 20000, (30, 30))
    write_landsat(tmp_path, red, day="20200601")
    (path,) = write_landsat(tmp_path, red, day="20200617", compress="deflate").glob("*B5.TIF")
    with rasterio.open(path) as file:
        start = int(file.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", bidx=1))
    content = path.read_bytes()
    path.write_bytes(content[:start] + bytes(50) + content[start + 50 :])
    with pytest.raises(InputError, match=f"{path.name} is truncated or corrupt"):
        open_stack(tmp_path).compute()
    with pytest.warns(InputWarning, match=path.name):
        stack = open_stack(tmp_path, skip_corrupt=True).compute()
    assert_allclose(stack.red[0], red * 2.75e-5 - 0.2, rtol=1e-5)
    assert stack.red[1].isnull().all()


def test_an_absurd_size_is_refused(tmp_path):
    path = write_tiff(tmp_path / "red_2020001.tif", [[1]], tiled=True)
    content = path.read_bytes()
    for tag in (256, 257):  # width and height
        content = content.replace(
            struct.pack("<HHII", tag, 3, 1, 1), struct.pack("<HHII", tag, 4, 1, 3_000_000)
        )
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"red_2020001\.tif (claims a grid|is truncated)"):
        open_stack(path)


def test_a_mistyped_year_is_refused(tmp_path):
    for name in ("2020-01-01.tif", "2090-01-02.tif"):
        write_tiff(tmp_path / name, mod09ga())
    with pytest.raises(InputError, match=r"2090-01-02\.tif jumps"):
        open_stack(tmp_path)


def test_another_format_under_a_tiffs_name_is_not_followed(tmp_path):
    real = write_tiff(tmp_path / "real.tif", [[1]])
    (tmp_path / "red_2020001.tif").write_text(
        '<VRTDataset rasterXSize="1" rasterYSize="1"><VRTRasterBand dataType="Int16" band="1">'
        f"<SimpleSource><SourceFilename>{real}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(InputError, match="truncated or corrupt"):
        open_stack(tmp_path / "red_2020001.tif")


NAMES = (
    "LC08_L2SP_190028_20200601_20200824_02_T1_SR_B4",
    "HLS.S30.T33TWL.2020153T095031.v2.0.B04",
    "MOD13A1.061__500m_16_days_NDVI_doy2020001_aid0001",
    "red_2020_01_01-0000000000-0000000256",
)


@given(st.sampled_from(NAMES).flatmap(damaged))
def test_damaged_file_names(tmp_path_factory, name):
    read_or_refuse(write_tiff(tmp_path_factory.mktemp("n") / f"{name}.tif", [[9000]]))


@given(damaged("|".join(f"2020_01_0{day}_{name}" for day in (1, 2) for name in ("red", "nir"))))
def test_damaged_band_names(tmp_path_factory, names):
    bands = {name: [[0.1]] for name in names.split("|")}
    read_or_refuse(write_tiff(tmp_path_factory.mktemp("b") / "a.tif", bands, dtype="float32"))


@given(
    st.sampled_from(["scale_factor", "add_offset", "system-time_start"]), damaged("1577836800000")
)
def test_damaged_tags(tmp_path_factory, name, value):
    path = tmp_path_factory.mktemp("t") / "2020001.tif"
    read_or_refuse(write_tiff(path, mod09ga(), tags={name: value}))


@given(damaged(struct_metadata(mod09ga_grids(), tile_corners())))
def test_damaged_struct_metadata(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("s") / "MOD09GA.A2020001.hdf"
    read_or_refuse(write_hdf4(path, mod09ga_grids(), text.encode("ascii", "replace").decode()))


@given(damaged(manifest(tasks=manifest().tasks[:1]).model_dump_json()))
def test_damaged_manifests(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("m")
    write_tiff(folder / "part0.tif", STORED[:2])
    (folder / "a.manifest.json").write_text(text, encoding="utf-8")
    read_or_refuse(folder)
