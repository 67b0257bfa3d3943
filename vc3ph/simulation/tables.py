"""Step × column tables in Parquet, written a row group at a time."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import DTypeLike

from vc3ph.arrays import Floats

# Parquet spends time and memory on every column of every group, so the groups must be long.
GROUP_ROWS = 2048


class TableWriter:
    """Takes blocks of rows whose lengths divide `GROUP_ROWS`; the last may be shorter."""

    def __init__(
        self, path: Path, columns: Sequence[str], dtype: DTypeLike, time_s: range | None
    ) -> None:
        """`time_s` becomes the index that pandas gives the table, at no cost in columns."""
        self._group = np.empty((len(columns), GROUP_ROWS), dtype)
        self._rows = 0
        kind = pa.from_numpy_dtype(dtype)
        fields = [pa.field(column, kind, nullable=False) for column in columns]
        self._schema = pa.schema(fields, _index_metadata(time_s))
        self._writer = pq.ParquetWriter(
            path, self._schema, compression="none", use_dictionary=False, write_statistics=False
        )

    def append(self, block: Floats) -> None:
        self._group[:, self._rows : self._rows + len(block)] = block.T
        self._rows += len(block)
        if self._rows == GROUP_ROWS:
            self.flush()

    def flush(self) -> None:
        if self._rows and len(self._group):
            whole = pa.array(self._group.ravel())
            columns = [whole.slice(start, self._rows) for start in range(0, len(whole), GROUP_ROWS)]
            self._writer.write_table(pa.Table.from_arrays(columns, schema=self._schema))
        self._rows = 0

    def close(self) -> None:
        self._writer.close()


def _index_metadata(time_s: range | None) -> dict[str, str] | None:
    if time_s is None:
        return None
    index = {"kind": "range", "name": "time_s"}
    span = {"start": time_s.start, "stop": time_s.stop, "step": time_s.step}
    return {"pandas": json.dumps({"index_columns": [index | span], "columns": []})}
