"""The call that fdmix 0.2 ran to make `unfinished.checkpoint` and `draws.json`.

The checkpoint is that of a run stopped by Ctrl-C. It is never written again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import fdmix

FOLDER = Path(__file__).parent


def fit(checkpoint):
    """Its covariance is diagonal, so that the fingerprint does not depend on the processor."""
    subject, t = np.divmod(np.arange(288), 24)
    level = (7 * subject + 3 * t**2 + subject * t) % 11 + (t == 8) * (30 + subject)
    table = pd.DataFrame({"id": subject, "ward": subject % 6, "t": t, "level": level})
    data = fdmix.from_dataframe(table, subject="id", t="t", responses={"level": "gaussian"})
    sampling = {"draws": 20, "tune": 20, "chains": 1, "seed": 1, "progress": False}
    return fdmix.fit(data, groups="ward", covariance="diagonal", checkpoint=checkpoint, **sampling)


if __name__ == "__main__":
    from fdmix.chains import run

    assert fdmix.__version__ == "0.2.0"
    run._MOST_GROWTH, advance = 1, run._advance

    def interrupted(pool, record, n):
        if record.n_draws >= 8:
            raise KeyboardInterrupt
        return advance(pool, record, n)

    run._advance = interrupted
    beta = fit(FOLDER / "unfinished.checkpoint").posterior["beta"]
    (FOLDER / "draws.json").write_text(json.dumps(beta.values.tolist()) + "\n")
