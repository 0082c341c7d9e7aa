"""Finding the table among a file's rows, by the columns that the user asked for."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from fdmix.errors import warn
from fdmix.tables import cells
from fdmix.tables.sizes import check_cells, check_table
from fdmix.tables.wide import Wide

HEADER_WITHIN = 200  # rows
_LONGEST_NAME = 1000
_NUMBER = re.compile(r"[-+]?[\d.,/: -]*\d")
Rows = list[list[Any]]


class Merged(NamedTuple):
    """A workbook's merged cell, by positions from 0. Its first cell holds the value."""

    rows: range
    columns: range


def _key(name: Any) -> str:
    text = unicodedata.normalize("NFKC", str(name)[:_LONGEST_NAME])
    return " ".join(text.casefold().lstrip("#").split())


@dataclass(frozen=True)
class Wanted:
    """The columns to look for, and for a wide table the pattern of the responses' columns."""

    subject: tuple[str, ...]
    t: str
    responses: tuple[str, ...]
    exposures: tuple[str, ...]
    wide: Wide | None

    @property
    def names(self) -> tuple[str, ...]:
        """Every column that must exist in the long table."""
        return (*self.subject, self.t, *self.responses, *self.exposures)

    def score(self, row: Sequence[Any]) -> int:
        """Count the wanted columns among a row's cells."""
        found = {_key(cell) for cell in row} & {_key(name) for name in self.names}
        if self.wide is not None and found:
            found |= {_key(name) for name in self.wide.find(row) if name in self.responses}
        return len(found)

    def find(self, rows: Rows) -> tuple[int, int]:
        """Return the score and position of the header: the row that names most wanted columns."""
        ranks = [
            (self.score(row), sum(cell != "" for cell in row), -position)
            for position, row in enumerate(rows[:HEADER_WITHIN])
        ]
        score, _, position = max(ranks, default=(0, 0, 0))
        return score, -position

    def rename(self, header: list[Any]) -> list[Any]:
        """Spell the wanted columns as the user did, where the file has no exact match."""
        spelled = {_key(name): name for name in self.names if name not in header}
        return [name if name in self.names else spelled.get(_key(name), name) for name in header]

    def table(self, rows: Rows, merged: Sequence[Merged] = ()) -> pd.DataFrame:
        """Return the cells under the header, indexed by row number as a spreadsheet shows it."""
        merged = [each for each in merged if _value(rows, each) != ""]
        top = [list(row) for row in rows[:HEADER_WITHIN]]
        for each in merged:
            _fill(top, each.rows, each.columns[:1], _value(rows, each))
        start, header = self._header(top)
        self._unmerge(rows, [each for each in merged if each.rows[0] > start], header)
        body = {n: row for n, row in enumerate(rows[start + 1 :], start + 2) if row != rows[start]}
        body = _without_notes(body)
        self._drop_descriptions(body, self.rename(header))
        if not body:
            raise ValueError("The table is empty. It needs a header and at least one row under it.")
        if all(len(row) == len(header) + 1 for row in body.values()) and _has_row_names(body):
            header.insert(0, "")
        check_table(len(body), len(header))
        check_cells(len(body), 1, len(header))
        df = pd.DataFrame(_evened(body, len(header)), index=list(body), dtype=object)
        keep = [k for k, name in enumerate(header) if name or (df[k] != "").any()]
        return df[keep].set_axis(self.rename([header[k] or f"Unnamed: {k}" for k in keep]), axis=1)

    def _header(self, rows: Rows) -> tuple[int, list[str]]:
        """Return the header's last row and its names. A wide table's may fill two rows."""
        start = self.find(rows)[1]
        header = [str(cell).strip() for cell in rows[start]] if rows else []
        if self.wide is None or set(self.responses) <= set(self.wide.find(header)):
            return start, header
        ids = [k for k, row in enumerate(rows) if _key(self.subject[0]) in map(_key, row)]
        last = min(ids, key=lambda k: abs(k - start), default=start)
        for first in range(max(last - 2, 0), min(last + 1, len(rows) - 1)):
            if len(rows[first]) == len(rows[first + 1]) == len(rows[last]):
                own = [str(cell) for cell in rows[last]]
                names = self._joined(self.wide, rows[first], rows[first + 1], own)
                if set(self.responses) <= set(self.wide.find(names)):
                    return max(last, first + 1), names
        return start, header

    def _joined(self, wide: Wide, upper: list[Any], lower: list[Any], own: list[str]) -> list[str]:
        """Return names from a row of responses over a row of visits, or the other way round."""
        responses = {_key(name) for name in self.responses}
        above = bool(responses & set(map(_key, upper)))
        if not above and not responses & set(map(_key, lower)):
            return own
        names, span = [], ""
        for high, low, name in zip(upper, lower, own, strict=True):
            span = high if high != "" else span
            if span == "" or low in ("", span) or _key(name) in map(_key, self.subject):
                names.append(name or str(low) or str(high))
                span = ""
            else:
                names.append(wide.name(span, low) if above else wide.name(low, span))
        return names

    def _unmerge(self, rows: Rows, merged: Sequence[Merged], header: list[str]) -> None:
        """Give a merged cell's value to all its rows, unless it would count a response twice."""
        measured = {k for k, name in enumerate(self.rename(header)) if name in self.responses}
        if self.wide is not None:
            found = self.wide.find(header)
            measured = {k for name in self.responses for k in found.get(name, {}).values()}
        once = []
        for each in merged:
            first = rows[each.rows[0]]
            if len(each.columns) > 1 and len(first) - first.count("") == 1:
                continue  # a note across the table
            if measured.isdisjoint(each.columns):
                _fill(rows, each.rows, each.columns, _value(rows, each))
            else:
                once.append(each)
        if once:
            warn(
                f"{len(once):,} merged cell(s) cover a response, such as "
                f"{cells.shown(_value(rows, once[0]))} in row {once[0].rows[0] + 1}. Each counts "
                "once, in its first cell. If it was observed in the others too, unmerge and fill "
                "them."
            )

    def _drop_descriptions(self, body: dict[int, list[Any]], header: list[str]) -> None:
        """Drop, with a warning, first rows of units, labels or Qualtrics' questions and ids."""
        first = list(body.items())[:3]
        imports = [n for n, row in first if any('{"ImportId"' in str(cell) for cell in row)]
        for number, row in first:
            if number > max(imports, default=0) and not self._describes(row, header, body):
                break
            shown = ", ".join(cells.shown(cell) for cell in row[:6])
            warn(f"Skipped row {number}, which seems to give units or labels: {shown}.")
            del body[number]

    def _describes(self, row: list[Any], header: list[str], body: dict[int, list[Any]]) -> bool:
        """Tell whether a row has no number, and no subject or else words above numbers."""
        text = pd.Series(row, dtype=object).astype(str)
        if cells.to_numbers(text.str.replace(",", ".")).count():
            return False
        ids = [k for k, name in enumerate(header[: len(row)]) if name in self.subject]
        if any(row[k] in ("", "-") for k in ids):
            return True
        later = [other for other in list(body.values())[1:30] if len(other) == len(row)]
        if not ids or not later or any(all(x[k] == row[k] for k in ids) for x in later[1:]):
            return False
        words = [
            k
            for k, cell in enumerate(text)
            if re.search(r"[^\W\d]", cell) and cell.casefold() not in cells.MISSING_NUMBER
            if 2 * sum(bool(_NUMBER.fullmatch(str(other[k]))) for other in later) > len(later)
        ]
        return len(words) > 1

    def fill_ids(self, df: pd.DataFrame) -> pd.DataFrame:
        """Carry down, with a warning, ids that a long table gives only where they change."""
        for name in self.subject:
            if self.wide is None and list(df.columns).count(name) == 1:
                blank = df[name] == ""
                given = df[name][~blank]
                if blank.mean() > 1 / 3 and not blank.iloc[0] and (given != given.shift()).all():
                    warn(
                        f"Column {name!r} is empty in {blank.sum():,} rows, such as row "
                        f"{blank.idxmax()}. Each took the id above it, as under a merged cell. "
                        "If that is wrong, fill them in."
                    )
                    df = df.copy()
                    df[name] = given.reindex(df.index, method="ffill")
        return df


def _value(rows: Rows, merged: Merged) -> Any:
    row = rows[merged.rows[0]] if merged.rows[0] < len(rows) else []
    return row[merged.columns[0]] if merged.columns[0] < len(row) else ""


def _fill(rows: Rows, down: range, across: range, value: Any) -> None:
    for row in rows[down.start : down.stop]:
        cut = slice(across.start, across.stop)
        row[cut] = [value] * len(row[cut])


def _without_notes(body: dict[int, list[Any]]) -> dict[int, list[Any]]:
    """Drop empty rows, and with a warning comments and rows of nothing but one piece of text."""
    notes, kept = {}, {}
    for number, row in body.items():
        n_filled = len(row) - row.count("")
        if not all(str(cell).casefold() in cells.MISSING for cell in row):
            first = str(row[0] or next(cell for cell in row if cell != ""))
            if first.startswith("# ") or (n_filled == 1 and not first.isdigit()):
                notes[number] = first
            else:
                kept[number] = row
    if notes and kept:
        number, cell = next(iter(notes.items()))
        shown = cells.shown(cell)
        warn(f"Skipped {len(notes)} row(s) with only a note, such as row {number}: {shown}.")
    return kept or {number: body[number] for number in notes}


def _has_row_names(body: dict[int, list[Any]]) -> bool:
    """Tell R's write.table, whose rows start with a name, from a stray separator."""
    first = {str(row[0]) for row in body.values()}
    return len(first) == len(body) and any(row[-1] != "" for row in body.values())


def _evened(body: dict[int, list[Any]], width: int) -> Rows:
    uneven = {number: row for number, row in body.items() if len(row) != width}
    for number, row in uneven.items():
        if any(cell != "" for cell in row[width:]):
            raise ValueError(
                f"Row {number} has {len(row)} cells, but the header has {width}. Put quotes around "
                "values that contain the separator, or name the right one with separator=."
            )
    short = [number for number, row in uneven.items() if len(row) < width]
    if short:
        warn(
            f"{len(short)} row(s), such as row {short[0]}, have fewer cells than the header. The "
            "last columns were read as missing there; check that the file is not cut short."
        )
    return [row if len(row) == width else (row + [""] * width)[:width] for row in body.values()]
