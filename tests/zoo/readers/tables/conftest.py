import pytest

from zoo.readers.tables import TableOptions, read_table
from zoo.readers.tables.formats import delimited


@pytest.fixture
def write(tmp_path):
    def write(content, encoding="utf-8"):
        path = tmp_path / "plant.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def read(write):
    return lambda content, **options: read_table(write(content), TableOptions(**options))


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a file of a hundred rows span many batches."""
    monkeypatch.setattr(delimited, "BLOCK_CHARS", 200)
