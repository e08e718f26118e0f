"""What a method is.

A method checks a stack and returns a `Plan`, without computing on pixels: the stack may be lazy
and larger than memory. The plan's functions then run on each tile, perhaps in other processes,
so they must pickle (`functools.partial` of module-level functions) and never hold the stack.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import xarray as xr

from seamcube.batch.job import Arrays, Tile
from seamcube.batch.stages import Stage
from seamcube.errors import InputError
from seamcube.methods.strip import Scene, Strip, Target
from seamcube.model.cube import Output
from seamcube.model.stack import ALL_REFLECTANCE, band_names, has_angles, is_raster


@dataclass(frozen=True)
class Request:
    """What the user asked for, beside the method's own options."""

    target: Target
    # Each is a path or a dataset as the user gave it, or None.
    prior: Any = None
    land_cover: Any = None
    drivers: Any = None
    brdf: Any = None


@dataclass(frozen=True)
class Plan:
    outputs: Mapping[str, Output]  # begin with `standard_outputs(bands)`
    # The outputs of a strip, each shaped (*axes, pixel). A pixel's result must not depend on the
    # others in its strip. Bands are then held within their physical range.
    fill_strip: Callable[[Strip], Arrays]
    # For methods that look at neighbours, in place of that. Their inputs are "stack" and "extra".
    stages: Sequence[Stage] = ()
    margin: int = 0  # pixels around a tile that affect it, through all the stages together
    alignment: int = 1  # that suits all the stages
    reach_days: int | None = None  # as in `Job`
    # Variables on the stack's pixels (see `grid.align`), with any other dimensions; lazy or not.
    extra: xr.Dataset | None = None
    coords: Mapping[str, Any] = field(default_factory=dict)  # of axes other than time
    attrs: Mapping[str, Any] = field(default_factory=dict)  # text and numbers: what was used

    def as_stage(self, target: Target) -> Stage:
        """The whole of a plan that has no `stages`."""
        inputs = dict.fromkeys(["stack"] if self.extra is None else ["stack", "extra"])
        return Stage("series", partial(_fill_tile, self.fill_strip, target), inputs=inputs)


def _fill_tile(fill: Callable[[Strip], Arrays], target: Target, tile: Tile) -> Arrays:
    return Scene.of(tile, target).map_strips(fill)


@dataclass(frozen=True)
class Method:
    options: type  # a frozen dataclass; `__post_init__` raises InputError for values out of range
    plan: Callable[[xr.Dataset, Request, Any], Plan]
    # Given angles, every method must return reflectance at the target's geometry. Without:
    # "required" refuses; "unless normalised" refuses raw products; "optional" takes any stack.
    angles: Literal["required", "unless normalised", "optional"]
    takes: frozenset[str] = frozenset()  # the fields of `Request` that it uses, `target` aside
    needs_raster: bool = False
    by_sensor: bool = False  # its values are in the bands of the reference sensor

    def check(self, name: str, stack: xr.Dataset) -> None:
        """Raise `InputError` if this kind of stack does not suit the method."""
        if self.needs_raster and not is_raster(stack):
            raise InputError(
                f"{name} works on neighbouring pixels, and a stack of sites has none. "
                "Use bayes, sdc500, rtlsr_mp, cascade or hants."
            )
        reflectance = not set(band_names(stack)).isdisjoint(
            ALL_REFLECTANCE
        )  # an index needs no angles
        raw = stack.attrs.get("geometry") == "observed" and reflectance
        if (
            not has_angles(stack)
            and self.angles != "optional"
            and (raw or self.angles == "required")
        ):
            others = "hants or tsrm" if raw else "bayes, sdc500, hants or tsrm"
            raise InputError(
                f"{name} needs sun and view angles, and {stack.attrs.get('product', 'the stack')} "
                f"came without them. Include the angle layers, or use {others}."
            )
