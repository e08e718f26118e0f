import numpy as np

from seamcube import simulate
from seamcube.methods.strip import Scene, Target
from seamcube.model.grid import positions
from seamcube.model.stack import SENSORS, day_numbers
from seamcube.numerics.sun import nadir_geometry


def target_zeniths(stack, days, sensor="terra"):
    def fill(strip):
        return strip.target_geometry(strip.seen_geometry())._asdict()

    return Scene(stack, Target(days, "observed", sensor=SENSORS.index(sensor))).map_strips(fill)


def test_observed_geometry_is_the_reference_sensors_and_nadir_where_it_has_none():
    stack = simulate.scene((2, 3), end="2021-01-05", sensors=("terra", "aqua")).stack
    days, aqua = (
        np.unique(day_numbers(stack.time)),
        stack.isel(time=slice(1, None, 2)).copy(deep=True),
    )
    stack["raa"][5, 0, 0] = np.nan
    found = target_zeniths(stack, days, "aqua")
    aqua["vza"][2, 0, 0] = 0
    aqua["sza"][2, 0, 0] = nadir_geometry(days, *positions(stack), 10.5)[0, 2, 0]
    np.testing.assert_array_equal(found["vza"], aqua.vza)
    np.testing.assert_array_equal(found["sza"], aqua.sza)


def test_a_composites_angles_belong_to_each_pixels_true_day():
    stack = simulate.scene((1, 2), end="2021-01-16").stack
    days, stack = day_numbers(stack.time), stack.thin(time=8)
    stack["day_offset"] = stack.vza.dims, np.int16([[[0, 7]], [[3, 1]]])
    vza = target_zeniths(stack, days)["vza"][:, 0]
    assert np.argwhere(vza).tolist() == [[0, 0], [7, 1], [9, 1], [11, 0]]
    assert vza[11, 0] == stack.vza[1, 0, 0]
