"""One file for each configuration or stream, and the layouts of lattice codes."""

import gzip

import numpy as np
import pytest
from click.testing import CliRunner
from support import said, synthetic

import spectralx as sx
from spectralx import limits
from spectralx.cli.main import main

h5py = pytest.importorskip("h5py")
X = synthetic(n=24, t=range(16), period=16).values
NUMBERS = 980 + 10 * np.arange(24)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    from pathlib import Path

    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return name


def block(row, form="{t} {x!r} 0.0\n"):
    return "".join(form.format(t=t, x=x) for t, x in enumerate(row.tolist()))


def same(corr, values=X):
    np.testing.assert_allclose(corr.transpose("config", "t").real, values, rtol=1e-12)


@pytest.mark.parametrize("form", ["{t} {x!r} 0.0\n", "{t},{x!r}\n", "{x!r}\n", "{x!r} 1e-9\n"])
@pytest.mark.parametrize("name", ["m0.01_{n}.dat", "{n}/pion.{n}", "job{job}_cfg{n}_v2.txt"])
def test_numbers_in_the_paths_order_the_configurations(name, form):
    files = [
        write(name.format(n=n, job=7 * n % 101), block(x, form))
        for n, x in zip(NUMBERS, X, strict=True)
    ]
    for given in (files[::-1], name.format(n="*", job="*")):
        corr = sx.read(given, period=16)
        same(corr)
        assert corr.config.values.tolist() == NUMBERS.tolist()


@pytest.mark.parametrize("stream", ["r0 r1", "a b", "stream2 stream10", "cold hot", "ens ens_b"])
def test_streams_are_joined_as_replicas(stream):
    for i, x in enumerate(X):
        write(f"{stream.split()[i // 12]}/c.{i % 12 + 1}", block(x))
    corr = sx.read("*/c.*")
    same(
        corr
        if stream != "ens ens_b"
        else corr.sortby(corr.replica != corr.replica.values[corr.values[:, 0] == X[0, 0]])
    )
    assert (np.unique(corr.replica).size, corr.config.values[11:13].tolist()) == (2, [12, 1])


def test_files_of_whole_streams_are_joined():
    np.save("run1.npy", X[:14]), np.save("run2.npy", X[14:])
    same(sx.read("run*.npy"))


def test_sources_in_the_names_are_averaged():
    for i, x in enumerate(X):
        write(f"c_{i // 2}_t{(5 * i) % 16}", block(x))
    same(sx.read("c_*"), (X[::2] + X[1::2]) / 2)


@pytest.mark.parametrize("factor", [1.0, 3.0])
def test_channels_in_the_names_are_not_taken_for_streams(factor):
    for n, x in zip(NUMBERS, X, strict=True):
        write(f"m0.01/c.{n}", block(x)), write(f"m0.02/c.{n}", block(factor * x))
    corr = sx.read("*/c.*")
    assert "became channels" in corr.attrs["read"]
    same(corr.isel(channel=1), factor * X)
    same(sx.read("{channel}/c.{config}").sel(channel="m0.02"), factor * X)


def test_a_short_or_damaged_file_is_named_even_if_it_is_the_first():
    for n, x in zip(NUMBERS, X, strict=True):
        write(f"c.{n}", block(x))
    for text in (block(X[0, :9]), block(X[0]).replace("3 ", "3 x", 1), ""):
        write("c.980", text)
        assert said(sx.read, "c.*")[1].startswith("c.980")
    assert "listed twice" in said(sx.read, ["c.990", "./c.990"])[1]
    assert "No file matches" in said(sx.read, "d.*")[1]


def test_a_path_that_exists_is_not_a_pattern():
    np.savetxt("c[1].dat", X), np.savetxt("c1.dat", 2 * X)
    same(sx.read("c[1].dat"))


def test_limits_hold_for_the_sum_of_the_files(monkeypatch):
    for n, x in zip(NUMBERS, X, strict=True):
        with gzip.open(f"c.{n}.gz", "wt") as file:
            file.write(block(x))
    for name in ("TEXT_BYTES", "ARRAY_BYTES"):
        with monkeypatch.context() as patch:
            patch.setattr(limits, name, 2000)
            assert "too large" in said(sx.read, "c.*")[1]


def hadrons(name, rows):
    with h5py.File(name, "w") as file:
        for i, row in enumerate(rows):
            values = np.zeros(16, [("re", "f8"), ("im", "f8")])
            values["re"] = row
            file[f"meson/meson_{i}/corr"] = values


def test_hadrons_files_from_the_command_line():
    for n, x in zip(NUMBERS, X, strict=True):
        hadrons(f"p.{n}.h5", [x, 2 * x])
    same(sx.read("p.*.h5").sel(channel="meson/meson_1/corr"), 2 * X)
    files = [f"p.{n}.h5" for n in NUMBERS]
    printed = CliRunner().invoke(main, ["states", *files, "--period", "16"]).output
    assert "meson/meson_1/corr" in printed
    hadrons("p.1000.h5", [X[0]])
    assert "p.1000.h5" in said(sx.read, "p.*.h5")[1]


def milc(rows):
    head = "---\nlattice_size: 4,4,4,16\n...\n---\ncorrelator: P\ncorrelator_key: {}\n...\n"
    return "".join(head.format(key) + block(row, "{t}\t{x!r}\t0.0\n") for key, row in rows)


def test_milc_files_with_two_sources():
    for n, x in zip(NUMBERS, X, strict=True):
        write(f"c.{n}", milc([("pi", x), ("K", x), ("pi", X[(n - 970) // 10 % 24]), ("K", x)]))
    same(sx.read("c.*", channel="pi"), (X + np.roll(X, -1, axis=0)) / 2)
    write("c.990", milc([("pi", X[0]), ("K", X[0, :7])]))
    assert "c.990: line" in said(sx.read, "c.*")[1]


def test_datasets_that_count_configurations():
    with h5py.File("a.h5", "w") as file:
        for n, x in zip(NUMBERS, X, strict=True):
            file[f"pion/cfg_{n}"], file[f"kaon/cfg_{n}"] = np.c_[x, 0 * x], np.c_[2 * x, 0 * x]
    same(sx.read("a.h5", period=16).sel(channel="kaon"), 2 * X)
    same(sx.read("a.h5", channel="pion", dims=("t", "part")))


def test_labels_links_and_user_blocks_of_hdf5():
    with h5py.File("a.h5", "w", userblock_size=2**17) as file:
        file["raw/pp"], file["pion"], file["all"] = (
            X.T,
            h5py.SoftLink("/raw/pp"),
            h5py.SoftLink("/raw"),
        )
        file["raw/pp"].dims[0].label = "time"
    for channel in (None, "pion", "all/pp"):
        same(sx.read("a.h5", channel=channel))
    assert "the file calls" in said(sx.read, "a.h5", dims=("config", "t"))[1]


@pytest.mark.parametrize(
    ("save", "remedy"),
    [
        (lambda: np.save("a.npy", X.T), {"dims": ("t", "config")}),
        (lambda: np.savetxt("a.npy", X.T), {"dims": ("t", "config")}),
        (
            lambda: np.savetxt("a.npy", np.c_[X.ravel(), 1e-3 * X.ravel()]),
            {"columns": ("re", None)},
        ),
        (lambda: np.savetxt("a.npy", X.ravel()), {"columns": ("re",)}),
    ],
)
def test_a_contradicted_guess_is_refused_with_a_remedy_that_works(save, remedy):
    save()
    ((option, names),) = remedy.items()
    assert f"{option}={names}" in said(sx.read, "a.npy", period=16)[1].replace('"', "'")
    same(sx.read("a.npy", period=16, **remedy))


def test_named_axes_join_replicas_and_average_sources():
    parts = np.stack([X, 0 * X], axis=-1).reshape(2, 12, 1, 16, 2)
    noise = 0.1 * parts * np.random.default_rng(0).normal(size=parts.shape)
    np.save("a.npy", np.stack([parts - noise, parts + noise]))
    same(sx.read("a.npy", dims=("src", "replica", "cfg", None, "t", "part")))


@pytest.mark.parametrize(
    "comment",
    ["# cfg {i} {name}", "# {name}", "# conf={i}\n# gamma = {name}", "% {name} at 12:{i:02}:00"],
)
@pytest.mark.parametrize("names", [("P5P5", "V1V1"), ("G1", "G2"), ("0", "1")])
def test_comments_name_channels(comment, names):
    text = "".join(
        comment.format(i=i, name=name) + "\n" + block(factor * x)
        for i, x in enumerate(X)
        for factor, name in enumerate(names, 1)
    )
    same(
        sx.read(write("a", "# a title\n" + text)).sel(channel=names[1] if names[1] != "1" else 1),
        2 * X,
    )


@pytest.mark.parametrize(
    "comment", ["# cfg {i}", "# next", "# file conf.{i}.lime", "# {day} Jan {i}"]
)
def test_other_comments_change_nothing(comment):
    days = ["Mon", "Tue"]
    text = "".join(
        comment.format(i=i, day=days[i // 12]) + "\n" + block(x) for i, x in enumerate(X)
    )
    same(sx.read(write("a", text)))


def test_columns_of_channels_replicas_and_moving_sources():
    rows = (
        f"s{i // 12} {i % 12 // 2} {7 * i % 16} {t} {x!r} junk {2 * x!r}\n"
        for i in range(24)
        for t, x in enumerate(X[i].tolist())
    )
    columns = ("replica", "config", "source", "t", "pion", None, "kaon")
    corr = sx.read(write("a", "".join(rows)), columns=columns)
    same(corr.sel(channel="kaon"), X[::2] + X[1::2])
    assert "7 columns" in said(sx.read, "a", columns=("t", "re"))[1]


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("kind", ["f8", "f4"])
def test_unwritten_and_truncated_netcdf(format, kind):
    import netCDF4

    def save(rows):
        with netCDF4.Dataset("a.nc", "w", format=format) as file:
            file.createDimension("cfg", 24), file.createDimension("time", 16)
            file.createVariable("C", kind, ("cfg", "time"))[:rows] = X[:rows]

    save(23)
    assert "never written" in said(sx.read, "a.nc")[1]
    save(24)
    same(sx.read("a.nc"), X.astype(kind))
    with open("a.nc", "rb+") as file:
        file.truncate(file.seek(0, 2) - 8)
    assert "truncated" in said(sx.read, "a.nc")[1]


def test_pyerrors_dictionaries_keep_their_names():
    pe = pytest.importorskip("pyerrors")
    one, two = (sx.correlator(x).hlt.to_pyerrors("A") for x in (X, 2 * X))
    pe.input.json.dump_dict_to_json({"pion": one, "heavy": {"D": [one, two]}}, "a")
    same(sx.read("a.json.gz", channel="heavy/D/1"), 2 * X)
    two.tag = "0"
    pe.input.json.dump_to_json([one, two], "b")
    assert sx.read("b.json.gz").sizes["channel"] == 2
    same(sx.read("b.json.gz", channel="0"), 2 * X)
