"""What differs is never averaged or put end to end, whatever said that it should be."""

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import said

import spectralx as sx

LIGHT, HEAVY, AGAIN = (
    sx.mock.ensemble(sx.mock.pole(mass), range(16), 30, period=16, seed=seed).values
    for seed, mass in enumerate((0.4, 0.7, 0.4))
)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_each(pattern, ensemble):
    for i, row in enumerate(ensemble):
        np.savetxt(pattern.format(100 + 10 * i), np.c_[range(16), row])


@pytest.mark.parametrize(
    "names", [("c{}_T12", "c{}_T16"), ("pi_x0.{}", "pi_x1.{}"), ("meson_l.{}", "meson_s.{}")]
)
def test_different_correlators_become_channels(names):
    write_each(names[0], LIGHT), write_each(names[1], HEAVY)
    corr = sx.read("*")
    np.testing.assert_allclose(corr.transpose("channel", ...), [LIGHT, HEAVY])


def test_sources_are_averaged_and_streams_joined():
    write_each("pi_t0.{}", LIGHT), write_each("pi_t8.{}", AGAIN)
    write_each("K_r0.{}", LIGHT), write_each("K_r1.{}", AGAIN)
    pion, kaon = sx.read("pi*"), sx.read("K*")
    np.testing.assert_allclose(pion, (LIGHT + AGAIN) / 2)
    np.testing.assert_allclose(kaon, np.r_[LIGHT, AGAIN])
    assert "2 sources averaged" in pion.attrs["read"]
    assert "2 replicas" in kaon.attrs["read"]


def test_streams_that_fluctuate_together_do_not_double_the_statistics():
    write_each("V_a.{}", LIGHT), write_each("V_b.{}", 0.9 * LIGHT + 0.1 * AGAIN)
    assert sx.read("V_*").sizes == {"config": 30, "t": 16, "channel": 2}


@pytest.mark.parametrize("role", ["source", "replica"])
def test_a_role_that_the_user_named_is_kept_with_a_warning(role):
    np.save("c.npy", [LIGHT, HEAVY])
    corr, message = said(sx.read, "c.npy", dims=(role, "config", "t"))
    assert "their means differ" in message
    assert "channel" not in corr.dims


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.permutations(range(3)))
def test_pieces_are_joined_by_label(tmp_path_factory, order):
    folder = tmp_path_factory.mktemp("pieces")
    whole = xr.DataArray(
        np.stack([LIGHT, HEAVY, 2 * LIGHT], -1),
        {"flavour": ["pi", "K", "eta"]},
        ("config", "t", "flavour"),
        name="C",
    )
    whole[:15].to_netcdf(folder / "r0.nc")
    whole[15:].isel(flavour=list(order)).T.to_netcdf(folder / "r1.nc")
    np.testing.assert_array_equal(sx.read(folder / "r*.nc").sel(flavour="K"), HEAVY)


def test_pieces_of_two_lattices_are_refused():
    for i, a in enumerate((0.05, 0.09)):
        xr.DataArray(LIGHT, {"a": a}, ("config", "t"), name="C").to_netcdf(f"r{i}.nc")
    with pytest.raises(sx.InputError, match=r"r1\.nc"):
        sx.read("r*.nc")


def test_sources_in_hdf5_paths_are_averaged():
    for i in range(30):
        with h5py.File(f"c_{i}.h5", "w") as file:
            for t, row in ((i % 5, LIGHT[i]), (i % 5 + 8, AGAIN[i])):
                file[f"pion/x{i}_y0_z3_t{t}"] = row
    np.testing.assert_allclose(sx.read("c_*.h5").squeeze(), (LIGHT + AGAIN) / 2)


@pytest.mark.parametrize(
    "content", [b"BEGIN pion; values={0.3;0.2} END\n" * 9, bytes(range(256)) * 4]
)
def test_an_unknown_format_points_to_the_readers(tmp_path, content):
    (tmp_path / "c").write_bytes(content)
    assert "no reader knows" in said(sx.read, "c")[1]
