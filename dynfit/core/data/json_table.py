"""JSON that holds a table: an object of columns, or a list of records."""

import json
from collections import Counter
from typing import Any, Literal

from dynfit.core.data.table import Table
from dynfit.core.faults import pointer_to, quoted, refusal
from dynfit.errors import Fault, InvalidJob

# Records that share no keys would make a table whose size is the square of the file's.
_MOST_CELLS_PER_CHARACTER = 10


def read_json(text: str) -> tuple[Table, Literal["columns", "records"]]:
    """The table and its layout. The pointers of a refusal lead into the file."""
    content = _parse(text)
    if isinstance(content, list):
        return _from_records(content, most_cells=_MOST_CELLS_PER_CHARACTER * len(text)), "records"
    if list(content) == ["columns"] and isinstance(content["columns"], dict):
        return Table.from_columns(content["columns"], "/columns"), "columns"
    return Table.from_columns(content, ""), "columns"


def _parse(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise refusal("", f"line {error.lineno}, character {error.colno} is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise refusal("", "the JSON is nested too deeply to be a table") from None
    except ValueError:
        raise refusal("", "the JSON holds a number with too many digits") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise refusal("", f"the key {quoted(key)} stands twice in one JSON object")
    return mapping


def _from_records(records: list[Any], most_cells: int) -> Table:
    if not records:
        raise refusal("", "the data have no rows")
    for row, record in enumerate(records):
        if not isinstance(record, dict):
            raise refusal(pointer_to(row), f'row {row + 1} must be an object, such as {{"t": 0, "y": 1.5}}')
    names = dict.fromkeys(name for record in records for name in record)
    if len(names) * len(records) > most_cells:
        raise refusal("", f"the records have {len(names)} different keys and share too few to be rows of one table")
    try:
        return Table.from_columns({name: [record.get(name) for record in records] for name in names}, "")
    except InvalidJob as error:
        raise InvalidJob(Fault(_transposed(pointer), detail) for pointer, detail in error.errors) from None


def _transposed(pointer: str) -> str:
    """/name/row as /row/name."""
    return "".join("/" + key for key in reversed(pointer.split("/")[1:]))
