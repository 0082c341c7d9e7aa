"""Tables with one column per response and visit."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdmix.errors import warn
from fdmix.specs import plain
from fdmix.tables import cells
from fdmix.tables.sizes import check_cells

_VISIT_WORD = re.compile(
    r"bl|base(line)?|pre(test|op)?|post(test|op)?|screen(ing)?|scr|start|initial|first|entry|"
    r"before|after|end(point|line)?|final|last|exit|eo[st]|fu|follow|up|followup|\d+"
)
_TIME_WORD = re.compile(r"[tvdwmy]|at|visit|wave|time|(day|week|wk|month|mo|year|yr)s?")
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+(?! days?$)([ _]?[^\W\d]+)")
Found = dict[Any, dict[str, int]]  # each column's position, by variable and by visit


def _tokens(name: Any) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


def _quoted(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


@dataclass(frozen=True)
class Wide:
    """The pattern of a wide table's columns, and the times of visits that have only a name."""

    pattern: str
    times: Mapping[Any, Any]
    subject: tuple[str, ...]
    t: str
    responses: tuple[str, ...]
    exposures: tuple[str, ...]

    def __post_init__(self) -> None:
        count = str(self.pattern).count
        named = (1,) if len(self.responses) > 1 or count("{visit}") else (0, 1)
        if count("{t}") + count("{visit}") != 1 or count("{response}") not in named:
            raise ValueError(
                "wide must be the pattern of the columns' names, with {t} and, for several "
                "responses, {response}, as in '{response}_{t}'; or '{response}_{visit}' if each "
                f"visit has a column of times. It is {self.pattern!r}."
            )

    @property
    def timed(self) -> bool:
        """Whether each visit has a column of times."""
        return "{visit}" in self.pattern

    @property
    def _given(self) -> dict[str, Any]:
        return {str(label).casefold(): plain(time) for label, time in self.times.items()}

    def name(self, stem: Any, label: Any) -> str:
        """Return the name of a variable's column at a visit."""
        parts = {"{response}": stem, "{t}": label, "{visit}": label}
        return re.sub(r"\{(response|t|visit)\}", lambda match: str(parts[match[0]]), self.pattern)

    def column(self, header: Sequence[Any], visit: str) -> Any:
        """Return the name of a visit's first column."""
        found = self.find(header).values()
        return next((header[each[visit]] for each in found if visit in each), visit)

    def _match(self, name: Any, labels: str, stem: Any = None) -> re.Match[str] | None:
        """Match a column's name, for one variable or for any."""
        known = sorted(map(str, (*self.responses, *self.exposures, self.t)), key=len, reverse=True)
        stems = "|".join([*map(re.escape, known), ".+?"]) if stem is None else re.escape(str(stem))
        pattern = re.sub(
            r"\\\{(t|visit)\\\}", lambda _: f"(?P<t>{labels})", re.escape(self.pattern)
        )
        pattern = pattern.replace(r"\{response\}", f"(?P<stem>{stems})")
        return re.fullmatch(pattern, str(name).strip(), re.IGNORECASE)

    def _labels(self, header: Sequence[Any], stem: Any) -> set[str]:
        return {match["t"].casefold() for x in header if (match := self._match(x, ".+?", stem))}

    def find(self, header: Sequence[Any]) -> Found:
        """Return the columns that fit the pattern. Visits are spelled as in their first column."""
        given = self._given
        labels = {label for label, time in given.items() if time is not None}
        if self.timed:
            measured = set().union(*(self._labels(header, name) for name in self.responses))
            labels |= measured & self._labels(header, self.t)
        choices = [*map(re.escape, sorted(labels)), "(?!)" if self.timed else r"[-+]?\d.*?"]
        stems = {str(x).casefold(): x for x in (self.t, *self.exposures, *self.responses)}
        spelled: dict[str, str] = {}
        found: Found = {}
        for position, name in enumerate(header):
            own = str(name).strip().casefold()
            if name in self.subject or given.get(own, 0) is None:
                continue
            if match := self._match(name, "|".join(choices)):
                stem, label = match.groupdict().get("stem", self.responses[0]), match["t"]
            elif own in given and (stem := self._mentioned(name, alone=True)) is not None:
                label = own
            else:
                continue
            if given.get(label.casefold(), 0) is not None:
                stem = stem if stem in self.responses else stems.get(str(stem).casefold(), stem)
                label = spelled.setdefault(label.casefold(), label)
                if found.setdefault(stem, {}).setdefault(label, position) != position:
                    raise ValueError(f"There are two columns {name!r}. Rename one.")
        return found

    def _mentioned(self, name: Any, alone: bool) -> Any:
        """Return the response that a name holds; else the only one, if that counts `alone`."""
        words = f" {' '.join(_tokens(name))} "
        held = [each for each in self.responses if f" {' '.join(_tokens(each))} " in words]
        only = self.responses[0] if alone and len(self.responses) == 1 else None
        return max(held, key=lambda each: len(str(each)), default=only)

    def _stray(self, name: Any) -> str | None:
        """Return the key for `visit_times` if a column seems to be a response at some visit."""
        bare = "{response}" not in self.pattern
        response = self._mentioned(name, alone=False)
        for stem in self.responses:
            if match := self._match(name, ".+?", stem):
                word = _VISIT_WORD.fullmatch(match["t"].casefold().lstrip("._"))  # R's X.1 for -1
                if word or (not bare and response == stem and _tokens(name) != _tokens(stem)):
                    return match["t"]
        rest = [word for word in _tokens(name) if word not in _tokens(response or "")]
        rest = [word for word in rest if not _TIME_WORD.fullmatch(word)]
        if response is None and not (bare and rest and not "".join(rest).isdigit()):
            return None
        return str(name) if all(map(_VISIT_WORD.fullmatch, rest)) else None

    def lengthen(self, df: pd.DataFrame) -> pd.DataFrame:
        """Return the table with one row per subject and visit."""
        if df.columns.nlevels == 2:  # from pandas' pivot or unstack
            df = df.set_axis([self._flat(*pair) for pair in df.columns], axis=1)
        header = list(df.columns)
        found = self.find(header)
        visits = list(dict.fromkeys(x for name in self.responses for x in found.get(name, ())))
        repeated = {
            name: where
            for name, where in found.items()
            if name in self.responses
            or (name == self.t and self.timed)
            or (len(where) > 1 and set(where) <= set(visits))
        }
        taken = {position for where in repeated.values() for position in where.values()}
        rest = [k for k in range(len(header)) if k not in taken]
        self._check(header, found, visits, [header[k] for k in rest], self.t in repeated)
        check_cells(len(df), len(rest) + len(repeated), len(visits))
        long = df.iloc[np.tile(np.arange(len(df)), len(visits)), rest].copy()
        if self.timed and "visit" not in (*header, *repeated, self.t):
            long["visit"] = np.repeat(np.array(visits, dtype=object), len(df))
        for name in dict.fromkeys([self.t, *repeated]):
            where = repeated.get(name, {})
            like = df.iloc[:, min(where.values(), default=0)]
            parts = [
                df.iloc[:, where[x]] if x in where else self._absent(name, x, like) for x in visits
            ]
            long.insert(long.shape[1], name, pd.concat(parts), True)
        if df.index.nlevels == 1:  # so that an error about a cell names its row and its visit
            long.index = pd.MultiIndex.from_product(
                [visits, df.index], names=["visit", "row"]
            ).swaplevel()
        return long

    def _flat(self, upper: Any, lower: Any) -> Any:
        return upper if lower == "" else self.name(upper, lower)

    def _absent(self, name: Any, visit: str, like: pd.Series) -> pd.Series:
        """Return what stands for a variable's column at a visit that has none."""
        if name != self.t and isinstance(like.dtype, pd.CategoricalDtype):
            return like.mask(np.ones(len(like), bool))  # which keeps the order of the levels
        value = self._given.get(visit.casefold(), visit) if name == self.t else np.nan
        return pd.Series(
            value if isinstance(value, int | float) else str(value), like.index, object
        )

    def _check(
        self, header: list[Any], found: Found, visits: list[str], rest: list[Any], has_times: bool
    ) -> None:
        """Refuse what cannot be placed in time, and warn of columns that seem to be left out."""
        given = self._given
        if not self.timed and (has_times or not visits) and self._labels(header, self.t):
            column = next(x for x in header if self._match(x, ".+?", self.t))
            if "{response}" in self.pattern and (has_times or self._timed_twin().find(header)):
                raise ValueError(
                    f"Column {column!r} gives a visit its own times. To use them, pass "
                    f"wide={_quoted(self._timed_twin().pattern)}."
                )
        if self.timed and self.t not in found and not given:
            raise ValueError(
                f"wide={self.pattern!r} needs a column of times for each visit, such as "
                f"{self.name(self.t, 1)!r} for t={self.t!r}. If the columns' names hold the times, "
                f"write {{t}} for {{visit}}. {cells.suggest(self.name(self.t, 1), header)}"
            )
        strays = {
            name: key
            for name in rest
            if name not in (*self.subject, *self.exposures) and (key := self._stray(name))
            if key.casefold() not in given and str(name).casefold() not in given
        }
        open_visits = [x for x in visits if not self.timed and x.casefold() not in given]
        if units := {x: unit[1] for x in open_visits if (unit := _WITH_UNIT.fullmatch(x))}:
            visit, suffix = next(iter(units.items()))
            way_out = f"For a visit, {remedy(list(units))}"
            if all(each.endswith(suffix) for each in open_visits):
                other = self.pattern.replace("{t}", f"{{t}}{suffix}")
                way_out = f"Put the unit in the pattern, as in wide={_quoted(other)}."
            column = self.column(header, visit)
            raise ValueError(f"In column {column!r}, {visit!r} is not a time. {way_out}")
        for name in self.responses:
            if name in rest and name in found:
                raise ValueError(
                    f"Column {name!r} has no time, unlike {header[min(found[name].values())]!r}. "
                    f"Rename it, or give its time, as in visit_times={{{_quoted(name)}: 0}}."
                )
            if name not in found:
                example = self.name(name, 1)
                hint = f"{cells.suggest(example, header)} {likely_pattern(header, name, self.t)}"
                if not all(re.search(r"\d", key) for key in strays.values()):
                    hint = f"For {cells.listing(map(repr, strays))}, {remedy([*strays.values()])}"
                raise ValueError(
                    f"No column fits wide={self.pattern!r} for the response {name!r}, as "
                    f"{example!r} would. {hint.strip()}"
                )
        known = {str(name).casefold() for name in header}
        known = known.union(*(self._labels(header, name) for name in self.responses))
        if unknown := [label for label in self.times if str(label).casefold() not in known]:
            raise ValueError(
                f"visit_times names {unknown[0]!r}, but there is no column such as "
                f"{self.name(self.responses[0], unknown[0])!r}. {cells.suggest(unknown[0], header)}"
            )
        if strays:
            warn(
                f"Found no time for {cells.listing(map(repr, strays))}, so the responses leave "
                f"{'them' if len(strays) > 1 else 'it'} out. For a visit, "
                f"{remedy([*strays.values()])}"
            )

    def _timed_twin(self) -> "Wide":
        pattern = self.pattern.replace("{t}", "{visit}")
        return Wide(pattern, {}, self.subject, self.t, self.responses, self.exposures)


def remedy(labels: Sequence[str], *, wide: bool = True) -> str:
    """Return the clause that shows `visit_times`, with the labels' own numbers if they rise."""
    labels = list(dict.fromkeys(labels))[:4]
    times = [int(digits[0]) if (digits := re.findall(r"\d+", x)) else 0 for x in labels]
    if times != sorted(set(times)):
        times = list(range(len(labels)))
    example = _quoted(dict(zip(labels, times, strict=True)))
    other = " None in place of a time keeps a column as a covariate." if wide else ""
    return f"give the time, as in visit_times={example}.{other}"


def likely_pattern(header: Sequence[Any], response: Any, t: Any) -> str:
    """Return the sentences that show `wide`, if several names hold a response and a number."""
    stem = re.compile(rf"(?<![^\W\d_]){re.escape(str(response))}", re.IGNORECASE)
    columns = defaultdict(list)
    for name in map(str, header):
        pattern, n_stems = stem.subn("{response}", name, count=1)
        pattern, n_numbers = re.subn(r"\d+(\.\d+)?", "{t}", pattern)
        if n_stems == n_numbers == 1:
            columns[pattern].append(name)
    pattern = max(columns, key=lambda each: (len(columns[each]), -len(each)), default="")
    if len(columns[pattern]) < 2:
        return ""
    first, second = columns[pattern][:2]
    if stem.sub(lambda _: str(t), second, count=1) in header:
        pattern = pattern.replace("{t}", "{visit}")
    return f"If {first!r}, {second!r} and so on are its visits, pass wide={_quoted(pattern)}."
