"""Models with a random intercept, beside the published values of lme4, ordinal and glmmTMB."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import fdmix
from benchmarks import common, studies, tables


@dataclass(frozen=True)
class Reference:
    load: Callable
    responses: dict
    mean: str
    estimates: dict  # the peer's estimate and standard error, by row of the summary
    sd: float  # of its random intercept
    more: dict = field(default_factory=dict)

    def fit(self, folder=None, **arguments):
        data = tables.dataset(self.load(folder), self.responses)
        options = {"mean": self.mean, "basis": fdmix.Polynomial(0), "seed": 1} | self.more
        return common.quiet_fit(data, **options | arguments)


def cbpp(folder=None):
    return tables.textbook("lme4", "cbpp", "herd", "period")


def owls(folder):
    return tables.shared(folder, "owls", "nest", "hour")


def orthodont(folder=None):
    return tables.textbook("nlme", "Orthodont", "Subject", "age")


_EPIL, _OWLS = "treated + lbase + lage + t", "food + parent + t"
_CALLS = {"calls": fdmix.NegativeBinomial("brood")}
REFERENCES = {
    "respiratory, logit": Reference(
        studies.respiratory,
        {"good": fdmix.Binary(link="logit")},
        "treated + age + male + C(centre) + t",
        {"good: treated": (1.978, 0.636)},
        2.54,
    ),
    "arthritis, ordinal logit": Reference(
        studies.arthritis,
        {"y": fdmix.Ordinal(link="logit")},
        "treated + C(baseline) + t",
        {"y: treated": (0.850, 0.246), "y: t": (0.121, 0.041)},
        1.76,
    ),
    "cbpp, binomial": Reference(
        cbpp,
        {"incidence": fdmix.Binomial("size")},
        "C(t)",
        {
            "incidence: Intercept": (-1.399, 0.234),
            "incidence: C(t)[T.2]": (-0.991, 0.307),
            "incidence: C(t)[T.3]": (-1.128, 0.327),
            "incidence: C(t)[T.4]": (-1.580, 0.428),
        },
        0.648,
    ),
    "epil, Poisson": Reference(
        studies.epil,
        {"y": "poisson"},
        _EPIL,
        {"y: treated": (-0.315, 0.151), "y: t": (-0.059, 0.020)},
        0.517,
    ),
    "epil, negative binomial": Reference(
        studies.epil,
        {"y": "negative_binomial"},
        _EPIL,
        {"y: treated": (-0.315, 0.151), "y: t": (-0.054, 0.033)},
        0.482,
    ),
    "owls, negative binomial": Reference(
        owls,
        _CALLS,
        _OWLS,
        {"calls: food[T.Satiated]": (-0.664, 0.108), "calls: t": (-0.115, 0.025)},
        0.330,
    ),
    "owls, with zeros": Reference(
        owls,
        _CALLS,
        _OWLS,
        {
            "calls: food[T.Satiated]": (-0.215, 0.082),
            "zeros of calls: Intercept": (-2.169, 0.235),
            "zeros of calls: food[T.Satiated]": (1.619, 0.264),
        },
        0.221,
        {"zeros": "food"},
    ),
    "Orthodont, Student": Reference(
        orthodont,
        {"distance": "student"},
        "Sex*t",
        {"distance: t": (0.462, 0.068), "distance: Sex[T.Male]:t": (0.241, 0.094)},
        1.85,
    ),
    "Orthodont, noise by sex": Reference(
        orthodont,
        {"distance": "gaussian"},
        "Sex*t",
        {
            "distance: t": (0.480, 0.053),
            "noise of distance: Intercept": (-0.247, 0.125),
            "noise of distance: Sex[T.Male]": (0.760, 0.162),
        },
        1.85,
        {"noise": "Sex"},
    ),
}


def rows_of(name, folder):
    reference = REFERENCES[name]
    fit = reference.fit(folder, draws=2500)
    summary, sd = fit.summary(), np.median(np.sqrt(fit.covariance().values[..., 0, 0, 0, 0]))
    rows = []
    for row, (estimate, error) in reference.estimates.items():
        own = summary.loc[row]
        rows.append(
            {
                "Model": name,
                "Term": row,
                "fdmix": f"{own['estimate']:.3f} ({own['sd']:.3f})",
                "Peer": f"{estimate:.3f} ({error:.3f})",
                "Apart, in SEs": f"{(own['estimate'] - estimate) / error:.2f}",
                "Width": f"{(own['upper'] - own['lower']) / (2 * 1.96 * error):.2f}",
            }
        )
    rows[0]["Intercept's sd"] = f"{sd:.2f}; {reference.sd:.2f}"
    return rows


def main():
    options = common.parser(__doc__, "jobs", "tables").parse_args()
    units = [{"name": name, "folder": options.tables} for name in REFERENCES]
    results = common.run_units("references", rows_of, units, options)
    common.print_table("Beside R", [row for rows in results for row in rows])


if __name__ == "__main__":
    main()
