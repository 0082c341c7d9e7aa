"""Advancing the chains in rounds: each round is a Dask graph with one pure step per chain.

All chains stop at the same iterations, so after any round they can be saved, returned or extended.
"""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fdmix.chains.checkpoint import Checkpoint
from fdmix.chains.collector import Arrays, Collector, Sampled
from fdmix.chains.pool import Pool, check_scheduler, idle_cores, open_pool
from fdmix.chains.progress import Pulse, announce_compilation, progress_bar
from fdmix.chains.sampling import Sampling
from fdmix.chains.task import stop_if_abandoned
from fdmix.errors import ClusterLostError, SamplingError, warn
from fdmix.limits import check_memory, cpu_count, memory_limit

if TYPE_CHECKING:
    from fdmix.sampler import Sampler

_MOST_GROWTH = 16  # of one step over the last, whose timing may have been luck
# Each step sets up its working memory anew, so those of a long run grow, up to some seconds.
_OF_SPENT, _LONGEST_STEP = 0.25, 2.0
_SLOW_ITERATIONS, _LONGEST_SLOW_STEP = 10, 60.0  # where those seconds hold fewer iterations
_ROUND_BYTES = 2**26  # of draws on their way into the collector


def run_chains(
    sampler: "Sampler",
    sampling: Sampling,
    *,
    scheduler: Any = None,
    threads: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Sampled | None = None,
    enough: Callable[[Arrays], bool] | None = None,
    slowness: Callable[[Arrays], float] | None = None,
) -> Sampled:
    """Run the chains until each has `sampling.draws` draws, or `enough`, or until Ctrl-C.

    Parameters
    ----------
    sampler : Sampler
    sampling : Sampling
    scheduler : {"threads", "processes", "synchronous"} or distributed.Client, optional
    threads : int, optional
        For each chain; by default its share of the cores that would be idle.
    progress : bool
    checkpoint : path, optional
        A file to save to along the way, and to resume from if it exists.
    resume : Sampled, optional
        Earlier draws of the same chains, to continue from.
    enough : callable, optional
        Judges the draws (chain, draw, ...) so far at each of `Sampling.next_check`.
    slowness : callable, optional
        Returns the autocorrelation time of such draws, which sets the pace at `Sampler.meetings`.

    Raises
    ------
    KeyboardInterrupt, ClusterLostError
        If Ctrl-C, or the loss of the scheduler, comes before the first draw.
    """
    earlier = 0 if resume is None else int(resume.states[0]["iteration"]) - sampling.tune
    least, row_bytes = sampling.next_check(earlier + 1), sampler.draw_bytes * sampling.chains
    check_memory(
        row_bytes * least,
        f"{sampling.chains} chains of {least:,} draws",
        "Ask for fewer draws, with a larger thin if the chains must run as long.",
    )
    collector = Collector(sampling, sampler.store)
    # The draws are copied as they grow, so only half as many fit as in a run of known length.
    collector.ceiling = max(min(sampling.draws, int(memory_limit() / 4 / max(row_bytes, 1))), least)
    if resume is not None:
        collector.continue_from(resume.draws, resume.states)
    try:
        with ExitStack() as stack:
            file = None
            if checkpoint is not None:
                file = stack.enter_context(Checkpoint(checkpoint, sampler, collector))
            collector.judge(enough)
            if not collector.complete:
                if collector.is_stored and not sampler.is_tuned(collector.states[0]):
                    warn(
                        "These chains were run by fdmix 0.1, whose tuning does not carry over. "
                        "They go on from their last draws, after tuning again."
                    )
                scheduler = check_scheduler(scheduler)
                opened, in_process = _pool_for(scheduler, sampler, sampling.chains)
                pool = stack.enter_context(opened)
                threads = threads or idle_cores(scheduler, sampling.chains)
                _sample(
                    pool, sampler, collector, file, threads, progress, enough, slowness, in_process
                )
    except (KeyboardInterrupt, ClusterLostError) as error:
        if collector.n_draws == 0:
            raise
        if not collector.complete:
            of, more = f" of {sampling.draws:,}", "draws=..."
            if sampling.ess is not None:
                of, more = "", f"ess={sampling.ess}"
            cause = f"{error} " * isinstance(error, ClusterLostError)
            warn(
                f"{cause}Interrupted after {collector.n_draws:,}{of} draws per chain, so the fit "
                f"is incomplete. fit.extend({more}) continues it."
            )
    return collector.to_run()


def _pool_for(scheduler: Any, sampler: Any, n_chains: int) -> tuple[Any, bool]:
    """Return a pool to open, and whether it runs a large study's chains on threads here."""
    if getattr(sampler, "leader", None):
        return sampler.leader.fleet.pool(sampler, n_chains), True
    if not getattr(sampler, "is_large", False):
        return open_pool(scheduler, sampler, together=n_chains), False
    # A chain that is running has much working memory, so no more run than there are cores.
    together = min(n_chains, cpu_count())
    return open_pool(scheduler, sampler, together=together), scheduler == "threads"


def _sample(
    pool: Pool,
    sampler: "Sampler",
    collector: Collector,
    checkpoint: Checkpoint | None,
    threads: int,
    progress: bool,
    enough: Callable[[Arrays], bool] | None,
    slowness: Callable[[Arrays], float] | None,
    watch: bool,
) -> None:
    sampling = collector.sampling
    if not all(_each_chain(pool, [_is_compiled] * sampling.chains)):
        announce_compilation()
    most_draws = max(_ROUND_BYTES // (max(sampler.draw_bytes, 1) * sampling.chains), 1)
    label = f"{sampling.chains} chain{'s' * (sampling.chains > 1)}"
    with progress_bar(progress, sampling.tune + collector.goal, label, collector.iteration) as bar:
        pulse = Pulse(bar)

        def each_chain(tasks: list[Any]) -> list[Any]:
            return _each_chain(
                pool, [partial(_watched, pulse, x) for x in tasks] if watch else tasks
            )

        if not collector.states:
            seeds = np.random.SeedSequence(collector.seed).spawn(sampling.chains)
            collector.states = tuple(each_chain([partial(_start, seed) for seed in seeds]))
        elif collector.is_stored:
            collector.states = tuple(each_chain([partial(_restore, x) for x in collector.states]))
        size, spent = 1, 0.0
        while not collector.complete:
            tuning = collector.iteration < sampling.tune
            pulse.begin("tuning" if tuning else "sampling")
            bar.total = sampling.tune + collector.goal
            stops = [sampling.tune, bar.total]
            if slowness is not None:
                if collector.iteration in sampler.meetings:
                    collector.states = sampler.paced(collector.states, collector.so_far(), slowness)
                    size = 1  # a draw may now take much longer
                stops += sampler.meetings
            left = min(stop for stop in stops if stop > collector.iteration) - collector.iteration
            n = min(size, left) if tuning else min(size, left, most_draws)
            seconds = _advance(each_chain, collector, n, threads)
            bar.update(n)
            collector.judge(enough)
            if checkpoint is not None:
                checkpoint.save_if_due()
            spent += seconds
            longest = max(_LONGEST_STEP, min(_SLOW_ITERATIONS * seconds / n, _LONGEST_SLOW_STEP))
            wanted = max(pool.step_seconds, min(_OF_SPENT * spent, longest))
            size = min(int(n * wanted / max(seconds, 1e-9)), size * _MOST_GROWTH)
            if collector.iteration == sampling.tune:
                size //= sampling.thin  # a kept draw may cost that many tuning iterations
            size = max(size, 1)


def _advance(each_chain: Callable[..., Any], collector: Collector, n: int, threads: int) -> float:
    """Take one step of `n` iterations in every chain, and return the slowest one's seconds."""
    steps = each_chain([partial(_step, state, n, threads) for state in collector.states])
    states, blocks, seconds = zip(*steps, strict=True)
    for chain, block in enumerate(blocks):
        collector.write(chain, collector.n_draws, block)
    collector.states = states
    return max(seconds)


def _each_chain(pool: Pool, tasks: list[Any]) -> list[Any]:
    """Return the result of one task per chain, or raise the first chain's error."""
    outcomes: list[Any] = [None] * len(tasks)
    pool.map(tasks, outcomes.__setitem__)
    for chain, outcome in enumerate(outcomes):
        if isinstance(outcome, SamplingError):
            raise SamplingError(f"Chain {chain}: {outcome}") from outcome
        if isinstance(outcome, Exception):
            raise outcome
    return outcomes


def _watched(pulse: Pulse, task: Callable[["Sampler"], Any], sampler: "Sampler") -> Any:
    """Run a task that shows each pass over the subjects, and ends there if nobody waits for it."""
    from fdmix.sampler import watched

    def watcher() -> None:
        stop_if_abandoned()
        pulse.beat()

    with watched(watcher):
        return task(sampler)


def _is_compiled(sampler: "Sampler") -> bool:
    return sampler.is_compiled()


def _start(seed: np.random.SeedSequence, sampler: "Sampler") -> Any:
    return sampler.start(seed)


def _restore(stored: Arrays, sampler: "Sampler") -> Any:
    return sampler.restore(stored)


def _step(state: Any, n: int, threads: int, sampler: "Sampler") -> tuple[Any, Arrays, float]:
    # Timed where it runs, so that waiting in a busy cluster's queue does not shrink the steps.
    began = time.perf_counter()
    state, draws = sampler.advance(state, n, threads)
    return state, draws, time.perf_counter() - began
