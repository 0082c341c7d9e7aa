"""The draws of all chains, while they grow and once they are done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdmix.chains.sampling import Sampling

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Sampled:
    """Chains of equal length.

    Attributes
    ----------
    draws : dict of ndarray (chain, draw, ...)
    states : tuple of dict of ndarray
        Where each chain stands after its last draw, as `Sampler.store` gives it.
    complete : bool
        False if Ctrl-C stopped the chains early.
    seed : int, optional
        The seed that was used, which is a checkpoint's own if none was given.
    """

    draws: Arrays
    states: tuple[Arrays, ...]
    complete: bool
    seed: int | None = None


class Collector:
    """Room for the draws up to the next check, and the last states that all chains reached.

    Only `states` says how many draws count. It is replaced after their draws are written, so the
    record is whole wherever Ctrl-C strikes. Until the chains go on, the states may be stored ones.
    """

    def __init__(self, sampling: Sampling, store: Callable[[Any], Arrays]) -> None:
        self.sampling, self._store = sampling, store
        self.seed: int = sampling.seed
        self.ceiling: int = sampling.draws
        self.states: tuple[Any, ...] = ()
        self._draws: Arrays = {}
        self._refused, self._settled = -1, False  # the last count that was judged too few

    @property
    def iteration(self) -> int:
        """The iterations that each chain has done, tuning included."""
        if self.is_stored:
            return int(self.states[0]["iteration"])
        return self.states[0].iteration if self.states else 0

    @property
    def is_stored(self) -> bool:
        """Whether the states come from a file or an earlier run, and have yet to be restored."""
        return bool(self.states) and isinstance(self.states[0], dict)

    def stored_states(self) -> tuple[Arrays, ...]:
        """Return the states as a file holds them."""
        return self.states if self.is_stored else tuple(map(self._store, self.states))

    @property
    def n_draws(self) -> int:
        """The draws that each chain has kept."""
        return max(self.iteration - self.sampling.tune, 0)

    @property
    def complete(self) -> bool:
        """Whether every draw is there, or enough."""
        return self._settled or self.n_draws >= self.ceiling

    @property
    def goal(self) -> int:
        """The draws per chain at which the chains next stop, for good or to be judged."""
        return min(self.sampling.next_check(max(self.n_draws, self._refused + 1)), self.ceiling)

    def judge(self, enough: Callable[[Arrays], bool] | None) -> None:
        """If the chains stand at a check, ask whether their draws are enough."""
        if enough is not None and self.n_draws == self.goal and not self.complete:
            self._settled = enough(self.so_far())
            self._refused = -1 if self._settled else self.n_draws

    def write(self, chain: int, first: int, draws: Arrays) -> None:
        """Put a block of one chain's draws in place, from the draw numbered `first`."""
        for name, block in draws.items():
            stop, held = first + len(block), self._draws.get(name)
            if held is None or held.shape[1] < stop:
                shape = (self.sampling.chains, self.sampling.next_check(stop), *block.shape[1:])
                room = np.empty(shape, block.dtype)
                if held is not None:
                    room[:, : held.shape[1]] = held
                self._draws[name] = room
            self._draws[name][chain, first:stop] = block

    def read(self, chain: int, first: int, stop: int) -> Arrays:
        """Return a view of a block of one chain's draws."""
        return {name: values[chain, first:stop] for name, values in self._draws.items()}

    def continue_from(self, draws: Arrays, states: Sequence[Arrays]) -> None:
        """Take over the draws and states of an earlier run."""
        for chain in range(len(states)):
            self.write(chain, 0, {name: values[chain] for name, values in draws.items()})
        self.states = tuple(states)

    def to_run(self) -> Sampled:
        """Return the draws so far, without copying them."""
        return Sampled(self.so_far(), self.stored_states(), self.complete, self.seed)

    def so_far(self) -> Arrays:
        """Return a view of the draws (chain, draw, ...)."""
        return {name: values[:, : self.n_draws] for name, values in self._draws.items()}
