"""The sampler: compiled updates on plain arrays, with explicit random state."""

from fdmix.sampler.packing.structure import hyper_labels
from fdmix.sampler.problem import Part, Problem, Response
from fdmix.sampler.sampler import Sampler, draw_alpha
from fdmix.sampler.stored import DIMENSIONS, Stored
from fdmix.sampler.tuning.pace import LEAST_TUNING

__all__ = [
    "DIMENSIONS",
    "LEAST_TUNING",
    "Part",
    "Problem",
    "Response",
    "Sampler",
    "Stored",
    "draw_alpha",
    "hyper_labels",
]
