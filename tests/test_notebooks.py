import json
import re
import subprocess
import types
from importlib import metadata
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import zoo

FOLDER = Path(__file__).parents[1] / "notebooks"
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
WHEEL = "energy_anomaly_zoo-0.1.0-py3-none-any.whl"


def notebook(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def cell(name, identity):
    return next(cell.source for cell in notebook(name).cells if cell.id == identity)


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_is_valid_has_no_outputs_and_uses_public_names(name):
    book = notebook(name)
    nbformat.validate(book)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in book.cells)
    text = "\n".join(cell.source for cell in book.cells)
    assert set(re.findall(r"\bzoo\.(\w+)", text)) <= set(zoo.__all__)
    assert not re.search(r"(?m)^ *(from zoo|(import|from) (kernels|experiments))", text)
    for shared in ("install", "devices"):
        assert cell(name, shared) == cell(NAMES[0], shared)


@pytest.fixture
def install(monkeypatch, tmp_path):
    """Runs the install cell as if these packages were installed, and returns the calls of pip."""
    monkeypatch.chdir(tmp_path)

    def run(packages, source="", exit_code=0):
        asked = []

        def pip(command, **_):
            constraints = Path(command[command.index("--constraint") + 1])
            asked.append((command[-1], constraints.read_text().split()))
            return subprocess.CompletedProcess(command, exit_code, "pip's own words")

        found = [types.SimpleNamespace(name=name) for name in packages]
        versions = {name.replace("_", "-"): version for name, version in packages.items()}
        with monkeypatch.context() as patch:
            patch.setattr(metadata, "distributions", lambda: found)
            patch.setattr(metadata, "version", versions.get)
            patch.setattr(subprocess, "run", pip)
            exec(cell(NAMES[0], "install").replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
        return asked

    return run


def test_nothing_is_installed_twice(install):
    assert install({"energy_anomaly_zoo": "0.1.0"}, "https://example.org/zoo") == []


def test_an_uploaded_wheel_is_installed_and_jax_is_kept(install, tmp_path):
    (tmp_path / WHEEL).touch()
    kept = {"jax": "1", "jax_cuda12_plugin": "2", "jaxlib": "3", "libtpu": "4", "numpy": "5"}
    pins = ["jax==1", "jax-cuda12-plugin==2", "jaxlib==3", "libtpu==4", "numpy==5"]
    assert install(kept | {"jaxtyping": "6", "flax": "7"}) == [(str(tmp_path / WHEEL), pins)]


def test_an_enclosing_checkout_is_found(install, tmp_path, monkeypatch):
    (tmp_path / "zoo").mkdir()
    (tmp_path / "zoo" / "detector.py").touch()
    (tmp_path / "notebooks").mkdir()
    monkeypatch.chdir(tmp_path / "notebooks")
    assert install({}) == [(str(tmp_path), [])]


@pytest.mark.parametrize(
    ("source", "wanted"),
    [
        ("https://example.org/zoo.git", "git+https://example.org/zoo.git"),
        ("git+file:///zoo@main", "git+file:///zoo@main"),
        (f"https://example.org/{WHEEL}", f"https://example.org/{WHEEL}"),
    ],
)
def test_a_url_is_passed_to_pip(install, source, wanted):
    assert install({}, source) == [(wanted, [])]


@pytest.mark.parametrize("source", ["", "energy-anomaly-zoo"])
def test_nothing_is_installed_by_name(install, source):
    with pytest.raises(RuntimeError, match="set SOURCE to a git URL"):
        install({}, source)


def test_a_failure_of_pip_stops_the_notebook(install):
    with pytest.raises(RuntimeError, match="pip's own words"):
        install({}, ".", exit_code=1)


@pytest.fixture
def execute(monkeypatch, tmp_path):
    """Runs a notebook at its small size, and returns the value of each expression."""
    monkeypatch.setenv("ZOO_NOTEBOOK_SIZE", "small")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def run(name, **expressions):
        book = notebook(name)
        values = ", ".join(f"{key}={expression}" for key, expression in expressions.items())
        last = f"import json; print(json.dumps(dict({values}), default=lambda x: x.tolist()))"
        book.cells.append(nbformat.v4.new_code_cell(last))
        NotebookClient(book, resources={"metadata": {"path": tmp_path}}).execute()
        outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
        assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
        return types.SimpleNamespace(**json.loads(book.cells[-1].outputs[-1].text))

    return run


@pytest.mark.slow
def test_scada_blames_the_right_signals_and_pumps(execute):
    found = execute(
        "scada",
        right="(found.blamed == found.signal).sum()",
        false_alarms="false_alarms",
        worst="sorted(ranking.index[:2])",
        planted="sorted(planted.index)",
    )
    assert found.right == 5
    assert found.false_alarms < 0.03
    assert found.worst == found.planted


@pytest.mark.slow
def test_pv_modules_ranks_faults_first(execute):
    found = execute(
        "pv_modules",
        auroc="auroc",
        certified="cut.certified",
        worst="worst.label.mean()",
        shared="test.modules().isin(train.modules()).sum()",
    )
    assert found.auroc > 0.85
    assert found.certified
    assert found.worst >= 0.8
    assert found.shared == 0


@pytest.mark.slow
def test_receiver_finds_faults_and_certifies_nothing_from_few_days(execute):
    found = execute(
        "receiver",
        auroc="auroc['glow']",
        certified="[cut.certified, by_day.certified]",
        false_alarms="rates.anomalous[0]",
        caught="rates.anomalous[1]",
    )
    assert found.auroc > 0.85
    assert found.certified == [True, False]
    assert found.false_alarms < 0.1 and found.caught > 0.5


@pytest.mark.slow
def test_leak_camera_finds_the_leak_and_its_place(execute):
    found = execute(
        "leak_camera",
        rates="results.loc['B', 'ESN()'].tolist()",
        blocks="(verdict.heat >= 1).sum((1, 2))",
    )
    assert max(found.rates) < 0.05
    before, first, _, last = found.blocks
    assert before == 0 < first < last < 10


@pytest.mark.slow
def test_own_detector_conforms_and_runs_a_fleet(execute):
    found = execute(
        "own_detector",
        complaint="complaint",
        same="same",
        alarms="(table.decision == 'anomalous').groupby(table.label).mean().tolist()",
        alone="np.allclose(monitor(readings[1]), fleet_scores[1], atol=0.01)",
        worst="sorted(hourly.max(axis=1).nlargest(2).index)",
        planted="sorted(planted.asset)",
    )
    assert "batch_size_does_not_matter" in found.complaint
    assert found.same and found.alone
    assert found.alarms[0] < 0.05 and found.alarms[1] > 0.8
    assert found.worst == found.planted
