"""One covariate's recorded values, and finding those around a location."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Records:
    """Values sorted by subject and location, with one for each pair.

    Attributes
    ----------
    subject : int array (record,)
    t, value : array (record,)
        A label's value is its code.
    """

    subject: np.ndarray
    t: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, locations: np.ndarray) -> Self:
        """Collect what is not NaN in (subject, location). Of replicates, the first counts."""
        values, locations = np.broadcast_arrays(values, locations)
        known = ~np.isnan(values + locations)
        subject, t, value = np.nonzero(known)[0], locations[known], values[known]
        if ((np.diff(t) > 0) | (np.diff(subject) > 0)).all():
            return cls(subject, t, value)
        order = np.lexsort((t, subject))
        first = order[np.r_[True, (np.diff(t[order]) != 0) | (np.diff(subject[order]) != 0)]]
        return cls(subject[first], t[first], value[first])

    @cached_property
    def steps(self) -> np.ndarray:
        """The changes from one record of a subject to its next."""
        return np.diff(self.value)[np.diff(self.subject) == 0]

    def ends(self, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of each subject's first and last record; last < first if none."""
        edges = np.searchsorted(self.subject, np.arange(subject.max(initial=0) + 2))
        return edges[subject], edges[subject + 1] - 1

    def around(self, subject: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the subject's records before and after `t`, and the share of the way between.

        They are one record at or beyond an end, or where `t` is recorded. Subjects must have one.
        """
        first, last = self.ends(subject)
        # NumPy orders complex numbers by their real part first.
        right = np.searchsorted(self.subject + 1j * self.t, subject + 1j * t)
        left, right = np.clip(right - 1, first, last), np.clip(right, first, last)
        left = np.where(self.t[right] == t, right, left)
        gap = self.t[right] - self.t[left]
        return left, right, np.divide(t - self.t[left], gap, out=np.zeros(len(t)), where=gap > 0)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Return one number per record, less its subject's mean."""
        counts = np.bincount(self.subject)
        return values - np.bincount(self.subject, values)[self.subject] / counts[self.subject]
