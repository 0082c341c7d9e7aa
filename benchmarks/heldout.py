"""Prediction of held-out cells of real data, with the default basis and priors.

Subjects s and each subject's rows r are numbered from 0, in order. "gaps" hides both responses
where (s + r) % 5 == 0, and "across" hides the binary response where s % 4 == 0.
"""

import pandas as pd

from benchmarks import common, tables

STUDIES = {
    "Creighton": (tables.creighton, {"cal": "gaussian", "bop": "binary"}, tables.CREIGHTON_MEAN),
    "pbcseq": (lambda folder: tables.pbcseq(), {"bili": "gaussian", "hepato": "binary"}, "age + t"),
}
# Recorded scores of R's lme4 on the same splits and means, each response alone (probit if binary),
# with a random intercept for Creighton and a random intercept and slope for pbcseq.
LME4 = {
    ("Creighton", "gaps"): {"cal": 0.2037, "bop": 0.1356},
    ("Creighton", "across"): {"bop": 0.2034},
    ("pbcseq", "gaps"): {"bili": 0.2155, "hepato": 0.1407},
    ("pbcseq", "across"): {"hepato": 0.2593},
}


def scores(study, split, candidate, folder, draws, tune):
    load, responses, mean = STUDIES[study]
    table = load(folder).sort_values(["subject", "t"])
    s, r = pd.factorize(table["subject"])[0], table.groupby("subject").cumcount()
    chosen = (s + r) % 5 == 0 if split == "gaps" else s % 4 == 0
    data = tables.dataset(table.assign(chosen=chosen), responses)
    y, scored = data["y"], list(LME4[study, split])
    hide = (data["chosen"] == 1) & data["response"].isin(scored)

    arguments = {"mean": mean} | common.candidate_arguments(candidate)
    sampling = {"draws": draws, "tune": tune, "chains": 1, "seed": 1}
    fit = common.quiet_fit(data.assign(y=y.where(~hide)), **arguments, **sampling)
    errors = ((y - fit.predict()["estimate"]) ** 2).where(hide).compute()
    return {response: float(errors.sel(response=response).mean()) for response in scored}


def main():
    options = common.parser(
        __doc__,
        *("jobs", "tables", "candidates"),
        draws=(1000, "draws of each fit's one chain"),
        tune=(300, "warm-up iterations"),
    ).parse_args()
    shared = {"folder": options.tables, "draws": options.draws, "tune": options.tune}
    units = [
        dict(study=study, split=split, candidate=candidate, **shared)
        for candidate in options.candidates
        for study, split in LME4
    ]
    rows = {}
    for unit, result in zip(
        units, common.run_units("heldout", scores, units, options), strict=True
    ):
        study, split = unit["study"], unit["split"]
        for response, score in result.items():
            label = {"Data": study, "Split": split, "Response": response}
            label["lme4"] = LME4[study, split][response]
            row = rows.setdefault((study, split, response), label)
            row[unit["candidate"] or "fdmix"] = f"{score:.4f}"
    common.print_table("Held-out MSE or Brier score (bili on the log scale)", list(rows.values()))


if __name__ == "__main__":
    main()
