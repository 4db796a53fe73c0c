"""A matrix from delimited text, as spreadsheets, MATLAB and NumPy write it."""

import cmath
import csv
import re
from typing import NamedTuple

import numpy as np

from tdsjax.front.model_files.decoding import UNREADABLE, check_readable
from tdsjax.numerics.errors import TdsError

_UNSIGNED = r"(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"
_COMPLEX = rf"[-+]?(?:{_UNSIGNED}[-+])?{_UNSIGNED}[ij]"
# Only a complex number may be in brackets: to an accountant, (5) is -5.
_NUMBER = re.compile(rf"[-+]?{_UNSIGNED}|{_COMPLEX}|\({_COMPLEX}\)")
# A dash, or a character that cannot be read, may be a minus sign before a number.
_MEANT_AS_DATA = re.compile(
    rf"(?:{UNREADABLE}[{UNREADABLE}|]?)?[-+(\[\u2010-\u2015]*[.,]?[0-9]"
    r"|[-+]?(nan|inf|n/?a|null|none)$|#\S+[!?A]$",
    re.I,
)
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_LOST_DECIMALS = re.compile(r"0[0-9]+")
_BLANK_OR_COMMENT = re.compile(r'[\s,;"]*$|\s*[#%](\s|$)')


class _Cell(NamedTuple):
    line: int
    column: int
    text: str

    def error(self, message: str) -> TdsError:
        return TdsError(f"Line {self.line}, column {self.column}: {self.text[:40]!r} {message}")


def parse_table(text: str) -> np.ndarray:
    lines = {
        number: line.replace("\u2212", "-")
        for number, line in enumerate(text.split("\n"), 1)
        if not _BLANK_OR_COMMENT.match(line)
    }
    delimiter = _delimiter(next(reversed(lines.values()), ""))
    rows = [_cells(number, line, delimiter) for number, line in lines.items()]
    start = next((k for k, row in enumerate(rows) if not _is_title(row, len(rows[-1]))), None)
    if start is None:
        raise TdsError("The file holds no numbers. Write one line for each row of the matrix.")
    is_headed = start > 0 and sum(bool(cell.text) for cell in rows[start - 1]) == len(rows[-1])
    rows = rows[start:] if is_headed else _without_margin(rows[start:])
    values = [[_value(cell) for cell in row] for row in rows]
    for row in rows:
        if len(row) != len(rows[0]):
            raise TdsError(
                f"Line {row[0].line} has {len(row)} entries but line {rows[0][0].line} has "
                f"{len(rows[0])}. Fill every row, and with decimal commas separate by semicolons."
            )
    _check_decimal_marks([cell for row in rows for cell in row], delimiter)
    matrix = np.array(values)
    return matrix if matrix.imag.any() else matrix.real.copy()


def _delimiter(last_line: str) -> str:
    """Judged on the last line, which is never a title."""
    unquoted = re.sub(r'"[^"]*"', "0", last_line).strip(" ")
    if ";" in unquoted:
        return ";"
    if re.search(r",\s|\s,", unquoted):
        return ","
    if "\t" in unquoted.strip() and not re.search(r"\S +\S", unquoted):
        return "\t"
    return "," if "," in unquoted and len(unquoted.split()) == 1 else " "


def _cells(number: int, line: str, delimiter: str) -> list[_Cell]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        texts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise TdsError(f"Line {number} is not CSV ({error}). Export the matrix again.") from None
    cells = [_Cell(number, column, text.strip()) for column, text in enumerate(texts, 1)]
    while len(cells) > 1 and not cells[-1].text:
        cells.pop()
    return cells


def _is_title(row: list[_Cell], width: int) -> bool:
    """A title or header, as opposed to a row of the matrix with a faulty entry."""
    is_data = [bool(_MEANT_AS_DATA.match(cell.text)) for cell in row if cell.text]
    return not any(is_data) or (not is_data[0] and len(row) != width)


def _without_margin(rows: list[list[_Cell]]) -> list[list[_Cell]]:
    """A spreadsheet exports the empty columns to the left of the matrix too."""
    margin = min(next((k for k, cell in enumerate(row) if cell.text), 0) for row in rows)
    return [row[margin:] for row in rows]


def _value(cell: _Cell) -> complex:
    check_readable(cell.text, f"Line {cell.line}")
    if not cell.text:
        raise cell.error("is an empty entry. Write 0 where you mean zero.")
    if not _NUMBER.fullmatch(cell.text):
        raise cell.error(
            "is not a number. Write plain numbers such as -1234.5, with one kind of separator "
            "and no row labels, units or footer."
        )
    value = complex(cell.text.replace(",", ".").replace("i", "j"))
    if not cmath.isfinite(value):
        raise cell.error("is outside the range of float64. Rescale the model.")
    return value


def _check_decimal_marks(cells: list[_Cell], delimiter: str) -> None:
    commas = [cell for cell in cells if "," in cell.text]
    points = [cell for cell in cells if "." in cell.text]
    if commas and points:
        raise commas[0].error(
            f"has a comma but line {points[0].line} has a point. "
            "Use one decimal mark, and no thousands separator."
        )
    # Semicolons go with decimal commas, and other delimiters with decimal points.
    unusual = points if delimiter == ";" else commas
    if unusual and all(_THOUSANDS.fullmatch(cell.text) for cell in unusual):
        raise unusual[0].error(
            "is ambiguous. Remove the mark if it separates thousands; otherwise add a last 0."
        )
    if delimiter == "," and not points:
        for cell in cells:
            if cell.column > 1 and _LOST_DECIMALS.fullmatch(cell.text):
                raise cell.error("seems to follow a decimal comma. Write a decimal point.")
