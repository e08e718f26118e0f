"""Write into the manual how far Landsat's derived angles are from the USGS's angle rasters."""

import numpy as np
import rasterio
from pages import DATA, markdown, write_between
from scipy.ndimage import binary_erosion

from seamcube.io.find.rasters.grids import Grid
from seamcube.io.find.rasters.overpass import ANGLE_LAYERS, read_overpass


def view_direction(angles):
    zenith, azimuth = np.radians(angles[2:])
    return np.array([np.sin(zenith) * np.sin(azimuth), np.sin(zenith) * np.cos(azimuth)])


def errors(folder, metadata):
    """Of the solar zenith and azimuth, the view zenith and the view direction, in degrees."""
    truth = []
    for layer in ANGLE_LAYERS:
        with rasterio.open(folder / f"{folder.name}_{layer}.TIF") as file:
            truth.append(file.read(1))
            grid = Grid(file.crs.to_string(), file.transform, file.shape)
    inside = binary_erosion(truth[0] > 0, iterations=2)  # shrinking blurred the edge with zeros
    overpass = read_overpass(folder / f"{folder.name}_{metadata}", grid)
    derived = overpass.read(ANGLE_LAYERS, (slice(0, grid.shape[0]), slice(0, grid.shape[1])))
    derived, truth = (np.array(each)[:, inside] / 100 for each in (derived, truth))
    apart = np.linalg.norm(view_direction(derived) - view_direction(truth), axis=0)
    return np.vstack([np.abs(derived - truth)[:3], np.degrees(apart)])


if __name__ == "__main__":
    scenes, rows = sorted(DATA.glob("landsat/c2-scenes/*_L1*")), []
    for metadata in ("ANG.txt", "MTL.txt"):
        found = np.hstack([errors(folder, metadata) for folder in scenes])
        rows.append([f"`_{metadata}`", *(f"{np.sqrt(np.mean(each**2)):.2f}°" for each in found)])
    angles = ["solar zenith", "solar azimuth", "view zenith", "view direction"]
    table = markdown([f"RMS error on {len(scenes)} scenes", *angles], rows)
    write_between("docs/inputs.md", "angles", table)
