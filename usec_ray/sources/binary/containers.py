"""What the formats that hold several named arrays share."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np

from usec_ray.errors import InputError


def import_extra(module: str, extra: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise InputError(
            f'Reading {name} needs {package}. Run pip install ".[{extra}]" in the usec-ray checkout, '
            f"or pip install {package}."
        ) from None


def choose_array(shapes: dict[str, tuple[int, ...]], key: str | None, name: str, vector: bool) -> str:
    """The one matrix among the named arrays of a container."""
    listing = ", ".join(f"{label} {shape}" for label, shape in list(shapes.items())[:20]) or "none"
    if key is not None:
        if key.strip("/") not in shapes:
            raise InputError(f"{name} has no array named {key!r}. It has: {listing}.")
        return key.strip("/")
    matrices = [label for label, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    vectors = [label for label, shape in shapes.items() if label not in matrices and np.prod(shape) > 1]
    found = (vectors if vector else matrices) or matrices or list(shapes)
    if len(found) != 1:
        raise InputError(f"{name} does not hold exactly one matrix. Name one with --key (key=). It has: {listing}.")
    return found[0]
