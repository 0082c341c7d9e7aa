"""From a file's bytes to rows of cells: formats, compression, encodings and separators."""

import bz2
import codecs
import csv
import functools
import gzip
import importlib
import io
import itertools
import lzma
import re
import threading
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from fdmix.limits import check_memory
from fdmix.tables.files.header import HEADER_WITHIN, Merged, Rows, Wanted

MAX_BYTES = 2**31  # of text or a workbook, once decompressed
_MEMORY_PER_BYTE = 25  # while every cell is a Python string
_CHUNK = 2**22
_CELL_LIMIT = threading.Lock()  # csv has one limit on the length of a cell, for the whole process
_SEPARATORS = ",\t;| "
_GUARDED = re.compile(r'^="([^"]*)"$')
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's mark, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_FOREIGN = {
    b"$FL2": "pandas.read_spss",
    b"$FL3": "pandas.read_spss",
    b"<stata_dta>": "pandas.read_stata",
    **{bytes([version, order, 1]): "pandas.read_stata" for version in b"qrs" for order in (1, 2)},
    b"\xd0\xcf\x11\xe0": "pandas.read_excel",  # xls
    b"HEADER RECORD*******LIB": "pandas.read_sas",
    bytes(12) + b"\xc2\xea\x81\x60": "pandas.read_sas",
}
_DAMAGED = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile)
_OTHER_FORMAT = "Save it as CSV, xlsx or Parquet, or load it yourself and use fdmix.from_dataframe."


class Sheet(NamedTuple):
    """Cells as stripped text, "" where empty. A workbook has numbers too, and no separator."""

    rows: Rows
    separator: str | None
    merged: Sequence[Merged] = ()


def load(
    path: Path, wanted: Wanted, sheet: str | int | None, encoding: str | None, separator: str | None
) -> Sheet | pd.DataFrame:
    """Return a file's rows, or a Parquet file's typed table. The contents tell the format."""
    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder. Name one file in it. If it holds the parts of a Parquet table, "
            "load it with pandas.read_parquet and use fdmix.from_dataframe."
        )
    with path.open("rb") as file:
        start = file.read(32)
    try:
        if start.startswith(b"PK\x03\x04") and _is_workbook(path):
            _require("openpyxl", "xlsx")
            from fdmix.tables.files import workbook

            rows, merged = workbook.read(path, wanted, sheet, functools.partial(_check_bytes, path))
            return Sheet(rows, None, merged)
        if sheet is not None:
            raise ValueError(f"sheet={sheet!r} was given, but {path} is not an xlsx workbook.")
        if start.startswith(b"PAR1"):
            _require("pyarrow.parquet", "Parquet")
            from fdmix.tables.files import parquet

            return parquet.read(path)
        for mark, reader in _FOREIGN.items():
            if start.startswith(mark):
                raise ValueError(
                    f"{path} is another program's own file, not text. Save it as CSV, or load it "
                    f"with {reader} and use fdmix.from_dataframe."
                )
        text = _decode(_read_bytes(path, start), wanted, encoding)
    except _DAMAGED as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    if separator is None:
        separator = max(_SEPARATORS, key=lambda each: _rank(text, each, wanted))
    return Sheet(_split(text, separator), separator)


def _require(module: str, what: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(f"Reading {what} needs {package}: pip install {package}") from None


def _check_bytes(path: Path, n_bytes: int) -> None:
    advice = "Keep fewer columns or rows, or save it as Parquet."
    if n_bytes > MAX_BYTES:
        raise ValueError(f"{path} holds more than the limit of {MAX_BYTES:,} bytes. {advice}")
    check_memory(_MEMORY_PER_BYTE * n_bytes, f"Reading {path}", advice)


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


def _split(text: str, separator: str, most: int | None = None) -> Rows:
    """Return all rows, or leniently the first `most`."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip() for line in lines)
    # csv's strict mode, which notices an unclosed quote, refuses spaces after a closed one.
    spaces = re.compile(f'" +(?={re.escape(separator)}|$)')
    if separator != " " and '" ' in text:
        lines = (spaces.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=most is None)
    rows: Rows = []
    with _CELL_LIMIT:
        before = csv.field_size_limit(2**31 - 1)
        try:
            for row in itertools.islice(reader, most):
                rows.append(list(map(str.strip, row)))
        except csv.Error as error:
            if most is None:
                raise ValueError(
                    f"Row {len(rows) + 1} cannot be split into cells ({error}). "
                    'Close its quotes, and write a quote inside a value as "".'
                ) from None
        finally:
            csv.field_size_limit(before)
    if '="' in text:  # ="007" keeps a spreadsheet from dropping the zeros
        rows = [[_GUARDED.sub(r"\1", cell) for cell in row] for row in rows]
    return rows


def _rank(text: str, separator: str, wanted: Wanted) -> tuple[int, int]:
    """Rank a separator by the wanted columns that it reveals, then by the header's width."""
    rows = _split(text[:_CHUNK], separator, HEADER_WITHIN)
    score, position = wanted.find(rows)
    return score, len(rows[position]) if rows and separator != " " else 0


def _is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return False
        _check_bytes(path, sum(member.file_size for member in archive.infolist()) // 4)
    return True
