"""Tables of numbers as text, each number with the digits that it deserves."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.results import Fit, curve_test, interval
from fdmix.results.convergence.diagnostics import MAX_R_HAT, MIN_ESS
from fdmix.results.fit import draws_of
from fdmix.results.posterior.tables import p_text, rounded

_ESTIMATES = ["estimate", "sd", "lower", "upper"]
_FORMATS = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}


def formatted(table: pd.DataFrame, null: float = 0) -> pd.DataFrame:
    """Return the columns of `Fit.summary` that a table has, as text."""
    result = pd.DataFrame(table, dtype=object).rename_axis(index=None)
    nulls = table["kind"].str.contains("ratio") if "kind" in table else np.full(len(table), null)
    for name in table.columns.intersection(_ESTIMATES):
        result[name] = [
            rounded(x, sd, own * (name != "sd"))
            for x, sd, own in zip(table[name], table["sd"], nulls, strict=True)
        ]
    for name in table.columns.intersection([*_FORMATS]):
        result[name] = table[name].map(_FORMATS[name].format)
    result.attrs = {}
    return result


def estimates(fit: Fit, **options: Any) -> pd.DataFrame:
    """Return the summary as text, without the sizes of smooth terms, which read as effects."""
    table = fit.summary(**options)
    return formatted(table.drop(index=table.attrs["sizes"]))


def contrast_table(draws: xr.DataArray, prob: float, simultaneous: bool) -> xr.Dataset:
    """Return the estimate, sd, interval and p of a contrast's draws."""
    tests = curve_test(draws, draws.attrs["no_effect"])
    columns = interval(draws, prob, simultaneous).assign(
        sd=draws.std(["chain", "draw"], skipna=False)
    )
    return columns[_ESTIMATES].assign(tests).assign_attrs(draws.attrs | tests.attrs).compute()


def contrast_rows(fit: Fit, table: xr.Dataset) -> pd.DataFrame:
    """Return a `contrast_table` as text, without the rows that have no value."""
    axis = draws_of(fit).model.axis
    labels = np.array(axis.words(axis.locations(table), 4, local=True))
    rows = (
        table.assign_coords(t=labels).to_dataframe(table["estimate"].dims).dropna(subset="estimate")
    )
    p = [p_text(own, table.attrs["least_p"]) for own in rows["p"]]
    return (
        formatted(rows[_ESTIMATES].reset_index(drop=True), table.attrs["no_effect"])
        .assign(p=p)
        .set_index(rows.index.set_names(axis.name, level=-1))
    )


def doubts(fit: Fit, diagnostics: pd.DataFrame) -> list[str]:
    """Return the reasons not to trust a fit, if there are any."""
    reasons = [] if fit.complete else ["Sampling was interrupted, so the fit is incomplete."]
    passed = (diagnostics["r_hat"] <= MAX_R_HAT) & (diagnostics["ess_bulk"] >= MIN_ESS)
    if not passed.all():
        reasons.append(
            f"The results are not yet reliable: {(~passed).sum()} of {len(passed)} quantities do "
            f"not have R-hat at most {MAX_R_HAT} and bulk ESS at least {MIN_ESS}. Run longer."
        )
    return reasons
