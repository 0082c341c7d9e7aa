"""The prior under which a mean or an effect may take any shape in which subjects differ.

A smooth term has one or more *curves*, such as the difference between two arms. A curve is a smooth
part plus the curve of an imaginary subject, times the term's `shape_sd` s. So those of its
coefficients b that a subject's curve can have, its *shapes*, are N(0, V), where

    V = lambda^2 I + s^2 (R Sigma R' + the same for the other levels).

A priori s is `least_sd` over a uniform number. Without the imaginary subject, a peak in the mean
would cost far more than the same peak in Sigma, and the posterior would move it there.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import total
from fdmix.sampler.machinery.linalg import add_multiple, clear, dot
from fdmix.sampler.machinery.matrices import (
    add,
    factorise_block,
    invert,
    multiply,
    multiply_transposed,
    n_lanes,
    row,
)
from fdmix.sampler.machinery.views import flat, lanes
from fdmix.sampler.packing.ties import Ties
from fdmix.sampler.state.chain import Anchor, Chain

NUGGET = 1e-12  # on the diagonal of V, which then has a Cholesky factor in spite of rounding


@kernel
def write_covariance(ties: Ties, root: np.ndarray) -> None:
    """Write `ties.spread` and `ties.own`, given a square root of Sigma."""
    for smooth in range(len(ties.loadings)):
        spread = ties.spread[smooth]
        multiply(ties.loadings[smooth], root, spread)
        for k in range(len(spread)):
            for m in range(len(root)):
                flat(ties.tall)[m * ties.tall.shape[1] + k] = flat(spread)[k * spread.shape[1] + m]
        multiply(spread, ties.tall, ties.own[smooth])


@kernel
def factorise(ties: Ties, term: int, own: float, other: float, diagonal: float) -> None:
    """Write the Cholesky factor of a weighted sum of `ties.own`, `ties.other` and the identity."""
    factor, count = ties.factor, n_lanes(ties.factor.size)
    first = ties.smooth_of[term] * count
    for k in range(count):
        lanes(factor)[k] = own * lanes(ties.own)[first + k] + other * lanes(ties.other)[first + k]
    for k in range(len(factor)):
        factor[k, k] += diagonal + NUGGET if k < ties.n_shapes[term] else 1.0
    factorise_block(factor, 0, ties.n_shapes[term])


@kernel
def factorise_prior(ties: Ties, owner: Chain, term: int) -> None:
    """Write the Cholesky factor of V, at the scales of the subjects' chain."""
    weight, sd = owner.shape_sd[term] ** 2, owner.smooth_sd[ties.penalty_of[term]]
    factorise(ties, term, weight, weight, sd * sd)


@kernel
def load_curve(ties: Ties, term: int, curve: int, beta: np.ndarray) -> None:
    """Write a curve's b to the first of `ties.vectors`."""
    clear(lanes(ties.vectors), n_lanes(ties.vectors.shape[1]))
    for k in range(ties.n_shapes[term]):
        ties.vectors[0, k] = beta[ties.columns[curve, k]]


@inline
def curves_of(ties: Ties, term: int) -> range:
    """Return the numbers of a term's curves."""
    return range(ties.first_curve[term], ties.first_curve[term + 1])


@kernel
def log_density(ties: Ties, term: int, beta: np.ndarray) -> float:
    """Return that of a term's shapes, after `factorise_prior`."""
    factor, size, result = ties.factor, ties.n_shapes[term], 0.0
    for k in range(size):
        result -= math.log(factor[k, k])
    result *= ties.first_curve[term + 1] - ties.first_curve[term]
    for curve in curves_of(ties, term):
        load_curve(ties, term, curve, beta)
        for k in range(size):
            white = ties.vectors[0, k] / factor[k, k]
            add_multiple(lanes(ties.vectors), -white, row(factor, k), n_lanes(size))
            result -= white * white / 2
    return result


@kernel
def write_precision(ties: Ties, owner: Chain, term: int) -> None:
    """Do as `factorise_prior`, and write the inverse of V to `ties.precision`."""
    factorise_prior(ties, owner, term)
    invert(ties.factor, ties.inverse)
    multiply_transposed(ties.inverse, ties.inverse, ties.precision)


@kernel
def solve_curve(ties: Ties, term: int) -> None:
    """Write `ties.precision` times the first of `ties.vectors` to the second."""
    width = n_lanes(ties.vectors.shape[1])
    clear(row(ties.vectors, 1), width)
    for k in range(ties.n_shapes[term]):
        add_multiple(row(ties.vectors, 1), ties.vectors[0, k], row(ties.precision, k), width)


@kernel
def add_shape_precision(ties: Ties, chain: Chain, precision: np.ndarray) -> None:
    """Add every inverse of V to beta's precision, after `write_covariance`."""
    for term in range(len(ties.smooth_of)):
        write_precision(ties, chain, term)
        for curve in curves_of(ties, term):
            for k in range(ties.n_shapes[term]):
                for j in range(ties.n_shapes[term]):
                    at, to = ties.columns[curve, k], ties.columns[curve, j]
                    precision[at, to] += ties.precision[k, j]


@kernel
def add_shape_gradients(
    ties: Ties,
    owner: Chain,
    beta: np.ndarray,
    root: np.ndarray,
    work: np.ndarray,
    by_beta: np.ndarray,
    by_root: np.ndarray,
) -> float:
    """Add the derivatives of the shapes' log prior, and return it. `by_beta` may be empty."""
    result, pull, width = 0.0, ties.by_covariance, n_lanes(ties.vectors.shape[1])
    write_covariance(ties, root)
    for term in range(len(ties.smooth_of)):
        smooth, weight = ties.smooth_of[term], owner.shape_sd[term] ** 2
        if term == 0 or ties.smooth_of[term - 1] != smooth:
            clear(lanes(pull), n_lanes(pull.size))
        write_precision(ties, owner, term)
        for curve in curves_of(ties, term):
            load_curve(ties, term, curve, beta)
            solve_curve(ties, term)
            result -= total(dot(row(ties.vectors, 0), row(ties.vectors, 1), width)) / 2
            add(pull, -weight, ties.precision)
            for k in range(ties.n_shapes[term]):
                result -= math.log(ties.factor[k, k])
                add_multiple(row(pull, k), weight * ties.vectors[1, k], row(ties.vectors, 1), width)
                if len(by_beta):
                    by_beta[ties.columns[curve, k]] -= ties.vectors[1, k]
        if term + 1 == len(ties.smooth_of) or ties.smooth_of[term + 1] != smooth:
            multiply(pull, ties.spread[smooth], ties.wide)
            multiply_transposed(ties.loadings[smooth], ties.wide, work)
            add(by_root, 1.0, work)
    return result


def covariance_at(ties: Ties, root: np.ndarray) -> np.ndarray:
    """Return R Sigma R' (smooth, shape, shape), in Python and without padding."""
    spread = ties.loadings[..., : len(root)] @ root
    return spread @ spread.mT


def shape_curvature(ties: Ties, typical: Anchor | Chain) -> tuple[np.ndarray, np.ndarray]:
    """Return the shapes' prior precision (coefficient, coefficient) at a typical point.

    Also return what each one's variance, given the others, gains from a `shape_sd` of 1.
    """
    size = len(ties.term_of)
    precision, variance = np.zeros((size, size)), np.zeros(size)
    whole = covariance_at(ties, typical.root) + ties.other[..., : ties.other.shape[1]]
    for term, n in enumerate(ties.n_shapes):
        covariance = whole[ties.smooth_of[term], :n, :n] + NUGGET * np.eye(n)
        smooth = typical.smooth_sd[ties.penalty_of[term]] ** 2 * np.eye(n)
        for own in ties.columns[ties.first_curve[term] : ties.first_curve[term + 1], :n]:
            precision[np.ix_(own, own)] = np.linalg.inv(
                smooth + typical.shape_sd[term] ** 2 * covariance
            )
            variance[own] = 1 / np.diag(np.linalg.inv(covariance))
    return precision, variance
