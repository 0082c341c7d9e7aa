from contextlib import contextmanager

import pytest


@contextmanager
def full_disk(n_bytes):
    """Make the system refuse to grow any file of this process beyond `n_bytes`."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
