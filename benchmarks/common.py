"""What the benchmarks share: options, a cache per unit of work, processes and tables."""

import argparse
import contextlib
import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from threadpoolctl import threadpool_limits
from tqdm import trange
from tqdm.dask import TqdmCallback

import fdmix

ROOT = Path(__file__).parents[1]
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}
SHARED_OPTIONS = {
    "jobs": {"type": int, "default": 1, "help": "units of work to run at once"},
    "tables": {"type": Path, "help": "the folder of the real tables that fdmix does not ship"},
    "peers": {"type": Path, "help": "the environment made from samplers/requirements.txt"},
    "release": {"type": Path, "help": "a checkout of an earlier fdmix, to time beside this"},
    "r": {"type": Path, "help": "the environment of R that r_peers.py describes"},
    "candidates": {
        "nargs": "+",
        "default": [""],
        "metavar": "ARGUMENTS",
        "help": "arguments of fit to compare, such as 'basis=BSpline(10)'; '' is the defaults",
    },
}


def parser(description, *shared, **numbers):
    """Return a parser with the named `SHARED_OPTIONS`, and numeric ones as (default, help)."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--output", type=Path, default=ROOT / "output", help="folder of results")
    result.add_argument("--fresh", action="store_true", help="run again what is already stored")
    for name in shared:
        result.add_argument(f"--{name}", **SHARED_OPTIONS[name])
    for name, (default, text) in numbers.items():
        result.add_argument(
            f"--{name.replace('_', '-')}",
            type=type(default),
            default=default,
            help=f"{text} (default: {default})",
        )
    return result


def run_parts(parser, *parts):
    """Call those of some functions of the options that the command line names."""
    known = {part.__name__: part for part in parts}
    parser.add_argument("parts", nargs="+", choices=known)
    options = parser.parse_args()
    for name in options.parts:
        known[name](options)


def candidate_arguments(text):
    """Return the arguments of `fdmix.fit` that the command line spelled in Python."""
    names = ["FPCA", "BSpline", "Fourier", "Polynomial", "Priors", "Hierarchical", "InverseWishart"]
    return eval(f"dict({text})", {name: getattr(fdmix, name) for name in names})


def ignoring(category):
    return warnings.catch_warnings(action="ignore", category=category)


def quiet_fit(data, **arguments):
    """Fit in this thread, without progress. The benchmarks measure convergence themselves."""
    with ignoring(fdmix.ConvergenceWarning):
        return fdmix.fit(data, **{"scheduler": "synchronous", "progress": False, **arguments})


def cached(folder, key, compute, fresh=False):
    """Return `compute()`, stored in `folder` under `key`. Changes to the code go unnoticed."""
    path = folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.pickle"
    if fresh or not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_bytes(pickle.dumps(compute()))
        partial.replace(path)
    return pickle.loads(path.read_bytes())


def run_units(name, function, units, options):
    """Return `function(**unit)` for each unit, cached, on `options.jobs` Dask processes."""

    def run(position):
        unit = units[position]
        with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
            try:
                return cached(options.output / name, unit, lambda: function(**unit), options.fresh)
            except Exception as error:
                raise RuntimeError(f"{name} failed for {unit}") from error

    if options.jobs == 1:  # in the given order, which Dask does not keep
        return [run(position) for position in trange(len(units), desc=name, disable=None)]
    tasks = [dask.delayed(run)(position) for position in range(len(units))]
    with TqdmCallback(desc=name, disable=None):
        return dask.compute(*tasks, scheduler="processes", num_workers=options.jobs, chunksize=1)


def run_frame(name, function, units, options):
    """Return `run_units` of a function that gives a dict, as one row per unit."""
    results = run_units(name, function, units, options)
    return pd.DataFrame([unit | result for unit, result in zip(units, results, strict=True)])


def in_new_process(function, *arguments, environment=None, core=None, variables=None):
    """Call "module:name" in a new single-threaded Python, of a virtual `environment` if given."""
    python = environment.absolute() / "bin" / "python" if environment else sys.executable
    done = subprocess.run(
        [python, "-m", "benchmarks.call"],
        input=pickle.dumps((function, core, pickle.dumps(arguments))),
        stdout=subprocess.PIPE,
        cwd=ROOT,
        env=os.environ | ONE_THREAD | (variables or {}),
        check=True,
    )
    return pickle.loads(done.stdout)


@contextlib.contextmanager
def using(checkout):
    """Yield the `variables` with which a new process imports fdmix from another checkout."""
    if checkout is None:
        yield {}
        return
    with tempfile.TemporaryDirectory() as folder:  # the checkout has benchmarks of its own
        Path(folder, "fdmix").symlink_to(checkout.absolute() / "fdmix")
        yield {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}


def bulk_ess(draws):
    """Return the bulk ESS of each column of one chain (draw, quantity)."""
    return array_stats.ess(draws.T[:, None], chain_axis=1, draw_axis=2, method="bulk")


def mean_and_error(draws):
    """Return each column's mean, and its Monte Carlo error, for one chain (draw, quantity)."""
    error = array_stats.mcse(draws.T[:, None], chain_axis=1, draw_axis=2, method="mean")
    return draws.mean(axis=0), error


def z_scores(first, second):
    """Return the differences of two (mean, error) pairs, in units of their joint error."""
    return np.subtract(first[0], second[0]) / np.hypot(first[1], second[1])


def average(values, digits):
    """Format the mean of independent replications, with its standard error in brackets."""
    values = np.asarray(values, dtype=float)
    error = values.std(ddof=1) / np.sqrt(len(values))
    return f"{values.mean():.{digits}f} ({error:.{digits}f})"


def ratio(top, bottom, digits=3):
    """Format the ratio of the means of paired replications, with its delta-method error."""
    top, bottom = np.asarray(top), np.asarray(bottom)
    value = top.mean() / bottom.mean()
    return average(value + (top - value * bottom) / bottom.mean(), digits)


def print_table(title, rows):
    """Print dicts as the rows of a Markdown table."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[str(row.get(column, "")) for column in columns] for row in rows]
    print(f"\n### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
