"""fdmix beside brms, on the standard workload of `speed` and on the respiratory trial.

Each runs one chain, timed in CPU seconds with warm-up and without compilation. brms has its default
priors, since it offers no inverse Wishart. Give --r an environment with conda-forge's r-brms,
r-bh, r-rcppeigen and tbb-devel.
"""

import time

import numpy as np

import fdmix
from benchmarks import common, r_peers, tables, workloads
from benchmarks.samplers.model import quantities
from benchmarks.studies import TEXTBOOK

_SAMPLE = """
suppressMessages(library(brms))
writeLines("CXX17FLAGS += -DTBB_INTERFACE_NEW -w", "Makevars")  # for conda-forge's oneTBB
Sys.setenv(R_MAKEVARS_USER = normalizePath("Makevars"))
cpu <- function() sum(proc.time()[c("user.self", "sys.self", "user.child", "sys.child")])
began <- cpu()
model <- brm({formula}, table, chains = 0)
compiled <- cpu()
fit <- update(model, chains = 1, warmup = {tune}, iter = {tune} + {draws}, seed = 1, refresh = 0,
              recompile = FALSE, init_r = 0.5)
seconds <- cpu() - compiled
result <- data.frame(seconds, compilation = compiled - began, fixef(fit, summary = FALSE))
{more}
"""
_CURVES = """
result$noise <- as.vector(as.matrix(fit, variable = "sigma_continuous"))^2
sigma <- VarCorr(fit, summary = FALSE)$subject$cov
result <- cbind(result, matrix(sigma, nrow(result)))
"""
_RESPIRATORY = "treated + age + male + centre + t"


def _brms(environment, table, formula, tune, draws, more=""):
    code = _SAMPLE.format(formula=formula, tune=tune, draws=draws, more=more)
    return r_peers.run(environment, code, table).iloc[:, 1:]


def _row(sampler, seconds, draws, compilation=None):
    ess = common.bulk_ess(draws).min()
    return {
        "Sampler": sampler,
        "Draws": f"{len(draws):,}",
        "CPU s": f"{seconds:.1f}",
        "Smallest ESS": f"{ess:,.0f}",
        "ESS per s": f"{ess / seconds:.3g}",
        "Compilation, s": "" if compilation is None else f"{compilation:.0f}",
    }


def _timed_fit(data, **arguments):
    began = time.process_time()
    fit = common.quiet_fit(data, chains=1, seed=1, **arguments)
    return fit, time.process_time() - began


def standard(options):
    workload = workloads.simulated()
    model, size = workload.model(), workload.n_basis
    splines = np.tile(model.basis[0], (model.n_subjects, 1))
    table = workload.table.assign(**{f"b{k}": splines[:, k] for k in range(size)})
    right = f"t + t_squared + (0 + {' + '.join(f'b{k}' for k in range(size))} | both | subject)"
    formula = (
        f"bf(continuous ~ {right}, family = gaussian()) + "
        f"bf(binary ~ {right}, family = bernoulli('probit')) + set_rescor(FALSE)"
    )
    theirs = _brms(options.r, table, formula, options.tune, options.draws, _CURVES)
    sigma = theirs.iloc[:, -4 * size**2 :].to_numpy().reshape(-1, 2 * size, 2 * size)
    probe = np.kron(np.eye(2), model.probe)
    draws = quantities(theirs.iloc[:, 2:8].to_numpy(), theirs["noise"], probe @ sigma @ probe.T)
    fit, seconds = _timed_fit(workload.data(), **workload.settings(), draws=4000)
    return [
        _row("fdmix", seconds, workloads.fitted_quantities(fit)),
        _row("brms", theirs["seconds"][0], draws, theirs["compilation"][0]),
    ]


def respiratory(options):
    table = TEXTBOOK["respiratory"].load()[["subject", "good", *_RESPIRATORY.split(" + ")]]
    formula = f"bf(good ~ {_RESPIRATORY} + (1 | subject), family = bernoulli('probit'))"
    more = "result$sd <- VarCorr(fit, summary = FALSE)$subject$sd[, 1]"
    theirs = _brms(options.r, table, formula, 1000, 4000, more)
    data = tables.dataset(table, {"good": "binary"})
    fit, seconds = _timed_fit(data, mean=_RESPIRATORY, basis=fdmix.Polynomial(0), draws=4000)
    ours = np.c_[fit.coefficients().values[0, :, 0], fit.posterior["sigma"].values[0, :, 0]]
    rows = [
        _row("fdmix", seconds, ours),
        _row("brms", theirs["seconds"][0], theirs.iloc[:, 2:].to_numpy(), theirs["compilation"][0]),
    ]
    effects = fit.coefficients().sel(term="treated").values, theirs["treated"].to_numpy()
    pairs = zip(rows, effects, strict=True)
    return [row | {"Treatment": f"{x.mean():.2f} ({x.std():.2f})"} for row, x in pairs]


def main():
    parser = common.parser(
        __doc__,
        "r",
        tune=(200, "brms's warm-up on the standard workload"),
        draws=(300, "brms's draws there"),
    )
    options = parser.parse_args()
    common.quiet_fit(fdmix.simulate(20, seed=1), draws=10, tune=10)  # compile outside the timings
    for study in (respiratory, standard):
        key = study.__name__, options.tune, options.draws
        folder = options.output / "brms"
        rows = common.cached(folder, key, lambda study=study: study(options), options.fresh)
        common.print_table(study.__name__, rows)


if __name__ == "__main__":
    main()
