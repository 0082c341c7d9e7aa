"""A value that is measured once for each subject."""

from dataclasses import dataclass

from fdmix.families.base import Family
from fdmix.specs import Spec


@dataclass(frozen=True, repr=False)
class Scalar(Spec):
    """One value per subject, such as a score or a diagnosis, which the curves help to predict.

    It counts once, however often a table repeats it, and its results are constant along t.

    Parameters
    ----------
    family : str or family
        Such as "gaussian", "binary" or `fdmix.Ordinal(levels=[...])`.
    """

    family: str | Family = "gaussian"

    def __post_init__(self) -> None:
        from fdmix.families import as_family

        self._store(family=as_family(self.family))
