"""Text with a line of column names, then one row a line, separated by commas or tabs."""

import csv
import math
import re
from collections.abc import Iterator
from itertools import islice

from dynfit.core.data.column import ColumnBuilder, parse_cell
from dynfit.core.data.table import Table
from dynfit.core.faults import quoted, refusal

_BATCH_ROWS = 2048
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_QUOTED = re.compile(r'"[^"]*"')

_NumberedRows = Iterator[tuple[int, list[str]]]


def read_delimited(text: str) -> tuple[Table, str, int]:
    """The table, the delimiter, and the number of the line that names the columns."""
    delimiter = _delimiter(text)
    rows = _numbered_rows(text, delimiter)
    header_line, header = next(rows, (1, [""]))
    names = _column_names(header, header_line)
    builders = [ColumnBuilder() for _ in names]
    cells = _cells_under(names, header_line, rows)
    has_rows = False
    while batch := list(islice(cells, _BATCH_ROWS)):
        has_rows = True
        for builder, column in zip(builders, zip(*batch, strict=True), strict=True):
            builder.add_texts(column)
    if not has_rows:
        raise refusal("", f"the file has no rows under the column names on line {header_line}")
    return Table({name: builder.build() for name, builder in zip(names, builders, strict=True)}), delimiter, header_line


def _delimiter(text: str) -> str:
    filled = (line for line in _lines(text) if line.strip())
    header, *first_row = (_QUOTED.sub("", line).strip("\r\n ") for line in islice(filled, 2))
    if "\t" in header.strip().replace(",\t", ","):  # After a comma, a tab is padding.
        return "\t"
    # Such a file may have decimal commas, and points that group thousands.
    if all(";" in line for line in [header, *first_row]):
        raise refusal("", "semicolons separate the cells; save the table with commas or tabs, and decimal points")
    return ","


def _lines(text: str) -> Iterator[str]:
    # StringIO would copy the text at four bytes a character.
    return map(re.Match.group, _LINE.finditer(text))


def _numbered_rows(text: str, delimiter: str) -> _NumberedRows:
    """The rows that hold anything, each with the line on which it starts."""
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            if "".join(row).strip():
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        cause = f"a quotation mark is out of place, or a cell is longer than {csv.field_size_limit()} characters"
        raise refusal("", f"line {line} cannot be read: {cause}") from None


def _column_names(header: list[str], line: int) -> list[str]:
    names = [name.strip() for name in header]
    while names and not names[-1]:
        names.pop()
    if len(names) < 2:
        raise refusal(
            "",
            f"line {line} must name at least two columns, separated by commas or tabs, "
            f"but it is {quoted(''.join(names))}; remove any title, and replace other separators",
        )
    if not any(math.isinf(parse_cell(name)) for name in names):
        raise refusal("", f"line {line} holds numbers where the names of the columns should be; add a line of names")
    seen: set[str] = set()
    for position, name in enumerate(names, 1):
        if not name:
            raise refusal("", f"column {position} has no name on line {line}; name it or remove it")
        if name in seen:
            raise refusal("", f"line {line} names the column {quoted(name)} twice")
        seen.add(name)
    return names


def _cells_under(names: list[str], header_line: int, rows: _NumberedRows) -> Iterator[list[str]]:
    width = len(names)
    for line, row in rows:
        if len(row) == width:
            yield row
        elif len(row) > width and not "".join(row[width:]).strip():
            yield row[:width]
        else:
            count = "1 cell" if len(row) == 1 else f"{len(row)} cells"
            raise refusal("", f"line {line} has {count}, but line {header_line} names {width} columns")
