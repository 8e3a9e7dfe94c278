"""Tables as Parquet files. pandas spends longer on each of a thousand columns than the writing takes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

_PLAIN = {"compression": None, "use_dictionary": False, "write_statistics": False}
"""Series of measured floats do not compress, and trying takes most of the time to write them."""


def write_parquet(table: pd.DataFrame, path: Path) -> None:
    """The same file as ``DataFrame.to_parquet`` writes."""
    kinds, names = set(table.dtypes), table.columns.tolist()
    if kinds not in ({np.dtype(float)}, {np.dtype(bool)}) or len({*names, "time"}) <= len(names):
        table.to_parquet(path)
        return
    # pandas describes the first column and the index; the other columns are like the first.
    first = pa.Table.from_pandas(table.iloc[:, :1])
    described = first.schema.pandas_metadata
    like, *index = described["columns"]
    described["columns"] = [like | {"name": name, "field_name": name} for name in names] + index
    kind = first.schema.types[0]
    values = pa.Array.from_pandas(table.to_numpy().ravel(order="F"), type=kind)
    columns = [values.slice(index * len(table), len(table)) for index in range(len(names))]
    whole = pa.Table.from_arrays(
        columns + first.columns[1:],
        names + first.column_names[1:],
        metadata={"pandas": json.dumps(described)},
    )
    pq.write_table(whole, path, **_PLAIN)
