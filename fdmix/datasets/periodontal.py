"""The two periodontal studies, tidied to one row per patient and tooth."""

import numpy as np
import pandas as pd

from fdmix.datasets.download import Original, read

_GITHUB = "https://raw.githubusercontent.com"
CREIGHTON = Original(
    f"{_GITHUB}/cran/MST/e77b38ad09318f5aa81e648c07566dd304c5df3f/data/Teeth.rda",
    "3b57690f41f3e5918eb51953e95ef339a9075bb455402761ce6c9efb8fc4f292",
)
GAAD = Original(
    f"{_GITHUB}/InkooLee/BSTN/238caf5c959e2ad11b1d5576339f6673b59c5661/data/PDdata.rda",
    "6a53c24003b68dd858301ef322528f5eabf21d5131dcbb44b0654972a60c2718",
)
_THIRD_MOLARS = [1, 16, 17, 32]
_SITES = 6


def creighton() -> pd.DataFrame:
    """Return the natural teeth that were recorded once, third molars aside."""
    raw = read(CREIGHTON)
    raw = raw[(raw.x17 != "Implant") & (raw.x18 != "Bridge Pontic") & (raw.x19 != "Missing")]
    raw = raw[~raw.duplicated(["id", "tooth"], keep=False) & ~raw.tooth.isin(_THIRD_MOLARS)]
    sites = (raw.x2 * _SITES / 100).round(2)  # not whole where fewer sites were probed
    columns = {
        "cal": raw.x6,
        "cal_max": raw.x7,
        "ppd": raw.x4,
        "ppd_max": raw.x5,
        "bop": raw.x2 > 0,
        "bop_pct": raw.x2,
        "bop_sites": sites.where(sites % 1 == 0),
        "plaque_pct": raw.x3,
        "mobility": raw.x1,
        "filled_surfaces": raw.x11,
        "dfs": raw.x14,
        "decayed": raw.x21 == "Decayed",
        "crown": raw.x15 == "Crown",
        "age": raw.x48,
        "female": raw.x49 == "Female",
        "diabetes": raw.x50 == "Diabetes",
        "tobacco": raw.x51 == "Had Tobacco",
    }
    return _by_tooth(pd.DataFrame({"subject": raw.id, "tooth": raw.tooth, **columns}))


def gaad() -> pd.DataFrame:
    """Return each tooth's six sites as their mean and maximum."""
    raw = read(GAAD).drop(columns=["side", "surface"]).astype(float)
    teeth = raw.rename(columns={"id": "subject"}).groupby(["subject", "tooth"])
    mean, deepest, n_sites = teeth.mean(), teeth.max(), teeth.CAL.count()
    columns = {
        "cal": mean.CAL,
        "cal_max": deepest.CAL,
        "ppd": mean.PPD,
        "ppd_max": deepest.PPD,
        "n_sites": n_sites,
        "missing_tooth": n_sites == 0,
        "pocket4": (deepest.PPD >= 4).where(deepest.PPD.notna()),
        "age": mean.Age,
        "female": mean.Gender,
        "obese": mean.BMI,
        "smoker": mean.Smoker,
        "hba1c_high": mean.HbA1c,
    }
    return _by_tooth(pd.DataFrame(columns).reset_index())


def _by_tooth(table: pd.DataFrame) -> pd.DataFrame:
    """Sort, use plain NumPy types, and number teeth 2-15 and 18-31 as positions 1 to 28."""
    table = table.astype(float).sort_values(["subject", "tooth"], ignore_index=True)
    table = table.astype({name: int for name in table if (table[name] % 1 == 0).all()})
    upper = table.tooth <= 16
    table.insert(2, "position", table.tooth - np.where(upper, 1, 3))
    table.insert(3, "jaw", np.where(upper, "upper", "lower"))
    return table
