"""Sampling subjects and groups, given their observations and draws of the parameters."""

from fdmix.sampler.conditional.draws import draw_alpha, draw_gamma

__all__ = ["draw_alpha", "draw_gamma"]
