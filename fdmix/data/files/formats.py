"""From a file's bytes to rows of cells: compression, encodings, separators and workbooks."""

import bz2
import codecs
import csv
import datetime
import gzip
import importlib
import io
import itertools
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from fdmix.data.files.header import HEADER_WITHIN, Rows, Wanted
from fdmix.data.layout import check_cells, check_table
from fdmix.limits import check_memory

MAX_BYTES = 2**31  # of text or a workbook, once decompressed
_MEMORY_PER_BYTE = 25  # while every cell is a Python string
_CHUNK = 2**22
_SEPARATORS = ",\t;| "
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's mark, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DAMAGED = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile)
_OTHER_FORMAT = "Save it as CSV, xlsx or Parquet, or load it yourself and use fdmix.from_dataframe."


class Sheet(NamedTuple):
    """Cells as stripped text, "" where empty. A workbook has numbers too, and no separator."""

    rows: Rows
    separator: str | None


def load(
    path: Path, wanted: Wanted, sheet: str | int | None, encoding: str | None, separator: str | None
) -> Sheet | pd.DataFrame:
    """Return a file's rows, or a Parquet file's typed table. The contents tell the format."""
    with path.open("rb") as file:
        start = file.read(8)
    try:
        if start.startswith(b"PK\x03\x04") and _is_workbook(path):
            return Sheet(_read_workbook(path, wanted, sheet), None)
        if sheet is not None:
            raise ValueError(f"sheet={sheet!r} was given, but {path} is not an xlsx workbook.")
        if start.startswith(b"PAR1"):
            return _read_parquet(path)
        text = _decode(_read_bytes(path, start), wanted, encoding)
    except _DAMAGED as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    if separator is None:
        separator = max(_SEPARATORS, key=lambda each: _rank(text, each, wanted))
    return Sheet(list(_split(text, separator, strict=True)), separator)


def _require(module: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(f"Reading {what} needs {package}: pip install {package}") from None


def _check_bytes(path: Path, n_bytes: int) -> None:
    advice = "Keep fewer columns or rows, or save it as Parquet."
    if n_bytes > MAX_BYTES:
        raise ValueError(f"{path} holds more than the limit of {MAX_BYTES:,} bytes. {advice}")
    check_memory(_MEMORY_PER_BYTE * n_bytes, f"Reading {path}", advice)


def _read_parquet(path: Path) -> pd.DataFrame:
    metadata = _require("pyarrow.parquet", "Parquet").read_metadata(path)
    check_table(metadata.num_rows, metadata.num_columns)
    check_cells(metadata.num_rows, 1, metadata.num_columns)
    return pd.read_parquet(path)


def _read_bytes(path: Path, start: bytes) -> bytes:
    opener = next((each for mark, each in _COMPRESSED.items() if start.startswith(mark)), None)
    if start.startswith(b"PK\x03\x04"):
        opener = _open_only_member
    if opener is None:
        _check_bytes(path, path.stat().st_size)
        return path.read_bytes()
    chunks = []
    with opener(path) as file:  # piece by piece, since its size is unknown until the end
        while chunk := file.read(_CHUNK):
            chunks.append(chunk)
            _check_bytes(path, sum(map(len, chunks)))
    return b"".join(chunks)


def _open_only_member(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
        if len(names) != 1:
            raise ValueError(f"{path} holds {names[:5]}, not one table. {_OTHER_FORMAT}")
        return archive.open(names[0])


def _decode(raw: bytes, wanted: Wanted, encoding: str | None) -> str:
    encoding = encoding or _unicode_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text[:1000] and (encoding or not _is_western(raw, text, wanted)):
            row = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"Row {row} is not {error.encoding} text, near "
                f"{raw[max(error.start - 12, 0) : error.end + 12]!r}. Name the file's encoding, "
                "such as encoding='cp1252' for Western European Windows."
            ) from None
    text = text.rstrip("\0\x1a")  # DOS's end-of-file mark
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"Row {row} holds a zero byte, so the file is damaged or not text. {_OTHER_FORMAT}"
        )
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", ""))


def _unicode_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or UTF-16's zero in every other byte."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        high, low = raw[offset:400:2], raw[1 - offset : 400 : 2]
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _is_western(raw: bytes, text: str, wanted: Wanted) -> bool:
    """Tell whether cp1252 is safe: it spells a wanted name, or its rivals would read the same."""
    if "\ufffd" in text or re.search(rb"[\xc2\xc3][\x80-\xbf]", raw):  # partly UTF-8
        return False
    if any(not str(name).isascii() and str(name) in text for name in wanted.names):
        return True
    # Other scripts fill whole words with high bytes, and Mac and DOS letters lie below 0xA0.
    foreign = re.search(rb"[\x80-\xff]{3}|[\x80-\x9f]", raw)
    return not foreign and text == raw.decode("cp1250", errors="replace")


def _split(text: str, separator: str, strict: bool) -> Iterator[list[str]]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip() for line in lines)
    # csv's strict mode, which notices an unclosed quote, refuses spaces after a closed one.
    spaces = re.compile(f'" +(?={re.escape(separator)}|$)')
    if separator != " " and '" ' in text:
        lines = (spaces.sub('"', line) for line in lines)
    number = 0
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict):
            number += 1
            yield list(map(str.strip, row))
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"Row {number + 1} cannot be split into cells ({error}). "
                'Close its quotes, and write a quote inside a value as "".'
            ) from None


def _rank(text: str, separator: str, wanted: Wanted) -> tuple[int, int]:
    """Rank a separator by the wanted columns that it reveals, then by the header's width."""
    rows = list(itertools.islice(_split(text[:_CHUNK], separator, strict=False), HEADER_WITHIN))
    score, position = wanted.find(rows)
    return score, len(rows[position]) if rows and separator != " " else 0


def _is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return False
        _check_bytes(path, sum(member.file_size for member in archive.infolist()) // 4)
    return True


def _read_workbook(path: Path, wanted: Wanted, sheet: str | int | None) -> Rows:
    load_workbook = _require("openpyxl", "xlsx").load_workbook
    with (
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True)) as values,
        closing(load_workbook(file, read_only=True)) as formulas,
    ):
        name = _choose_sheet({each.title: each for each in values.worksheets}, wanted, sheet)
        rows = list(_sheet_rows(values[name]))
        if any("" in row for row in rows):
            _require_results(values[name], formulas[name])
    width = max(map(len, rows), default=0)
    check_cells(len(rows), 1, width)
    return [row + [""] * (width - len(row)) if row else row for row in rows]


def _choose_sheet(sheets: dict[str, Any], wanted: Wanted, sheet: str | int | None) -> str:
    names = list(sheets)
    if sheet in names or sheet in range(len(names)):
        return sheet if isinstance(sheet, str) else names[sheet or 0]
    if sheet is not None:
        raise ValueError(f"There is no sheet={sheet!r}. The workbook has {names}.")
    scores = {
        name: wanted.find(list(itertools.islice(_sheet_rows(each), HEADER_WITHIN)))[0]
        for name, each in sheets.items()
    }
    best = [name for name in names if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise ValueError(f"The sheets {best} all hold these columns. Choose one with sheet=.")
    return best[0]


def _sheet_rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    return ([_cell_value(cell) for cell in row] for row in sheet.iter_rows())


def _cell_value(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # an id that is shown as 007
    if type(value) in (int, float):
        return value
    return unicodedata.normalize("NFC", str(value)).strip()


def _require_results(values: Any, formulas: Any) -> None:
    """Refuse a formula that was never calculated, which would otherwise read as an empty cell."""
    formulas.reset_dimensions()
    pairs = zip(*(itertools.chain.from_iterable(each) for each in (values, formulas)), strict=True)
    for result, cell in pairs:
        if cell.data_type == "f" and result.value is None and result.data_type == "n":
            raise ValueError(
                f"Cell {cell.coordinate} holds a formula without its result. "
                "Open the workbook in a spreadsheet program and save it."
            )
