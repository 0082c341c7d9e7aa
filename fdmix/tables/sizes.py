"""The largest table, and the most cells, that fdmix will read."""

from fdmix.limits import check_memory

MAX_ROWS = 100_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 500_000_000
FEWER = "Keep fewer subjects, locations or columns."


def check_table(n_rows: int, n_columns: int) -> None:
    """Refuse a table with too many rows or columns."""
    for size, most, what in ((n_rows, MAX_ROWS, "rows"), (n_columns, MAX_COLUMNS, "columns")):
        if size > most:
            raise ValueError(f"The table has {size:,} {what}, over the limit of {most:,}. {FEWER}")


def check_cells(n_subjects: int, n_arrays: int, width: int, advice: str = FEWER) -> None:
    """Refuse `n_arrays` arrays of (subject, location) that would be too large."""
    n_cells = n_subjects * n_arrays * width
    what = f"{n_subjects:,} subjects by {width:,} locations, for {n_arrays:,} columns,"
    if n_cells > MAX_CELLS:
        raise ValueError(
            f"{what} make {n_cells:,} cells, over the limit of {MAX_CELLS:,}. {advice}"
        )
    check_memory(8 * n_cells, what, advice)
