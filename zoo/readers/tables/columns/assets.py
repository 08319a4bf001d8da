"""The column that says which asset of a fleet a row is of. It is text, whatever it looks like."""

import unicodedata

import numpy as np
import pandas as pd
from jaxtyping import Int64, Shaped

from zoo.errors import InputError
from zoo.readers.tables.raw import RawBatch, RawTable
from zoo.readers.tables.time.time_source import as_digits

Assets = Shaped[np.ndarray, " rows"]


def read_assets(raw: RawTable, batch: RawBatch, column: int) -> Assets:
    encoded = as_digits(batch.columns[column]).dictionary_encode()
    names = [unicodedata.normalize("NFC", name) for name in encoded.dictionary.to_pylist()]
    codes = encoded.indices.to_numpy()
    if "" in names:
        place = raw.locate(batch.positions[(codes == names.index("")).argmax()], column)
        raise InputError(f"{place}: the asset is blank; fill it in or remove the row.")
    return np.array(names, object)[codes]


def group_rows_by_asset(assets: Assets) -> dict[str, Int64[np.ndarray, " own"]]:
    """The assets in the order in which they first come, each with its rows in order."""
    codes, names = pd.factorize(assets)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(names, groups, strict=False))


def of_one_asset(batch: RawBatch, column: int | None) -> RawBatch:
    """The rows of the commonest asset. They show a layout as that asset's own file would."""
    if column is None or not len(batch.positions):
        return batch
    codes = as_digits(batch.columns[column]).dictionary_encode().indices.to_numpy()
    return batch.filter(codes == np.bincount(codes).argmax())
