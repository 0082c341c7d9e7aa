import subprocess
import sys
from types import SimpleNamespace

import pytest

from fdmix import limits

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
@pytest.mark.slow
def test_oversized_requests_are_refused_under_a_cap_on_memory_and_time(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # each thread reserves address space
    done = subprocess.run([sys.executable, "-c", OVERSIZED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("refused:") == 8, done.stdout
    assert "over the limit of 3.0 GiB" in done.stdout


V2 = "30 20 0:30 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw"
V1 = """31 20 0:31 {0} /cg/memory rw - cgroup cgroup rw,memory
32 20 0:32 {0} /cg/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct"""
V1_GROUPS = "4:memory:{0}/job/step\n3:cpuset:/other\n2:cpu,cpuacct:{0}/job/step\n0::/"
V1_FILES = {
    "cg/memory/job/memory.limit_in_bytes": 2**20,
    "cg/memory/job/step/memory.limit_in_bytes": 9223372036854771712,
    "cg/cpu,cpuacct/job/cpu.cfs_quota_us": 250_000,
    "cg/cpu,cpuacct/job/cpu.cfs_period_us": 100_000,
    "cg/cpu,cpuacct/job/step/cpu.cfs_quota_us": -1,
    "cg/cpu,cpuacct/job/step/cpu.cfs_period_us": 100_000,
}
V2_FILES = {
    "sys/fs/cgroup/slurm/memory.max": 2**21,
    "sys/fs/cgroup/slurm/cpu.max": "250000 100000",
    "sys/fs/cgroup/slurm/job:1/memory.max": 2**20,
    "sys/fs/cgroup/slurm/job:1/cpu.max": "800000 100000",
    "sys/fs/cgroup/slurm/job:1/step/memory.max": "max",
    "sys/fs/cgroup/slurm/job:1/step/cpu.max": "max 100000",
    "sys/fs/cgroup/slurm/job:2/memory.max": 1,
    "sys/fs/cgroup/slurm/job:2/cpu.max": "1 100000",
}
HIDDEN_PARENT = {"cg/memory/memory.stat": f"cache 0\nhierarchical_memory_limit {2**20}"}


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "memory", "cores"),
    [
        ("0::/slurm/job:1/step", V2, V2_FILES, 2**20, 3),
        ("0::/user", V2, V2_FILES, 2**30, 64),
        ("0::/", V2, {"sys/fs/cgroup/cpu.max": "50000 100000"}, 2**30, 1),
        (V1_GROUPS.format(""), V1.format("/"), V1_FILES, 2**20, 3),
        (V1_GROUPS.format("/docker/a"), V1.format("/docker/a"), V1_FILES, 2**20, 3),
        ("4:memory:/", V1.format("/"), HIDDEN_PARENT, 2**20, 64),
        ("", "", {}, 2**30, 64),
    ],
    ids=["v2", "v2 elsewhere", "half a core", "v1", "v1 container", "v1 hidden parent", "none"],
)
def test_the_tightest_cgroup_counts(tmp_path, monkeypatch, groups, mounts, files, memory, cores):
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("psutil.Process.cpu_affinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2**30))
    assert (limits.memory_limit(), limits.cpu_count()) == (memory, cores)
