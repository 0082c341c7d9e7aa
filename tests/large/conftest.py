import pytest

from fdmix.data import sketch, slabs
from fdmix.sampler import shards


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    """Make a study of a few thousand cells a large one, with 16 subjects to a slab."""
    monkeypatch.setattr(slabs, "LARGE", 1500)
    monkeypatch.setattr(slabs, "SLAB", (100, 100))
    monkeypatch.setattr(slabs, "WINDOW", (1000, 2000))
    monkeypatch.setattr(shards, "_SLABS_AT_ONCE", 2)
    monkeypatch.setattr(shards, "_BYTES_AT_ONCE", 1500)
    monkeypatch.setattr(sketch, "CELLS", 1000)
