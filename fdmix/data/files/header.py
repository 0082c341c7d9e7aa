"""Finding the table among a file's rows, by the columns that the user asked for."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdmix.data import cells
from fdmix.data.layout import check_cells, check_table
from fdmix.errors import warn

HEADER_WITHIN = 200  # rows
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
Rows = list[list[Any]]


def _key(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().lstrip("#").split())


@dataclass(frozen=True)
class Wanted:
    """The columns to look for, and for a wide table the pattern of the responses' columns."""

    subject: str
    t: str
    responses: tuple[str, ...]
    exposures: tuple[str, ...]
    wide: str | None

    def __post_init__(self) -> None:
        if self.wide is None:
            return
        named = (1,) if len(self.responses) > 1 else (0, 1)
        if str(self.wide).count("{t}") != 1 or self.wide.count("{response}") not in named:
            raise ValueError(
                "wide must be the pattern of the columns' names, with {t} and, for several "
                f"responses, {{response}}, as in '{{response}}_{{t}}', not {self.wide!r}."
            )

    @property
    def names(self) -> tuple[str, ...]:
        """Every column that must exist in the long table."""
        return (self.subject, self.t, *self.responses, *self.exposures)

    def score(self, row: Sequence[Any]) -> int:
        """Count the wanted columns among a row's cells."""
        found = {_key(cell) for cell in row} & {_key(name) for name in self.names}
        if self.wide is not None and found:
            found |= {_key(name) for name in self._repeated(row) if name in self.responses}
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

    def table(self, rows: Rows) -> pd.DataFrame:
        """Return the cells under the header, indexed by row number as a spreadsheet shows it."""
        start = self.find(rows)[1]
        header = [str(cell).strip() for cell in rows[start]] if rows else []
        body = {n: row for n, row in enumerate(rows[start + 1 :], start + 2) if row != rows[start]}
        body = _without_totals(_without_notes(body))
        self._drop_units(body, self.rename(header))
        if not body:
            raise ValueError("The table is empty. It needs a header and at least one row under it.")
        if all(len(row) == len(header) + 1 for row in body.values()) and _has_row_names(body):
            header.insert(0, "")
        check_table(len(body), len(header))
        check_cells(len(body), 1, len(header))
        df = pd.DataFrame(_evened(body, len(header)), index=list(body), dtype=object)
        keep = [k for k, name in enumerate(header) if name or (df[k] != "").any()]
        return df[keep].set_axis(self.rename([header[k] or f"Unnamed: {k}" for k in keep]), axis=1)

    def _drop_units(self, body: dict[int, list[Any]], header: list[str]) -> None:
        """Drop, with a warning, a first row that has neither a subject nor any number."""
        number, row = next(iter(body.items()), (0, []))
        no_subject = dict(zip(header, row, strict=False)).get(self.subject) in ("", "-")
        if no_subject and cells.to_numbers(pd.Series(row).astype(str)).isna().all():
            warn(f"Skipped row {number}, which seems to give units: {row[:10]}.")
            del body[number]

    def _repeated(self, header: Sequence[Any]) -> dict[str, dict[str, int]]:
        """Return the position of each column that fits `wide`, by variable and location."""
        pattern = re.escape(str(self.wide)).replace(r"\{t\}", r"(?P<t>[-+]?\d.*?)")
        stems = "|".join(re.escape(str(name)) for name in (*self.responses, *self.exposures))
        pattern = pattern.replace(r"\{response\}", f"(?P<stem>{stems}|.+?)")
        found: dict[str, dict[str, int]] = {}
        for position, name in enumerate(header):
            match = re.fullmatch(pattern, str(name).strip(), re.IGNORECASE)
            if match and name != self.subject:
                stem = self.rename([match.groupdict().get("stem", self.responses[0])])[0]
                if found.setdefault(stem, {}).setdefault(match["t"], position) != position:
                    raise ValueError(f"There are two columns {name!r}. Rename one.")
        return found

    def lengthen(self, df: pd.DataFrame) -> pd.DataFrame:
        """Return a wide table with one row per subject and location; a long one as it is."""
        if self.wide is None:
            return df
        found = self._repeated(list(df.columns))
        for name in self.responses:
            if name not in found:
                example = self.wide.replace("{response}", name).replace("{t}", "1")
                raise ValueError(
                    f"No column fits wide={self.wide!r} for the response {name!r}, as {example!r} "
                    f"would. {cells.suggest(example, list(df.columns))}"
                )
        locations = list(dict.fromkeys(t for name in self.responses for t in found[name]))
        repeated = {
            name: where
            for name, where in found.items()
            if name in self.responses or (len(where) > 1 and set(where) <= set(locations))
        }
        taken = {position for where in repeated.values() for position in where.values()}
        fixed = df.iloc[:, [k for k in range(df.shape[1]) if k not in taken]]
        check_cells(len(df), fixed.shape[1] + len(repeated), len(locations))
        long = fixed.iloc[np.tile(np.arange(len(df)), len(locations))].copy()
        long.insert(0, self.t, np.repeat(np.array(locations, dtype=object), len(df)), True)
        absent = pd.Series(np.nan, df.index, dtype=object)
        for name, where in repeated.items():
            parts = [df.iloc[:, where[t]] if t in where else absent for t in locations]
            long.insert(long.shape[1], name, pd.concat(parts), True)
        return long


def _without_notes(body: dict[int, list[Any]]) -> dict[int, list[Any]]:
    """Drop empty rows, and with a warning comments and rows of nothing but one piece of text."""
    notes, kept = {}, {}
    for number, row in body.items():
        n_filled = len(row) - row.count("")
        if n_filled:
            first = str(row[0] or next(cell for cell in row if cell != ""))
            if first.startswith("# ") or (n_filled == 1 and not first.isdigit()):
                notes[number] = first
            else:
                kept[number] = row
    if notes and kept:
        number, cell = next(iter(notes.items()))
        warn(f"Skipped {len(notes)} row(s) with only a note, such as row {number}: {cell!r}.")
    return kept or {number: body[number] for number in notes}


def _without_totals(body: dict[int, list[Any]]) -> dict[int, list[Any]]:
    """Drop, with a warning, last rows whose first word, such as "Total", is theirs alone."""
    while len(body) > 1:
        number, row = next(reversed(body.items()))
        word = next((cell for cell in row if isinstance(cell, str) and cell[:1].isalpha()), "")
        if not _TOTAL.fullmatch(word) or sum(word in other for other in body.values()) > 1:
            break
        warn(f"Skipped row {number}, since {word!r} marks it as a summary of the rows above.")
        del body[number]
    return body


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
