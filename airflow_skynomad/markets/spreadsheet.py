"""This module reads text and CSV files in the encodings and formats that spreadsheets write."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from airflow_skynomad.errors import BadArgument

MAX_FILE_MB = 32
MAX_HEADER_LINE = 20

_DELIMITERS = ",;\t|"
_MARK_NAMES = {".": "point", ",": "comma"}
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBERS = {
    mark: re.compile(
        rf"(?P<whole>[1-9]\d{{0,2}}(?:[{group}\s'\u2019]\d{{3}})+|\d+|(?=[{mark}]\d))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True, slots=True)
class Row:
    """A row holds one CSV line's cells by column name, and its position for error messages."""

    path: Path
    line: int
    cells: Mapping[str, str]

    def error(self, cause: str) -> BadArgument:
        return BadArgument(f"{self.path}, line {self.line}: {cause}")


@dataclass(frozen=True, slots=True)
class Table:
    """A table holds the rows of a CSV file, and the decimal mark that its numbers use."""

    rows: Sequence[Row]
    """The data rows, in which no cell is empty."""
    decimal_mark: str | None
    """A point or a comma, or None if the file does not show which it uses."""

    def number(self, row: Row, column: str) -> float:
        """Return a cell as a finite number of zero or more, or raise `BadArgument`."""
        text = row.cells[column]
        readings = _readings(text)
        if not readings:
            raise row.error(f"{column} is {text!r}. Write a number that is not negative.")
        if self.decimal_mark is None:
            if len(set(readings.values())) > 1:
                low, high = sorted(readings.values())
                raise row.error(
                    f"{column} is {text!r}, which may be {low:g} or {high:g}. "
                    "Write it with four decimals or without a thousands separator."
                )
            return next(iter(readings.values()))
        if self.decimal_mark not in readings:
            raise row.error(
                f"{column} is {text!r}, but other numbers in the file have a decimal "
                f"{_MARK_NAMES[self.decimal_mark]}. Use one decimal mark throughout."
            )
        return readings[self.decimal_mark]


def read_text(path: Path) -> str:
    """Return a file's text, in the encoding that its first bytes show, or else UTF-8.

    Undecodable bytes become U+FFFD.
    """
    limit = MAX_FILE_MB * 2**20
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise BadArgument(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise BadArgument(f"{path} is over the limit of {MAX_FILE_MB} MB. Shorten it.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BadArgument(f"{path} is a workbook or an archive. Save it as plain text (CSV UTF-8).")
    return data.decode(_encoding(data), errors="replace").lstrip("\ufeff")


def read_table(path: Path, columns: Sequence[str], numeric: Sequence[str]) -> Table:
    """Read the named columns of a CSV file, whatever their order and case.

    Other columns and blank rows are skipped.
    """
    text = unicodedata.normalize("NFC", read_text(path))
    lines = io.StringIO(text, newline=None).readlines()
    header_line, delimiter, header = _find_header(path, lines, columns)
    rows = list(_rows(path, lines, header_line, delimiter, header, columns))
    for row in rows:
        for column in numeric:
            if len(readings := _readings(row.cells[column])) == 1:
                return Table(rows, next(iter(readings)))
    # Spreadsheets separate with commas only where the decimal mark is a point. But if a quoted
    # number contains a comma, the mark is still unknown.
    has_comma = any("," in row.cells[column] for row in rows for column in numeric)
    return Table(rows, "." if delimiter == "," and not has_comma else None)


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _column_name(cell: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", cell.lower()))


def _find_header(
    path: Path, lines: Sequence[str], columns: Sequence[str]
) -> tuple[int, str, list[str]]:
    """Return the line number, delimiter and column names of the row most like the header."""
    found, number, delimiter, header = 0, 0, "", list[str]()
    for line_number, line in enumerate(lines[:MAX_HEADER_LINE], 1):
        for candidate in _DELIMITERS:
            cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=candidate))
            names = [_column_name(cell) for cell in cells]
            if (count := len(set(names) & set(columns))) > found:
                found, number, delimiter, header = count, line_number, candidate, names
    wanted = f"It needs the columns {', '.join(columns)}."
    if not found:
        raise BadArgument(f"{path} has no header in its first {MAX_HEADER_LINE} lines. {wanted}")
    for column in columns:
        if header.count(column) != 1:
            cause = f"has {column} twice" if column in header else f"lacks {column}"
            raise BadArgument(f"{path}, line {number}: the header {cause}. {wanted}")
    return number, delimiter, header


def _rows(
    path: Path,
    lines: Sequence[str],
    header_line: int,
    delimiter: str,
    header: Sequence[str],
    columns: Sequence[str],
) -> Iterator[Row]:
    reader = csv.reader(lines[header_line:], delimiter=delimiter, skipinitialspace=True)
    width = max(index for index, name in enumerate(header, 1) if name)
    try:
        for record in reader:
            cells = [cell.strip().strip("\ufeff\u200b\x1a") for cell in record]
            named = dict(zip(header, cells, strict=False))
            row = Row(path, header_line + reader.line_num, {c: named.get(c, "") for c in columns})
            if not any(cells) or all(_column_name(row.cells[c]) == c for c in columns):
                continue
            if any(cells[width:]):
                raise row.error(
                    "it has more cells than the header. Put numbers that have a comma in quotes."
                )
            for column, text in row.cells.items():
                if not text:
                    raise row.error(f"{column} is empty. Fill it in or delete the row.")
                if "\ufffd" in text:
                    raise row.error(f"{column} is not UTF-8. Save the file as CSV UTF-8.")
            yield row
    except csv.Error as error:
        raise BadArgument(f"{path}, line {header_line + reader.line_num}: {error}.") from None


def _readings(text: str) -> dict[str, float]:
    """Return the text's value under each decimal mark with which it is a valid number."""
    bare = text.removeprefix("$").removesuffix("$").strip().removeprefix("+")
    readings = {}
    for mark, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(bare):
            whole = re.sub(r"\D", "", match["whole"])
            value = float(f"0{whole}.{match['fraction'] or 0}{match['exponent'] or ''}")
            if math.isfinite(value):
                readings[mark] = value
    return readings
