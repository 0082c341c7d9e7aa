"""R-hat and the effective sample size of Vehtari et al. (2021), for many quantities at once.

They equal ArviZ's, which takes a second to import and a millisecond for each quantity. All
arguments are (quantity, chain, draw).
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri


def bulk_ess(values: np.ndarray) -> np.ndarray:
    """Return the ESS of the ranks' normal scores."""
    return _ess(_normalised(_halves(values)))


def tail_ess(values: np.ndarray) -> np.ndarray:
    """Return the smaller ESS of the 5% and 95% quantiles."""
    ends = np.quantile(values, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.minimum(*(_ess(_halves(values <= end).astype(float)) for end in ends))


def r_hat(values: np.ndarray) -> np.ndarray:
    """Return the larger R-hat of the ranks and of the folded ranks; infinity if no chain moved."""
    halves = _halves(values)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    scores = np.stack([_normalised(halves), _normalised(folded)])
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = scores.mean(axis=3).var(axis=2, ddof=1) / scores.var(axis=3, ddof=1).mean(axis=2)
    result = np.sqrt(np.fmax(*ratio) + 1 - 1 / halves.shape[2])
    return np.where(np.isnan(result), np.inf, result)


def _halves(values: np.ndarray) -> np.ndarray:
    """Split each chain in two, which leaves out the middle draw of an odd number."""
    half = values.shape[2] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


def _normalised(values: np.ndarray) -> np.ndarray:
    """Return the normal scores of each quantity's ranks."""
    size = values[0].size
    scores = ndtri((np.arange(2 * size + 1) / 2 + 1 / 8) / (size + 1 / 4))
    result = np.empty((len(values), size))
    for own, row in zip(result, values.reshape(result.shape), strict=True):
        order = np.argsort(row)
        ordered = row[order]
        own[order] = scores[1::2]
        if (ordered[1:] == ordered[:-1]).any():  # ties share a rank
            starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf, append=np.inf))
            own[order] = scores[starts[:-1] + starts[1:]].repeat(np.diff(starts))
    return result.reshape(values.shape)


def _ess(values: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    _, chains, length = values.shape
    means, padded = values.mean(axis=2, keepdims=True), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(values - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, : 2 * max((length - 1) // 2, 1)] / length
    within, varies = covariance[:, :1], np.ptp(values, axis=(1, 2)) > 0
    total = np.where(varies[:, None], within + means.var(axis=1, ddof=1), 1)
    correlation = 1 - (within * length / (length - 1) - covariance) / total
    correlation[:, 0] = 1
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    count = np.cumprod(pairs[:, :-1] > 0, axis=1).sum(axis=1)
    summed = np.arange(pairs.shape[1]) < count[:, None]
    rows = np.arange(len(values))
    last = correlation[rows, 2 * count]
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=summed) - 1
    time += np.where(pairs[rows, count] >= 0, last, last.clip(0))
    size = chains * length
    return np.where(varies, size / time.clip(1 / np.log10(size)), size)
