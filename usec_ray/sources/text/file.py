"""Text as people save it: compressed or not, in any encoding, with any line end."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import logging
import lzma
import tarfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from usec_ray.errors import InputError
from usec_ray.sources import storage

SAMPLE_CHARACTERS = 2**18
_BATCH_CHARACTERS = 2**21
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_log = logging.getLogger("usec_ray")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    raw = bytes(error.object[error.start : error.end])
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in raw), error.end


codecs.register_error("usec-legacy", _as_windows_1252)


def _peek(file: IO[bytes], count: int) -> bytes:
    head = file.read(count)
    file.seek(0)
    return head


def _matrix_in(archive: tarfile.TarFile, url: str, key: str | None, vector: bool) -> IO[bytes]:
    """SuiteSparse serves name/name.mtx, with name_b.mtx beside it for a right-hand side."""
    members = {m.name: m for m in archive if m.isfile() and m.name.endswith(".mtx") and "/._" not in f"/{m.name}"}
    stems = {name: name.rsplit("/", 1)[-1].removesuffix(".mtx") for name in members}
    if key is not None:
        found = [name for name, stem in stems.items() if key in (name, stem, f"{stem}.mtx")]
    elif vector:
        found = [name for name, stem in stems.items() if stem.endswith("_b")]
    else:
        found = [name for name, stem in stems.items() if all(other.startswith(stem) for other in stems.values())]
    if len(found) != 1:
        raise InputError(f"Name one .mtx file in {url} with --key (key=). It has: {', '.join(members) or 'none'}.")
    member = archive.extractfile(members[found[0]])
    assert member is not None
    return member


class TextFile:
    def __init__(self, url: str, encoding: str | None = None, key: str | None = None, vector: bool = False) -> None:
        self.url, self._key, self._vector = url, key, vector
        with self._bytes() as file:
            head = file.read(SAMPLE_CHARACTERS)
        marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        if encoding is not None:
            try:
                b" ".decode(encoding, "ignore")
            except LookupError:
                raise InputError(f"There is no encoding named {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
        self.encoding = marked or encoding or self._guess(head)
        self._errors = "strict" if marked or encoding or "16" in self.encoding else "usec-legacy"
        with self._text() as text:
            self.sample = _tidy(text.read(SAMPLE_CHARACTERS) + text.readline(64 * SAMPLE_CHARACTERS))
        if not self.sample.strip():
            raise InputError(f"{url} is empty. Name a file that holds a matrix.")

    def _guess(self, head: bytes) -> str:
        if head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
            raise InputError(f"{self.url} is a pickle, which is never loaded. Save the matrix as .npy or .npz.")
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        if even or odd:
            raise InputError(f"{self.url} is not text, nor a binary format that usec-ray reads (see docs/inputs.md).")
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
        except UnicodeDecodeError:
            _log.warning("%s is not UTF-8: reading it as cp1252. If names look wrong, give --encoding.", self.url)
            return "cp1252"
        return "utf-8"

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        with ExitStack() as opened:
            file = opened.enter_context(storage.open_file(self.url, 2**22))
            head = _peek(file, 6)
            if unpack := next((unpack for mark, unpack in _UNPACKERS.items() if head.startswith(mark)), None):
                file = opened.enter_context(unpack(file))
            if _peek(file, 262)[257:] == b"ustar":
                archive = opened.enter_context(tarfile.open(fileobj=file, mode="r:"))
                file = _matrix_in(archive, self.url, self._key, self._vector)
            yield file

    @contextmanager
    def _text(self) -> Iterator[IO[str]]:
        with self._bytes() as file:
            try:
                yield io.TextIOWrapper(file, self.encoding, self._errors)
            except UnicodeDecodeError as error:
                raise InputError(
                    f"{self.url} is not valid {self.encoding} ({error.reason}). It may be cut off; if it has "
                    "another encoding, give --encoding."
                ) from None

    def batches(self) -> Iterator[tuple[int, str]]:
        """Whole lines, some megabytes at a time, each batch with the number of its first line."""
        number = 1
        with self._text() as text:
            while batch := text.read(_BATCH_CHARACTERS) + text.readline():
                yield number, _tidy(batch)
                number += batch.count("\n")

    def lines(self) -> Iterator[str]:
        for _, batch in self.batches():
            yield from io.StringIO(batch)

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.url}, line {line}: {cause}")


def _tidy(text: str) -> str:
    """Drop stray byte-order marks and the DOS end mark, and use plain spaces and minus signs."""
    if not text.isascii():
        text = text.translate({0xFEFF: None, 0x200B: None, 0xA0: " ", 0x202F: " ", 0x2212: "-"})
    return text.removesuffix("\x1a")


def shown(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
