"""Tables and checks that the tests of the data layer share."""

import numpy as np
import pandas as pd
import xarray as xr

import fdmix

ARGUMENTS = {"subject": "id", "t": "day", "responses": {"level": "gaussian", "ill": "binary"}}


def visits():
    """Three subjects at days 1 to 3, with one row absent and one cell empty."""
    return pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 2, 10, 10, 10],
            "day": [1, 2, 3, 1, 3, 1, 2, 3],
            "level": [0.5, 1.25, np.nan, 1234.5, -3.0, 6.0, 7.5, 8.0],
            "ill": [0, 1, 1, 0, 0, 1, 0, 1],
            "age": [30.5, 30.5, 30.5, 41.0, 41.0, 52.0, 52.0, 52.0],
            "site": ["Köln", "Köln", "Köln", "New York", "New York", "Köln", "Köln", "Köln"],
            "phase": ["early", "late", "late", "early", "late", "early", "late", "late"],
            "dose": [1.0, 2.0, 4.0, 10.0, 30.0, 5.0, 6.0, 9.0],
        }
    )


def random_visits(seed, replicates=False):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(
        [(f"s{i}", day) for i in range(12) for day in range(6)], columns=["id", "day"]
    )
    df = df.sample(60, replace=replicates, random_state=rng).reset_index(drop=True)
    return df.assign(
        level=np.where(rng.random(60) < 0.2, np.nan, rng.normal(size=60).round(1)),
        ill=rng.integers(2, size=60),
        arm=pd.Categorical(np.where(df["id"] < "s4", "low", "high"), ["low", "high"]),
        late=df["day"] > 2,
        dose=rng.random(60),
        mood=rng.choice(["good", "bad"], 60),
    )


def trial(n=12):
    """Subjects in two arms at days 0 to 3, with nothing missing."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.repeat(range(n), 4),
            "day": np.tile(range(4), n),
            "level": rng.normal(size=4 * n).round(3),
            "ill": rng.integers(2, size=4 * n),
            "age": np.repeat(rng.uniform(20, 80, n).round(1), 4),
            "arm": np.repeat(["a", "b"], 2 * n),
        }
    )


def read(df, path, **changes):
    """Save a table in the format that the path names, and read it."""
    writer = {".csv": df.to_csv, ".xlsx": df.to_excel, ".parquet": df.to_parquet}[path.suffix]
    writer(path, index=False)
    return fdmix.read_table(path, **ARGUMENTS | changes)


def build(df, **changes):
    return fdmix.from_dataframe(df, **ARGUMENTS | changes)


def reopened(data, folder):
    data.to_netcdf(folder / "data.nc")
    return xr.load_dataset(folder / "data.nc")
