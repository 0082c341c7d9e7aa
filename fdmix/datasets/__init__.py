"""Real data sets, as tidy tables with one row per subject and location."""

from importlib import resources

import pandas as pd

from fdmix.datasets import periodontal as _periodontal
from fdmix.specs import choice as _choice

__all__ = ["load"]

_SHIPPED = ("pbcseq", "weather")
_DOWNLOADED = {"periodontal": _periodontal.creighton, "gaad": _periodontal.gaad}


def load(name: str) -> pd.DataFrame:
    """Return a data set as a long table, ready for `fdmix.from_dataframe`.

    Parameters
    ----------
    name : {"pbcseq", "weather", "periodontal", "gaad"}
        - "pbcseq": 312 patients (`id`) of the Mayo Clinic's trial in primary biliary cirrhosis,
          at irregular visits (`day`, `year`). Follow-up stops at the year `end`, with the `outcome`
          alive, transplant or death; `death` and `drug` are 1 or 0. From R's survival package;
          LGPL-2 or later.
        - "weather": 1,092 days at New York's airports (`airport_day`), by `hour`. From R's
          nycflights13 package; CC0.
        - "periodontal": 5,304 patients (`subject`) of Creighton University's dental school, by
          tooth (`position`). From R's MST package; GPL-2.
        - "gaad": 290 Gullah patients (`subject`), by tooth (`position`). From R's BSTN package;
          GPL-3.

    Notes
    -----
    The first two ship with fdmix. The others need the extra ``fdmix[datasets]``, and are
    downloaded once and checked against their hash. The environment variable ``FDMIX_DATA`` may
    name a folder that already holds the originals, ``Teeth.rda`` and ``PDdata.rda``.
    ``CREDITS.md``, beside this module, says whom to cite.
    """
    if _choice("name", name, (*_SHIPPED, *_DOWNLOADED)) in _DOWNLOADED:
        return _DOWNLOADED[name]()
    with (resources.files(__name__) / f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")
