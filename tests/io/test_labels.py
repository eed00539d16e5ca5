"""What a file says of its rows outranks what their values look like."""

from itertools import product
from pathlib import Path

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from support import said

import spectralx as sx
from spectralx.cli.main import main

T = 8
#: The values that a key may take, in the order in which codes loop over them.
KEYS = {
    "m1": ["0.02", "0.03", "0.125"],
    "px": ["-1", "0", "1"],
    "py": ["0", "1", "2"],
    "isospin": ["0", "1", "3"],
    "xi": ["1.5", "2.5", "3.5"],
    "flavour": ["light", "strange", "charm"],
    "current": ["V1V1", "V2V2", "A0P5"],
}
WHOLE = ["px", "py", "isospin"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noisy(configs, channels, seed=0):
    """(config, channel, t), whose rows scatter so much that all channels look alike."""
    rng = np.random.default_rng(seed)
    size = rng.lognormal(0, 0.5, (configs, channels, 1))
    return size * np.exp(-0.4 * np.arange(T)) * rng.normal(1, 0.05, (configs, channels, T))


def assert_holds(corr, values):
    """The same configurations in the same order, and the same channels in any."""
    read = corr.real.transpose("config", ..., "t").values
    read = read.reshape(len(read), -1, read.shape[-1])
    assert read.shape == values.shape
    in_order = (x[:, np.argsort(x[0, :, 0])] for x in (read, values))
    np.testing.assert_allclose(*in_order, rtol=1e-12)


def block(row):
    return "".join(f"{t} {x}\n" for t, x in enumerate(row))


@st.composite
def tables(draw):
    """A layout, its files, their values, and whether the manual promises that they are read."""
    style = draw(st.sampled_from(["comments", "remarks", "headings", "header", "bare", "paths"]))
    choices = WHOLE if style == "bare" else list(KEYS)
    keys = draw(st.lists(st.sampled_from(choices), min_size=1, max_size=3, unique=True))
    channels = list(product(*(KEYS[x][: draw(st.integers(2, 3))] for x in keys)))
    first, step = draw(st.sampled_from([(0, 1), (1, 1), (980, 10)]))
    numbers = first + step * np.arange(draw(st.integers(5, 7)))
    values = noisy(numbers.size, len(channels), draw(st.integers(0, 99)))
    counter = draw(st.sampled_from(["iconf", "cfg", "step", None]))  # None leaves it to the paths
    counter = None if style == "paths" else counter
    blocks = list(product(range(numbers.size), range(len(channels))))
    if channels_first := draw(st.booleans()) and counter is not None:
        blocks.sort(key=lambda x: x[1])
    equals, comma = draw(st.sampled_from([(" = ", " , "), ("=", " "), (" ", "; "), (": ", ", ")]))
    t_at = draw(st.sampled_from([None, None, 0]))  # its place among the labels; None is last
    has_im, has_remark = draw(st.booleans()), draw(st.booleans())
    remarked = draw(st.sampled_from([[0], [T - 1], range(T)]))  # the slices that end in a remark
    files, previous = {}, {}
    for i, j in blocks:
        labels = dict(zip(keys, channels[j], strict=True))
        if counter:
            labels = (
                labels | {counter: numbers[i]} if channels_first else {counter: numbers[i]} | labels
            )
        pairs = [f"{key}{equals}{x}" for key, x in labels.items()]
        name = "c.dat" if counter else f"c.{numbers[i]}.dat"
        lead, text, remarks = [], "", {}
        if style == "paths":
            name = "_".join(f"{key}_{x}" for key, x in labels.items()) + "_" + name
        elif style == "comments":
            plaquette = [f"plaquette {0.59 + np.sin(i) / 100:.5f}"] * has_remark
            text = f" # {comma.join(pairs + plaquette)}\n"
        elif style == "remarks":
            remarks = dict.fromkeys(remarked, f" # {comma.join(pairs)}")
        elif style == "headings":  # each on its own line, from the first that has changed
            changed = [x != y for x, y in zip(pairs, previous.get(name, pairs), strict=True)]
            text = "".join(f"# {x}\n" for x in pairs[np.argmax(changed) :])
            previous[name] = pairs
        else:
            lead = list(labels.values())

        def row(labels, t, rest, remark=""):
            place = len(labels) if t_at is None else t_at
            cells = [*labels[:place], t, *labels[place:], *rest[: 1 + has_im]]
            return " ".join(map(str, cells)) + remark + "\n"

        if name not in files:
            files[name] = "# Synthetic data, 2 flavours\n" * has_remark
            files[name] += row(list(labels), "t", ["re", "im"]) * (style == "header")
        files[name] += text + "".join(
            row(lead, t, [x, 1e-3 * x * (-1) ** t], remarks.get(t, ""))
            for t, x in enumerate(values[i, j])
        )
    is_promised = {
        "bare": counter is None and (t_at is None or len(keys) > 1),
    }.get(style, not (counter == "step" and channels_first))
    return files, values, is_promised


@settings(max_examples=60, deadline=None, derandomize=True)
@given(tables(), st.sampled_from([None, T]))
def test_a_labelled_table_is_read_right_or_refused_by_name(tmp_path_factory, table, period):
    files, values, is_promised = table
    folder = tmp_path_factory.mktemp("table")
    for name, text in files.items():
        (folder / name).write_text(text)
    corr, refusal = said(sx.read, folder / ("*" if len(files) > 1 else name), period=period)
    if corr is None:
        assert not is_promised, refusal
        assert "ambiguous" in refusal
    elif corr.sizes["config"] == 1 and not is_promised:  # a counter in doubt is kept as a label
        assert_holds(corr, values.reshape(1, -1, T))
    else:
        assert_holds(corr, values)


def test_blocks_with_equal_labels_stay_apart_and_each_key_is_a_coordinate():
    values, masses = noisy(6, 3), ["0.03", "0.03", "0.1"]  # as of the quarks u, d and s
    blocks = (
        f" # iconf {i} , m1 = {masses[j]} , k = {j // 2}\n" + block(values[i, j])
        for i, j in np.ndindex(6, 3)
    )
    Path("corr").write_text("".join(blocks))
    corr = sx.read("corr")
    assert_holds(corr, values)
    assert "k" not in corr.coords  # which would be a momentum
    np.testing.assert_allclose(corr.isel(channel=corr.m1 == 0.1).squeeze(), values[:, 2])
    shown = CliRunner().invoke(main, ["info", "corr"]).output
    assert "iconf taken for config; m1, k taken for channel" in shown
    assert "m1, along channel: 0.1, 0.03" in shown


@pytest.mark.parametrize(
    "comment",
    [
        "# {name} {i}",
        "# conf.{i}.lime {name}",
        "# cfg {i} {name} took {seconds} s",
        "# cfg {i} on node{node}\n# {name}",
        "# {name}, 2024-01-{day:02} 10:{i:02}:00",
        "# cfg {i} p = ({j}, 0, 0)",
        "# cfg {i} n = {j}",
        "# cfg {i} t = {j}",
        "# cfg {i} source = {name}",
        "# cfg {i} snk 0 src {j} snk {j}",
    ],
)
@pytest.mark.parametrize("names", [("pion", "kaon"), ("pion", "rho meson")])
def test_comments_of_many_kinds_tell_two_channels_apart(comment, names):
    values, seconds = noisy(12, 2), np.random.default_rng(0).random((12, 2))
    blocks = [
        comment.format(i=i, j=j, name=names[j], seconds=seconds[i, j], node=i % 3, day=1 + i // 5)
        + "\n"
        + block(values[i, j])
        for i, j in np.ndindex(12, 2)
    ]
    Path("corr").write_text("".join(blocks))
    assert_holds(sx.read("corr"), values)
    blocks[7] = "# the job was started again here\n" + blocks[7]
    Path("corr").write_text("".join(blocks))
    assert_holds(sx.read("corr"), values)


def test_a_key_that_rises_beside_a_longer_count_is_refused():
    values = noisy(9, 5)
    blocks = (f"# frame {j} step {i}\n" + block(values[i, j]) for j, i in np.ndindex(5, 9))
    Path("corr").write_text(text := "".join(blocks))
    assert "Rename the key that counts them to cfg" in said(sx.read, "corr")[1]
    Path("corr").write_text(text.replace("step", "cfg"))
    assert_holds(sx.read("corr"), values)


def test_an_index_in_a_file_of_one_configuration_is_no_configuration():
    values = noisy(1, 4)
    rows = (f"0 {j} {t} {x}\n" for (j, t), x in np.ndenumerate(values[0]))
    Path("corr").write_text(text := "# pz component t real\n" + "".join(rows))
    assert_holds(sx.read("corr"), values)
    Path("corr").write_text(text.replace("\n0 0 1 ", "\n0 n/a 1 "))
    assert "line 3: component is 'n/a'" in said(sx.read, "corr")[1]


@pytest.mark.parametrize("tag", ["", "pion "])
def test_numbers_of_configurations_before_the_labels_are_offered_as_such(tag):
    values = noisy(20, 2)
    rows = (f"{tag}{i} {j} {t} {x}\n" for (i, j, t), x in np.ndenumerate(values))
    Path("corr").write_text("".join(rows))
    columns = ("channel",) * bool(tag) + ("config", "channel", "t", "re")
    assert f"columns={columns}".replace("'", '"') in said(sx.read, "corr")[1]
    assert_holds(sx.read("corr", columns=columns), values)
    if not tag:
        assert sx.read("corr", columns=("config", "spin", "t", "re")).spin.values.tolist() == [0, 1]


@pytest.mark.parametrize(
    "names",
    [
        ("m0.02.{}", "m0.03.{}"),
        ("pion.{}", "kaon.{}"),
        ("meson_l.{}", "meson_s.{}"),
        ("c{}_T12", "c{}_T16"),
        ("mom_x0y0z0.{}", "mom_x1y0z0.{}"),
        ("level1.{}", "level2.{}"),
        ("px_-1.{}", "px_1.{}"),
        ("b-1_conf-{}", "b1_conf-{}"),
        ("z1_0_w1.{}", "z1_0_w0_1.{}"),
    ],
)
def test_names_in_doubt_are_channels_even_if_the_values_agree(names):
    values = noisy(6, 2)
    for i, j in np.ndindex(6, 2):
        Path(names[j].format(100 + i)).write_text(block(values[i, j]))
    assert_holds(sx.read("*"), values)


def test_the_elements_of_a_matrix_are_no_replicas():
    values = noisy(6, 4)
    for j, name in enumerate(("00", "01", "10", "11")):
        np.savetxt(f"C_{name}.txt", values[:, j])
    assert_holds(sx.read("C_*"), values)
    assert said(sx.read, "C_{replica}.txt")[0].sizes["config"] == 24


def test_channels_in_the_names_and_in_the_files_are_combined():
    values = noisy(6, 4)
    for i, j in np.ndindex(6, 2):
        np.savez(f"m0.0{j + 1}.{i}.npz", pion=values[i, j], rho=values[i, j + 2])
    corr = sx.read("*.npz")
    assert_holds(corr, values)
    np.testing.assert_array_equal(corr.sel(channel="rho/02"), values[:, 3])


def test_a_pointer_of_git_lfs_is_named():
    Path("c.nc").write_text(f"version https://git-lfs.github.com/spec/v1\noid sha256:{'a' * 64}\n")
    for function in (sx.read, sx.load):
        assert "git lfs pull" in said(function, "c.nc")[1]


def test_energies_are_no_correlator_but_one_long_configuration_is():
    rng = np.random.default_rng(0)
    with h5py.File("levels.h5", "w") as file:
        file["A1/level0"], file["A1/level1"] = rng.normal([[0.4], [0.5]], 0.002, (2, 801))
    np.savetxt("shifts.txt", rng.normal([0.4, 2.0], 0.01, (801, 2)))
    omega = np.linspace(0.01, 2, 801)
    np.savetxt("density.txt", np.c_[omega, np.sin(40 * omega), np.cos(40 * omega)])
    for name in ("levels.h5", "shifts.txt", "density.txt"):
        assert "table of energies" in said(sx.read, name)[1]
    assert sx.read("levels.h5", dims=("t",)).sizes["t"] == 801
    t = np.arange(128)
    np.save("c.npy", np.exp(-0.6 * t) + rng.normal(size=128) * np.exp(-0.3 * t))
    assert sx.read("c.npy").sizes["t"] == 128


def written(values, name, text, channels_first=False):
    """Write each block of configuration i and channel j below text(i, j); n counts them all."""
    for i, j in sorted(np.ndindex(values.shape[:2]), key=lambda x: x[1] * channels_first):
        with Path(name.format(i=i, j=j, n=values.shape[1] * i + j)).open("a") as file:
            file.write(text(i, j) + block(values[i, j]))
    return "*" if "{" in name else name


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c", lambda i, j: f"# cfg {i} m = 0.{j + 1}\nt re\n"),
        ("c", lambda i, j: f"# {2 * i + j} {['pion', 'kaon'][j]}\n"),
        ("c", lambda i, j: f"# meas {2 * i + j} cfg {i} {['pion', 'kaon'][j]}\n"),
        ("c", lambda i, j: f"# cfg {i}\n" + "# smeared\n" * j),
        ("c", lambda i, j: f"# cfg {i} eta" + "'" * j + "\n"),
        ("c", lambda i, j: f"# cfg {i} Sep {8 + 2 * j}\n"),
        ("c", lambda i, j: f"# cfg {i} ops 1:1{j}\n"),
        ("out{j}", lambda i, j: f"# m = 0.{j + 1}\n" * (i == 0)),
        ("out.{n}", lambda i, j: f"# cfg {i} m = 0.{j + 1}\n"),
        ("pion_m0.{j}.{i}", lambda i, j: f"# cfg {i} m = 0.{j}\n"),
        ("ll{j}_m1_1{i:02}", lambda i, j: ""),
    ],
)
def test_no_label_of_a_channel_is_lost(name, text):
    values = noisy(20, 2)
    assert_holds(sx.read(written(values, name, text)), values)


def test_channels_one_after_the_other_are_kept_apart_or_refused():
    values, names = noisy(20, 2), ["pion", "rho meson, smeared sink"]
    path = written(values, "c", lambda i, j: f"# {names[j]}\n" * (i == 0), channels_first=True)
    assert_holds(sx.read(path), values)
    path = written(values, "d", lambda i, j: f"# cfg {i + 100 * j} on {'AB'[j]}450\n", True)
    assert "taken for channel" in said(sx.read, path)[1]
    Path("e").write_text(
        "".join(f"# {x}\n" + block(values[0, 0]) * n for x, n in [("pion", 9), ("kaon", 5)])
    )
    assert "taken for channel" in said(sx.read, "e")[1]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c", lambda i, j: f"# cfg {i}\n" * (j == 0)),
        ("c", lambda i, j: f"# meas {8 * i + j} cfg {i} tsrc {j}\n"),
        ("out.{n}", lambda i, j: f"# cfg {i} tsrc {j}\n"),
        ("c", lambda i, j: f"# cfg {i} t0 = {(5 * i + 3 * j) % 24}\n"),
    ],
)
def test_the_sources_of_a_configuration_are_not_counted_as_independent(name, text):
    values = noisy(12, 8)
    assert_holds(sx.read(written(values, name, text)), values.mean(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c", lambda i, j: f"# l2464f21b676m005m050.{100 + 6 * i}\n"),
        ("c", lambda i, j: f"# mass 0.1 {100 + i}\n"),
        ("c", lambda i, j: f"# traj {4.0 * i}\n"),
        ("c", lambda i, j: f"# plaquette {0.59 + np.sin(i) / 300:.3f}\n"),
        ("c", lambda i, j: f"# job {5100 + i}\n" * (i % 10 == 0)),
        ("c", lambda i, j: f"# written {3 + i // 20}/11/2023\n" * (i % 20 == 0)),
        ("c", lambda i, j: f"# cfg {i} {'rejected' if np.sin(i * i) > 0 else 'accepted'}\n"),
        ("c", lambda i, j: "# pion\n" * (i == 0) + f"# restart at traj {i}\n" * (i % 9 == 8)),
        ("c", lambda i, j: f"# Nconf = {12 + i}\n" * (i in (0, 12))),
        ("c", lambda i, j: f"# topology {round(2 * np.sin(i * i))}, took {400 + i * i % 7} s\n"),
        ("c", lambda i, j: f"# tsrc = {i * i % 11}\n"),
        ("c", lambda i, j: ("# " + block(range(T)).replace("\n", "\n# ") + "\n") * (i % 13 == 0)),
        ("pion_g5.{i}", lambda i, j: f"# cfg {i} tsrc {i % 4} m = 0.1\n"),
    ],
)
def test_what_is_said_of_configurations_makes_no_channels(name, text):
    values = noisy(40, 1)
    assert_holds(sx.read(written(values, name, text)), values)


def test_streams_count_their_configurations_by_any_key():
    values = noisy(40, 1)
    for r, stream in enumerate(np.split(values, 2)):
        written(stream, f"pion_r{r}", lambda i, j: f"# ckpoint_lat.{100 + i}\n")
    assert_holds(sx.read("*"), values)


def test_rows_that_are_commented_out_label_nothing():
    values = noisy(12, 1)
    rows = ("# " * (i % 6 == 0) + " ".join(map(str, x)) + "\n" for i, x in enumerate(values[:, 0]))
    Path("c").write_text("".join(rows))
    assert_holds(sx.read("c"), values[np.arange(12) % 6 > 0])


@pytest.mark.parametrize("name", ["pion_psq{j}", "pion_m0.{j}"])
def test_the_masses_of_one_configuration_are_no_configurations(name):
    values = noisy(1, 6)
    assert_holds(sx.read(written(values, name, lambda i, j: "")), values)


@pytest.mark.parametrize(
    ("row", "columns"),
    [
        ("0.13{j} {t} {x}", None),
        ("0.13{j} {i} {t} {x}", ("channel", "config", "t", "re")),
        ("{t} 0.13{j} {x}", ("t", "channel", "re")),
    ],
)
def test_a_column_of_masses_is_a_label(row, columns):
    values = noisy(20, 2)
    rows = (row.format(i=i, j=j, t=t, x=x) + "\n" for (i, j, t), x in np.ndenumerate(values))
    Path("c").write_text("".join(rows))
    if columns:
        assert f"columns={columns}".replace("'", '"') in said(sx.read, "c")[1]
    assert_holds(sx.read("c", columns=columns), values)


def wide(values, before=lambda i, j: "", after=lambda i, j: ""):
    """Write a row for each configuration i, one channel j after the other."""
    rows = (
        before(i, j) + " ".join(map(str, values[i, j])) + after(i, j) + "\n"
        for j, i in np.ndindex(values.shape[1::-1])
    )
    Path("corr").write_text("".join(rows))
    return "corr"


@pytest.mark.parametrize(
    "after",
    [
        lambda i, j: f" # {['pion', 'kaon'][j]}",
        lambda i, j: f" // m = 0.{j + 1}" * (i == 0) + " ! an outlier?" * (i == 5),
        lambda i, j: " % m = 0.2" * (i == 0 and j == 1),
    ],
)
@pytest.mark.parametrize("tag", ["", "meson "])
def test_remarks_at_the_ends_of_rows_tell_channels_apart(after, tag):
    values = noisy(12, 2)
    assert_holds(sx.read(wide(values, lambda i, j: tag, after)), values)


def test_remarks_that_change_with_t_or_come_unevenly_label_nothing():
    values = noisy(12, 1)
    rows = (f"{t} {x} # t = {t}, error {x / 20:.3}\n" for (_, _, t), x in np.ndenumerate(values))
    Path("long").write_text("".join(rows))
    assert_holds(sx.read("long"), values)
    remarks = {0: " # thermalised", 3: " # an outlier?", 7: " # again on node 3"}
    assert_holds(sx.read(wide(values, after=lambda i, j: remarks.get(i, ""))), values)


@pytest.mark.parametrize("counter", ["", "# cfg {} plaquette 0.5{}\n"])
def test_a_mass_that_the_first_blocks_do_not_state_tells_them_from_the_others(counter):
    values = noisy(12, 3)

    def text(i, j):
        return f"# m = 0.{j}\n" * (i == 0 < j) + counter.format(i, 7 * i)

    corr = sx.read(written(values, "corr", text, channels_first=True))
    assert_holds(corr, values)
    np.testing.assert_allclose(corr.sel(channel="-"), values[:, 0])


@pytest.mark.parametrize("samples", ["config", "jackknife"])
def test_dims_do_not_merge_what_the_comments_tell_apart(samples):
    values = noisy(12, 2)
    path = wide(values, lambda i, j: f"# m = 0.{j + 1}\n" * (i == 0))
    assert f'"matrix" and samples="{samples}"' in said(sx.read, path, dims=(samples, "t"))[1]
    assert_holds(
        sx.read(path, format="matrix", samples=samples).rename({samples: "config"}), values
    )
    assert sx.read(wide(values[:, :1]), dims=(samples, "t")).shape == (12, T)


@pytest.mark.parametrize("labels", [[0.02], [3], [0.02, 0.03]])
def test_a_first_column_of_labels_is_not_taken_for_a_slice_in_silence(labels):
    values = noisy(12, len(labels))
    path = wide(values, lambda i, j: f"{labels[j]} ")
    assert 'columns=["channel"] + [f"t{t}" for t in range(8)]' in said(sx.read, path)[1]
    assert_holds(sx.read(path, columns=["channel"] + [f"t{t}" for t in range(8)]), values)
    assert not said(sx.read, wide(values[:, :1] / values[:, :1, :1]))[1]


def test_comments_that_label_nothing_can_be_left_out():
    values = noisy(12, 1)
    path = wide(values, lambda i, j: "# restarted with dt = 0.05\n" * (i == 5))
    assert "comments=False" in said(sx.read, path)[1]
    assert_holds(sx.read(path, comments=False), values)
    assert "12 config" in CliRunner().invoke(main, ["info", path, "--no-comments"]).output
    path = wide(values, lambda i, j: f"# cfg {i} - {i + 3}\n" * (i % 4 == 0))
    assert "comments=False" in said(sx.read, path)[1]
    assert_holds(sx.read(path, comments=False), values)


def test_a_rising_key_that_many_blocks_share_is_not_averaged_over():
    values = noisy(12, 6)
    path = written(values, "c", lambda i, j: f"# z = {j}\n", channels_first=True)
    assert_holds(sx.read(path), values)


def test_a_line_that_closes_each_block_labels_that_block():
    values = noisy(12, 2)
    blocks = (block(values[i, j]) + f"# end of mass 0.{j + 1}\n" for i, j in np.ndindex(12, 2))
    Path("c").write_text("# pion\n" + "".join(blocks))
    corr = sx.read("c")
    np.testing.assert_allclose(corr.isel(channel=corr.mass == 0.2).squeeze(), values[:, 1])


def test_configurations_in_the_order_of_their_names_are_sorted():
    values, order = noisy(12, 1), sorted(range(12), key=str)
    Path("c").write_text("".join(f"# ckpoint_lat.{i}\n" + block(values[i, 0]) for i in order))
    assert_holds(sx.read("c"), values)


@pytest.mark.parametrize(
    ("name", "text"),
    [("pion.cfg", ""), ("pion.cfg", "# sample {j}\n"), ("out.", "# cfg {i} meas {j}\n")],
)
def test_the_rows_of_a_file_that_names_one_configuration_are_its_sources(name, text):
    values = noisy(12, 8)
    corr, warning = said(sx.read, written(values, name + "{i}", lambda i, j: text.format(i=i, j=j)))
    assert "{replica}" in warning
    for read in (corr, sx.read(name + "{config}")):
        assert_holds(read, values.mean(axis=1, keepdims=True))
    assert sx.read(name + "{replica}").sizes["config"] == 96


@pytest.mark.parametrize("key", ["Q =", "smeared in", "iterations", "GEVP t0 =", "position"])
def test_a_key_that_may_be_a_parameter_keeps_its_rows_apart(key):
    values = noisy(12, 3)
    assert_holds(sx.read(wide(values, lambda i, j: f"# {key} {j + 2}\n" * (i == 0))), values)


def test_many_short_files_are_not_taken_for_replicas_in_silence():
    values = noisy(12, 4)
    assert "{config}" in said(sx.read, written(values, "out.{i}", lambda i, j: ""))[1]
    assert_holds(sx.read("out.{config}"), values.mean(axis=1, keepdims=True))
    assert sx.read("out.{replica}").sizes["config"] == 48


def test_files_that_name_their_first_configuration_keep_the_numbers_of_their_rows():
    values = noisy(30, 1)
    for first in range(0, 30, 3):
        rows = (f"# cfg {i}\n" + block(values[i, 0]) for i in range(first, first + 3))
        Path(f"pion.cfg{first}").write_text("".join(rows))
    assert_holds(sx.read("pion*"), values)


def test_tagged_rows_have_sources_too_and_keep_their_tags():
    values = noisy(12, 4)
    path = wide(values, lambda i, j: f"# cfg {i} tsrc {6 * j}\npion ")
    assert_holds(sx.read(path), values.mean(axis=1, keepdims=True))
    path = wide(values, lambda i, j: f"# cfg {i} tsrc {6 * j}\n")
    assert "would merge" in said(sx.read, path, dims=("config", "t"))[1]
    path = wide(
        values[:, :2], lambda i, j: ["# light\n", "# strange\n"][j] * (i == 0) + "πK"[j] + " "
    )
    assert sx.read(path)["channel"].values.tolist() == ["π", "K"]


def test_an_index_is_not_taken_for_t_and_the_offer_is_right():
    values = noisy(3, 11)
    for i in range(3):
        rows = (f"{t} {j} 0 {values[i, j, t]}\n" for t, j in np.ndindex(T, 11))
        Path(f"c.{i}").write_text("".join(rows))
    columns = ("t", "channel", None, "re")
    assert f"columns={columns}".replace("'", '"') in said(sx.read, "c.*")[1]
    assert_holds(sx.read("c.*", columns=columns), values)


@pytest.mark.parametrize("name", ["pion_p0_{i}", "pion_g5_{i}"])
def test_a_number_after_a_parameters_own_counts_the_configurations(name):
    values = noisy(12, 1)
    assert_holds(sx.read(written(values, name, lambda i, j: "")), values)
