"""A sampler with the real one's interface, whose draws a plain loop can reproduce."""

import os
import sys
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace as State

import cloudpickle
import numpy as np

from fdmix.errors import SamplingError

# Worker processes need not be able to import the tests.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


class Walk:
    """A random walk whose steps depend on the chain's key and the iteration alone."""

    def __init__(self, tune=5, width=3, drift=0.0, pause=0.0):
        self.tune, self.width, self.drift, self.pause = tune, width, drift, pause
        self.draw_bytes = 8 * width + 8

    def is_compiled(self):
        return True

    def fingerprint(self):
        return repr((self.tune, self.width, self.drift))

    def start(self, seed):
        return State(iteration=0, key=seed.generate_state(1, np.uint64), x=np.zeros(self.width))

    def store(self, state):
        return {name: np.array(value) for name, value in vars(state).items()}

    def is_tuned(self, stored):
        return True

    def restore(self, stored):
        return State(**stored | {"iteration": int(stored["iteration"])})

    def before(self, state, iteration):
        if self.pause:
            time.sleep(self.pause)

    def advance(self, state, n, threads=1):
        first, x = state.iteration, state.x
        kept = np.arange(max(first, self.tune), first + n)
        path = np.empty((len(kept), self.width))
        for iteration in range(first, first + n):
            self.before(state, iteration)
            x = x + self.drift + np.random.default_rng([int(state.key[0]), iteration]).normal()
            if iteration >= self.tune:
                path[iteration - kept[0]] = x
        return State(iteration=first + n, key=state.key, x=x), {"x": path, "sweeps": kept}


class Failing(Walk):
    """Fails at one iteration of the chain that has `seed`."""

    def __init__(self, seed, at, **options):
        super().__init__(**options)
        self.key, self.at = self.start(seed).key, at

    def before(self, state, iteration):
        if iteration == self.at and state.key == self.key:
            raise SamplingError(f"Sampling failed in sweep {iteration}.")


class Logged(Walk):
    """Notes each process that receives it; the first to reach `fatal` is killed there."""

    def __init__(self, folder, fatal=None):
        super().__init__(pause=0.005)
        self.folder, self.fatal = Path(folder), fatal

    def __setstate__(self, state):
        self.__dict__.update(state)
        with (self.folder / "received").open("a") as log:
            print(os.getpid(), file=log)

    def before(self, state, iteration):
        super().before(state, iteration)
        if iteration == self.fatal:
            try:
                (self.folder / "killed").touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), 9)

    def receivers(self):
        return Counter(map(int, (self.folder / "received").read_text().split()))


def unbroken(sampler, sampling):
    """Return x (chain, draw, width) from one call per chain, without Dask."""
    seeds = np.random.SeedSequence(sampling.seed).spawn(sampling.chains)
    length = sampling.tune + sampling.draws
    return np.array([sampler.advance(sampler.start(seed), length)[1]["x"] for seed in seeds])
