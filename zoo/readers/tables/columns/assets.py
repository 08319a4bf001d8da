"""Parses the column that names each row's asset. It is text, even if it looks like numbers."""

import numpy as np
import pandas as pd

from zoo.errors import InputError
from zoo.readers.tables.arrays import AssetNames, Ints, format_cells
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.utils.text import compose_accents


def parse_assets(raw: RawTable, batch: RawBatch, column: int) -> AssetNames:
    """Returns each row's asset name, in an array of objects.

    Raises:
      InputError: A name is blank.
    """
    encoded = format_cells(batch.columns[column]).dictionary_encode()
    names = list(map(compose_accents, encoded.dictionary.to_pylist()))
    codes = encoded.indices.to_numpy()
    if "" in names:
        place = raw.locate(batch.positions[(codes == names.index("")).argmax()], column)
        raise InputError(f"{place}: the asset is blank; fill it in or remove the row.")
    return np.array(names, object)[codes]


def group_rows(codes: Ints) -> list[Ints]:
    """Returns the ascending row indices of each code, from 0 to the highest."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def group_rows_by_asset(assets: AssetNames) -> dict[str, Ints]:
    """Returns each asset's ascending row indices, with the assets in order of first appearance."""
    codes, names = pd.factorize(assets)
    return dict(zip(names, group_rows(codes), strict=False))


def select_commonest_asset(batch: RawBatch, column: int | None) -> RawBatch:
    """Returns the rows of one asset, which show the layout as that asset's own file would."""
    if column is None or not batch.num_rows:
        return batch
    codes = format_cells(batch.columns[column]).dictionary_encode().indices.to_numpy()
    return batch.filter(codes == np.bincount(codes).argmax())
