"""A factor's levels and its reference."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fdmix.specs import plain

State = dict[str, list[Any]]


@dataclass(frozen=True)
class Levels:
    """`C(x)`, or a column of labels: an indicator for each level. The first is the reference."""

    _: KW_ONLY
    levels: Sequence[Any] | None = None
    reference: Any = None

    nests: ClassVar[bool] = False
    spans_intercept: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.levels is not None and not np.iterable(self.levels):
            raise ValueError(f"levels must be a list, not {self.levels!r}")

    @property
    def is_chosen(self) -> bool:
        """Whether the formula, and not the data, sets the reference."""
        return self.levels is not None or self.reference is not None

    def arrange(self, x: Any) -> list[Any]:
        """Return the levels that occur, sorted unless the formula or `x` gives an order."""
        found = [plain(level) for level in pd.factorize(x, sort=True)[1]]
        found = [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in found]
        if self.levels is not None:
            found = [v for v in self.levels if v in found] + [
                v for v in found if v not in list(self.levels)
            ]
        return sorted(found, key=lambda level: level != self.reference)

    def learn(self, x: Any, elsewhere: Iterable[Any] = ()) -> State:
        """Return the levels that occur, the reference first unless it occurs only `elsewhere`."""
        found = self.arrange(x)
        if self.levels is not None:
            if isinstance(self.levels, set):
                raise ValueError("has its levels in a set, which has no order. Use a list.")
            if extra := [level for level in found if level not in list(self.levels)]:
                raise ValueError(f"leaves out the level {extra[0]!r}. The data hold {found[:20]}.")
        if self.reference is not None and self.reference not in [*found, *elsewhere]:
            raise ValueError(f"has a reference that is never observed. Use one of {found[:20]}.")
        return {"levels": found}

    def names(self, state: State) -> list[str]:
        """Return the levels as text."""
        levels = state["levels"]
        plain_values = all(isinstance(level, str | int | float) for level in levels)
        if not levels or not plain_values or len(set(levels)) < len(levels):
            raise ValueError("needs levels that are distinct numbers or text.")
        return [str(level) for level in levels]

    def apply(self, x: Any, state: State, *, strict: bool = True) -> np.ndarray:
        """Return the indicators (row, level). An unseen level is an error if `strict`, or NaN."""
        position = {level: k for k, level in enumerate(state["levels"])}
        codes, found = pd.factorize(x)
        if strict and (unseen := [plain(level) for level in found if level not in position]):
            raise ValueError(
                f"has the unseen level {unseen[0]!r}. Use one of {state['levels'][:20]}."
            )
        rows = np.vstack([np.eye(len(position)), np.full(len(position), np.nan)])
        return rows[np.array([position.get(level, -1) for level in found], dtype=int)[codes]]
