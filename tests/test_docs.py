"""The manual's commands run, its site files load, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from itertools import groupby
from pathlib import Path

import pytest

from gateway.site import load_site
from tests.system.forks import run_forked

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL = ROOT / "docs/tutorial/first-site.md"  # tests/test_tutorial.py runs its commands
PLAIN = re.compile(r"(dergate [\w .,:=@/+-]+(#.*)?\n)+")
"""A block that needs no shell."""


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    found = [page for page in PAGES if page != TUTORIAL and blocks(page, language)]
    return pytest.mark.parametrize("page", found, ids=name_of)


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pages_with("sh")
def test_its_commands_run(page, tmp_path):
    for is_plain, some in groupby(blocks(page, "sh"), lambda block: bool(PLAIN.fullmatch(block))):
        script = "".join(some)
        if not is_plain:
            run(["bash", "-euo", "pipefail", "-c", script], tmp_path)
            continue
        for line in script.splitlines():
            done = run_forked(*shlex.split(line, comments=True)[1:], folder=tmp_path)
            assert done.returncode == 0, done.stdout + done.stderr


@pages_with("python")
def test_its_python_passes(page, tmp_path):
    (tmp_path / "test_page.py").write_text("".join(blocks(page, "python")))
    done = run_forked("-q", folder=tmp_path, program="pytest")
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_whole_site_file_loads(tmp_path):
    sites = [text for page in PAGES for text in blocks(page, "toml") if "\ntimezone" in f"\n{text}"]
    assert sites
    for text in sites:
        (tmp_path / "site.toml").write_text(text)
        assert load_site(tmp_path / "site.toml").devices


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_its_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES[2:], ids=name_of)
def test_the_readme_leads_to_it_and_it_has_an_example(page):
    assert f"({name_of(page)})" in PAGES[0].read_text()
    assert "\n```" in page.read_text()


def test_every_path_that_the_manual_or_the_source_names_exists():
    folders = "benchmarks|config|device_adapters|docs|ems|gateway|sim_ieds|tests|tools"
    sources = [path for name in folders.split("|") for path in (ROOT / name).rglob("*.py")]
    for file in [*PAGES, *sources, ROOT / "config/dergate.service"]:
        for path in re.findall(rf"(?<![\w/])(?:{folders})/[\w/-]+\.(?:py|md)", file.read_text()):
            assert (ROOT / path).exists(), f"{name_of(file)} names {path}"
