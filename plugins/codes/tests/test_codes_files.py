"""Synthetic files, in the layouts that each code's source writes."""

import re
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest

import spectralx as sx

LIGHT, HEAVY = (
    sx.mock.ensemble(sx.mock.pole(mass), range(8), 12, period=8, seed=seed).values
    for seed, mass in enumerate((0.4, 0.7))
)
PAIRS = list(enumerate(zip(LIGHT.tolist(), HEAVY.tolist(), strict=True)))


def chroma():
    for config, rows in PAIRS:
        mesons = "".join(
            f"<elem><gamma_value>{gamma}</gamma_value><momenta><elem><sink_mom>0 0 0</sink_mom>"
            f"<mesprop>{''.join(f'<elem><re>{x}</re><im>0</im></elem>' for x in row)}</mesprop>"
            "</elem></momenta></elem>"
            for gamma, row in zip((15, 1), rows, strict=True)
        )
        yield (
            config,
            (
                "<chroma><hadspec><Wilson_hadron_measurements><elem><Mass_1>0.1</Mass_1><Mass_2>0.1"
                f"</Mass_2><Shell_Point_Wilson_Mesons>{mesons}</Shell_Point_Wilson_Mesons></elem>"
                "</Wilson_hadron_measurements></hadspec></chroma>"
            ),
        )


def hirep():
    yield (
        0,
        "".join(
            f"[MAIN][0]conf #{config} mass=-0.9 DEFAULT_SEMWALL TRIPLET {gamma}= "
            f"{' '.join(map(str, row))} \n"
            for config, rows in PAIRS
            for gamma, row in zip(("g5", "g1"), rows, strict=True)
        ),
    )


def nissa():
    for config, rows in PAIRS:
        yield (
            config,
            " # Contraction of S0 ^ \\dag and S1\n"
            + "".join(
                f"\n # {gamma}\n" + "".join(f"{x} 0\n" for x in row)
                for gamma, row in zip(("P5P5", "V1V1"), rows, strict=True)
            ),
        )


def sfcf():
    for config, rows in PAIRS:
        yield (
            config,
            f"[run]\n\ngauge_name /e_r0_n{config}\n\n"
            + "".join(
                f"[correlator]\n\nname {name}\nquarks l l\ncorr_t\n"
                + "".join(f"{t} {x} 0\n" for t, x in enumerate(row, 1))
                for name, row in zip(("f_P", "f_A"), rows, strict=True)
            ),
        )


def mesons():
    header = struct.pack("<4i", 2, 1, 8, 0)
    header += b"".join(struct.pack("<2d4i", 0.13, 0.13, gamma, gamma, 3, 1) for gamma in (5, 1))
    yield (
        0,
        header
        + b"".join(
            struct.pack("<i", config) + np.roll(rows, 3, axis=1).tobytes() for config, rows in PAIRS
        ),
    )


def corr_io():
    def record(tag, row):
        data = np.array(row, "<c16").tobytes()
        sizes = struct.pack("<II", zlib.crc32(data), len(row))
        return struct.pack("<i", len(tag) + 1) + tag + b"\0" + sizes + data

    for config, rows in PAIRS:
        yield config, record(b"pion", rows[0]) + record(b"rho", rows[1])


def older_nissa():
    for config, text in nissa():
        yield config, re.sub(r"Contraction of .*", "m1=0.004 r1=0 , m2=0.02 r2=0", text)


def hadrons():
    for config, rows in PAIRS:
        results = "".join(
            f"<elem><gamma_snk>{gamma}</gamma_snk><gamma_src>{gamma}</gamma_src>"
            f"<corr>{''.join(f'<elem>({x},0)</elem>' for x in row)}</corr></elem>"
            for gamma, row in zip(("Gamma5", "GammaX"), rows, strict=True)
        )
        yield config, f'<?xml version="1.0"?>\n<grid><meson>{results}</meson></grid>\n'


def tmlqcd():
    for config, rows in PAIRS:
        lines = (
            f"{kind}  1  {t}  {row[t]}  {row[-t] if 0 < t < 4 else 0:.17e}\n"
            for kind, row in zip((1, 2), rows, strict=True)
            for t in range(5)
        )
        yield config, "".join(lines)


def written(folder, code, cut=0):
    paths = []
    for config, content in code():
        paths.append(folder / f"out.{config}")
        paths[-1].write_bytes(content.encode() if isinstance(content, str) else content)
    paths[-1].write_bytes(paths[-1].read_bytes()[: -cut or None])
    return paths


SELECTIONS = {
    chroma: ("hadron", "meson1"),
    hirep: ("gamma", "g1"),
    nissa: ("gamma", "V1V1"),
    older_nissa: ("gamma", "V1V1"),
    hadrons: ("gamma_snk", "GammaX"),
    tmlqcd: ("kind", "PA"),
    sfcf: ("kind", "f_A"),
    mesons: ("gamma", "g1,g1"),
    corr_io: ("channel", "rho"),
}


@pytest.mark.parametrize("code", SELECTIONS)
def test_a_label_selects_its_correlator(tmp_path, code):
    corr = sx.read(written(tmp_path, code))
    name, label = SELECTIONS[code]
    assert corr.sizes == {"config": 12, "t": 8, "channel": 2}
    np.testing.assert_array_equal(corr.isel(channel=corr[name] == label).squeeze(), HEAVY)


@pytest.mark.parametrize("code", SELECTIONS)
def test_a_truncated_file_says_where_it_ends(tmp_path, code):
    with pytest.raises(sx.InputError, match=r"(?s)(?=.*truncated).*(line|byte) \d+"):
        sx.read(written(tmp_path, code, cut=50))


def test_xml_entities_are_refused(tmp_path):
    (tmp_path / "c.xml").write_text('<!DOCTYPE c [<!ENTITY x "1">]><chroma>&x;</chroma>')
    with pytest.raises(sx.InputError, match="DOCTYPE"):
        sx.read(tmp_path / "c.xml")


def test_latanalyze_samples_keep_their_central_value_and_their_columns(tmp_path):
    matrices = np.stack([LIGHT, HEAVY], -1)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_group("c").attrs["nSample"] = [11]
        for name, x in zip(["C", *(f"S_{i}" for i in range(11))], matrices, strict=True):
            file[f"c/data_{name}"] = x.ravel("F").reshape(x.shape)
    blocks = "".join(
        "#L latan_begin mat x\n2\n"
        + "".join(f"{a} {b}\n" for a, b in x.tolist())
        + "#L latan_end mat\n"
        for x in matrices
    )
    text = f"#L latan_begin rs_sample c\n11\n{blocks}#L latan_end rs_sample\n"
    Path(tmp_path, "c.dat").write_text(text)
    for name in ("c.h5", "c.dat"):
        corr = sx.read(tmp_path / name, channel="c/1")
        np.testing.assert_allclose(corr.mean("bootstrap"), HEAVY[0])
        np.testing.assert_allclose(corr.std("bootstrap"), HEAVY[1:].std(axis=0))


def test_sigmond_bins_are_put_in_the_order_of_t(tmp_path):
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["Info/FIdentifier"] = np.bytes_("Sigmond--BinsFile")
        for t in range(8):
            key = f"<CorrT>GI{{pion 0}} GI{{pion 1}} time={t + 5} HermMat<|CorrT><Arg>Re<|Arg>"
            file[f"Values/{key}"] = LIGHT[:, t]
    corr = sx.read(tmp_path / "c.h5").squeeze()
    assert corr["t"].values.tolist() == list(range(5, 13))
    np.testing.assert_array_equal(corr, LIGHT)


@pytest.mark.parametrize(
    ("tag", "dim"), [("Jackknife", "jackknife"), ("Bootstrapper", "bootstrap")]
)
def test_sigmond_samplings_are_samples_after_their_full_estimate(tmp_path, tag, dim):
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["padding"] = np.zeros(20_000)
        file["Info/FIdentifier"] = "Sigmond--SamplingsFile"
        file["data/Header"] = f"<MCSamplingInfo><{tag}/></MCSamplingInfo>"
        for t in range(8):
            key = f"<CorrT>GI{{pion 0}} GI{{pion 0}} time={t}<|CorrT><Arg>Re<|Arg>"
            file[f"data/Values/{key}"] = np.r_[LIGHT[:, t].mean(), LIGHT[:, t]]
    np.testing.assert_allclose(sx.read(tmp_path / "c.h5").transpose(dim, "t"), LIGHT)


def test_a_log_is_sorted_by_stream_and_number_and_forgets_a_restart(tmp_path):
    def entry(run, number, row):
        return (
            f"[MAIN][0]Configuration from cnfg/{run}_8x4x4x4b2.2n{number}\n"
            f"[MAIN][0]conf #1 mass=-0.9 DEFAULT TRIPLET g5= {' '.join(map(str, row))}\n"
        )

    entries = [entry(f"run{i // 6}", 4 * (i % 6), row) for i, row in enumerate(LIGHT)]
    redrawn = entry("run0", 8, 1.01 * LIGHT[2])
    (tmp_path / "log").write_text("".join([redrawn, *entries[1::2], *entries[::2], entries[5]]))
    with pytest.warns(sx.SpectralWarning, match="2 in all"):
        corr = sx.read(tmp_path / "log").squeeze()
    np.testing.assert_array_equal(corr, LIGHT)
    assert corr["replica"].values.tolist() == 6 * ["run0"] + 6 * ["run1"]


def test_between_open_boundaries_t_runs_away_from_the_nearer_one(tmp_path):
    rows = np.c_[np.zeros(12), LIGHT[:, 5::-1], np.zeros(12)]  # with the source at x0 = 6
    header = struct.pack("<4i2d4i", 1, 1, 8, 0, 0.13, 0.13, 5, 5, 6, 1)
    records = (struct.pack("<i", i) + row.tobytes() for i, row in enumerate(rows))
    (tmp_path / "run").write_bytes(header + b"".join(records))
    np.testing.assert_array_equal(sx.read(tmp_path / "run").squeeze()[:, :6], LIGHT[:, :6])


@pytest.mark.parametrize("ending", ["h5", "dat"])
def test_latanalyze_matrices_are_one_configuration_each(tmp_path, ending):
    for i, matrix in enumerate(np.stack([LIGHT, HEAVY], -1)):
        with h5py.File(tmp_path / f"c.{i}.h5", "w") as file:
            file["c/data"] = matrix.ravel("F").reshape(matrix.shape)
            file["c"].attrs["type"] = np.array([1], "i2")
        entries = "\n".join(map(str, matrix.ravel()))  # its parser takes any line breaks
        (tmp_path / f"c.{i}.dat").write_text(
            f"#L latan_begin mat c\n2\n{entries}\n#L latan_end mat \n"
        )
    assert sx.read(tmp_path / f"c.0.{ending}").sizes == {"config": 1, "t": 8, "channel": 2}
    corr = sx.read(tmp_path / f"c.*.{ending}")
    np.testing.assert_array_equal(corr.transpose("channel", ...), [LIGHT, HEAVY])


def test_a_latanalyze_sample_of_numbers_is_a_single_slice(tmp_path):
    values = LIGHT[:, 1]
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["m/data"] = values
        file["m"].attrs.update(type=np.array([3], "i2"), nSample=[11])
    column = "".join(f"{x}\n" for x in values)
    text = f"#L latan_begin rs_sample m\n11\n#L latan_begin mat m_data\n1\n{column}"
    (tmp_path / "m.dat").write_text(text := f"{text}#L latan_end mat\n#L latan_end rs_sample\n")
    for name in ("m.h5", "m.dat"):
        corr = sx.read(tmp_path / name)
        assert corr.sizes == {"bootstrap": 11, "t": 1}
        np.testing.assert_allclose([corr.mean(), corr.std()], [values[0], values[1:].std()])
    (tmp_path / "m.dat").write_text(text.replace("\n11\n", "\n12\n"))
    with pytest.raises(sx.InputError, match="line 2: 'm' promises 12 samples"):
        sx.read(tmp_path / "m.dat")


def test_a_baryons_parity_is_a_label_and_not_that_of_the_fold(tmp_path):
    for i, rows in PAIRS:
        baryons = "".join(
            f"<elem><info><mom><elem>0</elem><elem>1</elem></mom><parity>{parity}</parity></info>"
            f"<corr>{''.join(f'<elem>({x},0)</elem>' for x in row)}</corr></elem>"
            for parity, row in zip((1, -1), rows, strict=True)
        )
        (tmp_path / f"b.{i}.xml").write_text(f"<grid><baryon>{baryons}</baryon></grid>")
    corr = sx.read(tmp_path / "b.*.xml")
    assert "parity" not in corr.coords
    assert corr["mom"].values.tolist() == ["0 1", "0 1"]
    np.testing.assert_array_equal(corr.isel(channel=corr.baryon_parity == "-1").squeeze(), HEAVY)


def sigmond(path, roots):
    with h5py.File(path, "w") as file:
        file["Info/FIdentifier"] = "Sigmond--SamplingsFile"
        for root, (ensemble, sampling) in roots.items():
            file[f"{root}/Header"] = f"<MCEnsembleInfo>{ensemble}</MCEnsembleInfo>{sampling}"
            for t in range(8):
                key = f"<CorrT>GI{{pion 0}} GI{{pion 0}} time={t}<|CorrT><Arg>Re<|Arg>"
                file[f"{root}/Values/{key}"] = np.r_[LIGHT[:, t].mean(), LIGHT[:, t]]
    return path


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (("B", "<Bootstrapper><Seed>1</Seed>"), "ensemble 'B'"),
        (("A", "<Jackknife/>"), "jackknife samples"),
        (("A", "<Bootstrapper><Seed>2</Seed>"), "Seed 2"),
    ],
)
def test_sigmond_roots_are_channels_only_on_the_same_samples(tmp_path, other, cause):
    first = ("A", "<Bootstrapper><Seed>1</Seed>")
    assert sx.read(sigmond(tmp_path / "a.h5", {"x": first, "y": first})).sizes["channel"] == 2
    path = sigmond(tmp_path / "b.h5", {"x": first, "y": other})
    with pytest.raises(sx.InputError, match=rf"{cause}.*channel='x/\*'"):
        sx.read(path)
    corr = sx.read(path, channel="y/*")
    assert corr["ensemble"] == other[0]
    np.testing.assert_allclose(corr.squeeze(), LIGHT)


def test_a_name_that_nissa_repeats_under_one_heading_is_no_hit(tmp_path):
    for i, rows in PAIRS:
        blocks = "".join("\n # P5P5\n" + "".join(f"{x}\n" for x in row) for row in rows)
        (tmp_path / f"3pts.{i}").write_text(f" # m1=0.5 r1=0 , m2=0.6 r2=1\n{blocks}")
    np.testing.assert_array_equal(
        sx.read(tmp_path / "3pts.*").transpose("channel", ...), [LIGHT, HEAVY]
    )
