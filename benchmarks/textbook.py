"""Default fits of textbook studies, beside a mixed model in R with a random intercept.

The peer has a line in time, and fdmix has s(t). Without covariates the effect is the slope in time,
and the peer has a random slope too. A binary response's risk difference stands beside GEE's.
"""

import time

import fdmix
from benchmarks import common, r_peers, tables
from benchmarks.studies import TEXTBOOK


def _summary(draws):
    return float(draws.mean()), float(draws.std())


def _model(name):
    """Return the table, the response, its family and the covariates."""
    study = TEXTBOOK[name]
    ((response, family),) = study.responses.items()
    terms = study.mean.split(" + ") if study.mean else []
    table = study.load()[["subject", "t", response, *terms]].dropna()
    return table.sort_values(["subject", "t"]), response, family, terms


def fitted(name, candidate):
    table, response, family, terms = _model(name)
    data = tables.dataset(table, {response: family})
    arguments = {"mean": " + ".join([*terms, "s(t)"]), "seed": 1}
    began = time.process_time()
    with common.ignoring(fdmix.FdmixWarning):
        fit = common.quiet_fit(data, **arguments | common.candidate_arguments(candidate))
    result = {"seconds": time.process_time() - began, "diagnostics": fit.diagnostics()}
    if terms:
        result["effect"] = _summary(fit.coefficients().sel(term=terms[0]))
    else:
        result["effect"] = _summary(fit.mean().polyfit("t", 1).polyfit_coefficients.sel(degree=1))
    if family == "binary":
        high, low = (fit.mean(sorted(set(table["t"])), {terms[0]: value}) for value in (1, 0))
        result["difference"] = _summary((high - low).mean("t"))
    return result


def peer(name, environment):
    table, response, family, terms = _model(name)
    fixed, term = f"{response} ~ {' + '.join([*terms, 't'])}", [*terms, "t"][0]
    *effect, seconds = r_peers.effect(environment, table, family, fixed, term)
    result = {"effect": effect, "seconds": seconds}
    if family == "binary":
        result["difference"] = r_peers.risk_difference(environment, table, fixed, term)
    return result


def row(ours, theirs):
    table = ours["diagnostics"]
    result = {
        "CPU s": f"{ours['seconds']:.2f}",
        "Peer's": f"{theirs['seconds']:.2f}",
        "Ratio": f"{ours['seconds'] / theirs['seconds']:.2f}",
        "R-hat": f"{table['r_hat'].max():.3f}",
        "ESS": f"{table['ess_bulk'].min():.0f}",
    }
    titles = {"effect": ("Effect", "Peer"), "difference": ("Risk difference", "GEE")}
    for key in (key for key in titles if key in theirs):
        for title, (estimate, error) in zip(titles[key], (ours[key], theirs[key]), strict=True):
            result[title] = f"{estimate:.3f} ({error:.3f})"
    return result


def main():
    parser = common.parser(__doc__, "jobs", "candidates", "r")
    parser.add_argument("--studies", nargs="+", choices=TEXTBOOK, default=list(TEXTBOOK))
    options = parser.parse_args()
    common.quiet_fit(fdmix.simulate(20, seed=1), draws=10, tune=10)  # compile outside the timings
    units = [{"name": name, "environment": options.r} for name in options.studies]
    peers = common.run_units("textbook", peer, units, options)
    for candidate in options.candidates:
        units = [{"name": name, "candidate": candidate} for name in options.studies]
        fits = common.run_units("textbook", fitted, units, options)
        rows = [
            {"Study": name} | row(ours, theirs)
            for name, ours, theirs in zip(options.studies, fits, peers, strict=True)
        ]
        common.print_table(f"Textbook studies, {candidate or 'defaults'}", rows)


if __name__ == "__main__":
    main()
