"""The sampler: compiled updates on plain arrays, with explicit random state."""

from fdmix.sampler.conditional import draw_alpha, draw_gamma
from fdmix.sampler.packing.groups import Slab
from fdmix.sampler.packing.slabs import are_alike, outline, pack_slab, totals_in
from fdmix.sampler.packing.structure import hyper_labels
from fdmix.sampler.problem import (
    Direct,
    Level,
    Multiple,
    Part,
    Problem,
    Regression,
    Response,
    Tie,
    Totals,
    enough_of,
)
from fdmix.sampler.sampler import Sampler, watched
from fdmix.sampler.shards import Shard
from fdmix.sampler.stored import DIMENSIONS, Stored
from fdmix.sampler.tuning.pace import LEAST_TUNING

__all__ = [
    "DIMENSIONS",
    "LEAST_TUNING",
    "Direct",
    "Level",
    "Multiple",
    "Part",
    "Problem",
    "Regression",
    "Response",
    "Sampler",
    "Shard",
    "Slab",
    "Stored",
    "Tie",
    "Totals",
    "are_alike",
    "draw_alpha",
    "draw_gamma",
    "enough_of",
    "hyper_labels",
    "outline",
    "pack_slab",
    "totals_in",
    "watched",
]
