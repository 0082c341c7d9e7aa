"""Cohorts of people who wear a device for a week: memory, time, and one chain on a cluster.

The cohorts are written as Zarr stores under --output, and every figure comes from a new process.
Run it on an idle Linux machine with at least two cores.
"""

import os
import resource
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster
from scipy.special import expit

import fdmix
from benchmarks import common, r_peers

DAYS, MINUTES = 7, np.arange(1440)
MODEL = {"mean": "age + sex + s(t)", "keep_alpha": False, "seed": 1}
_ANGLES = 2 * np.pi * MINUTES / 1440
_WAVES = np.array([_ANGLES**0, *(f(k * _ANGLES) for k in (1, 2) for f in (np.sin, np.cos))])
SHAPES = {
    "person": np.c_[[0.35, 0.35, 0.3, 0.15, 0.15]] * _WAVES,
    "subject": np.c_[[0.25, 0.25, 0.2, 0.25, 0.2]] * _WAVES,
}
EFFECTS = {"age": -0.008, "sex": 0.1}
_AWAKE = expit((MINUTES - 420) / 45) * expit((1320 - MINUTES) / 60)
MEAN = -1.5 + 1.4 * _AWAKE + 0.3 * np.exp(-(((MINUTES - 1050) / 90) ** 2))  # at 50, and sex 0
_AT_ONCE = 100  # people


def _days(covariates, family, gaps):
    """Return the days of some people (person, number and covariates). A gap lasts up to 4 hours."""
    rng, n = np.random.default_rng([int(covariates[0, 0]), 1]), len(covariates)
    own = (
        rng.normal(size=(n, 5)) @ SHAPES["person"] + covariates[:, 1:] @ np.c_[[*EFFECTS.values()]]
    )
    w = MEAN + own.repeat(DAYS, axis=0) + rng.normal(size=(n * DAYS, 5)) @ SHAPES["subject"]
    w += rng.standard_normal(w.shape, np.float32)
    y = (w > 0).astype("f4") if family == "binary" else w
    start, length = rng.integers(1440, size=(2, len(y), 1))
    y[(start <= MINUTES) & (start + length * gaps / 6 > MINUTES)] = np.nan
    return y if gaps or family != "binary" else y.astype("i1")


def store(folder, n_people, family="binary", gaps=False):
    """Return the path of a cohort, which is written if it is not there."""
    path = Path(folder, "cohorts", f"{family}-{n_people}{'-gaps' * gaps}.zarr")
    if not path.exists():
        rng, person = np.random.default_rng(0), np.arange(n_people).repeat(DAYS)
        age, sex = rng.uniform(18, 85, n_people).round(1), rng.integers(2, size=n_people)
        people = dask.array.from_array(np.c_[np.arange(n_people), age - 50, sex], (_AT_ONCE, 3))
        chunks = tuple(DAYS * n for n in people.chunks[0]), (1440,)
        dtype = float if family != "binary" else "f4" if gaps else "i1"
        y = people.map_blocks(_days, family, gaps, chunks=chunks, meta=np.zeros((0, 0), dtype))
        each = {"person": person, "age": age[person], "sex": sex[person]}
        ds = xr.Dataset({name: ("day", own) for name, own in each.items()}, {"minute": MINUTES})
        partial = path.with_suffix(".partial")
        ds.assign(active=(("day", "minute"), y)).to_zarr(partial, mode="w", consolidated=False)
        partial.rename(path)
    return path


def read(path, lazy=True):
    ds = xr.open_zarr(path, consolidated=False, chunks={} if lazy else None)
    responses = {"active": path.name.partition("-")[0]}
    return fdmix.from_xarray(ds, subject="day", t="minute", responses=responses)


def quiet_fit(data, **options):
    with common.ignoring(fdmix.FdmixWarning):
        return common.quiet_fit(data, **MODEL | options)


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def _child(function, *arguments, **where):
    return common.in_new_process(f"benchmarks.cohorts:{function.__name__}", *arguments, **where)


def _cached(options, function, *arguments, **where):
    key = function.__name__, arguments, bool(where.get("variables"))
    folder = options.output / "cohorts"
    return common.cached(folder, key, lambda: _child(function, *arguments, **where), options.fresh)


def fit_peak(path, lazy, groups):
    """Return the peak bytes of reading and of a short fit with four chains."""
    quiet_fit(read(path, lazy), groups=groups, tune=6, draws=2, scheduler="threads")
    return peak()


def memory(options):
    sizes, rows = (options.people // 48, options.people // 8), []
    cases = [(x, gaps, False, None) for x in ("binary", "gaussian") for gaps in (False, True)]
    cases += [("binary", False, True, None), ("binary", True, True, "person")]
    for family, gaps, lazy, groups in cases:
        small, large = (
            _cached(options, fit_peak, store(options.output, n, family, gaps), lazy, groups)
            for n in sizes
        )
        each = (large - small) / (np.diff(sizes)[0] * DAYS * 1440)
        rows.append(
            {"Family": family, "Gaps": gaps, "Lazy": lazy, "Groups": groups or ""}
            | {"Peak MiB": f"{small / 2**20:,.0f} and {large / 2**20:,.0f}"}
            | {"Bytes for each further cell": f"{each:.1f}"}
        )
    common.print_table(f"Memory, with {sizes[0]:,} and {sizes[1]:,} people", rows)


def sweep_cost(path, draws):
    """Return the ns of a sweep for each observation, and the least and median ESS of a sweep."""
    data = read(path, False).drop_vars(["age", "sex"])
    fit = quiet_fit(data, mean="s(t, df=44)", basis=fdmix.BSpline(24), chains=1, tune=90, draws=2)
    seconds = []
    with common.ignoring(fdmix.FdmixWarning):
        for more in (2, 2 + draws):
            began = time.process_time()
            longer = fit.extend(more, scheduler="synchronous", progress=False)
            seconds.append(time.process_time() - began)
    ess = longer.diagnostics()["ess_bulk"] / (draws + 4)
    gradients = float(longer.sample_stats["gradients"].mean())
    return 1e9 * np.diff(seconds)[0] / draws / data["y"].size, gradients, ess.min(), ess.median()


def sweep(options):
    path, rows = store(options.output, 150), []
    programs = {"fdmix": None} | ({"The release": options.release} if options.release else {})
    for name, checkout in programs.items():
        with common.using(checkout) as variables:
            ns, gradients, least, median = _cached(
                options, sweep_cost, path, 400, variables=variables
            )
        rows.append(
            {
                "Program": name,
                "ns for each observation": f"{ns:.1f}",
                "Gradients": f"{gradients:.0f}",
            }
            | {"Least ESS": f"{least:.3f}", "Median ESS": f"{median:.3f}"}
        )
    common.print_table("A sweep of 1,050 days", rows)


def whole_fit(path):
    began, checkpoint = time.perf_counter(), path.with_suffix(".checkpoint")
    resumed = checkpoint.exists()
    options = {"groups": "person", "chains": 2, "ess": 100, "checkpoint": checkpoint}
    fit = fdmix.fit(read(path), **MODEL, **options)
    minutes, t = (time.perf_counter() - began) / 60, MINUTES[30::60]
    found = {
        "The mean": (fit.mean(t, {"age": 50, "sex": 0}, "latent"), MEAN[t]),
        **{name: (fit.effect(name, t[:1]), own) for name, own in EFFECTS.items()},
    }
    for source, shapes in SHAPES.items():
        variance = np.diagonal(fit.covariance(t, group=source).values[:, :, 0, :, 0], 0, 2, 3)
        found[f"Variance, {source}"] = variance, np.square(shapes).sum(axis=0)[t]
    rows = []
    for name, (draws, truth) in found.items():
        draws = np.reshape(np.asarray(draws), (-1, np.size(truth)))
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        z = (draws.mean(axis=0) - truth) / draws.std(axis=0)
        covered = f"{np.sum((lower <= truth) & (truth <= upper))} of {len(z)}"
        rows.append({"Quantity": name, "Covered": covered, "Largest z": f"{abs(z).max():.1f}"})
    table = fit.diagnostics()
    cost = {"Minutes": f"{minutes:.0f}{', resumed' * resumed}", "Peak GiB": f"{peak() / 2**30:.2f}"}
    cost |= {"Draws": fit.posterior.sizes["draw"], "R-hat": f"{table['r_hat'].max():.3f}"}
    cost |= {"ESS": f"{table['ess_bulk'].min():.0f}"}
    return cost | {"Sweeps of a draw": f"{fit.sample_stats['sweeps'].mean().item():.1f}"}, rows


def cohort(options):
    cost, rows = _cached(options, whole_fit, store(options.output, options.people))
    common.print_table(f"{options.people:,} people to an ESS of 100, with two chains", [cost])
    common.print_table("Its 95% intervals", rows)


def fpca_cost(path, groups, lazy):
    """Return the CPU seconds and peak bytes. As for refund, the imports are not counted."""
    decompose, data = fdmix.fpca, read(path, lazy)
    began = time.process_time()
    decompose(data, groups=groups, t=MINUTES[::10])
    return time.process_time() - began, peak()


_REFUND = """
loadNamespace("refund")
curves <- as.matrix(table[-1])
one <- system.time(refund::fpca.face(curves))
two <- system.time(refund::mfpca.face(curves, id = table$person))
result <- data.frame(seconds = c(sum(one[1:2]), sum(two[1:2])))
"""


def fpca(options):
    rows, tenth = [], store(options.output, options.people // 10, "gaussian")
    for path, lazy in (store(options.output, options.people), True), (tenth, True), (tenth, False):
        for groups in None, "person":
            seconds, n_bytes = _cached(options, fpca_cost, path, groups, lazy)
            rows.append({"Cohort": path.stem, "Groups": groups or "", "CPU s": f"{seconds:.1f}"})
            rows[-1] |= {"Peak GiB": f"{n_bytes / 2**30:.2f}", "From Zarr": lazy}

    def theirs():
        ds = xr.open_zarr(tenth, consolidated=False)
        table = pd.DataFrame(np.c_[ds["person"], ds["active"].round(4)]).add_prefix("x")
        return r_peers.run(options.r, _REFUND, table.rename(columns={"x0": "person"}))["seconds"]

    if options.r:
        found = common.cached(options.output / "cohorts", ("refund", tenth), theirs, options.fresh)
        for row, seconds in zip(rows[2:], [*found, *found], strict=True):
            row["refund, CPU s"] = f"{seconds:.1f}"
    common.print_table("FPCA", rows)


@contextmanager
def loopback(n_workers, memory_limit=None):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=n_workers, memory_limit=memory_limit, **options) as cluster,
        Client(cluster, direct_to_workers=True) as client,
    ):
        yield client


def limited_fit(path, limit):
    with loopback(2, limit) as client:
        data, before = read(path), client.run(os.getpid)
        quiet_fit(data, chains=1, tune=2, draws=2, scheduler=client)
        return (
            data["y"].nbytes,
            peak(),
            max(client.run(peak).values()),
            before == client.run(os.getpid),
        )


def limited(options):
    limit = options.people * DAYS * 1440 * 8 * 0.95
    *sizes, alive = _cached(options, limited_fit, store(options.output, options.people), int(limit))
    names = "Limit, MiB", "The data", "The client's peak", "A worker's"
    row = {name: f"{own / 2**20:,.0f}" for name, own in zip(names, [limit, *sizes], strict=True)}
    common.print_table("Two workers that are too small", [row | {"None died": alive}])


def sharded_sweep(path, n_workers, groups, n_sweeps):
    """Return a sweep's wall seconds, passes and bytes, and the bytes that end a round."""
    from fdmix.chains.fleet import ActorFleet

    call, log = ActorFleet.call, []

    def noting(self, method, arguments):
        before, result = self.n_sent, call(self, method, arguments)
        log.append((method, time.perf_counter(), self.n_sent - before))
        return result

    ActorFleet.call = noting
    with loopback(n_workers) as client:
        options = {"chains": 1, "tune": 2, "draws": n_sweeps, "groups": groups}
        quiet_fit(read(path), **options, scheduler=client, shards=n_workers)
    calls = pd.DataFrame(log, columns=["method", "time", "size"])
    ends = np.flatnonzero(calls["method"] == "close")
    calls = calls[ends[1] :]  # from the end of tuning
    passes, rest = (calls["size"][1:][(calls["method"] == "serve") == x] for x in (True, False))
    each = np.ptp(calls["time"]), len(passes), passes.sum()
    return *(own / n_sweeps for own in each), rest.sum() / (len(ends) - 2)


class Echo:
    def call(self, message):
        return message


def message_cost(n_bytes, count=400):
    """Return the client's CPU seconds for one call of an actor."""
    with loopback(1) as client:
        actor, began = client.submit(Echo, actor=True).result(), time.process_time()
        for _ in range(count):
            actor.call(bytes(n_bytes)).result()
        return (time.process_time() - began) / count


def shards(options):
    rows, n = [], options.people // 4
    cases = (n, 1, None), (n, 2, None), (n // 10, 2, None), (n, 1, "person"), (n, 2, "person")
    for people, n_workers, groups in cases:
        found = _cached(
            options, sharded_sweep, store(options.output, people), n_workers, groups, 20
        )
        rows.append(
            {"People": f"{people:,}", "Workers": n_workers, "Groups": groups or ""}
            | {"s for a sweep": f"{found[0]:.3f}", "Its passes": f"{found[1]:.1f}"}
            | {"Its kB": f"{found[2] / 1e3:,.0f}", "kB for a round": f"{found[3] / 1e3:,.0f}"}
        )
    common.print_table("One chain on a cluster", rows)
    print(f"A message costs the client {1e3 * _cached(options, message_cost, 10_000):.2f} CPU ms.")


if __name__ == "__main__":
    parser = common.parser(__doc__, "release", "r", people=(12_000, "people in the whole cohort"))
    common.run_parts(parser, memory, sweep, cohort, fpca, limited, shards)
