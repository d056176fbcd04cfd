"""Choosing the target and the columns to drop, and turning labels into numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Integral, Number
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.kernels.views import Array
from usec_ray.sources.options import ReadOptions
from usec_ray.sources.values import require_finite

MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "?"}


def _find(choice: str | int, names: Sequence[str] | None, width: int, where: str) -> int:
    if isinstance(choice, str):
        for fold in (str, str.casefold):
            matches = [i for i, name in enumerate(names or []) if fold(name) == fold(choice.strip())]
            if len(matches) > 1:
                raise InputError(f"{where} has {len(matches)} columns named {choice!r}. Choose by number.")
            if matches:
                return matches[0]
        # Typed numbers count from 1, as in a spreadsheet. Python's integers count from 0.
        number = int(choice) if re.fullmatch(r"-?[0-9]+", choice.strip()) else 0
        index = number - 1 if number > 0 else number or width
    else:
        index = int(choice) if isinstance(choice, Integral) else width
    if not -width <= index < width:
        known = f"Its columns are {', '.join(map(repr, names[:40]))}" if names else "It has no header"
        raise InputError(
            f"{where} has no column {choice!r}. {known}; by number they are 1 to {width} "
            f"(0 to {width - 1} as Python integers)."
        )
    return index % width


def choose_columns(
    options: ReadOptions, names: Sequence[str] | None, width: int, where: str
) -> tuple[list[int], int | None]:
    """The columns that make the matrix, and the target's."""
    target = None if options.target is None else _find(options.target, names, width, where)
    drop = [options.drop] if isinstance(options.drop, str | int) else options.drop
    # One choice may list several columns, unless a name has the comma in it.
    listed = [c.split(",") if isinstance(c, str) and c not in (names or []) else [c] for c in drop]
    left_out = {target, *(_find(choice, names, width, where) for choices in listed for choice in choices)}
    kept = [index for index in range(width) if index not in left_out]
    if not kept:
        raise InputError(f"No column of {where} is left for the matrix. Drop fewer.")
    return kept, target


def text_column_error(where: str, column: str) -> InputError:
    return InputError(
        f"{where}: column {column} holds text, not numbers. Leave it out with --drop (drop=), or name it with "
        "--target (target=) if it holds class labels."
    )


def encode_targets(values: Any, rows: int, where: str) -> tuple[Array, list[str] | None]:
    """Numbers stay as they are. Text becomes 0, 1, ... in sorted order, and the classes come along."""
    try:
        array = np.array(values.toarray() if hasattr(values, "toarray") else values, order="C")
    except ValueError:
        raise InputError(f"{where} has rows of different lengths. Give each the same number of values.") from None
    if array.shape[:1] != (rows,):
        raise InputError(f"{where} has shape {array.shape}, but the matrix has {rows} rows. Give one per row.")
    if array.dtype.hasobject and all(isinstance(value, Number) for value in array.flat):
        array = np.array(array.tolist())
    if array.dtype.kind in "biufc":
        require_finite(array.reshape(rows, -1), where)
        return array.astype(array.dtype.newbyteorder("="), copy=False), None
    if array.dtype.kind not in "OSUT":
        raise InputError(f"{where} holds values of type {array.dtype}. Give numbers or text labels.")
    classes, codes = np.unique(np.where(array == None, "", array).astype(str), return_inverse=True)  # noqa: E711
    for code, label in enumerate(classes.tolist()):
        if label.strip().lower() in MISSING:
            row = int(np.argwhere(codes.reshape(array.shape) == code)[0, 0])
            raise InputError(f"{where} has no label at row {row} (counting from 0). Fill it in, or drop the row.")
    return codes.reshape(array.shape), classes.tolist()
