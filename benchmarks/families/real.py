"""Default fits of real counts: do they converge, have the right mean, and predict better?

The held-out log score is that of `fdmix.cross_validate` with two folds and short chains.
"""

import time

import numpy as np

import fdmix
from benchmarks import common, tables
from fdmix.results.fit import draws_of

_SHORT = {"chains": 1, "tune": 100, "draws": 150, "seed": 1, "scheduler": "synchronous"}
_NB = fdmix.NegativeBinomial
# The table, its subject and t, the responses, the model, and what only the new family takes.
STUDIES = {
    "owls": (
        "owls",
        "nest",
        "hour",
        {"calls": _NB("brood")},
        {"mean": "food + parent + s(t)"},
        {"zeros": "food"},
    ),
    "bikes": (
        *("bikeshare_hourly", "subject", "hour", {"casual": _NB(), "registered": _NB()}),
        *({"mean": "workingday*s(t) + year + C(season)"}, {}),
    ),
    "medfly": ("medfly", "fly", "day", {"eggs": _NB()}, {}, {"zeros": "s(t)"}),
    "activity": (
        *("nhanes_days", ["person", "day"], "minute", {"activity": _NB()}),
        *({"groups": "person"}, {"zeros": "s(t)"}),
    ),
    "looks": (
        *("looks", ["infant", "trial"], "ms", {"animate": fdmix.Binomial("looks")}),
        *({"mean": "target*s(t)", "groups": "infant"}, {}),
    ),
}


def study(name, folder, rounded=False):
    file, subject, t, responses, model, more = STUDIES[name]
    if rounded:
        responses, more = {y: fdmix.Count(exposure=x.exposure) for y, x in responses.items()}, {}
    table = tables.whole(folder, f"{file}.csv")
    return fdmix.from_dataframe(table, subject=subject, t=t, responses=responses), model | more


def overall_means(fit):
    """Yield each response's mean over its cells: the population's, the subjects' and the data's."""
    draws = draws_of(fit).thinned(100)
    for response, cells in zip(draws.responses, draws.observed, strict=True):
        psi, columns = response.curve.evaluate(cells.t), response.curve.columns
        variance = np.transpose(
            [np.sum(psi @ x[np.ix_(columns, columns)] * psi, 1) for x in draws.sigma()]
        )
        marginal = response.expected(
            cells, cells.design[cells.design_row] @ response.beta.T, variance
        )
        given = response.linear_predictor(cells, draws.curves(slice(None)))
        each = marginal, response.expected(cells, given)
        yield [
            *(np.median(x.mean(axis=0)) for x in each),
            cells.shown(response.model.family).mean(),
        ]


def fitted(name, folder):
    data, model = study(name, folder)
    began = time.process_time()
    with common.ignoring(fdmix.FdmixWarning):
        fit = common.quiet_fit(data, **model, ess=400, seed=1)
    seconds, table = time.process_time() - began, fit.diagnostics()
    return {
        "CPU s": f"{seconds:.0f}",
        "R-hat": f"{table['r_hat'].max():.3f}",
        "ESS": f"{table['ess_bulk'].min():.0f}",
        "Means: population, subjects, data": "; ".join(
            ", ".join(f"{x:.4g}" for x in own) for own in overall_means(fit)
        ),
        "Findings": ", ".join(dict.fromkeys(fit.check()["check"])),
    }


def scored(name, folder, rounded):
    data, model = study(name, folder, rounded)
    with common.ignoring(fdmix.FdmixWarning):
        scores = fdmix.cross_validate(data, folds=2, progress=False, **model, **_SHORT)
    return "; ".join(f"{x:.3f}" for x in np.ravel(scores["log_score"]))


def main():
    parser = common.parser(__doc__, "jobs", "tables")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    options, rows = parser.parse_args(), []
    for name in options.studies:
        unit = {"name": name, "folder": options.tables}
        (row,) = common.run_units("real_families", fitted, [unit], options)
        units = [unit | {"rounded": rounded} for rounded in (False, True)]
        ours, theirs = common.run_units("real_families", scored, units, options)
        rows.append({"Study": name} | row | {"Log score": ours, 'Of "count"': theirs})
    common.print_table("Real counts", rows)


if __name__ == "__main__":
    main()
