import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from support import DATA, EPS, E, assert_same, channels, exact, pulls, synthetic

import spectralx as sx

LABELS = ("=1+1", "$γ_5$ 007")
CORR = sx.correlator(channels(LABELS).rename("D/s").assign_attrs(run={"β": None}), L=64)
AMP = CORR.hlt.smear(E, EPS)
RESULTS = {
    "smear": lambda: AMP,
    "complex": lambda: (1j * synthetic()).hlt.bootstrap(50).hlt.smear(E, EPS, lam="stability"),
    "matrix": lambda: synthetic().hlt.smear(E, EPS, covariance=np.cov(synthetic().T) / 120, lam=1),
    "density": lambda: CORR.hlt.density(E, EPS),
    "scan": lambda: CORR.hlt.scan(0.5, 0.2, [1, 0.1], alpha=[0, 1]),
    "standard": lambda: CORR.hlt.standard(0.1),
    "limit": lambda: AMP.hlt.extrapolate("polynomial", degree=1),
    "sum": lambda: AMP.sel(E=[0.2]).hlt.add(CORR.hlt.standard(0.2)),
    "selection": lambda: AMP.sel(part="real", channel=LABELS[1], E=0.2),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_load_returns_what_was_saved(tmp_path, kind):
    result, path = RESULTS[kind](), tmp_path / "a.nc"
    result.hlt.save(path)
    xr.testing.assert_identical(sx.load(path), result)
    sx.load(path).hlt.save(path)
    with xr.open_dataset(path) as plain:
        xr.testing.assert_equal(plain, result)


@pytest.mark.skipif(not shutil.which("ncdump"), reason="needs ncdump")
def test_ncdump_shows_the_settings_and_units(tmp_path):
    AMP.hlt.save(tmp_path / "a.nc")
    header = subprocess.check_output(["ncdump", "-h", tmp_path / "a.nc"], text=True)
    for text in ("format_version = 4", 'kernel = "lattice_cauchy"', "E:units", "flag_meanings"):
        assert text in header


def test_the_version_1_archive_opens_whole():
    """Written from synthetic(n=20, t=range(13)) by the first release. Never regenerate it."""
    old = sx.load(DATA / "format_1.nc")
    assert old.format_version == 1
    assert set(old.data_vars) == {
        *["samples", "value", "stat", "syst", "error", "g", "lam", "misfit", "flags", "correlator"],
        "serial_number",
    }
    assert pulls(old, exact(old.E, old.eps)).max() < 3
    np.testing.assert_allclose(
        xr.dot(old.g, old.hlt.correlator.mean("jackknife"), dim="t"), old.value
    )
    assert old.hlt.extrapolate().sel(E=0.1).value.notnull().all()


def test_the_version_2_archives_open_whole():
    """Written from synthetic(n=20, t=range(13)) by release 0.2. Never regenerate them."""
    amp, total = (sx.load(DATA / f"format_2{x}.nc") for x in ("", "_sum"))
    assert (amp.format_version, amp.attrs["profile"], amp.correlator.attrs["m/a"]) == (
        2,
        "learned",
        1,
    )
    assert {"profile", "profile_omega"} < set(amp.data_vars)
    assert {"syst_covariance", "constant_samples", "constant_syst"} < set(total.data_vars)
    limit = amp.hlt.extrapolate()
    assert pulls(limit, exact(amp.E, 0)[..., 0]).max() < 3
    first = total.constant_samples.mean("jackknife")
    np.testing.assert_allclose(total.hlt.extrapolate().value, limit.value + first, atol=1e-9)


def test_an_archive_can_be_analysed_again_alone(tmp_path):
    AMP.hlt.save(tmp_path / "a.nc")
    assert_same(sx.read(tmp_path / "a.nc").hlt.smear(E, EPS), AMP)


def test_newer_foreign_and_truncated_files_are_refused(tmp_path):
    AMP.assign_attrs(format_version=99).to_netcdf(tmp_path / "newer")
    xr.Dataset({"value": 1}).to_netcdf(tmp_path / "foreign")
    (tmp_path / "text").write_text("1 2 3")
    (tmp_path / "cut").write_bytes((tmp_path / "newer").read_bytes()[:-500])
    causes = {
        "newer": "Upgrade",
        "foreign": "not a spectralx",
        "text": "not a netCDF",
        "cut": "truncated",
        "absent": "does not exist",
    }
    for name, cause in causes.items():
        with pytest.raises(sx.InputError, match=cause):
            sx.load(tmp_path / name)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.nc"
    AMP.hlt.save(path)
    before = path.read_bytes()
    failing = CORR.hlt.smear(E, EPS, kernel=lambda w, E, eps: w * np.nan, chunks=1)
    for bad in (AMP.assign_attrs(note=object()), failing):
        with pytest.raises(sx.InputError):
            bad.hlt.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_a_killed_write_leaves_the_old_file(tmp_path):
    AMP.hlt.save(tmp_path / "a.nc")
    script = (
        "import os, spectralx as sx; corr = sx.read('a.nc')\n"
        "corr.hlt.smear(0.5, 0.1, kernel=lambda *a: os.kill(os.getpid(), 9), "
        "chunks=1).hlt.save('a.nc')"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    assert sx.load(tmp_path / "a.nc").identical(AMP)


def test_the_version_3_archives_open_whole_and_share_their_draws_with_new_results():
    """Written from synthetic(n=20, t=range(13)) by release 0.3. Never regenerate them."""
    amp, old = (sx.load(DATA / f"format_3{x}.nc") for x in ("", "_derived"))
    assert pulls(amp.hlt.extrapolate(), exact(amp.E, 0)[..., 0]).max() < 3
    count = amp.hlt.correlator.hlt.integral(lambda omega: omega < 0.6)
    new = sx.derive(lambda H, x: abs(H) ** 2 * x, amp.isel(E=[0]), count)
    assert (old.hlt.add(new, -1).error < 0.01 * old.error).all()


def test_the_version_5_archive_opens_whole_and_shares_its_draws_with_new_results():
    """Written from synthetic data under a smooth prior. Never regenerate it."""
    old = sx.load(DATA / "format_5.nc")
    assert set(old.hlt.budget().source.values) == {"statistics", "reconstruction", "scale", "M"}
    assert (old.hlt.add(old.hlt.redo(), -1).error < 0.05 * old.error).all()


def test_the_version_4_archive_opens_whole_and_shares_its_sources_with_new_results():
    """Written from the function below, of the same synthetic data. Never regenerate it."""
    old, Z = sx.load(DATA / "format_4.nc"), sx.uncertain("Z", 0.75, 0.01)
    each = [
        synthetic(seed, n=20, t=range(13))
        .assign_coords(ensemble=name, norm_error=0.02)
        .hlt.density(0.5, 0.2)
        for seed, name in enumerate("AB")
    ]
    zero = sx.derive(lambda old, x, y, Z: old - Z * (x + y), old, *each, Z)
    assert (zero.hlt.budget().values < 0.02 * old.error.item()).all()
