"""Graphs as edge lists or adjacency lists. Entry (i, j) is the weight of the edge from i to j."""

from __future__ import annotations

import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.kernels.views import Array
from usec_ray.sources.base import Source
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.entries import Batch, Entries
from usec_ray.sources.text.file import TextFile, shown
from usec_ray.sources.text.numbers import decimal_evidence, is_missing, is_number, parse_number, why_not_a_number
from usec_ray.sources.text.table_layout import Record, choose_delimiter, records

SNAP_HEADER = re.compile(r"^#\s*(?:FromNodeId|Nodes:\s*\d+\s+Edges:|(?:Un)?directed graph)", re.I | re.MULTILINE)
_FROM = re.compile(r"(?:source|from|src)[ _]?(?:node)?[ _]?(?:id)?|(?:node|vertex|id)[ _]?[1a]", re.I)
_TO = re.compile(r"(?:target|to|dst|dest|destination)[ _]?(?:node)?[ _]?(?:id)?|(?:node|vertex|id)[ _]?[2b]", re.I)
_BATCH_EDGES = 2**16


def _rows(lines: Any, delimiter: str, strict: bool = True) -> Iterator[Record]:
    comments = ("#", "%", "//")
    lines = ("\n" if line.lstrip().startswith(comments) else line.partition(" #")[0] for line in lines)
    for line, cells in records(lines, delimiter, strict):
        cells = [cell.strip() for cell in cells]
        while len(cells) > 2 and not cells[-1]:
            cells.pop()
        yield line, cells


def _sample(file: TextFile, given: str | None) -> tuple[str, list[Record], int]:
    """The delimiter, the first rows, and their usual width."""

    def split(delimiter: str) -> tuple[str, list[Record], int]:
        rows = list(islice(_rows(io.StringIO(file.sample), delimiter, strict=False), 2000))
        widths = Counter(len(cells) for _, cells in rows[::-1])
        return delimiter, rows, widths.most_common(1)[0][0] if rows else 0

    delimiter, rows, width = split(choose_delimiter(file, given))
    spaced = split(" ")
    # Tabs and spaces are often mixed in one file.
    mixed = delimiter == "\t" and given is None and all(len(cells) == width for _, cells in spaced[1])
    return spaced if mixed else (delimiter, rows, width)


def _named_order(cells: list[str]) -> list[int] | None:
    """Where from, to and the weight stand, if this is a header that says so."""
    ends = [next((j for j, cell in enumerate(cells) if name.fullmatch(cell)), -1) for name in (_FROM, _TO)]
    return None if -1 in ends else ends + [j for j in range(len(cells)) if j not in ends]


def looks_like_edges(file: TextFile, options: ReadOptions) -> bool:
    return _sample(file, options.delimiter)[2] in (2, 3)


class Edges(Entries):
    """Nodes are numbered in the sorted order of their ids."""

    def __init__(self, file: TextFile, options: ReadOptions, purpose: Purpose) -> None:
        super().__init__(file, purpose)
        self._options, self._adjacency = options, options.format == "adjacency"
        self._delimiter, rows, self._width = _sample(file, options.delimiter)
        if not rows:
            raise InputError(f"{file.url} has no edges, only comments. Check the file.")
        if not self._adjacency and self._width not in (2, 3):
            raise file.error(
                next(line for line, cells in rows if len(cells) == self._width),
                f"an edge is 'from to' or 'from to weight', but there are {self._width} columns. For a node "
                "followed by its neighbours, give --format adjacency.",
            )
        self._weighted = self._width == 3 and not self._adjacency
        start = 0 if self._adjacency else self._first_edge(rows)
        if start == len(rows):
            raise InputError(f"{file.url} has a header but no edges. Check the file, or give --no-header.")
        self._first_line = rows[start][0]
        above = rows[start - 1][1] if start else []
        self._order = (len(above) == self._width and _named_order(above)) or list(range(self._width))
        weights = (cells[self._order[2]] for _, cells in rows[start:] if self._weighted and len(cells) == 3)
        mark, _ = decimal_evidence(weights)
        self._decimal = options.decimal or mark or "."
        self._index: dict[str, int] = {}

    def _first_edge(self, rows: list[Record]) -> int:
        """Pass over a title and a header, but never over a line that could be an edge."""
        header = self._options.header
        numbered = sum(all(map(is_number, cells[:2])) for _, cells in rows) >= len(rows) / 2
        seen = Counter(cell for _, cells in rows for cell in cells[:2])
        for index, (line, cells) in enumerate(rows):
            known = any(seen[cell] > 1 or is_number(cell) for cell in cells[:2] if cell)
            if len(cells) != self._width or not (known or all(cells)):
                if known and (len(cells) < self._width or all(map(is_number, cells[:2]))):
                    return index
                continue
            if header is not None or _named_order(cells):
                return index + (header is not False)
            unweighable = self._weighted and not is_number(cells[2]) and not is_missing(cells[2])
            if not known and (numbered or unweighable):
                continue
            if not known and not self._weighted and self._delimiter in ",;" and max(seen.values()) > 1:
                raise self.file.error(
                    line,
                    f"{shown(', '.join(cells))} may be a header or an edge. Give --header or --no-header.",
                )
            return index
        return len(rows)

    def _edges(self) -> Iterator[tuple[int, int, float]]:
        index = self._index
        for line, cells in _rows(self.file.lines(), self._delimiter):
            if line < self._first_line:
                continue
            if self._adjacency:
                first, *others = (index.setdefault(cell, len(index)) for cell in cells)
                yield from ((first, other, 1.0) for other in others)
                continue
            if len(cells) != self._width or not all(cells):
                raise self.file.error(
                    line,
                    f"{sum(map(bool, cells))} values, where other lines have {self._width}. Correct it; the file "
                    "may be cut off. For a node followed by its neighbours, give --format adjacency.",
                )
            cells = [cells[j] for j in self._order]
            weight = parse_number(cells[2], self._decimal, grouping=False) if self._weighted else 1.0
            if weight is None or not math.isfinite(weight):
                raise self.file.error(line, f"the weight: {why_not_a_number(cells[2], self._decimal)}")
            yield index.setdefault(cells[0], len(index)), index.setdefault(cells[1], len(index)), weight

    def batches(self) -> Iterator[Batch]:
        edges, count = self._edges(), 0
        while batch := list(islice(edges, _BATCH_EDGES)):
            count += len(batch)
            table = np.array(batch)
            if self._options.undirected:
                table = np.concatenate([table, table[table[:, 0] != table[:, 1]][:, [1, 0, 2]]])
            yield table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2]
        self._ids, self._position = np.unique(self._parse_ids(), return_inverse=True)
        self.shape, self._count = (len(self._ids), len(self._ids)), count
        promised = re.search(r"^#\s*Nodes:\s*\d+\s+Edges:\s*(\d+)", self.file.sample, re.MULTILINE)
        if promised and count < int(promised[1]):
            raise InputError(
                f"{self.file.url} is cut off: its header promises {promised[1]} edges, and it has {count}. "
                "Copy it again; if it was shortened on purpose, remove that comment."
            )

    def _parse_ids(self) -> Array:
        names = list(self._index)
        if self._options.format == "named-edges":
            return np.array(names)
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names):
            return np.array(names, np.int64)
        values = [parse_number(name, grouping=False) for name in names]
        words = [name for name, value in zip(names, values, strict=True) if value is None]
        if len(words) > len(names) / 10 and not all(map(is_missing, words)):
            return np.array(names)
        odd = words or [name for name, value in zip(names, values, strict=True) if value and value % 1]
        if odd:
            line = next(line for line, cells in _rows(self.file.lines(), self._delimiter) if odd[0] in cells)
            raise self.file.error(
                line,
                f"the node {shown(odd[0])} stands among ids that are whole numbers. Correct it; if it is a "
                "name, give --format named-edges, and if the file is a matrix, --format csv.",
            )
        # 1.0 and 1e0 are node 1, but 007 and a twenty-digit id are names.
        exact = all(abs(v or 0) < 2**53 and not re.match(r"0[0-9]", n) for n, v in zip(names, values, strict=True))
        return np.array(values, np.int64) if exact else np.array(names)

    def renumber(self, batch: Batch) -> Batch:
        return self._position[batch[0]], self._position[batch[1]], batch[2]

    def assemble(self, batch: Batch, rows: int) -> Any:
        """Weights of a repeated edge add up. Without weights, it counts once."""
        matrix = super().assemble(batch, rows)
        if not self._weighted:
            matrix.data[:] = 1.0
        return matrix

    def dataset(self, source: Source) -> Dataset:
        notes: dict[str, object] = {
            "edges": self._count,
            "weighted": self._weighted,
            "directed": not self._options.undirected,
            "first_data_line": self._first_line,
        }
        return Dataset(source, "adjacency" if self._adjacency else "edges", ids=self._ids, notes=notes)
