import os
import re
from pathlib import Path

import dask.optimization
import hypothesis
import pytest

os.environ["MPLBACKEND"] = "agg"

import spectralx as sx
from spectralx.interfaces import registry

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def fused_tasks_keep_their_tokens():
    """Dask cuts a long name short, and only its token keeps one task from replacing another."""
    fused_key = dask.optimization.default_fused_keys_renamer

    def checked(keys):
        key, uncut = fused_key(keys), fused_key(keys, None)
        assert key == uncut or re.search("[0-9a-f]{8}", str(key)), f"Too many operations: {uncut}"
        return key

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dask.optimization, "default_fused_keys_renamer", checked)
        yield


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
