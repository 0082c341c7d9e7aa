"""How much work goes into a draw. The chains settle that together, at a few fixed iterations.

R-hat passes 1.01 by chance unless a chain of 1,000 draws has an autocorrelation time under 3.
An easy model is there after one short trajectory, and a hard one needs several long ones.
"""

import math

import numpy as np

from fdmix.sampler.packing.groups import Strata
from fdmix.sampler.packing.tiles import Places
from fdmix.sampler.state.chain import Tuning

STEPS = 6.0  # of a trajectory, at an effort of 1
TARGET_ACCEPTANCE = 0.8
_CORRECTION = 0.8  # of the log step size, for a unit of acceptance
LEAST_TUNING = 100  # a shorter one asks for a quick look, and would be a poor guide
_IN_TUNING, _AFTER_TUNING = 0.75, (50, 150, 400)  # a share of the tuning, and numbers of draws
_HORIZON = 1000  # draws, by which the later ones should have made up for the earlier
_FEWEST_STEPS, _MOST_EFFORT = 3.0, 24.0
_LEVEL_EFFORT, _MOST_TURNS = 0.5, 4
# Few draws can hide a slow row, and a poor start spoils R-hat for long. So until there are more,
# the effort is at least this.
_FIRST_EFFORT, _TRUSTED = 1.4, 150
_SHORTEST, _MANY = 2.0, 2000  # standard deviations; subjects
_LONGEST = 6.0  # in standard deviations; beyond it a trajectory only comes back


def meetings(tune: int, thin: int) -> list[int]:
    """Return the iterations after which the pace changes. Whoever thins has chosen their own."""
    if tune < LEAST_TUNING:
        return []
    return [round(_IN_TUNING * tune), *(tune + draws for draws in _AFTER_TUNING if thin == 1)]


def needed_effort(draws: dict[str, np.ndarray], time: float, *, kept: bool) -> float:
    """Return the effort per draw to go on with.

    Parameters
    ----------
    draws : dict of ndarray (chain, draw, ...)
    time : float
        The largest of their estimated autocorrelation times.
    kept : bool
        Whether they count towards the result.
    """
    n_chains, length = draws["sweeps"].shape
    efforts = ((draws["gradients"] - draws["sweeps"]) / (3 * STEPS)).mean(axis=0)
    time /= 1 + math.sqrt(50 / (n_chains * length))  # the largest of many noisy estimates
    target = 2.5 if n_chains > 2 else 2.0  # the fewer the chains, the noisier R-hat
    rest = (target * _HORIZON - time * length * kept) / (_HORIZON - length * kept)
    effort = time / np.mean(1 / efforts.clip(0.1)) / max(rest, 0.6 * target)
    return float(np.clip(effort, _FIRST_EFFORT * (length < _TRUSTED), _MOST_EFFORT))


def corrected(tuning: Tuning, step_sizes: np.ndarray, acceptance: np.ndarray) -> Tuning:
    """Mend a step size that missed its acceptance rate, given those of one chain's draws."""
    miss = acceptance[step_sizes == step_sizes[-1]].mean() - TARGET_ACCEPTANCE
    return tuning._replace(step_size=step_sizes[-1:] * math.exp(_CORRECTION * miss))


def paced(tuning: Tuning, effort: float) -> Tuning:
    """Share an effort between the length of the trajectories and their number.

    A ridge is crossed with the square of their length, so that comes first.
    """
    n_steps = max(min(STEPS * effort, _LONGEST / tuning.step_size[0]), _FEWEST_STEPS)
    n_sweeps = max(effort * STEPS / n_steps, 1.0)
    return tuning._replace(n_steps=np.array([n_steps]), n_sweeps=np.array([n_sweeps]))


def tuning_steps(places: Places, step_size: np.ndarray) -> np.ndarray:
    """Return the steps of a trajectory before the pace is set: more of them, if they are short.

    The variances that a large study hardly shows start too large, and have to fall by as many
    posterior sds as the root of its size. They get there along a ridge, by long trajectories.
    """
    if not places.has_slabs:
        return (_SHORTEST / step_size).clip(STEPS, 5 * STEPS)
    length = np.clip(_SHORTEST * (len(places.position) / _MANY) ** 0.25, _SHORTEST, _LONGEST)
    return (length / step_size).clip(STEPS, 0.7 * length * STEPS)


def paced_level(tuning: Tuning, effort: float, turns: int) -> Tuning:
    """Return a level's pace, given the subjects' effort. Its trajectory has W to go by."""
    return paced(tuning, _LEVEL_EFFORT * effort)._replace(n_sweeps=np.array([float(turns)]))


def turns_of_levels(strata: Strata) -> int:
    """Return how often a sweep updates each level, so that they cost less than the subjects.

    With few groups a level mixes slowly, but given its members' messages it costs little.
    """

    def cost(places: Places, n_senders: int) -> float:  # of a gradient, in processor cycles
        size, n_layouts = places.problem.n_basis, places.n_layouts
        of_tiles = 6 * size**2 * len(places.seats) + 80 * places.n_rows
        return of_tiles + (4 + n_senders * n_layouts / 4) * size**3

    subjects, *levels = strata.places
    ratio = cost(subjects, len(strata.nests)) / sum((cost(own, 0) for own in levels), 1)
    return int(np.clip(0.8 * ratio, 1, _MOST_TURNS))


def sweeps_between(tuning: Tuning, first: int, stop: int) -> np.ndarray:
    """Return whole numbers of sweeps for some iterations, which average `Tuning.n_sweeps`."""
    return np.diff(np.floor(np.arange(first, stop + 1) * tuning.n_sweeps[0])).astype(np.int64)
