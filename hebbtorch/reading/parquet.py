"""Read Parquet, through pyarrow."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hebbtorch.reading.limits import check_size
from hebbtorch.reading.table import Table


def _columns(path: Path) -> tuple[dict[str, Any], int, list[str]]:
    """The columns that are not nested, by name, then the number of rows, and notes."""
    with pq.ParquetFile(path) as file:
        meta, fields = file.metadata, list(file.schema_arrow)
        groups = [meta.row_group(k) for k in range(meta.num_row_groups)]
        counted = sum(group.column(k).num_values for group in groups for k in range(group.num_columns))
        check_size(max(counted, meta.num_rows * len(fields)), sum(group.total_byte_size for group in groups))
    flat = [each.name for each in fields if not pa.types.is_nested(each.type)]
    notes = [f"Left out {each.name!r}, which holds {each.type}." for each in fields if each.name not in flat]
    # Repeated text is stored once, and could fill the memory if each row had its own copy.
    textual = [each.name for each in fields if "string" in str(each.type) or "binary" in str(each.type)]
    with pq.ParquetFile(path, read_dictionary=[name for name in textual if name in flat]) as file:
        return dict(zip(flat, file.read(flat).columns, strict=True)), meta.num_rows, notes


def parquet_cells(path: Path) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The cells as text, which keeps every digit of a long identifier; their names; and notes."""
    columns, count, notes = _columns(path)
    text = [column.cast(pa.string()).fill_null("").to_numpy() for column in columns.values()]
    return pd.DataFrame(dict(enumerate(text)), np.arange(1, count + 1), dtype=object), list(columns), notes


def parquet_table(path: Path) -> Table:
    columns, count, notes = _columns(path)
    values, text = np.full((count, len(columns)), np.nan), {}
    for k, column in enumerate(columns.values()):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if any(
            test(kind)
            for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
        ):
            values[:, k] = column.cast(kind).cast(pa.float64(), safe=False).to_numpy()
        else:
            cells = column.to_pandas()
            cells = (pd.Timestamp(0) + cells if pa.types.is_duration(kind) else cells).astype(object)
            text[k] = pd.Series(
                ["" if pd.isna(cell) else str(cell) for cell in cells], np.arange(1, len(cells) + 1), object
            )
    names = ["index" if name.startswith("__index_level_") else name for name in columns]
    return Table(
        values, names, np.arange(1, len(values) + 1), np.arange(1, len(names) + 1), False, notes, text
    )
