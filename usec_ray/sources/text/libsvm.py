"""LIBSVM: a label, then index:value pairs, on each line."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from usec_ray.kernels.views import Array
from usec_ray.sources.base import Source
from usec_ray.sources.columns import encode_targets
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.options import Purpose
from usec_ray.sources.entries import Batch, Entries
from usec_ray.sources.text.file import TextFile, shown
from usec_ray.sources.text.numbers import NUMBER, is_missing, parse_number

LOOKS_LIKE = re.compile(rf"^[ \t]*{NUMBER}[ \t]+(?:qid:[0-9]+[ \t]+)?[0-9]+:{NUMBER}(?:\s|$)", re.MULTILINE)
_PAIR = re.compile(rf"[0-9]{{1,15}}:{NUMBER}")
_PAIRS = re.compile(rf"(?:{_PAIR.pattern}(?: |$))*")


class Libsvm(Entries):
    """Indices count from 1, unless an index 0 appears."""

    def __init__(self, file: TextFile, purpose: Purpose) -> None:
        super().__init__(file, purpose)
        self._labels: list[Array] = []
        self._first_index = 1

    def _split(self, line: int, text: str) -> tuple[float, list[str]]:
        label, *pairs = text.split()
        pairs = pairs[1:] if pairs and pairs[0].startswith("qid:") else pairs
        if (value := parse_number(label, grouping=False)) is None:
            cause = "is missing or not finite" if is_missing(label) else "is not a number"
            raise self.file.error(line, f"the label {shown(label)} {cause}. Each line starts with one number.")
        if not _PAIRS.fullmatch(" ".join(pairs)):
            fault = next(pair for pair in pairs if not _PAIR.fullmatch(pair))
            raise self.file.error(line, f"expected index:value, but found {shown(fault)}. Correct or remove it.")
        return value, pairs

    def batches(self) -> Iterator[Batch]:
        count, last_index = 0, 0
        for first, text in self.file.batches():
            texts = ((n, line.partition("#")[0]) for n, line in enumerate(text.split("\n"), first))
            lines = [(n, *self._split(n, line)) for n, line in texts if line.strip()]
            tokens = " ".join(pair for *_, pairs in lines for pair in pairs).translate(str.maketrans(":dD", " ee"))
            indices, values = np.array(tokens.split(), float).reshape(-1, 2).T
            rows = np.repeat(np.arange(len(lines)), np.array([len(pairs) for *_, pairs in lines], int))
            order = np.lexsort((indices, rows))
            if (twice := np.flatnonzero((np.diff(rows) == 0) & (np.diff(indices[order]) == 0))).size:
                raise self.file.error(lines[rows[twice[0]]][0], "an index appears twice. Keep one of the values.")
            self._labels.append(np.array([label for _, label, _ in lines]))
            self._first_index = int(indices.min(initial=self._first_index))
            last_index = int(indices.max(initial=last_index))
            yield rows + count, indices.astype(np.int64), values
            count += len(lines)
        self.shape = (count, last_index + 1 - self._first_index)

    def renumber(self, batch: Batch) -> Batch:
        return batch[0], batch[1] - self._first_index, batch[2]

    def dataset(self, source: Source) -> Dataset:
        targets, _ = encode_targets(np.concatenate(self._labels), self.shape[0], self.file.url)
        return Dataset(source, "libsvm", targets, notes={"first_index": self._first_index})
