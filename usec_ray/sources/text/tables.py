"""CSV, TSV and other delimited tables, a batch of rows at a time."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from usec_ray.kernels.views import Array
from usec_ray.sources.base import InMemory, Source
from usec_ray.sources.columns import choose_columns, encode_targets, text_column_error
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.text.file import TextFile
from usec_ray.sources.text.numbers import is_missing, parse_number, why_not_a_number
from usec_ray.sources.text.table_layout import Record, is_comment, records, sniff_table

_BATCH_CELLS = 2**17


class Table:
    """Call `batches` to the end, then `dataset`."""

    def __init__(self, file: TextFile, options: ReadOptions, purpose: Purpose) -> None:
        self._file, self._layout = file, (layout := sniff_table(file, options))
        used = [j for j in range(layout.width) if j not in layout.blank]
        self._notes: dict[str, Any] = {
            "encoding": file.encoding,
            "delimiter": layout.delimiter,
            "decimal": layout.decimal,
            "header": layout.names is not None,
            "first_data_line": layout.first_line,
        }
        if layout.names and len(used) > 1 and not layout.names[used[0]] and all(layout.names[j] for j in used[1:]):
            logging.getLogger("usec_ray").warning("%s: its unnamed first column is left out, as row labels.", file.url)
            self._notes["row_labels"] = used.pop(0) + 1
        names = layout.names and [layout.names[j] for j in used]
        kept, target = choose_columns(options, names, len(used), file.url)
        self._columns = names and [names[j] for j in kept]
        self._kept = [used[j] for j in kept]
        self._target = None if target is None else used[target]
        self._targets: list[Array] = []
        if self._target is not None:
            self._notes["target"] = self._label(self._target)
        if text := [j for j in self._kept if j in layout.text]:
            if not purpose.survey:
                raise text_column_error(f"{file.url}, line {layout.first_line}", self._label(text[0]))
            self._notes["text_columns"] = list(map(self._label, text))

    def _label(self, column: int) -> str:
        names = self._layout.names
        return f"{column + 1} ({names[column]!r})" if names else str(column + 1)

    def _rows(self) -> Iterator[Record]:
        layout = self._layout
        lines = islice(self._file.lines(), layout.first_line - 1, None)
        for line, cells in records(lines, layout.delimiter, first_line=layout.first_line):
            if is_comment(cells, layout.width):
                continue
            if len(cells) != layout.width or layout.blank:
                cells = self._fitted(line, cells)
            yield line, cells

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        """A separator too many or too few at the end of a line loses nothing."""
        width, blank = self._layout.width, self._layout.blank
        stray = any(cell.strip() for j, cell in enumerate(cells) if j >= width or j in blank)
        if stray or any(j not in blank for j in range(len(cells), width)):
            raise self._file.error(
                line,
                f"{len(cells)} cells, where other rows have {width - len(blank)}. The row is ragged, or the "
                "file is cut off: correct or remove it.",
            )
        return (cells + [""] * width)[:width]

    def _numbers(self, rows: list[Record], columns: list[int]) -> Array:
        layout = self._layout
        if layout.text.intersection(columns):
            cells = ["0" if j in layout.text else row[j] for _, row in rows for j in columns]
        else:
            cells = [row[j] for _, row in rows for j in columns]
        # float() is fast but takes too much, so it gets only batches with nothing odd in them.
        joined = "\0".join(cells)
        if joined.isascii() and "_" not in joined and (layout.decimal == "." or "." not in joined):
            try:
                values = np.array(cells if layout.decimal == "." else joined.replace(",", ".").split("\0"), float)
                if np.isfinite(values).all():
                    return values.reshape(len(rows), len(columns))
            except ValueError:
                pass
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            value = parse_number(cell, layout.decimal, layout.grouping)
            if value is None or not math.isfinite(value):
                line, column = rows[index // len(columns)][0], columns[index % len(columns)]
                hint = (
                    " If this line is a header, give --header."
                    if line == layout.first_line and not layout.names
                    else ""
                )
                raise self._file.error(
                    line, f"column {self._label(column)}: {why_not_a_number(cell, layout.decimal)}{hint}"
                )
            values[index] = value
        return values.reshape(len(rows), len(columns))

    def _labels(self, rows: list[Record], column: int) -> Array:
        for line, cells in rows:
            if is_missing(cells[column]):
                raise self._file.error(line, f"column {self._label(column)}: {why_not_a_number(cells[column])}")
        return np.array([cells[column].strip() for _, cells in rows])

    def batches(self) -> Iterator[Array]:
        rows, target = self._rows(), self._target
        while batch := list(islice(rows, max(1, _BATCH_CELLS // self._layout.width))):
            if target in self._layout.text:
                self._targets.append(self._labels(batch, target))
            elif target is not None:
                self._targets.append(self._numbers(batch, [target]).ravel())
            yield self._numbers(batch, self._kept)

    def dataset(self, source: Source) -> Dataset:
        data = Dataset(source, "csv", columns=self._columns, notes=self._notes)
        if self._targets:
            data.targets, data.classes = encode_targets(np.concatenate(self._targets), source.shape[0], self._file.url)
        return data

    def read(self) -> Dataset:
        return self.dataset(InMemory(np.concatenate(list(self.batches())), self._file.url))
