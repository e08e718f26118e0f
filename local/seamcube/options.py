"""Keyword arguments checked against a method's dataclass of options."""

import dataclasses
import json
import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from seamcube.errors import InputError, require_choice

Options = TypeVar("Options")


def build_options(
    kind: type[Options], given: Mapping[str, Any], siblings: Collection[str] = ()
) -> Options:
    """`kind(**given)`, with names and types checked. Ranges are for its `__post_init__`.

    `siblings` are the caller's own arguments, which a mistyped name may also have meant.
    """
    hints = get_type_hints(kind)
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    checked = {}
    for name, value in given.items():
        require_choice("option", name, [*names, *siblings])
        try:
            checked[name] = _as_type(value, hints[name])
        except TypeError:
            wanted = _describe(hints[name])
            raise InputError(f"Option {name} must be {wanted}, not {value!r}.") from None
    return kind(**checked)


def settle(options: Any, **defaults: Any) -> None:
    """For a `__post_init__`: fill in options left at None, so that a cube records their values."""
    for name, value in defaults.items():
        if getattr(options, name) is None:
            object.__setattr__(options, name, value)


def options_text(options: Any, **more: Any) -> str:
    """Every option as JSON, for a cube's attributes."""
    values = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
    return json.dumps(values | more, default=str, sort_keys=True)


def option_defaults(options: Any) -> dict[str, str]:
    """Each default as JSON."""
    defaults = json.loads(options_text(type(options)()))
    return {name: json.dumps(each) for name, each in defaults.items()}


def _as_type(value: Any, hint: Any) -> Any:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        for part in parts:
            try:
                return _as_type(value, part)
            except TypeError:
                continue
    elif origin is Literal:
        if isinstance(value, str | int) and value in parts:
            return value
    elif origin is tuple:
        if isinstance(value, list | tuple | np.ndarray):
            parts = parts[:1] * len(value) if parts[-1] is Ellipsis else parts
            if len(parts) == len(value):
                return tuple(map(_as_type, value, parts))
    elif hint in (bool, int, float):
        if _is_number(value, hint):
            return hint(value)
    elif hint is Any or isinstance(value, origin or hint):
        return value
    raise TypeError


def _is_number(value: Any, hint: type) -> bool:
    if hint is bool or isinstance(value, bool | np.bool_):
        return hint is bool and isinstance(value, bool | np.bool_)
    return isinstance(value, Integral if hint is int else Real) and not math.isnan(value)


def _describe(hint: Any) -> str:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return " or ".join(map(_describe, parts))
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin is tuple:
        return "a list" if parts[-1] is Ellipsis else f"a list of {len(parts)}"
    words = {bool: "True or False", int: "a whole number", float: "a number", NoneType: "None"}
    return words.get(hint) or f"a {getattr(hint, '__name__', hint)}"
