import subprocess
import sys

import pytest

OVERSIZED = """
import resource

resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, 6 * 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))

import numpy as np
import pandas as pd

import fdmix

data = fdmix.simulate(20, seed=1)
visits = pd.DataFrame({"id": np.arange(10**5), "t": np.arange(10**5), "y": 1.0})
names = {"subject": "id", "t": "t", "responses": {"y": "gaussian"}}
for request in [
    lambda: fdmix.from_dataframe(visits, **names, layout="grid"),
    lambda: fdmix.BSpline(10**9),
    lambda: fdmix.fit(data, basis=fdmix.Fourier(150)),
    lambda: fdmix.fit(data, "bs(t, df=1000000000)"),
    lambda: fdmix.fit(data, "t + " * 10**5 + "t"),
    lambda: fdmix.fit(data, "(" * 500 + "t" + ")" * 500),
    lambda: fdmix.fit(data, draws=10**6),
    lambda: fdmix.fit(fdmix.simulate(20_000, seed=1), basis=fdmix.Fourier(100)),
]:
    try:
        request()
    except ValueError as error:
        print("refused:", " ".join(str(error).split()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_oversized_requests_are_refused_under_a_cap_on_memory_and_time(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # each thread reserves address space
    done = subprocess.run([sys.executable, "-c", OVERSIZED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("refused:") == 8, done.stdout
    assert "over the limit of 3.0 GiB" in done.stdout
