"""Models with groups: their coverage, their cost, and real data beside published values."""

import time
from functools import partial

import numpy as np
import pandas as pd

import fdmix
from benchmarks import common, grouped, r_peers, real, scaling, tables

BASIS = fdmix.BSpline(8)
_MFPCA = """
loadNamespace("refund")
curves <- as.matrix(table[-1])
once <- function() system.time(refund::mfpca.face(curves, id = table$person))
result <- data.frame(seconds = min(replicate(3, sum(once()[1:2]))))
"""


def covers(draws, truth):
    band = fdmix.interval(draws)
    return (band["lower"].values <= truth) & (truth <= band["upper"].values)


def replicate(name, replication, use_groups):
    design = grouped.DESIGNS[name]
    arguments = {"draws": 800, "tune": 80, "chains": 1, "seed": replication, "keep_alpha": False}
    groups = design.groups if use_groups else None
    fit = common.quiet_fit(design.draw(replication), mean=grouped.MEAN, groups=groups, **arguments)
    effects = fit.coefficients().sel(term=list(grouped.EFFECTS))
    result = {"effects": covers(effects, np.array(list(grouped.EFFECTS.values())))}
    return result | {"shares": use_groups and covers(fit.variance_shares(), design.shares)}


def calibration(options):
    first = next(iter(grouped.DESIGNS))
    units = [
        {"name": name, "replication": replication, "use_groups": use}
        for replication in range(options.replications)
        for name in grouped.DESIGNS
        for use in (True, False)
        if use or name == first
    ]
    fits, rows = common.run_frame("groups", replicate, units, options), []
    for (name, use), own in fits.groupby(["name", "use_groups"], sort=False):
        effects = np.stack(own["effects"])
        for p, response in enumerate(grouped.RESPONSES):
            values = {"Group's effect": effects[:, p, 0], "Subject's effect": effects[:, p, 1]}
            if use:
                shares = np.stack(own["shares"])[:, p]
                values |= {"Groups' shares": shares[:, :-2].mean(axis=1)}
                values |= {"Subject's share": shares[:, -2], "Noise's share": shares[:, -1]}
            label = {"Design": name + ", without groups" * (not use), "Response": response}
            rows.append(label | {key: common.average(100 * x, 1) for key, x in values.items()})
    common.print_table(f"Coverage of 95% intervals, {options.replications} replications", rows)


def sweep_cost(n_groups, size, groups, draws):
    """Return the CPU seconds of a sweep at a fixed pace, and the peak memory above a tiny fit's."""

    def timed(data, draws):
        began = time.process_time()
        model = {"mean": grouped.MEAN, "basis": BASIS} | ({"groups": groups} if groups else {})
        common.quiet_fit(data, **model, draws=draws, tune=40, chains=1, seed=1, keep_alpha=False)
        return time.process_time() - began

    timed(grouped.repeated(10, 2).draw(1, 30), 10)
    idle, data = scaling.peak_mib(), grouped.repeated(n_groups, size).draw(1, 30)
    short, peak = timed(data, 10), scaling.peak_mib() - idle
    return (timed(data, 10 + draws) - min(short, timed(data, 10))) / draws, peak


def draw_cost(groups):
    """Return the CPU seconds of a default fit, over its smallest ESS."""
    data, model = grouped.repeated(50, 5).draw(1, 30), {"mean": grouped.MEAN, "groups": groups}
    common.quiet_fit(data, **model, draws=10, tune=10)
    began = time.process_time()
    fit = common.quiet_fit(data, **model, seed=1)
    return (time.process_time() - began) / fit.diagnostics()["ess_bulk"].min()


def cost(options):
    def child(function, *arguments, checkout=None):
        with common.using(checkout) as variables:
            name = f"benchmarks.groups:{function.__name__}"
            return common.in_new_process(name, *arguments, variables=variables)

    runs = {
        "200 groups of 5": (200, 5, "person", 400),
        "The same without groups": (200, 5, None, 400),
    }
    runs |= {
        "2,000 groups of 5": (2000, 5, "person", 60),
        "200 groups of 50": (200, 50, "person", 60),
    }
    # In turn and twice, since a machine's speed drifts.
    rounds = [[child(sweep_cost, *arguments) for arguments in runs.values()] for _ in range(2)]
    costs = dict(zip(runs, np.min(rounds, axis=0), strict=True))
    if options.release:
        earlier = child(sweep_cost, 200, 5, None, 400, checkout=options.release)
        costs["Without groups, in the other checkout"] = earlier
    base = next(iter(costs.values()))
    rows = [
        {"Model": name, "ms per sweep": f"{1e3 * seconds:.2f}", "Ratio": f"{seconds / base[0]:.2f}"}
        | {"MiB above a tiny fit": f"{peak:.0f}", "Its ratio": f"{peak / base[1]:.1f}"}
        for name, (seconds, peak) in costs.items()
    ]
    common.print_table("A sweep", rows)
    own, plain = (child(draw_cost, groups) for groups in ("person", None))
    row = {"With groups": f"{1e3 * own:.1f}", "Without": f"{1e3 * plain:.1f}"}
    common.print_table("CPU ms per effective draw", [row | {"Ratio": f"{own / plain:.2f}"}])


def whole_cca(folder):
    table = tables.shared(folder, "dti", "scan", "position")
    return table[table.groupby("subject")["cca"].transform("count") == 93]


def multilevel_fpca(options):
    table, seconds = whole_cca(options.tables), []
    data = tables.dataset(table, {"cca": "gaussian"})
    for _ in range(4):
        began = time.process_time()
        pcs = fdmix.fpca(data, groups="person")
        seconds.append(time.process_time() - began)
    wide = table.pivot(index=["person", "subject"], columns="t", values="cca").droplevel(1)
    theirs = r_peers.run(options.r, _MFPCA, wide.reset_index())["seconds"][0]
    variance = pcs["level_eigenvalues"].isel(component=0) / pcs["level_explained"].isel(component=0)
    row = {"fdmix, s": f"{min(seconds):.3f}", "mfpca.face, s": f"{theirs:.3f}"}
    row |= {
        "Ratio": f"{min(seconds) / theirs:.2f}",
        "Person's share": f"{variance[0] / variance.sum():.2f}",
    }
    for source, shares in zip(pcs["source"].values, pcs["level_explained"].values, strict=True):
        row[f"Components, {source}"] = ", ".join(f"{share:.2f}" for share in shares[:3])
    common.print_table("Multilevel FPCA of cca", [row])


HELD_OUT = {
    "Both, the count on the log scale": real.NHANES,
    "activity alone, on the square root scale": {"activity": fdmix.Count(transform="sqrt")},
}


def last_days(name, folder):
    """Predict each person's last day, of which nothing is known, from the other days."""
    data, model = real.nhanes_days(folder, HELD_OUT[name])
    people, days = data["person"].values, pd.Series(data["day"].values)
    hidden = (
        (days == days.groupby(people).transform("max")) & pd.Series(people).duplicated()
    ).values
    test, errors = data.isel(subject=hidden), []
    for groups in (model["groups"], None):
        with common.ignoring(fdmix.FdmixWarning):
            # Of a fixed length, since `worn` mixes too slowly to reach a given ESS.
            fit = common.quiet_fit(
                data.isel(subject=~hidden), groups=groups, chains=1, draws=400, seed=1
            )
        estimate = fit.predict(test.assign(y=test["y"].where(False)))["estimate"]
        errors.append(((estimate - test["y"]) ** 2).sum("t").transpose("response", ...).values)
    return [
        {"Model": name, "Response": response, "Days": hidden.sum(), "Ratio": common.ratio(*pair)}
        for response, *pair in zip(data["response"].values, *errors, strict=True)
    ]


def held_out(options):
    folder, rows = options.output / "groups", []
    for name in HELD_OUT:
        rows += common.cached(folder, name, partial(last_days, name, options.tables), options.fresh)
    common.print_table("Squared error on held-out days with groups, over that without", rows)


def main():
    parser = common.parser(
        __doc__, "jobs", "tables", "r", "release", replications=(300, "data sets per design")
    )
    common.run_parts(parser, calibration, cost, multilevel_fpca, held_out)


if __name__ == "__main__":
    main()
