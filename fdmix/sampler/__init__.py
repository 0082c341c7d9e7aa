"""The sampler: compiled updates on plain arrays, with explicit random state."""

from fdmix.sampler.problem import Part, Problem, Response
from fdmix.sampler.sampler import Sampler, State, draw_alpha

__all__ = ["Part", "Problem", "Response", "Sampler", "State", "draw_alpha"]
