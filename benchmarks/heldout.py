"""Prediction of held-out cells of real data, with the default basis and priors, beside lme4.

Subjects s and each subject's rows r are numbered from 0, in order. "gaps" hides all responses
where (s + r) % 5 == 0, and "across" hides the second response where s % 4 == 0. lme4 fits each
response alone, with a random intercept and with a random slope too, and its best score counts.
The standard errors, in brackets, are paired by subject.
"""

import re

import numpy as np
import pandas as pd

from benchmarks import common, r_peers, tables
from benchmarks.studies import HELD_OUT


def split_table(study, split, folder):
    """Return the table, the same without the hidden cells, and the responses that are scored."""
    table = study.load(folder).dropna(subset=list(study.responses), how="all")
    table = table.sort_values(["subject", "t"], ignore_index=True)
    used = {"subject", "t", *study.responses, *re.findall(r"\w+", study.mean)}
    table = table[[name for name in table if name in used]]
    table = table.astype(dict.fromkeys(study.responses, float))
    s, r = pd.factorize(table["subject"])[0], table.groupby("subject").cumcount()
    hidden = (s + r) % 5 == 0 if split == "gaps" else s % 4 == 0
    scored = list(study.responses)[split == "across" :]
    return table, table.assign(**{name: table[name].mask(hidden) for name in scored}), scored


def errors(table, given, response, estimate):
    """Return each subject's sum of squared errors, and its number of hidden values."""
    squares = ((table[response] - estimate) ** 2).where(given[response].isna())
    return squares.groupby(table["subject"]).agg(["sum", "count"]).query("count > 0")


def fdmix_errors(name, split, candidate, folder, draws, tune):
    study = HELD_OUT[name]
    table, given, scored = split_table(study, split, folder)
    data = tables.dataset(given.assign(row=np.arange(len(given))), study.responses)
    arguments = {"mean": study.mean} | common.candidate_arguments(candidate)
    with common.ignoring(UserWarning):
        fit = common.quiet_fit(data, **arguments, draws=draws, tune=tune, chains=1, seed=1)
    estimate, rows = fit.predict()["estimate"].compute(), data["row"].values
    result = {}
    for response in scored:
        values = pd.Series(estimate.sel(response=response).values[rows >= 0], rows[rows >= 0])
        result[response] = errors(table, given, response, values.reindex(table.index))
    return result


def release_errors(checkout, **unit):
    with common.using(checkout) as variables:
        function = "benchmarks.heldout:fdmix_errors"
        arguments = (unit[x] for x in ("name", "split", "candidate", "folder", "draws", "tune"))
        return common.in_new_process(function, *arguments, variables=variables)


def lme4_errors(name, split, folder, environment):
    study = HELD_OUT[name]
    table, given, scored = split_table(study, split, folder)
    result = {}
    for response in scored:
        model = (environment, given, response, study.responses[response], study.mean)
        tried = [
            errors(table, given, response, estimate)
            for random in ("1", "1 + time")
            for estimate in r_peers.lme4_predictions(*model, random)
        ]
        result[response] = min(tried, key=lambda sums: sums["sum"].sum())
    return result


def score(sums):
    return sums["sum"].sum() / sums["count"].sum()


def _geometric_mean(ratios):
    return f"{np.exp(np.log(ratios).mean()):.3f}"


def main():
    parser = common.parser(
        __doc__,
        *("jobs", "tables", "candidates", "r", "release"),
        draws=(1000, "draws of each fit's one chain"),
        tune=(300, "warm-up iterations"),
    )
    parser.add_argument("--studies", nargs="+", choices=HELD_OUT, default=list(HELD_OUT))
    options = parser.parse_args()
    cases = [
        {"name": name, "split": split, "folder": options.tables}
        for name in options.studies
        for split in ("gaps", "across")[: len(HELD_OUT[name].responses)]
    ]
    units = [dict(case, environment=options.r) for case in cases]
    results = {"lme4": common.run_units("heldout", lme4_errors, units, options)}
    for candidate in options.candidates:
        sampling = {"candidate": candidate, "draws": options.draws, "tune": options.tune}
        units = [case | sampling for case in cases]
        results[candidate or "fdmix"] = common.run_units("heldout", fdmix_errors, units, options)
    if options.release:
        units = [unit | {"candidate": "", "checkout": options.release} for unit in units]
        results["the release"] = common.run_units("heldout", release_errors, units, options)

    first, *others = list(results)[1:]
    pairs = [(first, "lme4"), *((other, first) for other in others)]
    rows, ratios = [], {f"{top} over {bottom}": [] for top, bottom in pairs}
    for k, case in enumerate(cases):
        for response in results[first][k]:
            sums = {label: result[k][response] for label, result in results.items()}
            row = {"Data": case["name"], "Split": case["split"], "Response": response}
            row |= {label: f"{score(sums[label]):#.4g}" for label in ("lme4", first)}
            for (top, bottom), (label, values) in zip(pairs, ratios.items(), strict=True):
                row[label] = common.ratio(sums[top]["sum"], sums[bottom]["sum"])
                values.append(score(sums[top]) / score(sums[bottom]))
            rows.append(row)
    overall = {label: _geometric_mean(values) for label, values in ratios.items()}
    common.print_table("Held-out MSE or Brier score", [*rows, {"Data": "Geometric mean"} | overall])


if __name__ == "__main__":
    main()
