"""Pieces of the follow-up, in each of which the observed hazard is nearly constant.

A smooth baseline cannot follow a first week's deaths, or events that are all found at visits. So
the follow-up is cut for as long as constant hazards part from Kaplan and Meier's estimate.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import xlogy

from fdmix.data.outcomes import Outcomes

_INSTANT = 1e-6  # of the range: the length of the piece that holds tied events
# The gap in survival that is left: this over the root of the subjects' number, and at least that.
_GAP, _LEAST_GAP = 0.3, 0.005
_FEWEST_EVENTS, _FEWEST_EXPECTED, _MOST_PIECES = 5, 8, 48
_FEW_AT_RISK = 0.1  # of the subjects. With fewer, a gap counts for less


@dataclass(frozen=True)
class Tally:
    """What had happened by each time of an event, and by just before it.

    Attributes
    ----------
    t, exposure, at_risk : array (time,)
        The second is the total time at risk so far, and the third counts subjects.
    events : array (time, cause)
        At that time alone.
    """

    t: np.ndarray
    exposure: np.ndarray
    at_risk: np.ndarray
    events: np.ndarray

    @classmethod
    def of(cls, outcomes: Outcomes) -> Self:
        """Count the outcomes. An event at a subject's entry comes an instant after it."""
        entry, time, cause, causes = outcomes
        start, stop, happened = entry.min(), time.max(), cause >= 0
        instant = _INSTANT * (stop - start)
        time = np.where(happened, np.maximum(time, np.minimum(entry + instant, stop)), time)
        own = np.unique(time[happened])
        before = (own - instant)[np.diff(own, prepend=start) > 2 * instant]
        t = np.unique(np.r_[start, before, own, stop])
        events = np.zeros((len(t), len(causes)))
        np.add.at(events, (np.searchsorted(t, time[happened]), cause[happened]), 1)
        (entered, since), (left, gone) = (_passed(own - start, t - start) for own in (entry, time))
        return cls(t, since - gone, entered - left, events)

    @property
    def survival(self) -> np.ndarray:
        """Kaplan and Meier's estimate (time,)."""
        return np.cumprod(1 - self.events.sum(axis=1) / self.at_risk.clip(1)).clip(0)


def _passed(times: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how many times lie before each t, and by how much in all."""
    times = np.sort(times)
    count = np.searchsorted(times, t)
    return count, count * t - np.append(0, np.cumsum(times))[count]


class Pieces(NamedTuple):
    """Consecutive pieces, which hold their ends and not their starts."""

    bounds: np.ndarray  # (piece + 1,)
    hazard: np.ndarray  # (piece,): of all causes, integrated over it
    tied: np.ndarray  # (piece,): whether it is an instant


def pieces_of(outcomes: Outcomes) -> Pieces:
    """Cut the worst piece where the likelihood gains most, until all are good enough."""
    tally, n = Tally.of(outcomes), np.sum(outcomes.time > outcomes.entry)
    # As in Nelson and Aalen's estimate, an event counts for one over the number at risk.
    events = np.c_[tally.events.sum(axis=1), tally.events]
    weight = 1 / np.maximum(tally.at_risk, _FEW_AT_RISK * n)
    counts, hazards = np.cumsum(events, axis=0), np.cumsum(events * weight[:, None], axis=0)
    clock = np.cumsum(np.diff(tally.exposure, prepend=0) * weight)

    def cut_of(low: int, high: int) -> tuple[float, int]:
        own = slice(low, high + 1)
        seen, exposure = counts[own] - counts[low], tally.exposure[own] - tally.exposure[low]
        constant = np.outer(clock[own] - clock[low], seen[-1] / max(exposure[-1], 1e-300))
        gaps = np.exp(-hazards[own, :1]) * abs(hazards[own] - hazards[low] - constant)
        gains = _gains(seen, exposure)
        return gaps.max() * np.isfinite(gains.max()), low + int(np.argmax(gains))

    found = {(0, len(tally.t) - 1): cut_of(0, len(tally.t) - 1)}
    while len(found) < _MOST_PIECES:
        (low, high), (gap, cut) = max(found.items(), key=lambda item: item[1])
        if gap <= max(_GAP / np.sqrt(n), _LEAST_GAP):
            break
        del found[low, high]
        found |= {ends: cut_of(*ends) for ends in ((low, cut), (cut, high))}
    ends = np.unique([*found])
    lengths, seen = np.diff(tally.t[ends]), np.diff(counts[ends, 0])
    hazard = seen * lengths / np.diff(tally.exposure[ends]).clip(1e-300)
    tied = (lengths < 3 * _INSTANT * np.ptp(tally.t)) & (seen > 0)
    hazard[tied] = -np.log1p(-seen[tied] / (tally.at_risk[ends[1:]][tied] + 0.5))
    return Pieces(tally.t[ends], hazard, tied)


def _gains(seen: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the log likelihood with a cut at each time; -inf where a side says too little."""
    result = np.zeros(len(exposure))
    for events, time in ((seen, exposure), (seen[-1] - seen, exposure[-1] - exposure)):
        share = time / max(exposure[-1], 1e-300)
        result += xlogy(events[:, 1:], events[:, 1:] / share.clip(1e-300)[:, None]).sum(axis=1)
        telling = (events[:, 0] >= _FEWEST_EVENTS) | (seen[-1, 0] * share >= _FEWEST_EXPECTED)
        result[(share <= 0) | ~telling] = -np.inf
    return result.round(6)  # so that rounding decides no tie
