"""Running chains on Dask: seeds, progress, interruption and checkpoints."""

from fdmix.chains.collector import Sampled
from fdmix.chains.pool import check_scheduler, check_shards, check_threads, open_pool
from fdmix.chains.progress import progress_bar
from fdmix.chains.run import run_chains
from fdmix.chains.sampling import Sampling

__all__ = [
    "Sampled",
    "Sampling",
    "check_scheduler",
    "check_shards",
    "check_threads",
    "open_pool",
    "progress_bar",
    "run_chains",
]
