"""The examples of each page run, in order, as one script in an empty folder."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import spectralx as sx

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```(python|sh|toml)\n(.*?)^```$", re.S | re.M)
FENCED = re.compile(r"^ *```(\w*)\n.*?^ *```$", re.S | re.M)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


def shell(script, folder):
    """With this environment's commands first, and the folder's packages installed."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "PYTHONPATH": str(folder)}
    done = subprocess.run(["sh", "-ec", script], env=env, capture_output=True, text=True)
    assert (done.returncode, re.sub(r"(?m)^Read .*\n", "", done.stderr)) == (0, "")
    return done.stdout


def install(project, source, folder):
    """What pip would leave of a package with one module."""
    ((name, module),) = project["entry-points"]["spectralx"].items()
    (folder / f"{module}.py").write_text(source, "utf-8")
    info = folder / f"{module}-{project['version']}.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    (info / "entry_points.txt").write_text(f"[spectralx]\n{name} = {module}\n")


@pytest.mark.usefixtures("fresh_registry")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_warn_only_where_they_say_so(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "example"}
    blocks = iter(BLOCK.findall(page.read_text("utf-8")))
    for language, code in blocks:
        if language == "sh":
            shell(code, tmp_path)
        elif language == "toml":
            project = tomllib.loads(code)["project"]
            install(project, next(blocks)[1], tmp_path)
            assert project["name"].replace("-", "_") in shell("spectralx plugins", tmp_path)
        elif warning := re.search(r"# warns: (.*)", code):
            with pytest.warns(sx.SpectralWarning, match=re.escape(warning[1])):
                exec(code, names)
        else:
            exec(code, names)
        plt.close("all")


def test_only_formulas_installation_and_the_cluster_example_are_not_run():
    skipped = {
        (page.name, language)
        for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
        for language in FENCED.findall(BLOCK.sub("", page.read_text("utf-8")))
        if language != "text"
    }
    # `make test-install` and `make test-cluster` cover these two.
    assert skipped <= {("README.md", "console"), ("performance.md", "python")}


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: spectralx\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M))
    assert listed == set(sx.__all__) - {"__version__"}
