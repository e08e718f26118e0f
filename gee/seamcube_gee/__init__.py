"""The Earth Engine half: masked inputs, drivers and priors, pulled, exported or shown on a map."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from seamcube_gee import preview
    from seamcube_gee.checks.checking import check
    from seamcube_gee.priors.building import build_prior
    from seamcube_gee.route import make_cube
    from seamcube_gee.service.connection import connect
    from seamcube_gee.service.faults import EarthEngineError
    from seamcube_gee.transfer.exporting import Export, export
    from seamcube_gee.transfer.pulling import pull

# Loaded on first use, so that `seamcube --help` loads no Earth Engine.
_HOMES = {
    "EarthEngineError": "service.faults",
    "Export": "transfer.exporting",
    "build_prior": "priors.building",
    "check": "checks.checking",
    "connect": "service.connection",
    "export": "transfer.exporting",
    "make_cube": "route",
    "pull": "transfer.pulling",
}

__all__ = [
    "EarthEngineError",
    "Export",
    "build_prior",
    "check",
    "connect",
    "export",
    "make_cube",
    "preview",
    "pull",
]


def __getattr__(name: str) -> Any:
    if name == "preview":
        return import_module("seamcube_gee.preview")
    if name not in _HOMES:
        raise AttributeError(f"module 'seamcube_gee' has no attribute {name!r}")
    return getattr(import_module(f"seamcube_gee.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
