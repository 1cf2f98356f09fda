"""Users' files as tables. The content decides the format, since names and media types are often wrong."""

import codecs
import re
from typing import Literal

from pydantic import BaseModel, Field

from dynfit.core.data.delimited import read_delimited
from dynfit.core.data.json_table import read_json
from dynfit.core.data.table import Table
from dynfit.core.faults import refusal

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or zip file",
    b"\xd0\xcf\x11\xe0": "an Excel file",
    b"PAR1\x15": "a Parquet file",
    b"MATLAB 5.0 MAT-file": "a MATLAB file",
    b"MATLAB 7.3 MAT-file": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
    b"\x1f\x8b": "a gzip file",
}
# A bracket alone is not enough: chemists head their columns [A] and [B].
_JSON_START = re.compile(r"\s*(\{|\[\s*[\[\]{])")


class Reading(BaseModel):
    """How a file was read."""

    format: Literal["csv", "json"]
    encoding: str
    delimiter: str | None = Field(None, description="What separates the cells of a CSV file.")
    header_line: int | None = Field(None, description="The line of a CSV file that names the columns, from 1.")
    layout: Literal["columns", "records"] | None = Field(None, description="How a JSON file is arranged.")


def read_table(content: bytes, media_type: str | None = None, filename: str | None = None) -> tuple[Table, Reading]:
    """Read a file's bytes, or raise InvalidJob with the line and the cause."""
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise refusal("", f"this is {kind}, which cannot be read; save the table as CSV")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8")
    text = _decode(content, encoding)
    if not text or text.isspace():
        raise refusal("", "the file is empty")
    if _is_json(text, media_type, filename):
        table, layout = read_json(text)
        return table, Reading(format="json", encoding=encoding, layout=layout)
    table, delimiter, header_line = read_delimited(text)
    return table, Reading(format="csv", encoding=encoding, delimiter=delimiter, header_line=header_line)


def _is_json(text: str, media_type: str | None, filename: str | None) -> bool:
    said_to_be = "json" in (media_type or "").lower() or (filename or "").lower().endswith(".json")
    return bool(_JSON_START.match(text) or (said_to_be and re.match(r"\s*\[", text)))


def _decode(content: bytes, encoding: str) -> str:
    advice = "save the table as CSV in UTF-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise refusal("", f"line {line} is not {error.encoding.upper()} text; {advice}") from None
    if (place := text.find("\x00")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise refusal("", f"line {line} holds a zero byte, so the file is binary or unmarked UTF-16; {advice}")
    return text
