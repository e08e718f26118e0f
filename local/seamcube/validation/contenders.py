"""The methods to compare, each with the inputs and options that it takes."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import xarray as xr

from seamcube.errors import InputError, require_choice
from seamcube.fusion.options import METHODS as FUSION_METHODS
from seamcube.fusion.options import Options, UrobotOptions
from seamcube.methods import METHODS, find_method
from seamcube.methods.reconstruction import reconstruction_job
from seamcube.validation.baseline import BASELINE, CHANGE_BASELINE
from seamcube.validation.smoothing import FAIR_BASELINE

Contenders = dict[str, dict[str, Any]]  # keyword arguments by method


def contenders(
    stack: xr.Dataset, methods: str | Sequence[str] | None, fusing: bool, given: Mapping[str, Any]
) -> tuple[Contenders, dict[str, str]]:
    """The methods to run; and where none was named, why each of the others does not suit."""
    names = _names(methods, fusing)
    chosen = {name: {key: given[key] for key in given if key in _takes(name)} for name in names}
    skipped = {}
    for name in names if methods is None and not fusing else ():
        if name in METHODS and (reason := _unsuited(stack, name)):
            skipped[name] = reason
            del chosen[name]
    _refuse_unused(given, chosen)
    return chosen, skipped


def _names(methods: str | Sequence[str] | None, fusing: bool) -> list[str]:
    if methods is None:
        return list(FUSION_METHODS if fusing else (FAIR_BASELINE, *METHODS))
    names = [methods] if isinstance(methods, str) else list(methods)
    names = [name for name in names if not (fusing and name == CHANGE_BASELINE)]
    for name in names:
        require_choice("method", name, [*METHODS, *FUSION_METHODS, BASELINE, FAIR_BASELINE])
        if name == FAIR_BASELINE and fusing:
            raise InputError(f"{name} is no baseline for fusion. Leave it out, or coarse=.")
        if name in FUSION_METHODS and not fusing:
            raise InputError(f"{name} fuses two series. Give the coarse one as coarse= (--coarse).")
    return [name for name in dict.fromkeys(names) if name != BASELINE]


def _takes(name: str) -> set[str]:
    if name == FAIR_BASELINE:
        return set()
    if name in FUSION_METHODS:  # withheld pixels must lie on the output's grid
        kind = UrobotOptions if name == "urobot" else Options
        return {field.name for field in fields(kind)} - {"tile"}
    method = find_method(name)
    return {"seams", *method.takes, *(field.name for field in fields(method.options))}


def _unsuited(stack: xr.Dataset, name: str) -> str | None:
    """Judged without the user's inputs and options, since a fault in those must be raised."""
    try:
        reconstruction_job(stack, name)
    except InputError as error:
        return str(error)
    return None


def _refuse_unused(given: Mapping[str, Any], chosen: Contenders) -> None:
    for key in given:
        if any(key in taken for taken in chosen.values()):
            continue
        takers = {name: _takes(name) for name in (*METHODS, *FUSION_METHODS)}
        require_choice("option", key, sorted(set().union(*takers.values())))
        users = ", ".join(name for name, taken in takers.items() if key in taken)
        raise InputError(
            f"None of these methods makes use of {key}. Leave it out, or try: {users}."
        )
