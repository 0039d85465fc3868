"""Tables of numbers as spreadsheets and people write them."""

import bz2
import codecs
import csv
import gzip
import re
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ...core.memory import require_room
from .checks import FileError, note, reading

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None}
)
_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_STARTS_AS_NUMBER = re.compile(r"""[\s"']*[+-]?([.,]?\d|(nan|inf|infinity)\b)""", re.I)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_FAULTY_VALUE = re.compile(r"^(#|n/?a$|null$|none$|-+$|\?$)|\d[.,]\d+$", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Lines enough to tell the separator by.
_SAMPLE = 200
_COMMENT = re.compile(r"\s*([#%](?!N/A|[A-Z/0]+[!?])|//)")
_INDEX_NAME = re.compile(r"|index|unnamed: 0", re.I)
_ANGLE_NAME = re.compile(r"(angles?|theta|θ|deg(rees)?)(?![a-z]).*", re.I)
# A shorter first row of 0, 1, 2, … may well be data.
_FEWEST_LABELS = 5
_UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
# Unpacked at once, and the bytes of memory that a byte of text takes while it is parsed.
_PIECE, _PER_BYTE = 1 << 24, 8

Line = tuple[int, str]


class Table(NamedTuple):
    values: np.ndarray
    header: list[str]
    # A first column that its heading calls the angles, with that heading.
    angles: tuple[np.ndarray, str] | None = None


def unpacked_suffix(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() in _UNPACKERS else path).suffix.lower()


def unpacked(path: Path) -> bytes:
    """A packed file has no header to tell its size, so it is checked as it grows."""
    pieces: list[bytes] = []
    with _UNPACKERS.get(path.suffix.lower(), open)(path, "rb") as file:
        while piece := file.read(_PIECE):
            pieces.append(piece)
            require_room(
                _PER_BYTE * sum(map(len, pieces)),
                torch.device("cpu"),
                "its text",
                "save it as .npy or .npz",
            )
    return b"".join(pieces)


def decode(content: bytes) -> str:
    """The text, with plain spaces, minus signs and line ends."""
    return re.sub(r"\r\n?", "\n", _characters(content).translate(_SPELLINGS))


def _characters(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    start = content[:4096]
    if start.count(0) > len(start) // 4:
        return content.decode(
            "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        )
    if 0 in start:
        raise FileError("is not a text file")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Digits are the same in every code page; only a heading can come out misspelt.
        return content.decode("cp1252", errors="replace")


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    else:
        has_quotes = '"' in line
        cells = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if has_quotes
            else line.split(separator)
        )
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(body: list[Line], decimal: str | None, expected: int | None) -> str | None:
    """None stands for white space."""
    sample = [line.strip() for _, line in body[-_SAMPLE:]]
    for mark in ";|":
        if any(mark in line for line in sample):
            return mark
    if any("\t" in line for line in sample) and not any(",\t" in line for line in sample):
        return "\t" if not any(re.search(r"\d +[+-]?\d", line) for line in sample) else None
    if not any("," in line for line in sample):
        return None
    if any('",' in line or ',"' in line for line in sample):
        return ","
    words = (word.strip('"') for _, line in body for word in line.split())
    if decimal == "point" or not all(map(_DECIMAL_COMMA.fullmatch, words)):
        return ","
    # Each comma may be a decimal comma. It must be one if the commas make no table.
    makes_table = all(
        line.count(",") == 1 and len(line.split()) == 1 and '"' not in line for _, line in body
    )
    if decimal == "comma" or not makes_table or expected == len(body):
        return None
    if expected == 2 * len(body):
        return ","
    raise FileError(
        f"line {body[0][0]}: {body[0][1].strip()!r} may be one number or two; "
        'pass `decimal="comma"` or `decimal="point"`'
    )


def _is_heading(cells: list[str], width: int) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    if width == 1 and len(cells) <= 2 and _FAULTY_VALUE.search(" ".join(cells)):
        return False
    has_words = any(cell and not _STARTS_AS_NUMBER.match(cell) for cell in cells)
    return has_words and 2 * numbers < len(cells) + (len(cells) != width)


def _uses_decimal_comma(rows: list[tuple[int, list[str]]], decimal: str | None) -> bool:
    with_comma = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    if decimal is not None or not with_comma:
        return decimal == "comma"
    if all(_THOUSANDS.fullmatch(cell) for _, cell in with_comma):
        number, cell = with_comma[0]
        raise FileError(
            f"line {number}: the comma in {cell!r} may mark decimals or thousands; "
            'pass `decimal="comma"` or `decimal="point"`'
        )
    return not any(cell.rfind(".") > cell.rfind(",") for _, cell in with_comma)


def _number(cell: str, comma: bool, line: int, column: int) -> float:
    point, group = (",", ".") if comma else (".", ",")
    plain = cell
    if group in cell and re.fullmatch(
        rf"[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{point}]\d*)?", cell
    ):
        # A lone point before three digits could as well be a slip of the decimal mark.
        plain = (
            cell if comma and "," not in cell and cell.count(".") == 1 else cell.replace(group, "")
        )
    if _NUMBER.fullmatch(plain) and group not in plain and plain.count(point) <= 1:
        return float(plain.replace(",", ".").lower().replace("d", "e"))
    mark = f" with a decimal {'comma' if comma else 'point'}" if _NUMBER.fullmatch(cell) else ""
    raise FileError(
        f"line {line}, column {column}: "
        + (f"{cell!r} is not a number{mark}" if cell else "the cell is empty")
    )


def _names(line: str, separator: str | None, width: int) -> list[str]:
    """The cells of a heading, whose names may hold spaces and units."""
    line = re.sub(r"^\s*(#+|%+|//)\s*(\w+:\s+)?", "", line)
    if separator is not None and separator in line:
        return _cells(line, separator)
    words = re.findall(r"[^\s,;]+(?:\s*[(\[][^)\]]*[)\]])?", line)
    spaced = re.split(r"\s{2,}|\t", line.strip())
    return spaced if len(spaced) == width != len(words) else words


def _is_numbering(cells: list[str], others: list[str], surplus: int | None) -> bool:
    """Is this row the 0, 1, 2, … with which pandas heads its columns?

    ``surplus`` is by how many the table has too many values, if that is known.
    """
    labels = cells[1:] if cells and not cells[0] else cells
    if not any(labels == [str(first + i) for i in range(len(labels))] for first in (0, 1)):
        return False
    if len(labels) < len(cells):
        # The corner above the rows' labels is empty.
        return len(cells) >= len(others) and bool(others[0])
    if surplus is not None:
        return surplus == len(cells)
    return len(cells) >= _FEWEST_LABELS and not all(map(str.isdecimal, others))


def read_table(
    path: Path,
    decimal: str | None = None,
    expected: int | None = None,
    pick: Callable[[list[str]], list[int] | None] = lambda header: None,
    may_have_angles: bool = False,
) -> Table:
    """Read a 2-D table. ``expected`` values, if known, settle what a lone comma means.

    ``pick`` may choose columns by the header; the others can then hold anything.
    """
    with reading(path):
        every = list(enumerate(decode(unpacked(path)).split("\n"), 1))
        lines = [each for each in every if each[1].strip(' \t,;|"') and not _COMMENT.match(each[1])]
        body = [each for each in lines if _STARTS_AS_NUMBER.match(each[1].lstrip(",;|\t"))]
        body = body or [each for each in lines if re.search(r"[,;|\s]-?\d", each[1])]
        if not body:
            raise FileError("has no line of numbers")
        separator = _separator(body, decimal, expected)
        rows = [(number, _cells(line, separator)) for number, line in lines]
        width = statistics.mode(len(_cells(line, separator)) for _, line in body[::-1][:_SAMPLE])
        first = next(
            (i for i, (_, cells) in enumerate(rows) if not _is_heading(cells, width)), len(rows)
        )
        if first == len(rows):
            raise FileError("has no line of numbers")
        if len(rows) > first + 1 and not (first and rows[first][1][0]):
            surplus = None if expected is None else len(rows) * width - expected
            first += _is_numbering(rows[first][1], rows[first + 1][1], surplus)
        if first:
            note(f"{path}: read the first {first} line(s) as a heading")
        header, rows = _names(lines[first - 1][1], separator, width) if first else [], rows[first:]
        # The names may also stand behind a #, or above a row of units.
        above = [_names(line, separator, width) for _, line in every[: rows[0][0] - 1][::-1]]
        above = [names for names in above if len(names) == width]
        header = next(filter(pick, above), header or (above[0] if above else []))
        table = _table(path, rows, header, pick(header), width, decimal)
        return _with_angles(table, path) if may_have_angles else table


def _with_angles(table: Table, path: Path) -> Table:
    values, header, _ = table
    if not (len(header) == values.shape[1] > 1 and _ANGLE_NAME.fullmatch(header[0])):
        return table
    note(f"{path}: read the column {header[0]!r} as the rows' angles")
    return Table(values[:, 1:], header[1:], (values[:, 0], header[0]))


def _table(
    path: Path,
    rows: list[tuple[int, list[str]]],
    header: list[str],
    picked: list[int] | None,
    width: int,
    decimal: str | None,
) -> Table:
    # Spreadsheets export the empty columns to the left of a table too.
    margin = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    if (
        not picked
        and len(header) >= max(width, margin + 2)
        and _INDEX_NAME.fullmatch(header[margin])
    ):
        note(f"{path}: read its first column as the rows' labels")
        margin, width = margin + 1, len(header)
    columns, most = picked or list(range(margin, width)), len(header) if picked else width
    for number, cells in rows:
        if len(cells) > most or (len(cells) <= max(columns) and not picked):
            found, others = (
                ", ".join(cells)[:60],
                "others have" if most != len(header) else "the heading has",
            )
            raise FileError(
                f"line {number} has {len(cells)} values where {others} {most}: {found!r}"
            )
    rows = [(n, [cells[i] if i < len(cells) else "" for i in columns]) for n, cells in rows]
    comma = _uses_decimal_comma(rows, decimal)
    values = np.empty((len(rows), len(columns)))
    for row, (number, cells) in enumerate(rows):
        places = zip(cells, columns, strict=True)
        values[row] = [_number(cell, comma, number, column + 1) for cell, column in places]
    return Table(values, [header[column] for column in picked] if picked else header[margin:])
