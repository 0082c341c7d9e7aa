"""The clock of an event: a subject at risk takes one binary trial in every tick of it.

A tick is the unit of the probit link: the hazard is -log Phi(-eta) over its width. Ticks are
shorter where events are more frequent, so that each has a small chance of one, and hazards are
then close to proportional. Ticks in one *stretch* share one value of eta, and so one row.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fdmix.data.outcomes import Outcomes
from fdmix.model.pieces import pieces_of

_TICKS = 48  # in the subjects' mean time at risk
_MOST_TICKS = 4096  # of one piece
_SHORT_FOLLOW_UP = 3  # times the mean one, beyond which the range does not set the stretches


class RiskRows(NamedTuple):
    """Times at risk, sorted by subject."""

    subject: np.ndarray
    t: np.ndarray
    repeats: np.ndarray  # the ticks that each stands for
    cause: np.ndarray  # of the event in its one tick, or -1
    known: np.ndarray  # the latest time whose records it may use


@dataclass(frozen=True)
class Ticks:
    """Pieces of the follow-up, as numbers on the axis of t, each with ticks of one width.

    Attributes
    ----------
    bounds : tuple of float (piece + 1)
    counts, per_stretch : tuple of int (piece)
    tied : tuple of int (piece)
        If a piece is an instant, the tick in it that its events get; else -1.
    """

    bounds: tuple[float, ...]
    counts: tuple[int, ...]
    per_stretch: tuple[int, ...]
    tied: tuple[int, ...]

    @classmethod
    def learn(cls, outcomes: Outcomes, stretches: int, *, in_pieces: bool) -> Self:
        """Return ticks that span the follow-up."""
        start, stop = float(outcomes.entry.min()), float(outcomes.time.max())
        at_risk = outcomes.time - outcomes.entry
        lengths = (stop - start) / at_risk[at_risk > 0].mean()
        count = min(round(_TICKS * lengths), _MOST_TICKS)
        size = max(round(count * min(_SHORT_FOLLOW_UP / lengths, 1) / stretches), 1)
        if not in_pieces or len((pieces := pieces_of(outcomes)).hazard) == 1:
            return cls((start, stop), (count,), (size,), (-1,))
        bounds, hazard, tied = pieces
        even = np.diff(bounds) / (stop - start) * count
        each = np.sum(outcomes.cause >= 0) / np.sum(at_risk > 0) / _TICKS  # a tick's hazard
        counts = np.maximum(hazard / each, even / 2 * (hazard > 0)).round(6).clip(1, _MOST_TICKS)
        counts = counts.round().astype(int)
        sizes = np.ceil(counts / np.ceil((even / size).round(6)).clip(1)).astype(int)
        # Tied events get the mean time at risk that they would have had, spread over the instant.
        hazard = hazard.clip(1e-6, 30)
        place = np.where(tied, (1 / hazard - 1 / np.expm1(hazard)) * counts, -1).astype(int)
        return cls(*(tuple(own.tolist()) for own in (bounds, counts, sizes, place)))

    @property
    def start(self) -> float:
        """That of the follow-up."""
        return self.bounds[0]

    @property
    def stop(self) -> float:
        """That of the follow-up."""
        return self.bounds[-1]

    @cached_property
    def edges(self) -> np.ndarray:
        """Those of the stretches."""
        return self._time_of(self._marks)

    @cached_property
    def widths(self) -> np.ndarray:
        """That of a tick in each stretch."""
        return self._widths[np.searchsorted(self._first, self._marks[:-1], "right") - 1]

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.diff(self.bounds) / self.counts

    @cached_property
    def _first(self) -> np.ndarray:
        """Each piece's first tick, and then the number of all."""
        return np.cumsum([0, *self.counts])

    @cached_property
    def _marks(self) -> np.ndarray:
        """The same for the stretches."""
        each = map(np.arange, self._first[:-1], self._first[1:], self.per_stretch)
        return np.concatenate([*each, self._first[-1:]])

    def _piece_of(self, t: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.bounds[1:-1], t)

    def _ticks_to(self, t: np.ndarray) -> np.ndarray:
        k = self._piece_of(t)
        ticks = self._first[k] + (t - np.take(self.bounds, k)) / self._widths[k]
        return ticks.clip(0, self._first[-1]).round(6)

    def _time_of(self, ticks: np.ndarray) -> np.ndarray:
        k = np.searchsorted(self._first[1:-1], ticks, "right")
        return np.take(self.bounds, k) + self._widths[k] * (ticks - self._first[k])

    def rows(
        self,
        entry: np.ndarray,
        time: np.ndarray,
        cause: np.ndarray,
        changes: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> RiskRows:
        """Return a row for each stretch that a subject survived some of, and one for its event.

        A row also ends at each of the `changes`, which are subjects and times.
        """
        happened, piece, end = cause >= 0, self._piece_of(time), self._ticks_to(time)
        tied = np.take(self.tied, piece)
        last = np.where(tied < 0, np.ceil(end).clip(1) - 1, self._first[piece] + tied)
        stop = np.where(happened, last, np.floor(end + 0.5)).astype(int)
        first = np.minimum(np.floor(self._ticks_to(entry) + 0.5).astype(int), stop)
        after = np.searchsorted(self._marks, first, "right")
        counts = (np.searchsorted(self._marks, stop) - after).clip(0)
        owner = np.repeat(np.arange(len(time)), counts)
        marks = self._marks[np.arange(len(owner)) - (np.cumsum(counts) - counts - after)[owner]]
        starts = [(np.arange(len(time)), first), (owner, marks), (np.arange(len(time)), stop)]
        if changes is not None:
            starts.append((changes[0], np.floor(self._ticks_to(changes[1]) + 0.5).astype(int)))
        subject, low = np.unique(np.hstack(starts), axis=1)
        inside = (first[subject] <= low) & (low < stop[subject] + happened[subject])
        subject, low = subject[inside], low[inside]
        ends = low == stop[subject]
        high = np.where(np.diff(subject, append=-1) == 0, np.roll(low, -1), stop[subject] + ends)
        t = self._time_of((low + high) / 2)
        # As in Cox's model, an event sees what was recorded before it, and nothing recorded at it.
        known = np.where(ends, time[subject] - 1e-9 * (self.stop - self.start), t)
        return RiskRows(subject, t, high - low, np.where(ends, cause[subject], -1), known)

    def to_dict(self) -> dict[str, Any]:
        """Return the ticks as plain values that JSON can hold."""
        return asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described, or the one piece of format 2."""
        if "bounds" in values:
            return cls(**{name: tuple(own) for name, own in values.items()})
        return cls(
            (values["start"], values["stop"]), (values["count"],), (values["per_stretch"],), (-1,)
        )
