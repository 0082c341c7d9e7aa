"""Reading tables, and laying them out as the Dataset that the rest of fdmix takes."""

from fdmix.axes.line import TimeAxis
from fdmix.axes.plane import axis_of
from fdmix.data.arrays import from_xarray
from fdmix.data.build import from_dataframe
from fdmix.data.covariates import (
    covariate_table,
    covariates_at,
    drop_incomplete,
    learn_courses,
    require_complete,
)
from fdmix.data.dataset import (
    Observed,
    families_of,
    location_dim,
    observed,
    respell,
    subject_columns,
)
from fdmix.data.generator import simulate
from fdmix.data.groups import (
    Grouping,
    Members,
    checked_members,
    group_columns,
    group_terms,
    groupings,
)
from fdmix.data.missingness import add_missingness
from fdmix.data.reader import read_table
from fdmix.data.scalars import scalars_of
from fdmix.data.validation import validate

__all__ = [
    "Grouping",
    "Members",
    "Observed",
    "TimeAxis",
    "add_missingness",
    "axis_of",
    "checked_members",
    "covariate_table",
    "covariates_at",
    "drop_incomplete",
    "families_of",
    "from_dataframe",
    "from_xarray",
    "group_columns",
    "group_terms",
    "groupings",
    "learn_courses",
    "location_dim",
    "observed",
    "read_table",
    "require_complete",
    "respell",
    "scalars_of",
    "simulate",
    "subject_columns",
    "validate",
]
