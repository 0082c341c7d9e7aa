"""Parquet files, whose text is measured before it is expanded."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fdmix.limits import check_memory
from fdmix.tables.sizes import check_cells, check_table

MAX_TEXT = 2**31  # bytes in one column
_MEMORY_PER_BYTE = 10  # Arrow's copy, pandas', and Python's at up to four bytes a character
_MEMORY_PER_ITEM = 64  # of a list
_BATCH = 2**26  # bytes


def read(path: Path) -> pd.DataFrame:
    """Return the table, unless it would not fit in memory."""
    try:
        metadata = pq.read_metadata(path)
        check_table(metadata.num_rows, metadata.num_columns)
        check_cells(metadata.num_rows, 1, metadata.num_columns)
        needed = 0
        advice = "Save the table without that column."
        for k in range(metadata.num_columns):
            name, n_bytes = metadata.schema.column(k).path, 0
            for more in _sizes(path, metadata, k):
                needed, n_bytes = needed + _MEMORY_PER_BYTE * more, n_bytes + more
                check_memory(needed, f"Reading {path} as far as the column {name!r}", advice)
                if n_bytes > MAX_TEXT:
                    raise ValueError(
                        f"The column {name!r} of {path} holds more than the limit of "
                        f"{MAX_TEXT:,} bytes. {advice}"
                    )
        try:
            return pd.read_parquet(path)
        except (TypeError, ValueError):  # pandas cannot read its note on an Arrow categorical
            return pq.read_table(path).replace_schema_metadata().to_pandas()
    except (pa.ArrowInvalid, OSError) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from None


def _sizes(path: Path, metadata: Any, k: int) -> Iterator[int]:
    """Yield, piece by piece, the bytes that a column's text or lists expand to."""
    column = metadata.schema.column(k)
    for group in range(metadata.num_row_groups):
        chunk = metadata.row_group(group).column(k)
        if column.max_repetition_level:
            yield chunk.num_values * _MEMORY_PER_ITEM // _MEMORY_PER_BYTE
        if column.physical_type == "FIXED_LEN_BYTE_ARRAY":
            yield chunk.num_values * column.length
        if column.physical_type != "BYTE_ARRAY":
            continue
        stored = chunk.total_uncompressed_size
        yield stored
        # Only these encodings store once what many rows repeat.
        indexed = any("DICTIONARY" in encoding for encoding in chunk.encodings)
        prefixed = "DELTA_BYTE_ARRAY" in chunk.encodings
        if indexed or prefixed:
            as_indices = None if prefixed else [column.path]
            rows = max(_BATCH // max(stored, 1), 16) if prefixed else 2**20
            with pq.ParquetFile(path, metadata=metadata, read_dictionary=as_indices) as file:
                for batch in file.iter_batches(rows, [group], [column.path]):
                    yield sum(map(_text_bytes, batch.columns))


def _text_bytes(array: Any) -> int:
    if pa.types.is_dictionary(array.type):
        return int(pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0)
    if pa.types.is_struct(array.type):
        return sum(map(_text_bytes, array.flatten()))
    return _text_bytes(array.values) if pa.types.is_nested(array.type) else int(array.nbytes)
