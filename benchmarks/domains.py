"""Scalars and surfaces: prediction against an oracle and against peers, coverage, and size."""

import time

import numpy as np
import pandas as pd
import xarray as xr

import fdmix
from benchmarks import common, fields, groups, r_peers, scaling

FOLDS = 10


def scalar_replicate(design, seed):
    truth = fields.Scores.named(design)
    fit = common.quiet_fit(truth.draw(250, [seed, 0])[0], draws=500, chains=1, seed=seed)
    new, score, oracle = truth.draw(1000, [seed, 1], hidden=True)
    found = fit.predict(new, t=0).sel(response="score").squeeze()
    inside = (found["obs_lower"] <= score) & (score <= found["obs_upper"])
    return {
        "error": np.mean((found["estimate"].values - score) ** 2),
        "oracle": np.mean((oracle - score) ** 2),
        "covered": float(inside.mean()),
    }


def scalars(options):
    units = [
        {"design": x, "seed": k} for x in fields.SCORES for k in range(options.replications // 3)
    ]
    rows = [
        {
            "Score": design,
            "Error over the oracle's": common.ratio(own["error"], own["oracle"]),
            "New values covered, %": common.average(100 * own["covered"], 1),
        }
        for design, own in common.run_frame("scalars", scalar_replicate, units, options).groupby(
            "design", sort=False
        )
    ]
    common.print_table(f"A score from a curve, {options.replications // 3} replications", rows)


def pasat_table(folder):
    """Return the scans that have a score and a whole curve, each with its person's fold."""
    table = pd.read_csv(folder / "dti.csv").dropna(subset="pasat")
    table = table[table.groupby("scan")["cca"].transform("count") == 93]
    return table.assign(fold=pd.factorize(table["person"], sort=True)[0] % FOLDS)


def pasat_fold(fold, use_groups, folder):
    table = pasat_table(folder)
    responses = {"cca": "gaussian", "pasat": fdmix.Scalar("gaussian")}
    data, new = (
        fdmix.from_dataframe(own, subject="scan", t="position", responses=responses)
        for own in (table[table["fold"] != fold], table[table["fold"] == fold].assign(pasat=np.nan))
    )
    fit = common.quiet_fit(data, groups="person" if use_groups else None, ess=200, chains=2, seed=1)
    return fit.predict(new, t=1)["estimate"].sel(response="pasat").squeeze(drop=True).to_series()


def pasat(options):
    table = pasat_table(options.tables)
    scans = table.groupby("scan")[["person", "pasat", "fold"]].first()
    curves = table.pivot(index="scan", columns="position", values="cca")
    predicted = {"pfr": r_peers.pfr(options.r, curves, scans["pasat"], scans["fold"])}
    predicted["The mean"] = scans["fold"].map(lambda k: scans["pasat"][scans["fold"] != k].mean())
    for name, use in {"fdmix": False, "fdmix, groups='person'": True}.items():
        units = [{"fold": k, "use_groups": use, "folder": options.tables} for k in range(FOLDS)]
        predicted[name] = pd.concat(common.run_units("pasat", pasat_fold, units, options))
    errors = {
        x: np.square(own - scans["pasat"]).groupby(scans["person"]).sum()
        for x, own in predicted.items()
    }
    rows = [
        {
            "Model": x,
            "MSE": f"{own.sum() / len(scans):.1f}",
            "Over pfr's": common.ratio(own, errors["pfr"]),
        }
        for x, own in errors.items()
    ]
    common.print_table(f"pasat from cca in {len(scans)} scans of held-out people", rows)


def surface_replicate(design, seed):
    truth = fields.Surfaces.named(design)
    fit = common.quiet_fit(truth.draw(200, [seed, 0])[0], draws=300, tune=50, chains=1, seed=seed)
    new, second, oracle = truth.draw(200, [seed, 1], hidden=True)
    found = (
        fdmix.Fit(fit._draws.thinned(100), fit._record)
        .predict(new)["estimate"]
        .sel(response="second")
    )
    return {
        "error": np.mean((found.values - second) ** 2),
        "oracle": np.mean((oracle - second) ** 2),
        "covered": groups.covers(fit.mean(), truth.means).mean(),
    }


def surfaces(options):
    units = [{"design": x, "seed": k} for k in range(options.replications) for x in fields.SURFACES]
    rows = [
        {
            "Surfaces": design,
            "Error over the oracle's": common.ratio(own["error"], own["oracle"]),
            "Mean covered, %": common.average(100 * own["covered"], 1),
        }
        for design, own in common.run_frame("surfaces", surface_replicate, units, options).groupby(
            "design", sort=False
        )
    ]
    common.print_table(f"One surface from the other, {options.replications} replications", rows)


def visual_field(t, held_out, folder):
    """Fit at the defaults, perhaps without a different fifth of the points of each test."""
    table = pd.read_csv(folder / "visual_fields.csv")
    table["order"] = table.groupby(["patient", "test"]).cumcount()
    hidden = (table["order"] + table["test"] + table["patient"]) % 5 == 0
    table = table if len(t) == 2 else table.drop(columns=["x", "y"])
    reading = {
        "subject": ["patient", "test"],
        "t": t,
        "responses": {"sensitivity": fdmix.Censored(0)},
    }
    data, whole = (
        fdmix.from_dataframe(table.assign(sensitivity=table["sensitivity"].where(kept)), **reading)
        for kept in (~(hidden & held_out), hidden)
    )
    began = time.process_time()
    fit = common.quiet_fit(data, groups="patient", seed=1)
    seconds, diagnostics = time.process_time() - began, fit.diagnostics()
    errors = np.square(fit.predict()["estimate"] - whole["y"]).groupby(whole["patient"])
    return (
        seconds,
        diagnostics["r_hat"].max(),
        diagnostics["ess_bulk"].min(),
        errors.mean(...).values,
    )


def visual_fields(options):
    models = {
        "Surface, all points": (["x", "y"], False),
        "Surface": (["x", "y"], True),
        "Along the points' order": ("order", True),
    }
    units = [
        {"t": t, "held_out": held_out, "folder": options.tables} for t, held_out in models.values()
    ]
    results, rows = common.run_units("fields", visual_field, units, options), []
    for (name, (_, held_out)), (seconds, r_hat, ess, errors) in zip(
        models.items(), results, strict=True
    ):
        rows.append(
            {"Model": name, "CPU s": f"{seconds:.0f}", "R-hat": f"{r_hat:.3f}", "ESS": f"{ess:.0f}"}
        )
        if held_out:
            rows[-1] |= {
                "Held-out MSE": f"{errors.mean():.2f}",
                "Ratio": common.ratio(errors, results[-1][3]),
            }
    common.print_table("Visual fields", rows)


def large_surface(side, n_basis, seed):
    """Return the CPU seconds and the peak memory of a first look at 100 images, and its ESS."""
    rng, x = np.random.default_rng(1), np.linspace(0, 1, side)
    waves = np.cos(np.pi * np.outer(x, np.arange(6))) / (1 + np.arange(6))
    images = waves @ rng.normal(size=(100, 6, 6)) @ waves.T + rng.normal(size=(100, side, side))
    images = xr.Dataset({"z": (("id", "x", "y"), images)}, {"x": x, "y": x})
    began = time.process_time()
    data = fdmix.from_xarray(images, subject="id", t=["x", "y"], responses={"z": "gaussian"})
    fit = common.quiet_fit(data, basis=n_basis and fdmix.BSpline(n_basis), ess=100, seed=seed)
    return (
        time.process_time() - began,
        scaling.peak_mib(),
        fit.diagnostics()["ess_bulk"].min(),
        fit.posterior.sizes["basis"],
    )


def largest(options):
    rows = []
    for side, n_basis in [(16, None), (64, None), (256, None), (256, 14)]:
        seconds, peak, ess, size = common.in_new_process(
            "benchmarks.domains:large_surface", side, n_basis, options.seed
        )
        first = rows[0]["CPU s"] if rows else round(seconds)
        rows.append(
            {
                "Points": f"{side} by {side}",
                "Functions": size,
                "CPU s": round(seconds),
                "Ratio": f"{seconds / first:.1f}",
                "Peak MiB": round(peak),
                "ESS": round(ess),
            }
        )
    common.print_table("100 Gaussian images, to an ESS of 100", rows)


def main():
    numbers = {"replications": (60, "data sets per design"), "seed": (1, "of the largest fits")}
    parser = common.parser(__doc__, "jobs", "tables", "r", **numbers)
    common.run_parts(parser, scalars, pasat, surfaces, visual_fields, largest)


if __name__ == "__main__":
    main()
