from concurrent.futures import ThreadPoolExecutor

import pytest

import zoo
from zoo.cli import fit
from zoo.cli.main import main
from zoo.utils import locking


def test_a_mistake_leaves_no_folder_and_removes_none(tmp_path, capsys):
    (tmp_path / "empty").mkdir()
    for model in ("new/deep/model", "empty"):
        assert main(["fit", str(tmp_path / "absent.csv"), f"--model={tmp_path / model}"]) == 2
        assert "absent.csv" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [tmp_path / "empty"]


def test_a_second_writer_is_refused_while_the_first_still_learns(tmp_path, monkeypatch):
    folder = tmp_path / "model"

    def write():
        with locking.lock_model_folder(folder):
            pass

    def interrupt_fit(*_):
        with ThreadPoolExecutor(1) as other, pytest.raises(zoo.InputError, match="another process"):
            other.submit(write).result()
        assert (folder / locking.LOCK_FILE).exists()
        raise KeyboardInterrupt

    monkeypatch.setattr(fit, "_fit", interrupt_fit)
    assert main(["fit", str(tmp_path / "rows.csv"), f"--model={folder}"]) == 130
    assert not folder.exists()
