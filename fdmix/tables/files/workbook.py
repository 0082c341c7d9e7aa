"""xlsx workbooks: the cells that hold something, and the ranges that are merged."""

import datetime
import functools
import itertools
import posixpath
import re
import shutil
import tempfile
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import pandas as pd
from openpyxl import load_workbook
from openpyxl.utils import column_index_from_string, range_boundaries

from fdmix.limits import check_memory
from fdmix.tables.files.header import HEADER_WITHIN, Merged, Rows, Wanted

_CHUNK = 2**22
_MEMORY_PER_CELL = 40
_SPARSEST = 100  # cells of the table's rectangle per filled one, beyond a million
# openpyxl makes an object of every cell up to the last styled one, and in its streaming mode does
# not report merged cells. So each sheet's XML is first copied without the cells that are empty.
# One stays if the next has no address, and so is placed after it.
_EMPTY, _EMPTY_ROW = (
    re.compile(rb'<T r="[^>]*(?:/>|></T>)(?!\s*<T(?! r=")[ />])'.replace(b"T", rb"(?:\w+:)?" + tag))
    for tag in (b"c", b"row")
)
_CELL = re.compile(rb'<(?:\w+:)?c (?:[^>]* )?r="([A-Z]+)(\d+)"')
_MERGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")
_START = re.compile(rb".*(?=<(?:\w+:)?(?:c r=|row r=|mergeCell ))", re.DOTALL)
# Strict Open XML differs, for a table of values, only in the names of its namespaces.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"


@dataclass
class _Survey:
    """What copying a sheet showed."""

    merged: list[Merged] = field(default_factory=list)
    has_formulas: bool = False
    n_filled: int = 0
    rows: set[bytes] = field(default_factory=set)
    rightmost: tuple[bytes, bytes] = (b"A", b"1")

    def add(self, xml: bytes) -> None:
        for ref in _MERGE.findall(xml):
            left, top, right, bottom = (k or 1 for k in range_boundaries(ref.decode()))
            self.merged.append(Merged(range(top - 1, bottom), range(left - 1, right)))
        self.has_formulas |= bool(_FORMULA.search(xml))
        found = _CELL.findall(xml)
        self.n_filled += len(found)
        self.rows.update(row for _, row in found)
        self.rightmost = max([self.rightmost, *found], key=lambda cell: (len(cell[0]), cell[0]))

    def check(self, name: str) -> None:
        cell = b"".join(self.rightmost).decode()
        n_cells = len(self.rows) * column_index_from_string(self.rightmost[0].decode())
        advice = "Delete the cells that lie outside the table, or save it as CSV."
        if n_cells > max(_SPARSEST * self.n_filled, 10**6) * 10:
            raise ValueError(f"The sheet {name!r} is nearly empty but reaches {cell}. {advice}")
        check_memory(_MEMORY_PER_CELL * n_cells, f"The sheet {name!r}, out to {cell},", advice)


def read(
    path: Path, wanted: Wanted, sheet: str | int | None, check_bytes: Callable[[int], None]
) -> tuple[Rows, list[Merged]]:
    """Return a sheet's rows and its merged ranges. `check_bytes` refuses too much text."""
    with tempfile.TemporaryFile() as file:
        try:
            surveys = _copy_filled(path, file)
            with closing(load_workbook(file, read_only=True, data_only=True)) as values:
                name = _choose_sheet({x.title: x for x in values.worksheets}, wanted, sheet)
                surveys[name].check(name)
                rows = list(_sheet_rows(values[name]))
                check_bytes(sum(len(x) for row in rows for x in row if isinstance(x, str)))
                if surveys[name].has_formulas and any("" in row for row in rows):
                    with closing(load_workbook(file, read_only=True)) as formulas:
                        _require_results(values[name], formulas[name])
        except (KeyError, SyntaxError) as error:  # a part is absent, or is not XML
            raise zipfile.BadZipFile(str(error)) from None
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) if row else row for row in rows], surveys[name].merged


def _sheet_names(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return each sheet's name by the member of the archive that holds it."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
    return {
        posixpath.normpath(targets[value]).lstrip("/"): sheet.get("name", "")
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("*/{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }


def _copy_filled(path: Path, file: IO[bytes]) -> dict[str, _Survey]:
    surveys = {}
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(file, "w") as copy:
        names = _sheet_names(source)
        for member in dict.fromkeys(source.namelist()):
            with source.open(member) as old, copy.open(member, "w", force_zip64=True) as new:
                if member not in names:
                    new.write(_STRICT.sub(_USUAL, old.read(_CHUNK)))
                    shutil.copyfileobj(old, new)
                    continue
                survey = surveys[names[member]] = _Survey()
                for piece in _pieces(old):
                    xml = _EMPTY_ROW.sub(b"", _EMPTY.sub(b"", _STRICT.sub(_USUAL, piece)))
                    survey.add(xml)
                    new.write(xml)
    return surveys


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    """Yield XML in pieces that never end inside a cell."""
    rest = b""
    while chunk := file.read(_CHUNK):
        match = _START.match(chunk)
        if match is None:
            rest += chunk
        else:
            yield rest + chunk[: match.end()]
            rest = chunk[match.end() :]
    yield rest


def _choose_sheet(sheets: dict[str, Any], wanted: Wanted, sheet: str | int | None) -> str:
    names = list(sheets)
    if sheet in names or sheet in range(len(names)):
        return sheet if isinstance(sheet, str) else names[sheet or 0]
    if sheet is not None:
        raise ValueError(f"There is no sheet={sheet!r}. The workbook has {names}.")
    if len(names) == 1:
        return names[0]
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
    # Cells that share a text in the file then share it in memory.
    tidy = functools.cache(
        lambda text: unicodedata.normalize("NFC", text.replace("_x000D_", "")).strip()
    )
    return ([_cell_value(cell, tidy) for cell in row] for row in sheet.iter_rows())


def _cell_value(cell: Any, tidy: Callable[[str], str]) -> Any:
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
    return tidy(str(value))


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
