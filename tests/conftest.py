import os
from pathlib import Path

import hypothesis
import pytest

os.environ["MPLBACKEND"] = "agg"

import spectralx as sx
from spectralx.interfaces import registry

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the real correlators and reference values in ../shared")
    return folder


@pytest.fixture(scope="session")
def etas(shared):
    return sx.read(shared / "data/etas.data", period=64)


@pytest.fixture
def fresh_registry(monkeypatch):
    """Plugins registered in a test do not outlive it."""
    monkeypatch.setattr(registry, "_registry", None)
