"""Checks that the manual's examples run, that its links work, and that it covers the whole API."""

import ast
import gzip
import html
import importlib
import inspect
import os
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest
from absl import flags
from PIL import Image

import zoo
from zoo.cli.main import main
from zoo.simulate import leak, pv, receiver, scada

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LINKED_PAGES = [*PAGES, ROOT / "CONTRIBUTING.md"]
# Commands that never end, or that need another host. Only their flags are checked.
ENDLESS = ("://", "--follow", "logger |", "--coordinator")
TESTED_ELSEWHERE = ("make ", "pip ", "python", "source ", "zoo demo", "openssl ", "out/", ".venv/")


def find_examples(page):
    return re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", page.read_text())


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Small stand-ins for the files that the examples name."""
    folder = tmp_path_factory.mktemp("examples")
    pump = pd.read_csv(scada.write(folder / "scada"))
    pump = pump.rename(columns={next(n for n in pump if "pressure" in n): "pressure"})
    for name in ("pump.csv", "plant.csv", "labelled.csv"):
        pump.to_csv(folder / name, index=False)
    (folder / "plant.csv.gz").write_bytes(gzip.compress((folder / "plant.csv").read_bytes()))
    inverters = pd.concat(pump[:200].iloc[:, :3].assign(inverter=name) for name in "ab")
    inverters.to_csv(folder / "inverters.csv", index=False)
    pump[:200][["time", "ambient_degC"]].to_csv(folder / "weather.csv", index=False)
    (folder / "logs").mkdir()
    pump[:2000].to_csv(folder / "logs/2024-01.dat", index=False)
    pump[2000:2100].to_excel(folder / "extra.xlsx", index=False)
    zoo.save(zoo.fit(zoo.AID(), pump[:2000]), folder / "pump.model")
    pv.write(folder, plants=2, modules=40, views=1, fault_share=0.3)
    for name in ("train", "modules", "plant_a", "plant_b", "other"):
        shutil.copy(
            folder / ("B.csv" if name in ("plant_b", "other") else "A.csv"), folder / f"{name}.csv"
        )
    frames = leak.simulate_footage(0, 0, 110, 2, noise=0.01).frames
    zoo.save(zoo.fit(zoo.ESN(), frames), folder / "camera-a.model")
    Image.fromarray(frames[-1]).save(folder / "frame1.pgm")
    return folder


@pytest.fixture
def working_folder(files, tmp_path, monkeypatch):
    """Changes to a fresh copy of those files, and makes the image simulators write less."""
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "page"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    small = {"train_days": 3, "calibration_days": 1, "test_days": 1, "size": (16, 32)}
    monkeypatch.setattr(receiver, "write", lambda *a, f=receiver.write, **k: f(*a, **small | k))
    few = {"plants": 2, "modules": 60, "views": 1}
    monkeypatch.setattr(pv, "write", lambda *a, f=pv.write, **k: f(*a, **few | k))


def make_quick_flags(line):
    """Returns flags that cut a network's training short, if the command trains one."""
    name = re.search(r"--detector=(\w+)", line)
    if not (name and isinstance(zoo.make_detector(name[1]), zoo.Trainable)):
        return []
    return ["--set=steps=3", *["--set=widths=8,16"] * (name[1] == "supcon")]


def run_line(line):
    words = shlex.split(line, comments=True)
    if any(sign in line for sign in ENDLESS):
        verb, *arguments = words[words.index("zoo") + 1 :]
        importlib.import_module(f"zoo.cli.{verb}").define(values := flags.FlagValues())
        assert len(values([verb, *arguments])) == 2, line
    elif words[0] == "zoo":
        assert main(words[1:] + make_quick_flags(line)) == 0, line
    else:
        assert (
            subprocess.run(["bash", "-o", "pipefail", "-c", line], check=False).returncode == 0
        ), line


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.InputWarning")
@pytest.mark.parametrize("page", [*filter(find_examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, working_folder, quick_compiling):
    if page.name == "microcontroller.md":  # That page uses the model from the ESN's page.
        Path("camera-a.model").rename("a.model")
    if page.name == "fleets.md":  # Its examples take minutes in unoptimised code.
        jax.config.update("jax_disable_most_optimizations", False)
    names = {"__name__": __name__}
    for language, text in find_examples(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        for line in text.replace("\\\n", " ").splitlines():
            if not line.startswith(TESTED_ELSEWHERE):
                run_line(line)


@pytest.mark.parametrize("page", LINKED_PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for name, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if heading and target.name != "reference.md":  # The site's build checks generated headings.
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert heading in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], name


def test_the_readme_lists_every_page_and_the_api_every_name():
    readme, api = PAGES[0].read_text(), (ROOT / "docs/api.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    assert [name for name in zoo.__all__ if not re.search(f"`{name}[`(]", api)] == []


@pytest.mark.parametrize("page", LINKED_PAGES, ids=lambda page: page.name)
def test_the_code_that_a_page_names_exists(page):
    text = page.read_text()
    for name in re.findall(r"`(zoo(?:\.\w+)+)[`(]", text):
        pkgutil.resolve_name(name)
    for path in re.findall(r"`((?:zoo|kernels|tests|docs|notebooks)/[\w./]*)`", text):
        assert (ROOT / path).exists(), path


def build_site(config, folder):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "-f", config, "-d", folder]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    result = build_site(ROOT / "mkdocs.yml", folder)
    assert result.returncode == 0, result.stderr
    return folder


def keep_letters(text):
    return re.sub(r"[\W_]", "", text)


@pytest.mark.slow
@pytest.mark.xdist_group("site")
def test_the_reference_has_every_public_name_with_its_docstring(site):
    parts = re.split(r'<h2 id="zoo\.(\w+)"', (site / "reference.html").read_text())
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    assert sorted(sections) == sorted(zoo.__all__)
    for name, section in sections.items():
        # `__doc__` will not do, because a dataclass or a NamedTuple makes one up if it has none.
        definition = ast.parse(inspect.getsource(getattr(zoo, name))).body[0]
        docstring = ast.get_docstring(definition)
        assert docstring, name
        shown = html.unescape(re.sub(r"<[^>]+>", "", section))
        assert keep_letters(docstring.splitlines()[0]) in keep_letters(shown), name


@pytest.mark.slow
@pytest.mark.xdist_group("site")
def test_the_site_loads_nothing_from_other_hosts(site):
    remote = r"""<(?:script|img|link|iframe)\b[^>]*\b(?:src|href)=["']?(?:https?:)?//[^>]*"""
    assert [tag for p in site.glob("*.html") for tag in re.findall(remote, p.read_text())] == []


@pytest.mark.slow
@pytest.mark.parametrize("link", ["absent.md", "index.md#absent"])
def test_a_broken_link_fails_the_build(link, tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/index.md").write_text(f"# Home\n\n[A link]({link})\n")
    config = tmp_path / "mkdocs.yml"
    config.write_text(f"INHERIT: {ROOT / 'mkdocs.yml'}\nnav: [index.md]\nplugins: []\n")
    result = build_site(config, tmp_path / "site")
    assert result.returncode != 0
    assert re.search(f"WARNING.*link '{link}'", result.stderr)
