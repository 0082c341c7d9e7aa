"""The products of small matrices against NumPy's, as compiled for each size of register."""

import importlib.util

import numpy as np
import pytest

from fdmix.sampler.machinery import compilation, matrices, products
from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.views import LaneVector, Matrix


def fresh(module):
    copy = importlib.util.module_from_spec(module.__spec__)
    module.__spec__.loader.exec_module(copy)
    return copy


def multiplying(large_registers):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compilation, "LARGE_REGISTERS", large_registers)
        own, combine = fresh(matrices), fresh(products).combine
    multiply, transposed = own.multiply, own.multiply_transposed

    def run(
        left: Matrix, right: Matrix, x: LaneVector, plain: Matrix, turned: Matrix, y: LaneVector
    ) -> None:
        multiply(left, right, plain)
        transposed(left, right, turned)
        combine(left, x, y)

    run.__name__ = run.__qualname__ = f"multiply_{large_registers}"
    return part(run)


@pytest.fixture(scope="module")
def versions():
    return multiplying(False), multiplying(True)


@pytest.mark.parametrize("size", [1, 2, 3, 5, 8, 17, 38])
@pytest.mark.parametrize("shape", [np.asarray, np.tril, np.triu])
def test_every_processor_gets_the_same_products(versions, size, shape):
    rng = np.random.default_rng(size)
    left, right = shape(rng.normal(size=(size, size))), rng.normal(size=(size, size))
    x, results = rng.normal(size=(size, WIDTH)), []
    for run in versions:
        plain, turned = matrices.square(size), matrices.square(size)
        y = np.zeros((plain.shape[1], WIDTH))
        run(matrices.padded(left), matrices.padded(right), x, plain, turned, y)
        results.append(np.c_[plain[:, :size], turned[:, :size], y[:size]])
    expected = np.c_[left @ right, left.T @ right, left.T @ x]
    np.testing.assert_allclose(results[0], expected, atol=1e-13)
    np.testing.assert_array_equal(*results)
