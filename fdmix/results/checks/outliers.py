"""How surprising each subject is."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, stdtr

from fdmix.results.checks.evidence import LEVEL, Finding, calibrated, chi_square_score
from fdmix.results.checks.residuals import Standardised
from fdmix.results.posterior.chunks import split
from fdmix.results.posterior.draws import Draws

_LISTED = 5
_SUSPECT, _FEWEST_OTHERS = 3, 8
_FAR = 30  # beyond it a normal tail underflows, and the number of values no longer matters


def outliers(seen: Standardised) -> pd.DataFrame:
    """Return each subject's `distance`, `p` and `reason`, the most surprising first."""
    reasons, tails = zip(*_log_tails(seen), strict=True)
    logs = np.array(tails)
    count, least = np.isfinite(logs).sum(axis=0), np.fmin.reduce(logs)
    # Sidak's correction for the subject's number of tests
    exact = -np.expm1(count * np.log1p(-np.exp(least).clip(1e-12, 1 - 1e-12)))
    log_p = np.where(
        least < np.log(1e-12), least + np.log(count.clip(1)), np.log(exact.clip(1e-300))
    )
    log_p[count == 0] = np.nan
    reason = np.array(reasons, dtype=object)[np.nan_to_num(logs, nan=1).argmin(axis=0)]
    columns = {"distance": abs(ndtri_exp(log_p - np.log(2))), "p": np.exp(log_p)}
    columns["reason"] = np.where(count > 0, reason, "no observation")
    table = pd.DataFrame(columns, seen.draws.data.indexes["subject"])
    return table.sort_values("distance", ascending=False, kind="stable")


def of_everyone(draws: Draws) -> pd.DataFrame:
    """Return `outliers`. A large study's subjects are compared a slab at a time."""
    count = draws.data.sizes["subject"]
    parts = split(count, count / max(count // (draws.model.slab_size or count), 1) + 1)
    table = pd.concat([outliers(Standardised.for_tests(draws.excerpt(own))) for own in parts])
    return table.sort_values("distance", ascending=False, kind="stable")


def _log_tails(seen: Standardised) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each way to be unusual, with every subject's log p; NaN where it does not apply."""
    draws, curves = seen.draws, seen.subjects
    observed = np.zeros(len(curves.owner), bool)
    for p, (response, cells) in enumerate(zip(draws.model.responses, draws.observed, strict=True)):
        own, starts, counts = np.unique(cells.subject, return_index=True, return_counts=True)
        observed[own], noise, n = True, seen.noise[p], counts[:, None]
        tails = {
            shape: _unmasked(calibrated(curves.scores[own, p, k].astype(float)))
            for k, shape in enumerate(["level", "trend"])
            if curves.scores[:, p, k].any()
        }
        squares = np.add.reduceat(np.square(noise, dtype=float), starts)
        tails["noise"] = log_ndtr(-calibrated(chi_square_score(squares, n)))
        if response.family.free_noise:
            largest = np.maximum.reduceat(abs(noise), starts).astype(float)
            tails["one value"] = log_ndtr(-calibrated(_largest_score(largest, n)))
        for name, values in tails.items():
            result = np.full(len(observed), np.nan)
            result[own] = values
            yield f"{name} of {response.name}", result
    if curves.size > 2:
        shape = log_ndtr(-calibrated(chi_square_score(curves.squares, curves.size)))
        yield "shape of the curves", np.where(observed, shape, np.nan)


def _unmasked(z: np.ndarray) -> np.ndarray:
    """Return two-sided log p, on the scale of the other subjects where some have inflated it."""
    near = abs(z) < _SUSPECT
    tail = log_ndtr(-abs(z))
    if _FEWEST_OTHERS <= near.sum() < len(z) and z[near].any():
        scaled = z * np.sqrt(np.mean(z**2) / np.mean(z[near] ** 2))
        tail = np.log(stdtr(near.sum() - 1, -abs(scaled)).clip(1e-300))
    return np.log(2) + tail


def _largest_score(largest: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Return the normal score of the largest in size among n normals."""
    tail = -np.expm1(n * np.log1p(-2 * ndtr(-largest.clip(1e-9, _FAR))))
    return np.where(largest > _FAR, largest, -ndtri(tail.clip(None, 1 - 1e-12)))


def outlying_subjects(seen: Standardised) -> Iterator[Finding]:
    """Find subjects that would surprise even as the most unusual of all."""
    table = outliers(seen).dropna()
    far = table[table["p"] * len(table) < LEVEL]
    if len(far):
        first = far.head(_LISTED)
        labels = [
            str(x) if isinstance(x, pd.Timestamp | pd.Timedelta) else x
            for x in first.index.tolist()
        ]
        each = zip(labels, first["reason"], first["distance"], strict=True)
        listed = "; ".join(f"{x!r} ({reason}, {distance:.1f} sd)" for x, reason, distance in each)
        verdict = "is an outlier" if len(far) == 1 else "are outliers"
        yield Finding(
            "outliers",
            "",
            f"{len(far):,} of the {len(table):,} subjects {verdict}.",
            f"{listed}{'; and more' * (len(far) > _LISTED)}. fit.outliers() ranks all.",
            f"Look for errors in their data, with fit.plot.curves({labels}). To see whether the "
            "conclusions rest on them, fit "
            f"data.drop_sel(subject=fit.outliers().index[:{len(far)}]).",
        )
