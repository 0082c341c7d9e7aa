"""What each subject's observations tell about the coefficients, as weighted least squares."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtr

from fdmix.families.base import normal_density
from fdmix.sampler.machinery.compilation import entry
from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros, lanes
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.machinery.pointers import by_pointer
from fdmix.sampler.machinery.products import triangle_positions, triangle_size
from fdmix.sampler.packing.layouts import CATEGORIES
from fdmix.sampler.packing.rows import add_products
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.priors.noise import GAP_LOG_SD

_ENTRIES_AT_ONCE = 2**21
_MOST_SUBJECTS = 2048  # a sample of this many gives the shared Hessian well enough


@entry
def _write_grams(tiles: Tiles, weights: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """Add the packed information on [beta, curve] of the subjects in the chosen tiles."""
    data, n_beta = by_pointer(tiles), len(tiles.owner)
    for place in range(len(chosen)):
        tile = chosen[place]
        gram, factor = lanes(out[place]), lanes(tiles.factor) + tile * n_beta
        for p in range(len(tiles.kind)):
            add_products(
                data, tile, p, lanes(weights) + tiles.first_slot[tile, p], np.int64(0), gram
            )
        for j in range(n_beta):
            for k in range(j + 1):
                gram[packed(j) + k] *= factor[j] * factor[k]


def _grams(
    tiles: Tiles, weights: np.ndarray, chosen: np.ndarray, size: int
) -> Iterator[np.ndarray]:
    """Yield the information (tile, lane, packed triangle) of the chosen tiles, a few at a time."""
    size = max(size, len(tiles.owner) + tiles.n_inherited)
    at_once = max(_ENTRIES_AT_ONCE // (size * size * WIDTH), 1)
    for first in range(0, len(chosen), at_once):
        own = chosen[first : first + at_once]
        grams = np.zeros((len(own), packed.py_func(size), WIDTH))
        _write_grams(tiles, weights, own, grams)
        yield grams.transpose(0, 2, 1)


def _unpacked(size: int) -> np.ndarray:
    k, j = np.indices((size, size))
    return packed.py_func(np.maximum(k, j)) + np.minimum(k, j)


def sampled_tiles(n_tiles: int, size: int) -> np.ndarray:
    """Return evenly spread tiles, enough for the shared Hessian, given a subject's matrix size."""
    affordable = max(8 * _ENTRIES_AT_ONCE // (size * size * WIDTH), 8)
    n_sampled = min(n_tiles, _MOST_SUBJECTS // WIDTH, affordable)
    return ((np.arange(n_sampled) + 0.5) * n_tiles / n_sampled).astype(np.int64)


def sampled_information(
    tiles: Tiles, n_basis: int, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample's information on [beta, alpha], scaled up to all subjects, and its tiles."""
    n_tiles, n_beta = len(tiles.present), len(tiles.owner)
    size = n_beta + n_basis
    sample = sampled_tiles(n_tiles, size)
    grams = np.concatenate(list(_grams(tiles, weights * (n_tiles / len(sample)), sample, size)))
    information = grams.reshape(len(sample) * WIDTH, -1).take(_unpacked(size), axis=1)
    factor = tiles.factor[sample].transpose(0, 2, 1).reshape(len(information), 1, n_beta)
    information[:, n_beta:, :n_beta] *= factor
    information[:, :n_beta, n_beta:] *= factor.transpose(0, 2, 1)
    return information, sample


def curve_information(tiles: Tiles, size: int, weights: np.ndarray) -> Iterator[np.ndarray]:
    """Yield all tiles' information (tile, lane, size, size) on a curve's first columns."""
    n_beta = len(tiles.owner)
    on_curve = _unpacked(n_beta + size)[n_beta:, n_beta:]
    for grams in _grams(tiles, weights, np.arange(len(tiles.present)), n_beta + size):
        yield grams.take(on_curve, axis=2)


def subject_metric(n_tiles: int, root: np.ndarray, information: Iterable[np.ndarray]) -> np.ndarray:
    """Return `Tuning.subject_metric` from the `curve_information` on alpha, which is root @ z."""
    n_basis = len(root)
    rows, columns = np.tril_indices(n_basis)
    positions = triangle_positions(n_basis)[rows, columns]
    metric, first = aligned_zeros(n_tiles, triangle_size(n_basis), dtype=np.float32), 0
    for grams in information:
        hessian = root.T @ grams @ root + np.eye(n_basis)
        inverse = np.linalg.inv(np.linalg.cholesky(hessian))
        metric[first : first + len(grams), positions] = inverse[..., rows, columns].mT
        first += len(grams)
    return metric


def add_gaps(
    tiles: Tiles,
    typical: Chain,
    curves: np.ndarray,
    grams: np.ndarray,
    sample: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Insert the log gaps between cutpoints after beta, in the sampled subjects' information.

    A gap moves the intervals above it, as a coefficient moves the means. It also widens its own
    category's interval, which with its prior gives a further curvature. `curves` (tile, curve,
    lane) are the subjects' typical ones.

    Returns
    -------
    grams : ndarray (subject, beta + gap + basis, beta + gap + basis)
    gaps : ndarray (gap,)
        The positions of the cutpoints above them.
    curvature : ndarray (gap,)
    """
    n_beta, scale = len(typical.beta), len(tiles.present) / len(sample)
    gaps = np.setdiff1d(np.arange(len(typical.cutpoints)), tiles.first_cutpoint)
    curvature = np.full(len(gaps), 1 + GAP_LOG_SD**-2)
    if not len(gaps):
        return grams, gaps, curvature
    for axis in (1, 2):
        grams = np.insert(grams, [n_beta] * len(gaps), 0, axis)
    for p in np.flatnonzero(tiles.kind == CATEGORIES):
        start, stop = tiles.first_cutpoint[p : p + 2]
        own, cutpoints = (
            np.searchsorted(gaps, range(start + 1, stop)),
            typical.cutpoints[start:stop],
        )
        sizes = np.diff(cutpoints)
        for tile, gram in zip(sample, np.split(grams, len(sample)), strict=True):
            rows = _dense_rows(tiles, tile, int(p), n_beta + curves.shape[1])
            slots = tiles.first_slot[tile, p] + np.arange(rows.shape[1])
            mean = rows[..., n_beta:] @ curves[tile].T[..., None]
            mean += rows[..., :n_beta] @ typical.beta[:, None]
            share, by_width = _split_information(cutpoints[:-1] - mean, sizes)
            above = tiles.lower[slots].T[..., None] - np.arange(1, stop - start)
            rows = np.insert(
                rows[..., : n_beta + len(typical.root)], [n_beta] * len(gaps), 0, axis=2
            )
            rows[..., n_beta + own] = -np.heaviside(above, share) * sizes
            products = scale * (rows[..., n_beta + own] * weights[slots].T[..., None]).mT @ rows
            gram[:, n_beta + own], gram[:, :, n_beta + own] = products, products.mT
            curvature[own] += scale * sizes**2 * np.sum(by_width, (0, 1), where=above == 0)
    return grams, gaps, curvature


def _dense_rows(tiles: Tiles, tile: int, response: int, n_columns: int) -> np.ndarray:
    """Return one response's rows (lane, row, beta + curve), with the subjects' factors."""
    first, stop = tiles.first_row[tile, response : response + 2]
    entries = tiles.first_entry[first : stop + 1]
    rows, used = np.zeros((WIDTH, stop - first, n_columns)), slice(entries[0], entries[-1])
    row = np.repeat(np.arange(stop - first), np.diff(entries))
    rows[:, row, tiles.column[used]] = tiles.value[used].T
    rows[..., : len(tiles.owner)] *= tiles.factor[tile].T[:, None]
    return rows


def _split_information(low: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the upper end's share of the information on the mean, and that on the width."""
    width = width.clip(1e-2)
    low = low.clip(-4 - width, 4)
    high = low + width
    mass = ndtr(high) - ndtr(low)
    at_low, at_high = normal_density(low) / mass, normal_density(high) / mass
    by_low, by_high, both = at_low * (at_low - low), at_high * (at_high + high), -at_low * at_high
    by_mean = (by_low + by_high + 2 * both).clip(1e-6)
    return ((by_high + both) / by_mean).clip(0, 1), ((by_low * by_high - both**2) / by_mean).clip(0)
