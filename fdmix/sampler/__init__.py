"""The sampler: compiled updates on plain arrays, with explicit random state."""

from fdmix.sampler.conditional import draw_alpha, draw_gamma
from fdmix.sampler.packing.structure import hyper_labels
from fdmix.sampler.problem import Direct, Level, Part, Problem, Regression, Response, Tie, enough_of
from fdmix.sampler.sampler import Sampler
from fdmix.sampler.stored import DIMENSIONS, Stored
from fdmix.sampler.tuning.pace import LEAST_TUNING

__all__ = [
    "DIMENSIONS",
    "LEAST_TUNING",
    "Direct",
    "Level",
    "Part",
    "Problem",
    "Regression",
    "Response",
    "Sampler",
    "Stored",
    "Tie",
    "draw_alpha",
    "draw_gamma",
    "enough_of",
    "hyper_labels",
]
