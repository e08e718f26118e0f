"""Pictures of stacks and cubes, each one call. They return matplotlib figures."""

from seamcube.plot.maps import animate, before_after, sources
from seamcube.plot.pixel import series

__all__ = ["animate", "before_after", "series", "sources"]
