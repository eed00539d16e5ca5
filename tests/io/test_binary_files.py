import numpy as np
import pytest
import xarray as xr
from support import channels

import spectralx as sx

VALUES = np.random.default_rng(0).random((6, 4))


@pytest.fixture
def hdf5(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "data", "w") as file:
        file.update(
            {
                "pi/a": VALUES,
                "pi/b": 2 * VALUES,
                "pi/t": [2, 3, 4, 5],
                "short": VALUES[:, :3],
                "beta": 1.7,
            }
        )
        file["pair"] = np.rec.fromarrays([VALUES, -VALUES], names="re,im")
        file.create_dataset("huge", (10**6, 10**4), float, chunks=True)
    return tmp_path / "data"


def test_hdf5_channels_by_name_list_or_glob(hdf5):
    np.testing.assert_array_equal(sx.read(hdf5, channel="pair"), VALUES * (1 - 1j))
    assert sx.read(hdf5, channel=["pi/b", "pi/a"]).channel.values.tolist() == ["pi/b", "pi/a"]
    np.testing.assert_array_equal(
        sx.read(hdf5, channel="pi/*").sel(channel="pi/b", t=2), 2 * VALUES[:, 0]
    )


@pytest.mark.parametrize(
    ("channel", "message"),
    [(None, r"short \(6, 3\)"), ("rho", "No channel.*pi/a"), ("huge", "too large")],
)
def test_hdf5_refusals(hdf5, channel, message):
    with pytest.raises(sx.InputError, match=message):
        sx.read(hdf5, channel=channel)


def test_numpy_files(tmp_path):
    np.save(tmp_path / "one.npy", VALUES.astype("f4"))
    np.testing.assert_array_equal(sx.read(tmp_path / "one.npy"), VALUES.astype("f4"))
    np.savez_compressed(tmp_path / "two.npz", a=VALUES, b=-VALUES, t=[1, 2, 4, 8])
    np.testing.assert_array_equal(
        sx.read(tmp_path / "two.npz").sel(channel="b", t=8), -VALUES[:, 3]
    )


@pytest.mark.parametrize(
    ("array", "message"), [(np.array([{}]), "pickled"), (np.ones((2, 3, 4)), "what its axes are")]
)
@pytest.mark.parametrize("save", [np.save, np.savez])
def test_numpy_refusals(tmp_path, array, message, save):
    with (tmp_path / "x").open("wb") as file:
        save(file, array)
    with pytest.raises(sx.InputError, match=message):
        sx.read(tmp_path / "x")


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_64BIT"])
def test_netcdf_keeps_its_labels(tmp_path, format):
    corr = sx.correlator(channels(), period=48, a=0.08).rename("pion")
    corr.rename(config="cfg", t="time").to_netcdf(tmp_path / "x", format=format)
    xr.testing.assert_equal(sx.read(tmp_path / "x"), corr)


@pytest.mark.parametrize("kind", ["npy", "npz", "h5", "nc4", "nc3"])
def test_truncated_files_are_refused(tmp_path, hdf5, kind):
    path = hdf5
    if kind.startswith("nc"):
        sx.correlator(VALUES).to_netcdf(
            path, format="NETCDF4" if kind == "nc4" else "NETCDF3_64BIT"
        )
    elif kind != "h5":
        with path.open("wb") as file:
            (np.save if kind == "npy" else np.savez)(file, VALUES)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(sx.InputError, match="truncated"):
        sx.read(path)


def test_every_shared_file_is_read(shared):
    data = shared / "data"
    assert sx.read(data / "etab.h5", channel="1s0.*").shape == (113, 23, 16)
    np.testing.assert_allclose(
        sx.read(data / "etas-Ds.h5", channel="etas"), sx.read(data / "etas.data")
    )
    assert sx.read(data / "f_P.json.gz")[:, 0].mean() == pytest.approx(7.148216306889856)
