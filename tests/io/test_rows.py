"""A row is known by its labels, and a table is never read on its side."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import said

import spectralx as sx
from spectralx.interfaces import registry
from spectralx.io.reading.spectrum_table import read_spectrum


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def chain(n, seed=0, mass=0.4, **options):
    return sx.mock.ensemble(sx.mock.pole(mass), range(8), n, seed=seed, **options)


def long_table(header, rows):
    lines = (f"{labels},{t},{x}\n" for labels, row in rows for t, x in enumerate(row))
    Path("table.csv").write_text(f"{header},t,value\n{''.join(lines)}")
    return "table.csv"


TWO_STREAMS = xr.concat(
    [
        chain(300, seed, autocorrelation=0.7).assign_coords(
            config=4 * np.arange(300), replica=("config", [name] * 300)
        )
        for seed, name in enumerate(("r2", "r10"))
    ],
    "config",
)


@given(st.integers(0, 1000))
def test_bins_follow_the_chain_in_any_order_of_the_rows(seed):
    shuffled = TWO_STREAMS.isel(config=np.random.default_rng(seed).permutation(600))
    bins, expected = (x.hlt.jackknife("auto") for x in (shuffled, TWO_STREAMS))
    assert expected["bin_size"] > 5
    np.testing.assert_allclose(bins, expected)


def test_sorted_bins_do_not_pair_with_rows_that_have_no_labels_but_single_rows_do():
    corr = chain(80).assign_coords(config=np.random.default_rng(0).permutation(80))

    def difference(bin_size):
        first, second = (
            x.hlt.jackknife(bin_size).hlt.standard(0.1) for x in (corr, corr.drop_vars("config"))
        )
        return first.hlt.add(second, -1)

    assert difference(1)["stat"].max() < 1e-12
    with pytest.raises(sx.InputError, match="do not match"):
        difference(2)


def test_a_file_is_sorted_and_its_exact_repeats_are_dropped():
    corr = chain(30).assign_coords(config=np.arange(30))
    corr.isel(config=[*range(10, 30), *range(12)]).rename("C").to_netcdf("run.nc")
    with pytest.warns(sx.SpectralWarning, match="2 exact repeats"):
        np.testing.assert_array_equal(sx.read("run.nc"), corr)


def test_a_restart_in_a_table_or_in_a_second_file_counts_once():
    rows = list(enumerate(chain(30).values))
    with pytest.warns(sx.SpectralWarning, match="repeats were dropped, from config 19"):
        in_one = sx.read(long_table("config", rows[:20] + rows[19:]))
    for job, part in enumerate((rows[:20], rows[19:])):
        Path(long_table("config", part)).rename(f"job{job}.csv")
    with pytest.warns(sx.SpectralWarning, match="repeats were dropped"):
        in_two = sx.read("job*.csv")
    np.testing.assert_allclose([in_one, in_two], 2 * [chain(30)])


def test_one_jackknife_over_two_replicas_is_read_and_one_of_each_is_refused():
    def table(samples):
        labels = (f"r{i // 50},{i % 50}" for i in range(100))
        return long_table("replica,jackknife", zip(labels, samples, strict=True))

    samples = chain(100).hlt.jackknife().values
    np.testing.assert_allclose(sx.read(table(samples)), samples)
    with pytest.raises(sx.InputError, match="samples of its own"):
        sx.read(table(np.vstack([chain(50, seed).hlt.jackknife() for seed in (0, 1)])))


def test_beside_a_sink_the_source_is_an_operator_and_its_time_a_position():
    matrix = chain(20).values[..., None, None] * [[1, 0.3], [0.2, 2]]
    np.save("matrix.npy", [matrix, matrix])
    corr = sx.read("matrix.npy", dims=("tsrc", "config", "t", "snk", "src"))
    np.testing.assert_allclose(corr.transpose("config", "t", "snk", "src"), matrix)
    rows = [(f"{c},{i},{j}", matrix[c, :, i, j]) for c, i, j in np.ndindex(20, 2, 2)]
    corr = sx.read(long_table("cfg,snk,src", rows))
    np.testing.assert_allclose(corr.sel(channel="1/0"), matrix[..., 1, 0])


def test_the_indices_of_a_matrix_keep_their_zeros():
    for mass, name in enumerate(("00", "01", "10", "11"), 1):
        np.savetxt(f"C_{name}.dat", chain(20, mass=0.2 * mass))
    np.testing.assert_allclose(sx.read("C_*.dat").sel(channel="01"), chain(20))


@pytest.mark.parametrize(
    "header",
    [
        "",
        "t mean err s1 s2 s3 s4 s5 s6 s7 s8",
        "t " + " ".join(f"C_{i:02}" for i in (*range(5), *range(10, 15))),
    ],
)
@pytest.mark.parametrize("mass", [0.02, 1.0])
def test_a_mean_and_an_error_before_the_samples_are_refused(header, mass):
    t = np.arange(1, 7, 0.5)
    samples = np.exp(-mass * t)[:, None] * np.random.default_rng(0).normal(1, 1e-4, (12, 8))
    np.savetxt("table.dat", np.c_[t, samples.mean(1), samples.std(1), samples], header=header)
    with pytest.raises(sx.InputError, match="a row for each t, take what you need with NumPy"):
        sx.read("table.dat")


def test_columns_that_count_jackknife_samples_are_not_measurements():
    samples = chain(12).hlt.jackknife().values
    header = "t " + " ".join(f"C_jk{i}" for i in range(12))
    np.savetxt("table.dat", np.c_[range(8), samples.T], header=header)
    np.testing.assert_allclose(sx.read("table.dat").transpose("jackknife", "t"), samples)


def test_a_code_s_hdf5_is_refused_without_its_reader(monkeypatch):
    built_in = [x for x in registry.every("reader") if "spectralx." in type(x).__module__]
    monkeypatch.setattr(registry, "every", lambda kind: built_in)
    with h5py.File("samples.h5", "w") as file:
        file["Info/FIdentifier"], file["data/Values/x"] = "Sigmond--SamplingsFile", np.ones(9)
    with pytest.raises(sx.InputError, match=r"sigmond.*pip install"):
        sx.read("samples.h5")


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("# rho meson, energy in GeV\nTable 2", "{0} {1}", "utf-8"),
        ("R_total,E", "{1},{0}", "utf-8"),
        ('"E [GeV]";"rho"', '"{0}";"{1}"', "utf-16"),
        ("# density density_err omega", "{1} 0.01 {0}", "utf-8"),
    ],
)
def test_a_table_of_the_known_density_is_read_by_its_header(header, row, encoding):
    omega = np.linspace(1, 3, 9)
    Path("known").write_text("\n".join([header, *map(row.format, omega, omega**2), ""]), encoding)
    spectrum, _ = said(read_spectrum, "known")
    assert spectrum == sx.spectra.table(omega, omega**2)


def test_a_broken_cell_of_the_known_density_is_named():
    Path("known").write_text("omega,density\n#VALUE!,1\n2,4\n3,9\n")
    with pytest.raises(sx.InputError, match="line 2"):
        read_spectrum("known")


def test_an_analysis_sees_the_autocorrelation_of_rows_in_any_order():
    shuffled = TWO_STREAMS.isel(config=np.random.default_rng(0).permutation(600))
    direct, resampled = (
        said(x.hlt.density, 0.4, 0.2) for x in (shuffled, shuffled.hlt.jackknife())
    )
    assert "autocorrelat" in direct[1]
    assert "autocorrelat" in resampled[1]
    np.testing.assert_allclose(direct[0]["samples"], resampled[0]["samples"])


def test_unlabelled_streams_with_offset_numbers_are_not_interleaved():
    corr = TWO_STREAMS.drop_vars("replica").assign_coords(config=np.r_[0:3000:10, 1:3000:10])
    assert corr.hlt.jackknife("auto")["bin_size"] > 5


@pytest.mark.parametrize("stream", ["", "a,"])
def test_jobs_that_take_turns_are_one_chain(stream):
    rows = [(f"{stream}{i}", row) for i, row in enumerate(chain(40).values)]
    for job in range(4):
        Path(long_table("stream," * bool(stream) + "config", rows[job::4])).rename(f"job{job}.csv")
    np.testing.assert_allclose(sx.read("job*.csv"), chain(40))


def test_sources_under_one_number_are_averaged_or_named():
    sources = chain(30).values[:, None] * np.random.default_rng(0).normal(1, 1e-4, (30, 3, 1))
    blocks = (
        f"# cfg {i}\n" + "".join(f"{t} {x}\n" for t, x in enumerate(sources[i, j]))
        for i, j in np.ndindex(30, 3)
    )
    Path("blocks").write_text("".join(blocks))
    np.testing.assert_allclose(sx.read("blocks"), sources.mean(axis=1))
    in_memory = sx.correlator(sources.reshape(90, 8), coords={"config": np.arange(90) // 3})
    assert "average them first" in said(in_memory.hlt.jackknife)[1]


def test_names_that_count_jackknife_samples_are_believed():
    samples = chain(12).hlt.jackknife().values
    for i, row in enumerate(samples):
        np.savetxt(f"pion.jk{i}.dat", np.c_[range(8), row])
    np.testing.assert_allclose(sx.read("pion.*").transpose("jackknife", "t"), samples)


def test_the_names_of_configurations_give_their_stream_and_number():
    names = [f"{10 * i}{stream}" for stream in "ab" for i in range(300)]
    corr = TWO_STREAMS.drop_vars("replica").assign_coords(config=names)
    np.testing.assert_allclose(corr.sortby("config").hlt.jackknife(5), corr.hlt.jackknife(5))


def test_streams_that_were_joined_in_another_order_do_not_pair():
    each = TWO_STREAMS, TWO_STREAMS.isel(config=np.r_[300:600, :300])
    first, second = (said(x.hlt.standard, 0.1)[0] for x in each)
    with pytest.raises(sx.InputError, match="order of replicas"):
        first.hlt.add(second)
