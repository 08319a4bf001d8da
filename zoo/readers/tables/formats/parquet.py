"""Parquet as a raw table."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource, damaged
from zoo.readers.tables.limits import check_columns, check_unpacked
from zoo.readers.tables.raw import (
    NoRowsError,
    Notes,
    RawBatch,
    RawTable,
    deduplicate_names,
    is_text,
)

_BATCH_CELLS = 1 << 21


def open_parquet(blob: ByteSource, notes: Notes) -> RawTable:
    """The fields of a nested record become columns named `record.field`."""
    with _opened(blob) as file:
        facts = file.metadata
        check_columns(blob, facts.num_columns)
        if not facts.num_rows or not facts.num_columns:
            raise NoRowsError(f"{blob} has no rows; export it again with data.")
        declared = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        check_unpacked(blob, max(declared, facts.num_rows * facts.num_columns), blob.size())
        schema = _flat(file.schema_arrow.empty_table()).schema
    header = schema.names
    kept = [  # pandas stores old row numbers under such a name.
        j
        for j, field in enumerate(schema)
        if not (field.name.startswith("__index_level_") and pa.types.is_integer(field.type))
    ]

    def batches() -> Iterator[RawBatch]:
        row = 1
        with _opened(blob) as file:
            for records in file.iter_batches(max(1024, _BATCH_CELLS // len(header))):
                table = _flat(pa.Table.from_batches([records]))
                table.validate(full=True)
                columns = [_as_cells(table.column(j).combine_chunks()) for j in kept]
                yield RawBatch(columns, row + np.arange(len(table)))
                row += len(table)
        if row - 1 != facts.num_rows:
            raise damaged(blob)

    names = deduplicate_names(header[j].strip() for j in kept)
    return RawTable(str(blob), names, batches, position_word="row", notes=notes)


@contextlib.contextmanager
def _opened(blob: ByteSource) -> Iterator[Any]:
    import pyarrow.parquet

    try:
        with blob.open() as file:
            yield pyarrow.parquet.ParquetFile(
                file, pre_buffer=False, page_checksum_verification=True
            )
    except InputError:
        raise
    except (pa.ArrowException, ValueError):
        raise damaged(blob) from None


def _flat(table: pa.Table) -> pa.Table:
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def _as_cells(cells: pa.Array) -> pa.Array:
    """Numbers, timestamps or text."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if pa.types.is_integer(kind) or pa.types.is_timestamp(kind):
        return cells
    if pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return cells.cast(pa.float64())
    if pa.types.is_decimal(kind):  # By way of text, which rounds correctly.
        return cells.cast(pa.string()).cast(pa.float64())
    if pa.types.is_duration(kind):
        return pc.binary_join_element_wise("a duration of", cells.cast(pa.string()), " ")
    with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        if is_text(text := cells.cast(pa.string())):
            return text
    return pa.repeat(f"a {kind}", len(cells))
