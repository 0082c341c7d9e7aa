"""Curves with a peak: its height, the price where there is none, levels, and the second opinion.

`smooth` and `opinion` need `--release`, a checkout of fdmix 0.2, whose priors flatten peaks.
"""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import fdmix
from benchmarks import common, populations, shapes, tables

FAMILIES, WIDTHS = ("gaussian", "binary", "count"), (0.05, 0.07, 0.09)
QUANTITIES = ("Mean", "Effect")


def fitted(data, seed, **arguments):
    sampling = {"chains": 1, "tune": 60, "draws": 400, "seed": seed}
    with common.ignoring(fdmix.FdmixWarning):
        return common.quiet_fit(data, **{"mean": "arm*s(t)"} | sampling | arguments)


def mean_and_effect(fit, truth, family, t):
    """Return draws (quantity, draw, t) of the arms' average and difference, and their truth."""
    arms = [fit.mean(t, covariates={"arm": arm}).values.reshape(-1, len(t)) for arm in (0, 1)]
    return (np.stack([(a + b) / 2, b - a]) for a, b in (arms, truth.expected(family, t)))


def at_the_peak(family, n_subjects, n_visits, seed):
    """Return a fit; its estimates and the truth, over the baseline; and whether it covers."""
    truth, t = shapes.peak(WIDTHS[seed % len(WIDTHS)]), np.array([shapes.PEAK, 1.0])
    rng = np.random.default_rng([seed, n_subjects, n_visits, *family.encode()])
    fit = fitted(truth.draw(family, n_subjects, n_visits, rng), seed, draws=300)
    draws, true = mean_and_effect(fit, truth, family, t)
    lower, middle, upper = np.quantile(draws[..., 0], [0.025, 0.5, 0.975], axis=1)
    figures = {"estimate": middle - true[:, 1], "truth": true[:, 0] - true[:, 1]}
    return fit, figures | {"covers": (lower <= true[:, 0]) & (true[:, 0] <= upper)}


def height(**unit):
    return at_the_peak(**unit)[1]


def _design(n_visits):
    return f"{n_visits} visits" if n_visits else "dense"


def heights(options):
    units = [
        {"family": family, "n_subjects": n, "n_visits": n_visits, "seed": seed}
        for seed in range(options.replications)
        for n_visits, family, n in itertools.product((0, 10), (*FAMILIES, "poisson"), (20, 60, 200))
    ]
    fits, rows = common.run_frame("heights", height, units, options), []
    for (n_visits, family), own in fits.groupby(["n_visits", "family"], sort=False):
        for n, chosen in [*own.groupby("n_subjects"), ("all", own)]:
            estimate, truth, covers = (np.stack(chosen[x]) for x in ("estimate", "truth", "covers"))
            row = {"Curves": _design(n_visits), "Family": family, "Subjects": n}
            for q, name in enumerate(QUANTITIES):
                row[f"{name} over the truth"] = common.average(estimate[:, q] / truth[:, q], 2)
                row[f"{name} covered"] = common.average(100 * covers[:, q], 1)
            rows.append(row)
    common.print_table(f"At the peak, {options.replications} data sets each", rows)


def smooth_errors(name, replications):
    """Return the integrated squared errors (replication, design, quantity) for one truth."""
    truth, errors = shapes.SMOOTH[name], []
    for seed, family, n_visits in itertools.product(range(replications), FAMILIES, (0, 10)):
        data = truth.draw(family, 80 if n_visits else 40, n_visits, np.random.default_rng(seed))
        draws, true = mean_and_effect(fitted(data, seed, draws=300), truth, family, shapes.GRID)
        errors.append(np.square(draws.mean(axis=1) - true).mean(axis=1))
    return np.reshape(errors, (replications, -1, len(QUANTITIES)))


def in_checkout(function, checkout, **arguments):
    with common.using(checkout) as variables:
        name = f"benchmarks.peaks:{function}"
        return common.in_new_process(name, *arguments.values(), variables=variables)


def _release(options):
    if options.release is None:
        raise SystemExit("Give --release, a checkout of fdmix 0.2.")
    return options.release


def smooth(options):
    n = options.replications // 5
    units = [
        {"function": "smooth_errors", "checkout": checkout, "name": name, "replications": n}
        for checkout in (None, _release(options))
        for name in shapes.SMOOTH
    ]
    errors = np.array(common.run_units("smooth", in_checkout, units, options))
    errors = errors.reshape(2, len(shapes.SMOOTH), *errors.shape[1:])

    def ratios(chosen):
        new, old = errors[:, :, chosen].mean(axis=2)
        each = stats.gmean(new / old, axis=1)
        return np.vstack([each, stats.gmean(each)])

    resampled = np.std([*map(ratios, np.random.default_rng(0).integers(n, size=(200, n)))], axis=0)
    rows = [
        {"Mean and effect; subjects": name}
        | {x: f"{v:.2f} ({e:.2f})" for x, v, e in zip(QUANTITIES, values, error, strict=True)}
        for name, values, error in zip(
            [*shapes.SMOOTH, "Geometric mean"], ratios(np.arange(n)), resampled, strict=True
        )
    ]
    common.print_table(f"MISE over the release's, {6 * n} data sets each", rows)


def mouse_shares(folder, fifth):
    table = tables.whole(folder, "lick.csv").query("trial % 5 == @fifth")
    responses, subject = {"photometry": "gaussian"}, ["mouse", "recording", "trial"]
    data = fdmix.from_dataframe(table, subject=subject, t="s", responses=responses)
    fit = fitted(data, 1, mean="s(t)", groups="mouse/recording", chains=4, draws=150, tune=None)
    shares = fit.variance_shares([21]).sel(source="mouse").values.reshape(4, -1)
    chains = {f"Chain {k + 1}": common.mean_and_error(x[:, None]) for k, x in enumerate(shares)}
    return {name: f"{mean[0]:.2f} ({error[0]:.2f})" for name, (mean, error) in chains.items()}


def levels(options):
    units = [{"folder": options.tables, "fifth": fifth} for fifth in range(5)]
    rows = common.run_frame("levels", mouse_shares, units, options).drop(columns="folder")
    common.print_table("The mouse's share at s = 21", rows.to_dict("records"))


def _peak_case(family, n_subjects, n_visits):
    def case(folder, seed):
        fit, figures = at_the_peak(family, n_subjects, n_visits, seed)
        return fit, not figures["covers"].all()

    return case


def _population_case(name):
    """It is a miss if the intervals cover under 80% of the locations."""

    def case(folder, seed):
        own = populations.population(folder, name, "gaussian")
        fit = fitted(own.dataset(own.draw(0, np.random.default_rng(seed)), "gaussian"), seed)
        lower, upper = populations.model_intervals(fit, own.places)
        return fit, ((lower <= own.truth()) & (own.truth() <= upper)).mean(axis=1).min() < 0.8

    return case


def _eggs(folder, seed):
    """It is a miss if the mean count is a quarter too high."""
    own = populations.population(folder, "medfly", "gaussian")
    y = own.draw(0, np.random.default_rng(seed)).round()
    fit = fitted(own.dataset(y, "count"), seed)
    return fit, populations.model_intervals(fit, own.places)[:, 0].mean() > 1.25 * y[0].mean()


MISSES = {
    "A peak, 40 dense Gaussian curves": _peak_case("gaussian", 40, 0),
    "The same, 100 curves": _peak_case("gaussian", 100, 0),
    "A peak, 80 Gaussian curves of ten visits": _peak_case("gaussian", 80, 10),
    "The same, binary": _peak_case("binary", 80, 10),
    "Bike counts as Gaussian": _population_case("bikeshare_hourly"),
    "Photometry": _population_case("lick"),
    "Eggs as counts": _eggs,
}


def save_misses(name, folder, replications, into):
    for seed in range(replications):
        fit, missed = MISSES[name](folder, seed)
        if missed:
            fit.to_netcdf(into / f"{seed}.nc")


def found_misses(name, folder, replications, checkout):
    """Fit in the release, and check its archives here."""
    with tempfile.TemporaryDirectory() as into:
        arguments = {"name": name, "folder": folder, "n": replications, "into": Path(into)}
        in_checkout("save_misses", checkout, **arguments)
        checks = [set(fdmix.open_fit(path).check()["check"]) for path in Path(into).iterdir()]
    found = sum(bool(own & {"far from the averages", "inflated mean"}) for own in checks)
    return {"Data": name, "Fits": replications, "Misses": len(checks), "Found": found}


def opinion(options):
    given = {"folder": options.tables, "replications": options.replications // 3}
    units = [{"name": name, **given, "checkout": _release(options)} for name in MISSES]
    rows = common.run_units("opinion", found_misses, units, options)
    common.print_table("The release's misses that check() finds", rows)


def main():
    parser = common.parser(__doc__, "jobs", "tables", "release", replications=(100, "of `heights`"))
    common.run_parts(parser, heights, smooth, levels, opinion)


if __name__ == "__main__":
    main()
