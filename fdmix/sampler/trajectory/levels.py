"""Between the subjects and the levels that move together with them, at each stage."""

from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.machinery.linalg import assign, clear
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.products import combine
from fdmix.sampler.machinery.views import RoughLaneVector, flat
from fdmix.sampler.predictor import hand_down
from fdmix.sampler.state.blocks import tiles_in, wipe
from fdmix.sampler.state.desk import Desk
from fdmix.sampler.state.run import Run, Stratum


@part
def write_gamma(run: Run, level: Stratum, desk: Desk, block: int) -> None:
    """Write a block's `path.rough_alpha` from its z."""
    path = level.path
    for tile in tiles_in(level, block):
        combine(path.rough_transpose, path.z[tile], desk.by_z)
        assign(path.rough_alpha[tile], desk.by_z, len(path.root))


@part
def inherit_roughly(run: Run, subjects: Stratum, tile: int, curve: RoughLaneVector) -> None:
    """Write the sum of those for a tile of subjects."""
    clear(curve, subjects.tiles.width)
    for k in range(1, len(run.strata)):
        level = run.strata[k]
        out = curve + level.tiles.first_own
        hand_down(subjects.routes[k], tile, level.path.rough_alpha, len(level.chain.root), out)


@part
def open_pulls(run: Run, subjects: Stratum, block: int) -> None:
    """Empty a block of subjects' boxes at every level."""
    for k in range(1, len(run.strata)):
        first = subjects.routes[k].first_box
        wipe(run.strata[k].pulls[first[block] : first[block + 1]])


@part
def send_pulls(run: Run, subjects: Stratum, tile: int, by_curve: RoughLaneVector) -> None:
    """Add a tile of subjects' derivatives by their curves to those boxes."""
    for k in range(1, len(run.strata)):
        level = run.strata[k]
        source = flat(by_curve + level.tiles.first_own)
        for lane in range(WIDTH):
            box = subjects.routes[k].box[tile, lane]
            for j in range(len(level.chain.root) if box >= 0 else 0):
                level.pulls[box, j] += source[j * WIDTH + lane]


@part
def collect_pulls(run: Run, level: Stratum, tile: int, out: RoughLaneVector) -> None:
    """Write the derivatives by the gamma of a tile of groups, from their boxes."""
    route, size = run.strata[0].routes[level.number], len(level.chain.root)
    clear(out, size)
    for lane in range(WIDTH):
        seat = tile * WIDTH + lane
        for k in range(route.first_of_group[seat], route.first_of_group[seat + 1]):
            for j in range(size):
                flat(out)[j * WIDTH + lane] += level.pulls[route.by_group[k], j]
