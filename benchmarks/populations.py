"""Real curves as the truth: whether intervals from a sample cover a population's own averages.

Each table is a population of two arms. A study draws 25 curves from each with replacement, and fits
`arm*s(t)`. The curves are whole or thinned to six random visits, and Gaussian or cut at the
population's median. Plain t intervals at each location are the yardstick.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import fdmix
from benchmarks import common, tables

PER_ARM, VISITS = 25, 6
_NEARLY_WHOLE = 0.7  # of the locations; the gaps of such a curve are filled by lines


@dataclass(frozen=True)
class Population:
    places: pd.DataFrame  # (location, axis)
    arms: tuple[np.ndarray, np.ndarray]  # (subject, location)

    @classmethod
    def of(cls, table, subject, t, y, arm):
        """Return the nearly whole curves of a long table."""
        table = table.assign(value=y, arm=arm.astype(int))
        wide = table.pivot_table("value", ["arm", *subject], t)
        wide = wide[wide.notna().mean(axis=1) >= _NEARLY_WHOLE]
        filled = wide.set_axis(range(wide.shape[1]), axis=1).interpolate(
            axis=1, limit_direction="both"
        )
        places = wide.columns.to_frame(index=False).astype(float)
        return cls(places, (filled.loc[0].to_numpy(), filled.loc[1].to_numpy()))

    def cut(self):
        """Return whether values are over the median, or at it too if that splits more evenly."""
        middle = np.median(values := np.vstack(self.arms))
        over = min(np.greater, np.greater_equal, key=lambda x: abs(x(values, middle).mean() - 0.5))
        return Population(self.places, tuple(over(own, middle).astype(float) for own in self.arms))

    def truth(self):
        """Return the first arm's mean, and the second's difference from it."""
        first, second = (own.mean(axis=0) for own in self.arms)
        return np.stack([first, second - first])

    def draw(self, n_visits, rng):
        """Return curves (arm, subject, location), NaN where they are not observed."""
        y = np.stack([rng.choice(own, PER_ARM) for own in self.arms])
        order = rng.random(y.shape).argsort(axis=2)
        return np.where(order < (n_visits or y.shape[2]), y, np.nan)

    def dataset(self, y, family):
        arm, subject, place = np.nonzero(~np.isnan(y))
        table = self.places.iloc[place].assign(
            subject=arm * PER_ARM + subject, arm=arm, value=y[arm, subject, place]
        )
        t = list(self.places) if self.places.shape[1] > 1 else self.places.columns[0]
        return fdmix.from_dataframe(table, subject="subject", t=t, responses={"value": family})


def _phonetic(x):
    """Its curves have locations of their own, so they are read off at 30 common ones."""
    t, rows = np.linspace(0, 1, 30), x.dropna(subset="acoustic").sort_values("t")
    each = (
        pd.DataFrame({"curve": curve, "order": order, "t": t}).assign(
            y=np.interp(t, own["t"], own["acoustic"])
        )
        for (curve, order), own in rows.groupby(["curve", "order"])
    )
    x = pd.concat(each)
    return x, ["curve"], ["t"], x["y"], x["order"] == x["order"].max()


def _aids(x):
    x = x[x["month"] <= 12]
    return x, ["patient"], ["month"], x["sqrt_cd4"], x["previous"] == "AIDS"


# Each gives the arguments of `Population.of`. The other tables have 50 subjects or fewer.
TABLES = {
    "bikeshare_hourly": lambda x: (x, ["subject"], ["hour"], x["registered"], x["workingday"]),
    "lick": lambda x: (
        *(x, ["mouse", "recording", "trial"], ["s"]),
        *(x["photometry"], x["recording"] > 4),
    ),
    "dti": lambda x: (x, ["scan"], ["position"], x["cca"], x["ms"]),
    "medfly": lambda x: (x, ["fly"], ["day"], x["eggs"], x["fly"] > x["fly"].median()),
    "looks": lambda x: (
        *(x, ["infant", "trial"], ["ms"]),
        *(x["animate"] / x["looks"], x["target"] == "animate"),
    ),
    "nhanes_days": lambda x: (
        *(x, ["person", "day"], ["minute"]),
        *(np.log1p(x["activity"].fillna(0)), x["day"].isin([1, 7])),
    ),
    "phonetic": _phonetic,
    "perio_creighton": lambda x: (x, ["subject"], ["position"], x["cal"], x["female"]),
    "perio_gaad": lambda x: (x, ["subject"], ["position"], x["cal"], x["hba1c_high"]),
    "aids": _aids,
    "visual_fields": lambda x: (
        *(x.rename(columns={"x": "across", "y": "up"}), ["patient", "test"], ["across", "up"]),
        *(x["sensitivity"], x["age"] > x["age"].median()),
    ),
}


@functools.cache
def population(folder, name, family):
    whole = Population.of(*TABLES[name](tables.whole(folder, f"{name}.csv")))
    return whole.cut() if family == "binary" else whole


def plain_intervals(y):
    """Return (end, quantity, location) by Student and by Welch; NaN with under two values."""
    n = np.sum(~np.isnan(y), axis=1).astype(float)
    n[n < 2] = np.nan
    mean = np.nansum(y, axis=1) / n
    error = np.nansum(np.square(y - mean[:, None]), axis=1) / (n - 1) / n + 1e-300
    shares = error / error.sum(axis=0)
    df = np.stack([n[0] - 1, 1 / np.sum(shares**2 / (n - 1), axis=0)])
    margin = stats.t.ppf(0.975, df) * np.sqrt([error[0], error.sum(axis=0)])
    return np.stack([mean[0], mean[1] - mean[0]]) + np.multiply.outer([-1, 1], margin)


def model_intervals(fit, places):
    """Return the same from a fit; NaN beyond its data."""
    seen = {name: fit.data[name if places.shape[1] > 1 else "t"] for name in places}
    within = np.all([places[x].between(float(t.min()), float(t.max())) for x, t in seen.items()], 0)
    t = places[within]
    first, second = (
        fit.mean(t=t if t.shape[1] > 1 else t.iloc[:, 0], covariates={"arm": arm}).values
        for arm in (0, 1)
    )
    result = np.full((2, 2, len(places)), np.nan)
    draws = np.stack([first, second - first]).reshape(2, -1, len(t))
    result[..., within] = np.quantile(draws, [0.025, 0.975], axis=1)
    return result


def study(own, family, n_visits, seed, **arguments):
    """Return whether the model's and the plain intervals cover, and their widths.

    Both are (method, quantity, location), and NaN where a method has no interval.
    """
    y = own.draw(n_visits, np.random.default_rng(seed))
    sampling = {"chains": 1, "tune": 60, "draws": 400, "seed": seed, "keep_alpha": False}
    with common.ignoring(fdmix.FdmixWarning):
        fit = common.quiet_fit(own.dataset(y, family), mean="arm*s(t)", **sampling | arguments)
        lower, upper = np.stack([model_intervals(fit, own.places), plain_intervals(y)], axis=1)
    truth, slack = own.truth(), 1e-3 * (family == "binary")  # a probit never reaches 0 or 1
    covers = (lower - slack <= truth) & (truth <= upper + slack)
    return {"covers": np.where(np.isnan(lower), np.nan, covers), "widths": upper - lower}


def replicate(folder, name, family, n_visits, replication, candidate):
    own = population(folder, name, family)
    return study(own, family, n_visits, replication, **common.candidate_arguments(candidate))


def figures(covers, widths):
    """Return the coverage and its worst tenth (method, quantity), and the widths' ratio."""
    with common.ignoring(RuntimeWarning):  # a thinned location may never have an interval
        rates = 100 * np.nanmean(covers, axis=0)
        tenth = np.sort(rates, axis=2)[..., : max(round(rates.shape[2] / 10), 1)]
        model, plain = np.nanmean(widths + 0 * widths.sum(axis=1, keepdims=True), axis=(0, 3))
        return np.vstack([np.nanmean(rates, axis=2), tenth.mean(axis=2), model / plain])


def with_errors(covers, widths):
    """Return `figures`, and the same for resampled studies (resample, figure, quantity)."""
    picks = np.random.default_rng(0).integers(len(covers), size=(100, len(covers)))
    return figures(covers, widths), np.stack([figures(covers[k], widths[k]) for k in picks])


def rows_of(label, values, resampled):
    titles = ["Covered", "t intervals", "Worst tenth", "Of t intervals", "Width over theirs"]
    errors = resampled.std(axis=0)
    for q, quantity in enumerate(["mean", "difference"]):
        cells = zip(titles, values[:, q], errors[:, q], [1, 1, 0, 0, 2], strict=True)
        yield label | {"Of the": quantity} | {x: f"{v:.{d}f} ({e:.{d}f})" for x, v, e, d in cells}


def main():
    parser = common.parser(
        __doc__, "jobs", "tables", "candidates", replications=(60, "studies per population")
    )
    parser.add_argument("--names", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--families", nargs="+", default=["gaussian", "binary"])
    parser.add_argument("--visits", nargs="+", type=int, default=[0, VISITS], help="0 is all")
    options = parser.parse_args()
    units = [
        {"folder": options.tables, "name": name, "family": family, "n_visits": n_visits}
        | {"replication": replication, "candidate": candidate}
        for replication in range(options.replications)
        for candidate in options.candidates
        for family in options.families
        for n_visits in options.visits
        for name in options.names
    ]
    done = common.run_frame("populations", replicate, units, options)
    for (candidate, family, n), fits in done.groupby(
        ["candidate", "family", "n_visits"], sort=False
    ):
        each = {
            name: with_errors(np.stack(own["covers"]), np.stack(own["widths"]))
            for name, own in fits.groupby("name", sort=False)
        }
        each["All"] = tuple(np.mean(own, axis=0) for own in zip(*each.values(), strict=True))
        rows = [row for name, own in each.items() for row in rows_of({"Population": name}, *own)]
        curves = f"{n} visits" if n else "whole curves"
        common.print_table(f"{family}, {curves}, {candidate or 'defaults'}", rows)


if __name__ == "__main__":
    main()
