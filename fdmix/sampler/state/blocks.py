"""The map over blocks, and the sum in a fixed order that follows it.

A *task* is a part that takes the run, a stratum, a desk and the number of a block. It writes only
to the block's own subjects, boxes and row of the sums. So any thread may take any block.

A pass may last microseconds, far less than it takes to wake a thread. Helpers therefore wait for
the next order in a loop, for as long as some sweeps last.

The sums are added in pairs, then in pairs of pairs, and so on. A shard can therefore add up its own
blocks, and send a few rows that lead to the same total.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Thread
from typing import Any

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import WIDTH, LaneArray, total
from fdmix.sampler.machinery.linalg import add_multiple, clear
from fdmix.sampler.machinery.parts import UnwindError, address_of, give_way, part, part_at, tell
from fdmix.sampler.machinery.random import next_key
from fdmix.sampler.machinery.records import Packed
from fdmix.sampler.machinery.views import atomic_add, atomic_equals, atomic_raise, lanes
from fdmix.sampler.state.run import APART, Run, Stratum

_PASS = 1 << 16  # an order is this times the count of passes, plus the number of blocks
_DISMISSED = -1
_PATIENCE = 1000  # looks, before a waiting thread offers its core to others


@inline
def tiles_in(stratum: Stratum, block: int) -> range:
    """Return the numbers of a block's tiles."""
    first = stratum.tiles.layouts.first_tile
    return range(first[block], first[block + 1])


@kernel
def each_block(run: Run, stratum: Stratum, task: Any) -> None:
    """Run a task for every block of a stratum, with a new key for its random numbers."""
    run.orders.key[0] = next_key(stratum.chain.rng)
    map_blocks(run, stratum, address_of(task))


@kernel
def _do_block(run: Run, number: int, task: int, thread: int, block: int) -> None:
    stratum = run.strata[number]
    if number == 0:
        stratum, block = run.slabs[run.blocks[block, 0]], run.blocks[block, 1]
    desk = stratum.desks[thread]
    part_at(task, (run, stratum, desk, block))(run, stratum, desk, block)


@part
def map_blocks(run: Run, stratum: Stratum, task: int) -> None:
    """Run the task at an address for the blocks in this process. A listener has any others."""
    n_blocks = len(stratum.sums.density) if stratum.number else len(run.blocks)
    if run.tells and stratum.number == 0:
        run.team.heard[0] = 0
        tell(task)
        if not run.team.heard[0]:
            raise UnwindError
    if n_blocks > 1 and len(stratum.desks) > 1:
        _lead(run, stratum, task, n_blocks)
        return
    for block in range(n_blocks):
        _do_block(run, stratum.number, task, 0, block)


@kernel
def _add_rows(first: LaneArray, count: int, size: int) -> None:
    step = 1
    while step < count:
        block = 0
        while block + step < count:
            add_multiple(first + block * size, 1.0, first + (block + step) * size, size)
            block += 2 * step
        step *= 2


@inline
def add_blocks(sums: np.ndarray) -> np.ndarray:
    """Add the blocks' rows of one of the `Sums` to the first, in a fixed order, and return that."""
    _add_rows(lanes(sums), len(sums), sums.size // (len(sums) * WIDTH))
    return sums[0]


@inline
def wipe(values: np.ndarray) -> None:
    """Set a padded array to zero."""
    clear(lanes(values), values.size // WIDTH)


@kernel
def write_totals(sums: LaneArray, count: int, out: np.ndarray) -> None:
    """Write the sums over the lanes, and leave zeros in their place for the next block."""
    for k in range(count):
        out[k], sums[k] = total(sums[k]), 0.0


@kernel
def _take_blocks(run: Run, thread: int, order: int) -> None:
    """Do a thread's own share, whose data are in its cache, and then the others' from the back."""
    team, n_blocks, n_threads = run.team, order % _PASS, len(run.strata[0].desks)
    first, stop = thread * n_blocks // n_threads, (thread + 1) * n_blocks // n_threads
    for turn in range(n_blocks):
        block = first + turn if first + turn < stop else (stop - 1 - turn) % n_blocks
        # Only a claim shows that the order still stands, and with it `team.task`.
        if atomic_raise(team.claims, APART * block, order) < order:
            _do_block(run, team.task[1], team.task[0], thread, block)
            atomic_add(team.done, 0, 1)


@part
def _lead(run: Run, stratum: Stratum, task: int, n_blocks: int) -> None:
    team, looks = run.team, 0
    order = (team.order[0] // _PASS + 1) * _PASS + n_blocks
    team.task[0], team.task[1], team.done[0] = task, stratum.number, 0
    atomic_raise(team.order, 0, order)
    _take_blocks(run, 0, order)
    while not atomic_equals(team.done, 0, n_blocks):
        if not atomic_equals(team.failed, 0, 0):
            raise ChildProcessError
        looks += 1
        if looks > _PATIENCE:
            give_way()


@part
def _help(run: Run, thread: int) -> None:
    order = 0
    while order != _DISMISSED:
        _take_blocks(run, thread, order)
        looks = 0
        while atomic_equals(run.team.order, 0, order):
            looks += 1
            if looks > _PATIENCE:
                give_way()
        order = atomic_add(run.team.order, 0, 0)


@contextmanager
def staffed(packed: Packed) -> Iterator[Packed]:
    """Yield a run for the kernels, while a helper sits at each desk but the first."""
    run, errors = packed.value, list[BaseException]()
    run.team.order[0], run.team.claims[:] = 0, 0

    def helper(thread: int) -> None:
        try:
            _help(packed, thread)
        except BaseException as error:
            errors.append(error)
            run.team.failed[0] = 1

    threads = []
    try:
        for thread in range(1, len(run.strata[0].desks)):
            threads.append(Thread(target=helper, args=[thread], name="fdmix", daemon=True))
            threads[-1].start()
        yield packed
    except ChildProcessError:
        raise errors[0] from None
    finally:
        run.team.order[0] = _DISMISSED
        for own in threads:
            if own.is_alive():
                own.join()
