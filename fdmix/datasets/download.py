"""Fetching an original R data file, and checking that it is the expected one."""

import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd


class Original(NamedTuple):
    """A file that holds one data frame, named like the file."""

    url: str
    sha256: str


def read(original: Original) -> pd.DataFrame:
    """Return the data frame, from the folder FDMIX_DATA, the user's cache or the network."""
    try:
        import rdata

        path = _fetch(original)
    except ImportError as error:
        raise ImportError(
            f"This data set needs {error.name}. Install it with: pip install 'fdmix[datasets]'"
        ) from None
    table = rdata.read_rda(path)[path.stem]
    return table.rename(columns=str).reset_index(drop=True)


def _fetch(original: Original) -> Path:
    import pooch

    name = original.url.rpartition("/")[2]
    folder = os.environ.get("FDMIX_DATA")
    if folder:
        path = Path(folder).expanduser() / name
        advice = f"Download {original.url} into that folder, or unset FDMIX_DATA."
        if not path.is_file():
            raise FileNotFoundError(f"FDMIX_DATA is {folder}, which has no {name}. {advice}")
        if pooch.file_hash(str(path)) != original.sha256:
            raise ValueError(f"{path} is not the original: its SHA-256 hash differs. {advice}")
        return path
    try:
        return Path(pooch.retrieve(original.url, original.sha256, name, pooch.os_cache("fdmix")))
    except OSError as error:
        raise OSError(
            f"Could not download {original.url} ({error}). Fetch it on another machine, "
            "and set the environment variable FDMIX_DATA to its folder."
        ) from None
