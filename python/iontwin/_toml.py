"""Python's values as TOML, which is what a scenario is written in."""

import json
import os
from collections.abc import Mapping

import numpy as np

from . import _native


def entries(table: Mapping[str, object], place: str = "") -> list[str]:
    """`key = value` for each entry but those that are `None`. A key may be dotted, except for an electrode's name."""
    lines = []
    for key, value in table.items():
        parts = [str(key)] if place.endswith("layout") else str(key).split(".")
        if value is not None:
            lines.append(f"{'.'.join(map(_text, parts))} = {to_toml(value, f'{place}.{key}'.lstrip('.'))}")
    return lines


def to_toml(value: object, key: str) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{" + ", ".join(entries(value, key)) + "}"
    if isinstance(value, list | tuple | range):
        return "[" + ", ".join(to_toml(item, key) for item in value) + "]"
    if isinstance(value, str | os.PathLike):
        return _text(os.fspath(value))
    if isinstance(value, bool | int | float):
        return str(value).lower()
    raise _native.InputError(f"`{key}` is {value!r}. Give a number, text, a list or a dictionary.")


def _text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
