"""What the families with a link cost: beside the probit and "count", brms and glmmTMB.

`links` gives CPU seconds per 1,000 effective draws of the slowest row. The peers need --r, an
environment as for `benchmarks.brms`, with r-glmmtmb. All times leave compilation out.
"""

import time

import numpy as np

import fdmix
from benchmarks import brms, common, r_peers, studies, tables

LOGIT, NEGATIVE, LEVEL = fdmix.Binary(link="logit"), fdmix.NegativeBinomial(), fdmix.Polynomial(0)
_IN_R = {LOGIT: ("bernoulli()", "binomial"), NEGATIVE: ("negbinomial()", "nbinom2")}


def bikes(folder, days=731):
    return tables.bikeshare(folder).head(24 * days).assign(y=lambda x: x["casual"])


def _named(load, name):
    return lambda folder: load(folder).rename(columns={name: "y"})


def _shared(name, subject, t, response):
    return _named(lambda folder: tables.shared(folder, name, subject, t), response)


TABLES = {
    "respiratory": (_named(studies.respiratory, "good"), LOGIT, "treated + age"),
    "ohio": (_named(studies.ohio, "resp"), LOGIT, "smoke"),
    "rain": (_named(lambda _: tables.weather(), "rain"), LOGIT, "1"),
    "epil": (studies.epil, NEGATIVE, "treated + lbase"),
    "60 days of bikes": (lambda folder: bikes(folder, 60), NEGATIVE, "workingday"),
    "200 days of bikes": (lambda folder: bikes(folder, 200), NEGATIVE, "workingday"),
    "bikes": (bikes, NEGATIVE, "workingday"),
    "medfly": (_shared("medfly", "fly", "day", "eggs"), NEGATIVE, "1"),
}


def _timed(table, family, **arguments):
    data = tables.dataset(table, {"y": family})
    with common.ignoring(fdmix.FdmixWarning):
        common.quiet_fit(data, **arguments | {"ess": None, "draws": 2, "tune": 5, "chains": 1})
        began = time.process_time()
        fit = common.quiet_fit(data, seed=1, **arguments)
    return fit, time.process_time() - began


def link_cost(name, folder):
    load, family, terms = TABLES[name]
    costs = []
    for own in ("binary" if family == LOGIT else "count", family):
        fit, seconds = _timed(load(folder), own, mean=f"{terms} + s(t)", chains=2, draws=600)
        costs.append(1000 * seconds / fit.diagnostics()["ess_bulk"].min())
    shown = {"Probit or count": f"{costs[0]:.1f}", "With the link": f"{costs[1]:.1f}"}
    return {"Study": name} | shown | {"Ratio": f"{costs[1] / costs[0]:.2f}"}


def links(options):
    names = "respiratory", "ohio", "rain", "epil", "200 days of bikes", "bikes"
    units = [{"name": name, "folder": options.tables} for name in names]
    common.print_table("Links", common.run_units("link_cost", link_cost, units, options))


def _same_model(name, folder, size):
    """Return the table with its functions, fdmix's arguments, and the formula for R."""
    load, family, terms = TABLES[name]
    table = load(folder).dropna(subset="y")
    table = table[["subject", "t", "y", *(x for x in terms.split(" + ") if x != "1")]]
    if size == 1:
        return (
            table,
            family,
            {"mean": f"{terms} + t", "basis": LEVEL},
            f"y ~ {terms} + t + (1 | subject)",
        )
    basis, names = fdmix.BSpline(size), [f"b{k}" for k in range(size)]
    splines = basis.evaluate(table["t"].to_numpy(float), (table["t"].min(), table["t"].max()))
    table = table.assign(**dict(zip(names, splines.T, strict=True)))
    mean = " + ".join([terms, *names[1:]])
    formula = f"y ~ {mean} + (0 + {' + '.join(names)} | subject)"
    return table, family, {"mean": mean, "basis": basis}, formula


def beside_brms(name, size, draws, folder, environment):
    table, family, model, formula = _same_model(name, folder, size)
    more = "result <- cbind(result, VarCorr(fit, summary = FALSE)$subject$sd)"
    call = f"bf({formula}, family = {_IN_R[family][0]})"
    theirs = brms._brms(environment, table, call, min(draws, 1000), draws, more)
    fit, seconds = _timed(table, family, **model, chains=1, draws=4000)
    sds = np.diagonal(fit.posterior["sigma"].values[0], 0, 1, 2) ** 0.5
    ours = common.bulk_ess(np.c_[fit.coefficients().values[0, :, 0], sds]).min() / seconds
    peer = common.bulk_ess(theirs.iloc[:, 2:].to_numpy()).min() / theirs["seconds"][0]
    rates = {"fdmix": f"{ours:.3g}", "brms": f"{peer:.3g}", "Ratio": f"{ours / peer:.0f}"}
    return {"Study": name, "Functions": size} | rates


def sampled(options):
    cases = ("epil", 1, 4000), ("60 days of bikes", 8, 300)
    where = {"folder": options.tables, "environment": options.r}
    units = [dict(zip(("name", "size", "draws"), case, strict=True)) | where for case in cases]
    common.print_table(
        "ESS per CPU s", common.run_units("family_brms", beside_brms, units, options)
    )


def beside_glmmtmb(name, size, folder, environment):
    table, family, model, formula = _same_model(name, folder, size)
    code = f"""
    suppressMessages(library(glmmTMB))
    invisible(glmmTMB(count ~ mined + (1 | site), Salamanders, family = poisson))
    took <- system.time(fit <- glmmTMB({formula}, table, family = {_IN_R[family][1]}))
    result <- data.frame(seconds = sum(took[1:2]), converged = as.numeric(fit$sdr$pdHess))
    """
    theirs = r_peers.run(environment, code, table).iloc[0]
    seconds = _timed(table, family, **model, ess=400)[1]
    times = {"fdmix": f"{seconds:.2f}", "glmmTMB": f"{theirs['seconds']:.2f}"}
    times["glmmTMB"] += "" if theirs["converged"] else " (no standard errors)"
    sizes = {"Study": name, "Observations": f"{len(table):,}", "Functions": size}
    return sizes | times | {"Ratio": f"{seconds / theirs['seconds']:.2f}"}


def estimated(options):
    cases = (
        ("ohio", 1),
        ("rain", 1),
        ("200 days of bikes", 1),
        ("medfly", 1),
        ("200 days of bikes", 6),
    )
    where = {"folder": options.tables, "environment": options.r}
    units = [{"name": name, "size": size} | where for name, size in cases]
    common.print_table("CPU s", common.run_units("family_glmmtmb", beside_glmmtmb, units, options))


if __name__ == "__main__":
    common.run_parts(common.parser(__doc__, "jobs", "tables", "r"), links, sampled, estimated)
