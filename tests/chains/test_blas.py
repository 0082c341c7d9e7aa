from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController

import fdmix
from fdmix.chains import Sampling, run_chains
from fdmix.chains.blas import one_blas_thread
from fdmix.sampler import sampler
from tests.chains.toy import Walk

BLAS = ThreadpoolController().select(user_api="blas")


def blas_threads():
    return {library["num_threads"] for library in BLAS.info()}


@pytest.fixture(autouse=True)
def two_threads():
    if not BLAS.info():
        pytest.skip("this BLAS has no thread limit")
    with ThreadPoolExecutor(1) as other:  # a live thread would keep control of the limit
        limit = other.submit(BLAS.limit, limits=2).result()
    yield
    with ThreadPoolExecutor(1) as other:
        other.submit(limit.restore_original_limits).result()


def test_chains_run_on_one_blas_thread():
    seen = set()

    class Watching(Walk):
        def before(self, state, iteration):
            seen.update(blas_threads())

    run_chains(Watching(), Sampling(draws=3, tune=5, chains=2), progress=False)
    assert seen == {1}
    assert blas_threads() == {2}


def test_the_data_are_packed_on_one_blas_thread(monkeypatch):
    """Their rounding would otherwise make the draws depend on the number of cores."""
    seen, pack = [], sampler.pack
    monkeypatch.setattr(sampler, "pack", lambda own: seen.append(blas_threads()) or pack(own))
    fit = fdmix.fit(fdmix.simulate(20, seed=1), draws=5, tune=5, chains=1, progress=False)
    fit.extend(draws=5, progress=False)
    assert seen == [{1}, {1}]


def test_the_limit_lasts_until_the_last_of_overlapping_fits_ends():
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert other.submit(blas_threads).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == {2}
