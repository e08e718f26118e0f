"""The product table. Facts are from the Earth Engine catalogue and the products' user guides."""

import re
from dataclasses import replace
from functools import partial

from seamcube.errors import require_choice
from seamcube.model.stack import REFLECTANCE
from seamcube.products import qa_rules
from seamcube.products.schema import Layer, Product

KERNELS = ("iso", "vol", "geo")
# IGBP classes 1 to 17, as FLUXNET abbreviates them.
IGBP = (
    *("ENF", "EBF", "DNF", "DBF", "MF", "CSH", "OSH", "WSA", "SAV"),
    *("GRA", "WET", "CRO", "URB", "CVM", "SNO", "BSV", "WAT"),
)

_MODIS_BANDS = tuple(enumerate(REFLECTANCE, 1))
_reflectance = partial(Layer, scale=1e-4, fill=(-28672,), valid=(-100, 16000))
_zenith = partial(Layer, scale=0.01, fill=(-32767,), valid=(0, 18000), kind="angle")
_azimuth = partial(_zenith, valid=(-18000, 36000))
_qa8 = partial(Layer, fill=(255,), kind="qa", dtype="uint8")
_qa16 = partial(Layer, fill=(65535,), kind="qa", dtype="uint16")
_qa32 = partial(Layer, fill=(787410671, 4294967295), kind="qa", dtype="uint32")
_day = partial(Layer, "day_of_year", fill=(65535, -1), valid=(1, 366), kind="day")


def _first(*names: str) -> tuple[str, ...]:
    """Daily granules mark the first observation of each day with `_1`."""
    return tuple(spelling for name in names for spelling in (name, f"{name}_1"))


def _modis(name: str, start: str, pixel_size: float, *layers: Layer) -> Product:
    sensor = "terra" if name.startswith("MOD") else None
    return Product(name, f"MODIS/061/{name}", sensor, start, pixel_size, layers)


def _with_aqua(terra: Product) -> tuple[Product, Product]:
    name = terra.name.replace("MOD", "MYD")
    aqua = replace(terra, name=name, ee_id=f"MODIS/061/{name}", sensor="aqua", start="2002-07-04")
    return terra, aqua


_DAILY_ANGLES = (
    _zenith("sza", _first("SolarZenith")),
    _zenith("vza", _first("SensorZenith")),
    _azimuth("saa", _first("SolarAzimuth")),
    _azimuth("vaa", _first("SensorAzimuth")),
)
_MOD09_BANDS = tuple(_reflectance(band, _first(f"sur_refl_b0{n}")) for n, band in _MODIS_BANDS)
_mod09 = partial(replace, rules=qa_rules.MOD09, cloud_layers=("state",), geometry="observed")

_MOD09GA = _mod09(
    _modis(
        "MOD09GA",
        "2000-02-24",
        500,
        *_MOD09_BANDS,
        *_DAILY_ANGLES,
        _qa16("state", _first("state_1km")),
        _qa32("quality", _first("QC_500m")),
    )
)
_MOD09A1 = _mod09(
    _modis(
        "MOD09A1",
        "2000-02-18",
        500,
        *_MOD09_BANDS,
        _zenith("sza", ("SolarZenith", "sur_refl_szen")),
        _zenith("vza", ("ViewZenith", "sur_refl_vzen")),
        _azimuth("raa", ("RelativeAzimuth", "sur_refl_raz")),
        _qa16("state", ("StateQA", "sur_refl_state_500m")),
        _qa32("quality", ("QA", "sur_refl_qc_500m")),
        _day(("DayOfYear", "sur_refl_day_of_year")),
    ),
    period_days=8,
)
_MOD09CMG = _mod09(
    _modis(
        "MOD09CMG",
        "2000-02-24",
        5600,
        *(
            _reflectance(band, (f"Coarse_Resolution_Surface_Reflectance_Band_{n}",))
            for n, band in _MODIS_BANDS
        ),
        _zenith("sza", ("Coarse_Resolution_Solar_Zenith_Angle",)),
        _zenith("vza", ("Coarse_Resolution_View_Zenith_Angle",)),
        _azimuth("raa", ("Coarse_Resolution_Relative_Azimuth_Angle",)),
        _qa16("state", ("Coarse_Resolution_State_QA",)),
        _qa32("quality", ("Coarse_Resolution_QA",)),
    )
)


def _mod13(name: str, pixel_size: float) -> Product:
    index = partial(Layer, scale=1e-4, fill=(-3000,), valid=(-2000, 10000))
    band = partial(_reflectance, fill=(-1000,), valid=(0, 10000))
    layers = (
        index("ndvi", ("NDVI",)),
        index("evi", ("EVI",)),
        band("red", ("sur_refl_b01", "red_reflectance")),
        band("nir", ("sur_refl_b02", "NIR_reflectance")),
        band("blue", ("sur_refl_b03", "blue_reflectance")),
        band("swir22", ("sur_refl_b07", "MIR_reflectance")),
        _zenith("sza", ("SolarZenith", "sun_zenith_angle"), fill=(-10000,)),
        _zenith("vza", ("ViewZenith", "view_zenith_angle"), fill=(-10000,)),
        _azimuth("raa", ("RelativeAzimuth", "relative_azimuth_angle"), fill=(-4000,)),
        _qa8("reliability", ("SummaryQA", "pixel_reliability"), fill=(255, -1)),
        _qa16("quality", ("DetailedQA", "VI_Quality")),
        _day(("DayOfYear", "composite_day_of_the_year")),
    )
    return replace(
        _modis(name, "2000-02-18", pixel_size, *layers),
        rules=qa_rules.MOD13,
        cloud_layers=("reliability", "quality"),
        geometry="observed",
        period_days=16,
    )


def _mod15(name: str, start: str, period_days: int, ee_suffix: str) -> Product:
    # Values from 248 up are codes for water, towns and bare ground.
    value = partial(Layer, fill=tuple(range(248, 256)), valid=(0, 100), dtype="uint8")
    layers = (
        value("lai", (f"Lai{ee_suffix}", "Lai_500m", "Lai"), 0.1),
        value("fpar", (f"Fpar{ee_suffix}", "Fpar_500m", "Fpar"), 0.01),
        _qa8("quality", ("FparLai_QC",)),
        _qa8("extra", ("FparExtra_QC",)),
    )
    product = _modis(name, start, 500, *layers)
    return replace(
        product, rules=qa_rules.MOD15, cloud_layers=("quality",), period_days=period_days
    )


_MCD12Q1 = replace(
    _modis(
        "MCD12Q1",
        "2001-01-01",
        500,
        Layer("land_cover", ("LC_Type1",), 1, 0, (255,), (1, 17), "class", "uint8"),
    ),
    period_days=365,
)

_mcd43_value = partial(Layer, scale=1e-3, fill=(32767,), valid=(0, 32766))
_MCD43_QUALITY = tuple(
    _qa8(f"{band}_quality", (f"BRDF_Albedo_Band_Mandatory_Quality_Band{n}",))
    for n, band in _MODIS_BANDS
)
_MCD43_RULES = qa_rules.magnitude_inversions(tuple(layer.name for layer in _MCD43_QUALITY))
_MCD43_BANDS = (*((f"Band{n}", band) for n, band in _MODIS_BANDS), ("shortwave", "shortwave"))

_MCD43A1 = _modis(
    "MCD43A1",
    "2000-02-24",
    500,
    *(
        _mcd43_value(f"{band}_{kernel}", (f"BRDF_Albedo_Parameters_{theirs}_{kernel}",))
        for theirs, band in _MCD43_BANDS
        for kernel in KERNELS
    ),
    *(replace(layer, kind="class", valid=(0, 254)) for layer in _MCD43_QUALITY),
)
_MCD43A3 = replace(
    _modis(
        "MCD43A3",
        "2000-02-24",
        500,
        *(
            _mcd43_value(f"{band}_{sky}", (f"Albedo_{sky.upper()}_{theirs}",))
            for theirs, band in _MCD43_BANDS
            for sky in ("bsa", "wsa")
        ),
        *_MCD43_QUALITY,
    ),
    rules=_MCD43_RULES,
)
_MCD43A4 = replace(
    _modis(
        "MCD43A4",
        "2000-02-24",
        500,
        *(
            _mcd43_value(band, (f"Nadir_Reflectance_Band{n}", f"Band{n}", f"B{n}"), scale=1e-4)
            for n, band in _MODIS_BANDS
        ),
        *_MCD43_QUALITY,
    ),
    rules=_MCD43_RULES,
    geometry="nadir",
)


def _viirs(name: str, ee_id: str | None, sensor: str, start: str) -> Product:
    def spelled(*names: str) -> tuple[str, ...]:
        return tuple(each for name in names for each in (name, *_first(f"SurfReflect_{name}")))

    # The 500 m imagery bands where a file has them, else their 1 km twins.
    bands = (("I1", "M5"), ("I2", "M7"), ("M3",), ("M4",), ("M8",), ("I3", "M10"), ("M11",))
    layers = (
        *(_reflectance(ours, spelled(*its)) for ours, its in zip(REFLECTANCE, bands, strict=True)),
        *_DAILY_ANGLES,
        *(_qa8(f"qf{n}", spelled(f"QF{n}")) for n in (1, 2, 7)),
    )
    rules = qa_rules.VIIRS
    return Product(
        name, ee_id, sensor, start, 500, layers, rules, ("qf1",), "observed", ee_scaled=True
    )


_SIX_BANDS = ("blue", "green", "red", "nir", "swir16", "swir22")


def _landsat(name: str, start: str, end: str | None = None) -> Product:
    number = int(name[-1])
    oli = number >= 8
    numbers = range(2, 8) if oli else (1, 2, 3, 4, 5, 7)
    layers = (
        *(
            Layer(band, (f"SR_B{n}",), 2.75e-5, -0.2, (0,), (1, 65455), dtype="uint16")
            for band, n in zip(_SIX_BANDS, numbers, strict=True)
        ),
        # Level-2 has no angles of its own: these come with Level-1, or from the metadata.
        *(_zenith(angle, (angle.upper(),)) for angle in ("sza", "vza")),
        *(_azimuth(angle, (angle.upper(),)) for angle in ("saa", "vaa")),
        _qa16("pixel", ("QA_PIXEL",), fill=(1, 0)),
        _qa16("saturation", ("QA_RADSAT",)),
        *([_qa8("aerosol", ("SR_QA_AEROSOL",), fill=(1,))] if oli else []),
    )
    return Product(
        *(name, f"LANDSAT/{name}/C02/T1_L2", f"landsat{number}", start, 30, layers),
        rules=qa_rules.OLI if oli else qa_rules.TM,
        cloud_layers=("pixel",),
        geometry="near-nadir",
        period_days=16,
        end=end,
        aliases=(f"LANDSAT_{number}",),
        unread=("SR_B1", "ST_B10") if oli else ("ST_B6", "SR_CLOUD_QA", "SR_ATMOS_OPACITY"),
    )


def _hls(name: str, sensor: str, start: str, numbers: str, unread: str) -> Product:
    def spelled(number: str) -> tuple[str, ...]:
        return f"B{number}", f"B{number:0>2}"

    layers = (
        *(
            Layer(band, spelled(n), 1e-4, fill=(-9999,), valid=(-2000, 16000))
            for band, n in zip(_SIX_BANDS, numbers.split(), strict=True)
        ),
        _qa8("fmask", ("Fmask",)),
    )
    return Product(
        *(name, f"NASA/HLS/{name}/v002", sensor, start, 30, layers),
        rules=qa_rules.HLS,
        cloud_layers=("fmask",),
        geometry="nadir",
        ee_scaled=True,
        aliases=(name.removeprefix("HLS"),),
        unread=tuple(each for number in unread.split() for each in spelled(number)),
    )


# Landsat before Collection 2, as time series tools cache it.
_LEDAPS = Product(
    *("LEDAPS", None, None, "1982-08-22", 30),
    (
        *(
            Layer(band, (f"sr_band{n}",), 1e-4, fill=(-9999,), valid=(-2000, 16000))
            for band, n in zip(_SIX_BANDS, (1, 2, 3, 4, 5, 7), strict=True)
        ),
        _qa8("fmask", ("cfmask",)),
    ),
    rules=qa_rules.FMASK_CLASSES,
    cloud_layers=("fmask",),
    geometry="near-nadir",
    period_days=16,
)


def _soil(name: str, ee_id: str | None, start: str, size: float, *spellings: str) -> Product:
    layer = Layer("soil_moisture", spellings, fill=(-9999,), valid=(0, 1), dtype="float32")
    return Product(name, ee_id, None, start, size, (layer,))


_ERA5_LAND = _soil(
    *("ERA5-Land", "ECMWF/ERA5_LAND/DAILY_AGGR", "1950-01-02", 11132),
    *("volumetric_soil_water_layer_1", "swvl1"),
)
_SMAP = _soil(
    *("SMAP", "NASA/SMAP/SPL4SMGP/008", "2015-03-31", 11000),
    *("sm_surface", "Geophysical_Data_sm_surface"),
)
_TOWER_SOIL = Layer("soil_moisture", ("SWC_F_MDS_1",), 0.01, 0, (-9999,), (0, 100), dtype="float32")

# Where a file's layer names fit several products equally, the earliest here is taken.
PRODUCTS: dict[str, Product] = {
    product.name: product
    for product in (
        *_with_aqua(_MOD09GA),
        *_with_aqua(_MOD09A1),
        *_with_aqua(_MOD09CMG),
        *_with_aqua(_mod13("MOD13A1", 500)),
        *_with_aqua(_mod13("MOD13Q1", 250)),
        *_with_aqua(_mod13("MOD13A2", 1000)),
        _mod15("MCD15A3H", "2002-07-04", 4, ""),
        replace(_mod15("MCD15A2H", "2002-07-04", 8, "_500m"), ee_id=None),
        *_with_aqua(_mod15("MOD15A2H", "2000-02-18", 8, "_500m")),
        _MCD12Q1,
        _MCD43A1,
        _MCD43A3,
        _MCD43A4,
        _viirs("VNP09GA", "NASA/VIIRS/002/VNP09GA", "snpp", "2012-01-19"),
        _viirs("VJ109GA", None, "noaa20", "2018-01-01"),
        _viirs("VJ209GA", None, "noaa21", "2023-02-10"),
        _landsat("LC08", "2013-03-18"),
        _landsat("LC09", "2021-10-31"),
        _landsat("LE07", "1999-05-28"),
        _landsat("LT05", "1984-03-16", "2012-05-05"),
        _landsat("LT04", "1982-08-22", "1993-06-24"),
        _hls("HLSL30", "landsat8", "2013-04-11", "2 3 4 5 6 7", "1 9 10 11"),
        _hls("HLSS30", "sentinel2", "2015-11-28", "2 3 4 8A 11 12", "1 5 6 7 8 9 10"),
        _LEDAPS,
        _ERA5_LAND,
        replace(_SMAP, period_days=0.125, aliases=("SPL4SMGP",)),
        Product("FLUXNET", None, None, "1991-01-01", 0, (_TOWER_SOIL,)),
    )
}


def get_product(name: str) -> Product:
    """The product with this name, alias or Earth Engine id, in any letter case."""
    wanted = re.sub(r"[._]\d{3}$", "", str(name).strip()).lower()
    for product in PRODUCTS.values():
        known = (product.name, product.ee_id or product.name, *product.aliases)
        if wanted in map(str.lower, known):
            return product
    require_choice("product", name, PRODUCTS)
    return PRODUCTS[name]
