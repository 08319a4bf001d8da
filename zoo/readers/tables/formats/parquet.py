"""Opens a Parquet file as a `RawTable`."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource, make_damage_error
from zoo.readers.tables.limits import check_columns, check_unpacked
from zoo.readers.tables.raw import NoRowsError, Notes, RawBatch, RawTable, deduplicate_names

_BATCH_CELLS = 1 << 21


def open_parquet(file: ByteSource, notes: Notes) -> RawTable:
    """Opens a Parquet file. The fields of a nested record become columns named `record.field`.

    Raises:
      InputError: The file is damaged or empty, or exceeds a limit.
    """
    with _open_reader(file) as reader:
        metadata = reader.metadata
        check_columns(file, metadata.num_columns)
        if not (cell_count := metadata.num_rows * metadata.num_columns):
            raise NoRowsError(f"{file} has no rows; export it again with data.")
        size = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        check_unpacked(file, max(size, cell_count), file.count_bytes())
        schema = _flatten(reader.schema_arrow.empty_table()).schema
    kept = [j for j, field in enumerate(schema) if not _is_pandas_row_number(field)]

    def read_batches() -> Iterator[RawBatch]:
        rows = 0
        with _open_reader(file) as reader:
            for records in reader.iter_batches(max(1024, _BATCH_CELLS // len(schema))):
                table = _flatten(pa.Table.from_batches([records]))
                table.validate(full=True)
                columns = [_convert_column(table.column(j).combine_chunks()) for j in kept]
                yield RawBatch(columns, rows + 1 + np.arange(len(table)))
                rows += len(table)
        if rows != metadata.num_rows:
            raise make_damage_error(file)

    names = deduplicate_names(schema[j].name.strip() for j in kept)
    return RawTable(file.name, names, read_batches, position_word="row", notes=notes)


@contextlib.contextmanager
def _open_reader(file: ByteSource) -> Iterator["pa.parquet.ParquetFile"]:
    from pyarrow.parquet import ParquetFile

    try:
        with file.open() as stream:
            yield ParquetFile(stream, pre_buffer=False, page_checksum_verification=True)
    except InputError:
        raise
    except (pa.ArrowException, ValueError):
        raise make_damage_error(file) from None


def _is_pandas_row_number(field: pa.Field) -> bool:
    return field.name.startswith("__index_level_") and pa.types.is_integer(field.type)


def _flatten(table: pa.Table) -> pa.Table:
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def _convert_column(cells: pa.Array) -> pa.Array:
    """Returns a column of any type as numbers, timestamps or text."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_integer(cells.type) or pa.types.is_timestamp(cells.type):
        return cells
    if pa.types.is_floating(cells.type) or pa.types.is_boolean(cells.type):
        return cells.cast(pa.float64())
    if pa.types.is_decimal(cells.type):  # The way through text rounds correctly.
        return cells.cast(pa.string()).cast(pa.float64())
    if pa.types.is_duration(cells.type):
        return pc.binary_join_element_wise("a duration of", cells.cast(pa.string()), " ")
    try:
        return cells.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.repeat(f"a {cells.type}", len(cells))
