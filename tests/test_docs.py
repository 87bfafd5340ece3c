"""The examples in the README, docs, docstrings and examples/ run, and print what is shown."""

import doctest
import importlib
import os
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import oracles
import pytest

import lowdim
from examples import kmeans_images, passages, samples, text_similarity

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(scope="module")
def sample_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    samples.write(folder)
    # The real passages need a model, so the commands that the docs run on them get stand-ins.
    rows = oracles.embeddings(np.random.default_rng(0), 700, 32)
    passages.write(folder, [f"passage {at}" for at in range(700)], rows, n_questions=100)
    for name, part in (("items.csv", rows[:600]), ("later.csv", rows[600:])):
        lines = (f'{at},"{row.tolist()}"\n' for at, row in enumerate(part))
        (folder / name).write_text("id,embedding\n" + "".join(lines))
    return folder


def blocks(page, language):
    """Each block's mark and text. The line above it may be <!-- mark: why -->."""
    pattern = rf"^(?:<!-- (numbers vary|other data): [^\n]*-->\n)?```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE)


def masked(text):
    text = re.sub(r"(?m)^Note: .* unlike them takes? more\n", "", text)  # Only some runs have it.
    return re.sub(r"\d+([,.]\d+)*(e[+-]\d+)?", "#", text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, run, sample_files):
    shutil.copytree(sample_files, ".", dirs_exist_ok=True)
    for mark, block in blocks(page, "console"):
        for line, shown in re.findall(r"^\$ lowdim (.*)\n((?:[^$].*\n)*)", block, re.MULTILINE):
            ran = run(line)
            assert ran.code == 0, ran.err
            if mark == "numbers vary":
                assert masked(ran.out) == masked(shown)
            elif shown and not mark:
                assert ran.out == shown
    examples = "\n".join(block for _, block in blocks(page, "pycon"))
    test = doctest.DocTestParser().get_doctest(examples, {}, page.name, None, 0)
    report = []
    assert not doctest.DocTestRunner().run(test, out=report.append).failed, report
    for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / link).exists(), link


def test_the_commands_in_the_readme_run(run, sample_files):
    shutil.copytree(sample_files, ".", dirs_exist_ok=True)
    lines = re.findall(r"\| `lowdim (.*)` \|\n", (ROOT / "README.md").read_text())
    assert len(lines) > 3 and [run(line).code for line in lines] == [0] * len(lines)


def test_the_index_lists_every_page():
    index = (ROOT / "docs" / "README.md").read_text()
    assert [p.name for p in PAGES if p.name != "README.md" and f"({p.name})" not in index] == []


def test_docstrings(sample_files, tmp_path, monkeypatch):
    modules = (module.name for module in pkgutil.walk_packages(lowdim.__path__, "lowdim."))
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner(verbose=False)
    for name in modules:
        # With no globals, an example must import what it uses.
        for test in finder.find(importlib.import_module(name), globs={}):
            if test.examples:  # Each starts in a folder that has the samples and nothing else.
                shutil.copytree(sample_files, tmp_path / test.name, copy_function=os.link)
                monkeypatch.chdir(tmp_path / test.name)
                runner.run(test)
    assert runner.tries > 20
    assert not runner.failures


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    modules = (lowdim, lowdim.files, lowdim.theory, lowdim.sklearn, lowdim.dask)
    parts = re.split(r"^## (.*)\n", text, flags=re.MULTILINE)
    for module in modules:
        # Each module has its own section, and `audit_neighbors` does not count as `audit`.
        at = next(at for at in range(1, len(parts), 2) if module.__name__ in parts[at].split())
        assert set(module.__all__) <= set(re.findall(r"`(\w+)", parts[at + 1]))


def test_kmeans_example(capsys):
    kmeans_images.main(300)
    full, reduced = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert reduced < 1.2 * full


def test_text_example(gcide, capsys):
    text_similarity.main(gcide)
    assert capsys.readouterr().out.splitlines()[0].endswith("100%")
