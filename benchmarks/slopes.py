"""Random slopes, and hazards that follow a slope: beside R, their coverage, and their cost."""

import time

import numpy as np
import pandas as pd
from scipy.special import expit

import fdmix
from benchmarks import common, events, joint_reference, real, tables

FAMILIES = {"Gaussian": "gaussian", "logit": fdmix.Binary(link="logit"), "count": "poisson"}
T = np.linspace(0, 1, 15)


def true_effect(peak):
    return 1.2 * np.exp(-(((T - 0.35) / 0.1) ** 2)) if peak else 0.3 + 0.5 * T


def trials(family, n_groups, peak, spread, seed, per_group=10):
    """Return trials within animals. Each scales and tilts the effect, by `spread`."""
    rng, n = np.random.default_rng([seed, n_groups, peak, len(family)]), n_groups * per_group
    animal, cue = np.arange(n) // per_group, rng.random(n) < 0.5
    shapes = np.array([T**0, np.sin(np.pi * T), np.cos(2 * np.pi * T)])
    level, tilt = rng.normal(size=(2, n_groups, 1))
    gain = 0.6 * level + 0.8 * (rng.gamma(4, size=(n_groups, 1)) - 4) / 2
    effect = true_effect(peak) * (1 + 0.6 * spread * gain) + spread * tilt * (0.3 - 0.4 * T)
    own = 0.5 * level + rng.normal(size=(n_groups, 2)) @ shapes[1:] * 0.3
    eta = 0.4 * np.sin(3 * T) + own[animal] + cue[:, None] * effect[animal]
    eta += rng.normal(size=(n, 3)) @ shapes * 0.25
    y = {
        "Gaussian": lambda: rng.normal(eta, 0.5),
        "logit": lambda: rng.random(eta.shape) < expit(eta),
        "count": lambda: rng.poisson(np.exp(eta)),
    }[family]()
    each = {"trial": np.arange(n), "animal": animal, "cue": cue * 1}
    table = pd.DataFrame(each).merge(pd.DataFrame({"t": T}), how="cross").assign(y=y.ravel())
    return fdmix.from_dataframe(table, subject="trial", t="t", responses={"y": FAMILIES[family]})


def effect_interval(family, n_groups, peak, spread, sloped, seed):
    data = trials(family, n_groups, peak, spread, seed)
    model = {"mean": "cue*s(t)", "groups": "animal", "slopes": {"animal": "cue"} if sloped else {}}
    with common.ignoring(fdmix.FdmixWarning):
        fit = common.quiet_fit(data, **model, chains=1, tune=100, draws=300, seed=seed)
        band = fdmix.interval(fit.effect("cue")).squeeze()
    inside = ((band["lower"] <= true_effect(peak)) & (true_effect(peak) <= band["upper"])).values
    width = float((band["upper"] - band["lower"]).mean())
    return {"covered": inside.mean(), "at_top": inside[true_effect(peak).argmax()], "width": width}


def _units(options, sizes, spread, families=FAMILIES, peaks=(False, True)):
    return [
        {"family": family, "n_groups": n, "peak": peak, "spread": spread, "seed": seed}
        for seed in range(options.seeds)
        for family in families
        for n in sizes
        for peak in peaks
    ]


def coverage(options):
    units = [unit | {"sloped": True} for unit in _units(options, (8, 16, 40), 1)]
    frame = common.run_frame("slopes", effect_interval, units, options)
    units = [unit | {"sloped": False} for unit in _units(options, (8, 16, 40), 1, ["Gaussian"])]
    parts = {"all": frame} | dict(list(frame.groupby("family", sort=False)))
    parts |= {f"{n} groups": own for n, own in frame.groupby("n_groups")}
    parts |= {("no peak", "a peak")[int(k)]: own for k, own in frame.groupby("peak")}
    parts["Gaussian, without slopes="] = common.run_frame("slopes", effect_interval, units, options)
    rows = [
        {"Studies": label, "Fits": len(own)}
        | {"Along t": common.average(100 * own["covered"], 1)}
        | {"Where it is largest": common.average(100 * own["at_top"], 1)}
        for label, own in parts.items()
    ]
    common.print_table("Coverage of the population's effect, %", rows)


def width(options):
    rows = []
    for family in FAMILIES:
        units = _units(options, (20,), 0, [family], [False])
        each = [
            common.run_frame("slopes", effect_interval, [x | own for x in units], options)["width"]
            for own in ({"sloped": True}, {"sloped": False})
        ]
        rows.append({"Family": family, "With over without": common.ratio(*each, 2)})
    common.print_table("Width of the effect's interval with 20 groups that share it", rows)


def _beside(term, draws, estimate, error=None):
    row = {"Term": term, "Posterior": f"{np.median(draws):.3f} ({np.std(draws):.3f})"}
    if error is None:
        return row | {"Peer": estimate}
    apart = f"{(np.median(draws) - estimate) / error:.2f}"
    return row | {"Peer": f"{estimate} ({error:.3f})", "Apart, in SEs": apart}


def references(options):
    table = tables.whole(options.tables, "lick.csv").query("s == 21")
    data = fdmix.from_dataframe(
        table, subject=["mouse", "recording"], t="trial", responses={"photometry": "gaussian"}
    )
    model = {"mean": "lick_rate", "groups": "mouse", "basis": fdmix.Polynomial(0), "seed": 1}
    plain, fit = (common.quiet_fit(data, **model, slopes=x) for x in ({}, {"mouse": "lick_rate"}))
    low, middle, high = (
        fit.covariance([1], group="mouse", covariates={"lick_rate": x}).values for x in (0, 1, 2)
    )
    variance = (low - 2 * middle + high) / 2
    rows = [
        _beside("lick_rate, no slope", plain.effect("lick_rate", [1]), -0.151, 0.037),
        _beside("lick_rate", fit.effect("lick_rate", [1]), -0.194, 0.105),
        _beside("The slope's sd", np.sqrt(variance), 0.276),
        _beside("Its correlation", (middle - low - variance) / 2 / np.sqrt(variance * low), -0.93),
    ]
    common.print_table("Beside lme4", rows)


def joint(options):
    """JMbayes2's curves are natural splines with one inner knot, to which parabolas are nearest."""
    table, data = events.pbcseq({"log_bili": "gaussian"})
    data["failed"] = data["outcome"] != "alive"
    event = fdmix.Event("end", "failed", "sex", follows=["value", "slope"])
    peers = {"log_bili": (1.22, 0.41 / 3.92), "slope(log_bili)": (2.96, 2.63 / 3.92)}
    models = {"parabolas": {"mean": "t + I(t**2)", "basis": fdmix.Polynomial(2)}, "defaults": {}}
    found = {}
    for name, model in models.items():
        ratios = common.quiet_fit(data, **model, event=event, seed=1).hazard_ratios()
        found[name] = np.log(ratios.sel(term=[*peers])).values.reshape(-1, 2)
    t, y = table[["year", "log_bili"]].to_numpy().T
    each, subject = table.groupby("id").first(), pd.factorize(table["id"], sort=True)[0]
    outcomes = each["end"], each["outcome"] != "alive", each["sex"] == "m"
    splines = joint_reference.natural_splines(np.quantile(t, [0, 0.5, 1]))
    for name, functions in {"splines": splines, "parabolas": joint_reference.parabolas}.items():
        found[f"the reference with {name}"] = joint_reference.associations(
            subject, t, y, *(own.to_numpy() for own in outcomes), functions
        )
    rows = [
        _beside(f"{term}, {name}", draws[:, k], *peers[term])
        for name, draws in found.items()
        for k, term in enumerate(peers)
    ]
    common.print_table("Beside JMbayes2", rows)


def lick_fit(folder, sloped):
    data, model = real.lick(folder)
    model |= {"mean": "lick_rate*s(t)", "slopes": {"mouse": "lick_rate"} if sloped else {}}
    began = time.process_time()
    with common.ignoring(fdmix.FdmixWarning):
        fit = common.quiet_fit(data, **model, threads=1, seed=1)
    seconds, table = time.process_time() - began, fit.diagnostics()
    return {
        "CPU s": round(seconds),
        "R-hat": f"{table['r_hat'].max():.3f}",
        "ESS": round(table["ess_bulk"].min()),
        "Slowest row": table["ess_bulk"].idxmin(),
    }


def lick(options):
    units = [{"folder": options.tables, "sloped": sloped} for sloped in (True, False)]
    frame = common.run_frame("slopes_lick", lick_fit, units, options).drop(columns="folder")
    common.print_table("All of lick.csv at the defaults", frame.to_dict("records"))


def growth(options):
    model = {"mean": "cue*s(t)", "groups": "animal", "slopes": {"animal": "cue"}}
    rows = []
    for n_groups in (40, 400):
        data = trials("Gaussian", n_groups, False, 1, 1)
        fit = common.quiet_fit(data, **model, chains=1, draws=10, threads=1, seed=1)
        began = time.process_time()
        with common.ignoring(fdmix.FdmixWarning):
            fit.extend(draws=300, scheduler="synchronous", threads=1, progress=False)
        rows.append({"Groups": n_groups, "ms": round((time.process_time() - began) / 0.3, 1)})
    rows[1]["Ratio"] = f"{rows[1]['ms'] / rows[0]['ms']:.1f}"
    common.print_table("A sweep", rows)


if __name__ == "__main__":
    parser = common.parser(__doc__, "jobs", "tables", seeds=(20, "studies of each kind"))
    common.run_parts(parser, references, joint, coverage, width, lick, growth)
