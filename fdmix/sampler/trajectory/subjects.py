"""The subjects' part of one stage of a trajectory, in single precision."""

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import flat, lanes
from fdmix.sampler.machinery.linalg import clear
from fdmix.sampler.machinery.matrices import n_lanes, transpose
from fdmix.sampler.machinery.products import (
    HEIGHT,
    add_outer,
    add_panel_transposed,
    add_transposed_times,
    panel_times,
    times,
)
from fdmix.sampler.packing.panels import Panels
from fdmix.sampler.packing.state import Tuning
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import BATCH, Trajectory
from fdmix.sampler.trajectory.likelihood import add_gradient


@inline
def _differentiate(tiles: Tiles, panels: Panels, path: Trajectory, tile: int, place: int) -> None:
    """Write a tile's derivatives by alpha to its place in the batch, and sum up the others."""
    n_beta, size = len(path.beta), path.z.shape[1]
    x, by_x, sums = lanes(path.x), lanes(path.by_x), lanes(path.gradient_sums)
    factor, z = lanes(panels.factor) + tile * n_beta, lanes(path.z) + tile * size
    for j in range(n_beta):
        x[j] = factor[j] * lanes(path.beta)[j]
    times(flat(path.root_panels), panels.square_first_entry, panels.square_column, z, x + n_beta)
    width = tiles.n_inherited
    clear(x + (n_beta + size), width - size)
    for k in range(width):
        x[n_beta + k] += lanes(path.rough_inherited)[tile * width + k]
    clear(by_x, len(path.by_x))
    add_gradient(tiles, panels, tile, path, sums + n_beta)
    for k in range(width):
        lanes(path.by_inherited)[tile * width + k] = by_x[n_beta + k]
    clear(by_x + (n_beta + len(path.root)), width - len(path.root))
    for j in range(n_beta):
        sums[j] += by_x[j] * factor[j]
    # Padding must stay at exactly 0: its metric ignores shared rows, so a rounding would explode.
    for k in range(size):
        lanes(path.by_alpha)[place * size + k] = by_x[n_beta + k] * lanes(panels.present)[tile]


@inline
def push(
    panels: Panels,
    tuning: Tuning,
    path: Trajectory,
    tile: int,
    place: int,
    kick: float,
    drift: float,
) -> None:
    """Kick a tile's momenta, then drift its z, reading each panel of the metric once."""
    size, by_z = path.z.shape[1], lanes(path.by_z)
    z, momentum = lanes(path.z) + tile * size, lanes(path.z_momentum) + tile * size
    for k in range(size):
        by_z[k] = -z[k]
    root, by_alpha = flat(path.root_panels), lanes(path.by_alpha) + place * size
    add_transposed_times(root, panels.square_first_entry, panels.square_column, by_alpha, by_z)
    first, column = panels.triangle_first_entry, panels.triangle_column
    metric = lanes(tuning.subject_metric) + tile * tuning.subject_metric.shape[1]
    for panel in range(len(first) - 1):
        a, b, c, d = panel_times(metric, first, column, panel, by_z)
        p = momentum + HEIGHT * panel
        a, b, c, d = p[0] + kick * a, p[1] + kick * b, p[2] + kick * c, p[3] + kick * d
        p[0], p[1], p[2], p[3] = a, b, c, d
        steps = drift * a, drift * b, drift * c, drift * d
        add_panel_transposed(metric, first, column, panel, steps, z)


@kernel
def write_root_panels(path: Trajectory) -> None:
    """Write `path.root` to `path.root_panels`."""
    n_basis, root = len(path.root), flat(path.root_panels)
    for k in range(n_basis):
        first = (k - k % HEIGHT) * n_basis + k % HEIGHT
        for j in range(n_basis):
            root[first + HEIGHT * j] = np.float32(flat(path.root)[k * path.root.shape[1] + j])


@kernel
def advance_subjects(
    tiles: Tiles,
    panels: Panels,
    tuning: Tuning,
    path: Trajectory,
    kick: float,
    drift: float,
    backwards: bool,
) -> None:
    """Kick and drift every z; leave the gradients in `path.by_root` and the `path....sums`.

    Passes alternate in direction, so that each starts with the tiles that are still in the cache.
    """
    n_tiles, size, _ = path.z.shape
    for j in range(len(path.beta)):
        lanes(path.beta)[j] = path.position[j]
    for k in range(len(path.offsets) if len(tiles.lookup) else 0):
        path.rough_offsets[k] = path.offsets[k]
    write_root_panels(path)
    clear(lanes(path.gradient_sums), len(path.gradient_sums))
    clear(lanes(path.offset_sums), len(path.offset_sums))
    clear(lanes(path.work), n_lanes(path.work.size))
    for done in range(0, n_tiles, BATCH):
        count = min(BATCH, n_tiles - done)
        first = n_tiles - done - count if backwards else done
        for turn in range(count):
            place = count - 1 - turn if backwards else turn
            _differentiate(tiles, panels, path, first + place, place)
        add_outer(lanes(path.by_alpha), lanes(path.z) + first * size, size, count, path.work)
        for turn in range(count):
            place = count - 1 - turn if backwards else turn
            push(panels, tuning, path, first + place, place, kick, drift)
    transpose(path.work, path.by_root)
