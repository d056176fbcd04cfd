"""Work out from its first lines how a table was saved: separator, header, title and decimal mark."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from usec_ray.errors import InputError
from usec_ray.sources.options import ReadOptions
from usec_ray.sources.text.file import TextFile, shown
from usec_ray.sources.text.numbers import decimal_evidence, is_missing, is_number

Record = tuple[int, list[str]]
"""A line number and the cells that start on it."""

_DELIMITERS = ("\t", ";", ",", "|", " ")
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_SCORED_ROWS = 50


@dataclass(frozen=True)
class TableLayout:
    delimiter: str
    first_line: int
    """Of the data."""
    width: int
    names: list[str] | None
    text: set[int]
    blank: set[int]
    """Columns with neither a name nor values, as a separator at the end of each line makes."""
    decimal: str
    grouping: bool
    """The decimal mark is certain, so the other mark may separate thousands."""


def records(lines: Iterable[str], delimiter: str, strict: bool = True, first_line: int = 1) -> Iterator[Record]:
    """The lines that are not blank, as cells. A space stands for any run of white space."""
    lines = (line.replace('"', "'") if line.startswith(("# ", "% ")) else line for line in lines)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            if cells and (cells[0].strip() or any(map(str.strip, cells))):
                yield line, cells
            line = reader.line_num + first_line
    except csv.Error as error:
        if strict:
            raise ValueError(f"line {line} has a stray or unclosed quote: {error}") from None


def is_comment(cells: list[str], width: int) -> bool:
    """A cell such as #N/A in a full row is an error to report, not a comment."""
    return cells[0].startswith(("#", "%")) and (len(cells) != width or cells[0][1:2] in ("", " "))


def _usual_width(rows: list[Record]) -> int:
    numeric = [cells for _, cells in rows if not cells[0].startswith(("#", "%")) and any(map(is_number, cells[:50]))]
    widths = Counter(map(len, numeric or [cells for _, cells in rows[::-1]]))
    return widths.most_common(1)[0][0] if widths else 0


def choose_delimiter(file: TextFile, given: str | None) -> str:
    """The one that gives rows of one width with the most numbers in them."""
    if given is not None:
        given = _NAMED_DELIMITERS.get(given, given)
        if len(given) != 1 or given in '"\r\n':
            raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {given!r}.")
        return given
    if declared := re.match(r'"?sep=(.)"?\n', file.sample):
        return declared[1]
    body = [line for line in io.StringIO(file.sample) if line.strip() and not line.startswith(("# ", "% "))]

    def score(delimiter: str) -> tuple[bool, float]:
        rows = list(islice(records(body, delimiter, strict=False), _SCORED_ROWS))
        width = _usual_width(rows)
        fitting = [cells for _, cells in rows if len(cells) == width]
        cells = [cell for row in fitting if any(map(is_number, row[:50])) for cell in row[:50] if cell.strip()]
        numbers = sum(is_number(cell) and " " not in cell.strip() for cell in cells) / max(1, len(cells))
        return width > 1 and 2 * len(fitting) >= min(len(rows), 4), numbers * len(fitting) / max(1, len(rows))

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    # Names with spaces in them must not make the space beat a real separator.
    if any(splits and numbers >= scores[" "][1] / 2 for d, (splits, numbers) in scores.items() if d in "\t;|"):
        del scores[" "]
    best = max(scores, key=scores.__getitem__)
    return best if scores[best][0] else " "


def _split_preamble(
    file: TextFile, rows: list[Record], width: int, text: set[int], delimiter: str, header: bool | None
) -> tuple[Record | None, int]:
    """The header, if any, and the index of the first row of data."""

    def has_values(cells: list[str]) -> bool:
        return any(is_number(c) or (c.strip() and is_missing(c)) for j, c in enumerate(cells) if j not in text)

    full = [i for i, (_, cells) in enumerate(rows) if len(cells) == width and not is_comment(cells, width)]
    start = next((i for i in full if has_values(rows[i][1])), None)
    if start is None:
        raise InputError(f"{file.url} has no rows of numbers. Check the file, or give --format and --delimiter.")
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows]
    headers = [i for i in full if i < start and filled[i] >= max(filled[start] - 1, min(2, filled[start]))]
    if headers and header is not False:
        # Split on spaces, a title can have as many words as there are columns.
        index = headers[-1] if delimiter == " " else headers[0]
        return rows[index], index + 1
    first = rows[start][1]
    counting = [cell.strip() for cell in first if cell.strip()] == list(map(str, range(filled[start])))
    if header or (header is None and counting and width > 1 and not first[0].strip()):
        return rows[start], start + 1
    below = [cells for _, cells in rows[start + 1 : start + 4]]
    if header is None and counting and width > 1 and below and all("." in c for cells in below for c in cells):
        raise file.error(rows[start][0], "0, 1, ... may be a header or data. Give --header or --no-header.")
    for index, (line, cells) in enumerate(rows[:start]):
        if cells[0].startswith(("#", "%")):
            continue
        if is_number(cells[0]) or (0 in text and has_values(cells)):
            return None, index
        lone_name = delimiter == "," and width == 2 and all(c.strip("-").isdigit() for c in first)
        if header is None and index == start - 1 and delimiter != " " and (filled[index] > 1 or lone_name):
            raise file.error(
                line,
                f"it has {len(cells)} cells, but the rows below have {width}. If it is a header, correct it or "
                "give --delimiter and --decimal; if it is a title, give --no-header.",
            )
    if header is None and start and rows[start - 1][1][0].startswith("#"):
        line, cells = rows[start - 1]
        names = [name for name in (cells[0].lstrip("# "), *cells[1:]) if name]
        if len(names) == width:
            return (line, names), start
    return None, start


def sniff_table(file: TextFile, options: ReadOptions) -> TableLayout:
    delimiter = choose_delimiter(file, options.delimiter)
    rows = list(records(io.StringIO(file.sample), delimiter, strict=False))
    rows = rows[1:] if re.match(r'"?sep=.', file.sample) else rows
    width = _usual_width(rows[:1000])
    full = [cells for _, cells in rows[:200] if len(cells) == width and not is_comment(cells, width)]
    voters = [cells for cells in full if any(map(is_number, cells))]
    words = [
        sum(not is_number(cell) and not is_missing(cell) for cell in column) for column in zip(*voters, strict=True)
    ]
    text = {j for j, count in enumerate(words) if count > len(voters) / 2}
    header, start = _split_preamble(file, rows, width, text, delimiter, options.header)
    data = [(line, cells) for line, cells in rows[start:] if not is_comment(cells, width)]
    if not data:
        raise InputError(f"{file.url} has a header but no rows. Check the file, or give --no-header.")
    names = None if header is None else [" ".join(name.split()) for name in header[1]]
    blank = {
        j
        for j in range(width)
        if not (names and names[j]) and not any(cells[j].strip() for _, cells in data if len(cells) == width)
    }
    if options.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {options.decimal!r}.")
    mark, ambiguous = decimal_evidence(cell for _, cells in data for j, cell in enumerate(cells) if j not in text)
    decimal = options.decimal or mark
    if decimal is None and ambiguous is not None and ("," in ambiguous or delimiter == ";"):
        line = next(line for line, cells in data if ambiguous in cells)
        raise file.error(line, f"{shown(ambiguous)} may have decimals or thousands. Give --decimal . or --decimal ,")
    first_line = rows[start][0]
    return TableLayout(delimiter, first_line, width, names, text, blank, decimal or ".", decimal is not None)
