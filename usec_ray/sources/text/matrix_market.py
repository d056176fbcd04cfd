"""Matrix Market, through SciPy's reader.

SciPy reads "1,5" as 1 and "1.5D3" as 1.5, takes only UTF-8, refuses vectors and cannot stream. So
each batch of lines is checked here first, and handed over under a header of its own.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.sources.base import InMemory, Source
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.memory import require_memory
from usec_ray.sources.options import Purpose
from usec_ray.sources.entries import Batch, Entries
from usec_ray.sources.text.file import TextFile, shown
from usec_ray.sources.text.numbers import NUMBER
from usec_ray.sources.values import matrix_shape

BANNER = re.compile(r"^[ \t]*%%?MatrixMarket\b(.*)$", re.IGNORECASE | re.MULTILINE)
_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


class MatrixMarket(Entries):
    def __init__(self, file: TextFile, purpose: Purpose) -> None:
        super().__init__(file, purpose)
        lines = enumerate(file.lines(), 1)
        line, banner = next(((n, found) for n, text in lines if (found := BANNER.match(text))), (1, None))
        words = banner[1].lower().split() if banner else []
        kind, layout, self._field, self._symmetry = [*words, *[""] * 4][:4]
        self.dense, self._vector = layout == "array", kind == "vector"
        known = kind in ("matrix", "vector") and layout in ("array", "coordinate") and self._field in _VALUES
        if not known or self._symmetry not in _SYMMETRIES or (self.dense and self._field == "pattern"):
            raise file.error(line, "expected a banner such as '%%MatrixMarket matrix coordinate real general'.")
        line, text = next(((n, t) for n, t in lines if t.strip() and t.lstrip()[0] != "%"), (line, ""))
        self._size_line, sizes = line, text.split()
        expected = (1 if self._vector else 2) + (not self.dense)
        if len(sizes) != expected or not all(size.isascii() and size.isdigit() for size in sizes):
            raise file.error(line, f"expected the sizes, {expected} whole numbers, but found {shown(text.strip())}.")
        self.shape = rows, columns = matrix_shape([int(sizes[0]), 1 if self._vector else int(sizes[1])], file.url)
        if self._symmetry != "general" and rows != columns:
            raise file.error(line, f"a {self._symmetry} matrix must be square, not {rows} x {columns}.")
        triangle = rows * (rows - 1 if self._symmetry == "skew-symmetric" else rows + 1) // 2
        self._count = (rows * columns if self._symmetry == "general" else triangle) if self.dense else int(sizes[-1])

    def _checked_batches(self) -> Iterator[tuple[int, str, int]]:
        """The first line's number, lines that SciPy will read rightly, and the entries in them."""
        indices = 0 if self.dense else 1 if self._vector else 2
        entry = r"[ \t]+".join([r"[0-9]+"] * indices + [NUMBER] * _VALUES[self._field])
        faulty, count = re.compile(rf"^(?![ \t]*(?:{entry}[ \t]*)?$).*", re.MULTILINE), 0
        for line, text in self.file.batches():
            if line <= self._size_line:
                skipped = self._size_line - line + 1
                line, text = line + skipped, "".join(text.split("\n", skipped)[skipped:])
            if "%" in text:
                text = re.sub(r"(?m)^[ \t]*%.*", "", text)
            if fault := faulty.search(text):
                raise self.file.error(
                    line + text.count("\n", 0, fault.start()),
                    f"expected {indices} indices and {_VALUES[self._field]} finite number(s) with a decimal point, "
                    f"but found {shown(fault[0])}. Correct it; at the end of the file, it may be cut off.",
                )
            entries = len(text.split()) // (indices + _VALUES[self._field])
            count += entries
            if self._vector and not self.dense:
                text = re.sub(r"(?m)^[ \t]*[0-9]+", r"\g<0> 1", text)
            if entries:
                yield line, text.translate(str.maketrans("dD", "ee", "+")), entries
        if count != self._count:
            cause = "The file is cut off: copy it again." if count < self._count else "Correct the size line."
            raise self.file.error(self._size_line, f"it promises {self._count} entries, but {count} follow. {cause}")

    def _parse(self, line: int, text: str, layout: str, sizes: str) -> Any:
        from scipy.io import mmread

        field = self._field if self._field in ("complex", "pattern") else "real"
        header = f"%%MatrixMarket matrix {layout} {field} {self._symmetry}\n{sizes}\n"
        try:
            return mmread(io.BytesIO(f"{header}{text}\n".encode()))
        except (ValueError, OverflowError) as error:
            found = re.match(r"Line (\d+): (.*)", str(error))
            at, cause = (line + int(found[1]) - 3, found[2]) if found else (line, str(error))
            raise self.file.error(at, f"{cause.rstrip('.')}. Indices run from 1 to the sizes {self.shape}.") from None

    def batches(self) -> Iterator[Batch]:
        sides: set[int] = set()
        for line, text, entries in self._checked_batches():
            part = self._parse(line, text, "coordinate", f"{self.shape[0]} {self.shape[1]} {entries}")
            if self._symmetry != "general":
                sides.update(np.unique(np.sign(part.row[:entries] - part.col[:entries])).tolist())
                if {-1, 1} <= sides:
                    raise InputError(
                        f"{self.file.url} says {self._symmetry}, but has entries on both sides of the diagonal, "
                        "which could count twice. Keep one triangle, or say general in its first line."
                    )
            yield part.row, part.col, part.data

    def dataset(self, source: Source) -> Dataset:
        return Dataset(source, "mtx", notes={"field": self._field, "stored_as": self._symmetry})

    def read(self) -> Dataset:
        rows, columns = self.shape
        need = 8 * rows * columns if self.dense else 12 * self._count + 8 * max(self.shape)
        require_memory(self.file.url, need, self.purpose.copies)
        if not self.dense:
            return super().read()
        text = "".join(text for _, text, _ in self._checked_batches())
        values = self._parse(self._size_line + 1, text, "array", f"{rows} {columns}")
        return self.dataset(InMemory(values, self.file.url))
