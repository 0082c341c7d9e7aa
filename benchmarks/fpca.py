"""Measure fdmix.fpca.

accuracy  errors of both estimators on the paper's generator, and Canadian temperature's shares
memory    the peak on 10,000 subjects with 2 responses at 1,440 locations, over the data's size
speed     CPU time on dense Gaussian data, beside scikit-fda and FDApy; with --r, beside refund
"""

import argparse
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import fdmix
from benchmarks import r_peers
from benchmarks.common import average, ignoring, in_new_process, print_table
from fdmix.data.generator import true_basis, true_covariance, true_mean, true_sigma

T = np.linspace(0, 1, 30)
CORRELATION = 0.8
BLOCKS = {"K11": (0, 0), "K22": (1, 1), "K12": (0, 1)}
R_SHARES = [0.8896, 0.0848, 0.0184]  # fda::pca.fd on 9 Fourier functions
# scikit-fda 0.10 cannot be imported beside multimethod 2.1.
PEER_PACKAGES = ["scikit-fda==0.10.1", "FDApy==1.0.3", "multimethod<1.11"]


def with_covariates(n_subjects, seed):
    """The paper's generator, with a normal and a binary covariate in both latent means."""
    rng = np.random.default_rng(seed)
    age, smoker = rng.normal(size=n_subjects), rng.integers(0, 2, n_subjects)
    alpha = rng.multivariate_normal(np.zeros(14), true_sigma(CORRELATION), n_subjects)
    latent = true_mean(T) + np.einsum("ptk,ipk->ipt", true_basis(T), alpha.reshape(-1, 2, 7))
    latent += (age - 1.5 * smoker)[:, None, None] + rng.normal(size=latent.shape)
    latent[:, 1] = latent[:, 1] > 0
    data = fdmix.simulate(n_subjects, seed=seed)
    return data.assign(y=(data["y"].dims, latent), age=("subject", age), smoker=("subject", smoker))


def sparse(n_subjects, seed):
    return fdmix.simulate(n_subjects, n_locations=6, random_locations=True, seed=seed)


DESIGNS = {
    "30 locations": (fdmix.simulate, None),
    "30 locations, 2 covariates": (with_covariates, "age + smoker"),
    "6 random locations": (sparse, None),
}


def relative_errors(data, mean, method):
    # Few scattered locations may stop well short of 0 or 1.
    t = T.clip(float(data["t"].min()), float(data["t"].max()))
    with ignoring(fdmix.FdmixWarning):
        estimate = fdmix.fpca(data, mean, method=method, t=t)["covariance"].values
    truth = true_covariance(t, CORRELATION)
    return {
        name: np.linalg.norm((estimate - truth)[p, :, q]) / np.linalg.norm(truth[p, :, q])
        for name, (p, q) in BLOCKS.items()
    }


def accuracy(options):
    rows = []
    for design, (make, mean) in DESIGNS.items():
        for n_subjects in (50, 250, 2000):
            samples = [make(n_subjects, seed=seed) for seed in range(options.replications)]
            row = {"Design": design, "Subjects": f"{n_subjects:,}"}
            for method, blocks in (("exact", BLOCKS), ("linear", ["K22", "K12"])):
                errors = pd.DataFrame([relative_errors(data, mean, method) for data in samples])
                row |= {f"{block} {method}": average(errors[block], 3) for block in blocks}
            rows.append(row)
    print_table("Mean relative Frobenius error (standard error)", rows)
    if options.tables:
        path, responses = options.tables / "canadian_weather.csv", {"temp": "gaussian"}
        data = fdmix.read_table(path, subject="subject", t="day", responses=responses)
        shares = fdmix.fpca(data, n_components=3)["explained"].values
        rows = [{"fdmix": f"{a:.4f}", "R": b} for a, b in zip(shares, R_SHARES, strict=True)]
        print_table("Explained shares of Canadian temperature", rows)


def memory(options):
    data = fdmix.simulate(options.subjects, n_locations=options.locations, seed=0)
    data["age"] = ("subject", np.random.default_rng(0).normal(size=options.subjects))
    fdmix.fpca(fdmix.simulate(seed=0))  # imports are not the data's cost
    size, rows = data["y"].nbytes, []
    for mean in (None, "age"):
        tracemalloc.start()
        fdmix.fpca(data, mean)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append({"mean": mean, "Peak, MB": f"{peak / 1e6:.0f}", "Ratio": f"{peak / size:.2f}"})
    print_table(f"Memory allocated beyond the {size / 1e6:.0f} MB of data", rows)


def peer_environment(options):
    if not (options.peers / "bin" / "python").exists():
        subprocess.run([options.python, "-m", "venv", options.peers], check=True)
        subprocess.run([options.peers / "bin" / "pip", "install", *PEER_PACKAGES], check=True)
    return options.peers


def own_seconds(data, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        fdmix.fpca(data, n_components=5)
        times.append(time.process_time() - start)
    return min(times)


def beside_refund(options):
    table = pd.read_csv(options.tables / "dti.csv", usecols=["scan", "position", "cca"])
    data = fdmix.from_dataframe(table, subject="scan", t="position", responses={"cca": "gaussian"})
    ours = own_seconds(data, 10 * options.repeats)
    theirs = r_peers.face_seconds(options.r, data["y"].values[:, 0], options.repeats)
    row = {"fdmix": f"{ours:.4f}", "fpca.face": f"{theirs:.4f}", "Ratio": f"{ours / theirs:.2f}"}
    print_table("CPU seconds on the tract cca", [row])


def speed(options):
    if options.r and options.tables:
        beside_refund(options)
    environment, rows = peer_environment(options), []
    for size in options.sizes:
        n_subjects, n_locations = map(int, size.split("x"))
        data = fdmix.simulate(n_subjects, n_locations=n_locations, seed=0).isel(response=[0])
        ours = own_seconds(data, options.repeats)
        arguments = (data["y"].values.tobytes(), n_locations, options.repeats)
        peers = in_new_process("benchmarks.fpca_peers:seconds", *arguments, environment=environment)
        for name, seconds in ({"fdmix": ours} | peers).items():
            figures = {"Seconds": f"{seconds:.4f}", "Over fdmix": f"{seconds / ours:.2f}"}
            rows.append({"Subjects x locations": size, "Method": name} | figures)
    print_table(f"CPU time with scores, one thread, best of {options.repeats}", rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    add = {}
    for command in (accuracy, memory, speed):
        subparser = commands.add_parser(command.__name__)
        subparser.set_defaults(command=command)
        add[command] = subparser.add_argument
    add[accuracy]("--replications", type=int, default=20)
    add[accuracy]("--tables", type=Path, help="the folder that holds canadian_weather.csv")
    add[memory]("--subjects", type=int, default=10_000)
    add[memory]("--locations", type=int, default=1440)
    add[speed]("--sizes", nargs="+", default=["250x30", "2000x200", "1000x720"])
    add[speed]("--repeats", type=int, default=3)
    add[speed]("--r", type=Path, help="the environment of R that r_peers.py describes")
    add[speed]("--tables", type=Path, help="the folder that holds dti.csv")
    folder = Path(tempfile.gettempdir()) / "fdmix-fpca-peers"
    add[speed]("--peers", type=Path, default=folder, help="their environment; made if absent")
    add[speed]("--python", default=sys.executable, help="the Python (3.12) to make it with")
    options = parser.parse_args()
    with threadpool_limits(1):
        options.command(options)


if __name__ == "__main__":
    main()
