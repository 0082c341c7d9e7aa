"""How often 95% intervals hold the population's mean and the effect, for each family."""

import numpy as np

import fdmix
from benchmarks import common
from benchmarks.families import generators
from benchmarks.families.generators import KINDS

DESIGNS = {"short": (100, 5), "dense": (40, 30)}


def covered(name, design, level, seed):
    kind = KINDS[name]
    rows = generators.table(kind, *DESIGNS[design], level, [seed, len(name), round(10 + 2 * level)])
    data, sampling = generators.dataset(kind, rows), {"chains": 1, "tune": 75, "draws": 500}
    with common.ignoring(fdmix.FdmixWarning):
        fit = common.quiet_fit(data, mean="arm + s(t)", **dict(kind.more), **sampling, seed=seed)
        held = {"arm": 0} | ({"n": 1} if kind.family.exposure else {})
        means = fdmix.interval(fit.mean(covariates=held))
    truth = generators.true_mean(kind, data["t"].values, level, 0)
    effect = fit.summary().loc["y: arm"]
    return {
        "mean": float(((means["lower"] <= truth) & (truth <= means["upper"])).mean()),
        "effect": float(effect["lower"] <= generators.EFFECT <= effect["upper"]),
    }


def row(label, own):
    shares = {x.capitalize(): common.average(100 * own[x], 1) for x in ("mean", "effect")}
    return {"Studies": label, "Fits": len(own)} | shares


def main():
    options = common.parser(__doc__, "jobs", seeds=(50, "studies of each kind")).parse_args()
    units = [
        {"name": name, "design": design, "level": level, "seed": seed}
        for seed in range(options.seeds)
        for name, kind in KINDS.items()
        for design in DESIGNS
        for level in kind.levels
    ]
    frame = common.run_frame("family_coverage", covered, units, options)
    is_common = frame["level"] == frame["name"].map(lambda name: KINDS[name].levels[0])
    frame["kind"] = frame["design"] + np.where(is_common, ", common", ", rare")
    rows = [row(*own) for by in ("name", "kind") for own in frame.groupby(by, sort=False)]
    common.print_table("Coverage, %", rows)


if __name__ == "__main__":
    main()
