import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spectralx as sx

VALUES = np.round(np.random.default_rng(0).normal(0.1, 1, (7, 5)), 6)


def cells(layout):
    """The header and the rows of VALUES in a layout."""
    text = [[f"{x:.6e}" for x in row] for row in VALUES]
    long = [(c, t, x) for c, row in enumerate(text) for t, x in enumerate(row)]
    return {
        "matrix": ([], text),
        "named": ([f"t={t}" for t in range(5)], text),
        "numbered": (
            ["Cfg", *(f"C({t})" for t in range(5))],
            [[f"{10 + c}", *r] for c, r in enumerate(text)],
        ),
        "pandas": (["", *"01234"], [[f"{c}", *r] for c, r in enumerate(text)]),
        "gvar": ([], [["Ds-1d2", *row] for row in text]),
        "blocks": ([], [[f"{t}", x] for _, t, x in long]),
        "lsdensities": (["7", "5", "8", "2", "3"], [[f"{t}", x] for _, t, x in long]),
        "long": (["Re(C)", "Time", "config_id"], [[x, f"{t}", f"{c}"] for c, t, x in long[::-1]]),
        "labelled": (
            ["conf", "channel", "t", "value"],
            [[f"n{c + 8}", "Ds", f"{t}", x] for c, t, x in long],
        ),
        "transposed": (
            ["t", *(f"cfg{c}" for c in range(7))],
            [[f"{t}", *r] for t, r in enumerate(zip(*text, strict=True))],
        ),
    }[layout]


@settings(max_examples=300)
@given(
    layout=st.sampled_from(
        [
            "matrix",
            "named",
            "numbered",
            "pandas",
            "gvar",
            "blocks",
            "lsdensities",
            "long",
            "labelled",
            "transposed",
        ]
    ),
    dialect=st.sampled_from(
        [(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ",")]
    ),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
    ),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    habits=st.sets(
        st.sampled_from(
            [
                "quotes",
                "trailing",
                "fortran",
                "comments",
                "blank",
                "title",
                "upper",
                "gzip",
                "remark",
            ]
        )
    ),
)
def test_a_file_as_people_save_it_gives_the_same_numbers(
    tmp_path_factory, layout, dialect, encoding, end, habits
):
    header, rows = cells(layout)
    separator, decimal = dialect
    exponent = "D" if "fortran" in habits else "e"

    def line(row):
        row = [x.replace(".", decimal).replace("e", exponent) if "." in x else x for x in row]
        row = [f'"{x}"' for x in row] if "quotes" in habits else row
        return separator.join(row) + separator * ("trailing" in habits)

    lines = [line(row) for row in ([header] if header else []) + rows]
    if "remark" in habits:
        lines[2] += " # rerun"
    lines[3:3] = ["# stream 2, 0.5 apart"] * ("comments" in habits) + ["", separator * 3] * (
        "blank" in habits
    )
    text = end.join(["Corrélateur du pion, run 12"] * ("title" in habits) + lines) + end
    raw = (text.upper() if "upper" in habits else text).encode(encoding)
    path = tmp_path_factory.mktemp("forms") / "file"
    path.write_bytes(gzip.compress(raw) if "gzip" in habits else raw)
    np.testing.assert_array_equal(sx.read(path), VALUES)


def read(tmp_path, text, **options):
    (tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
    return sx.read(tmp_path / "file", **options)


def test_shared_forms(shared):
    clean = np.loadtxt(shared / "forms/clean.dat")
    for path in (shared / "forms").glob("*.*"):
        np.testing.assert_array_equal(sx.read(path), clean, err_msg=path.name)
    causes = {
        "count_mismatch.txt": "line 1: .*13 configurations.*holds 12",
        "overflow.dat": "line 5: .*overflow",
        "repeated_row.csv": "line 98: .*repeated",
        "truncated.dat": "line 12: .*truncated",
    }
    for path in (shared / "forms/refuse").iterdir():
        with pytest.raises(sx.InputError, match=causes.get(path.name, "line")):
            sx.read(path)


def test_a_long_table_with_everything_under_a_commented_header(tmp_path):
    rows = [
        f"{k} {name} {c} {t} {c + t}.5 {k}"
        for k in (0.25, -0.25)
        for name in ("b", "007")
        for c in (8, 4)
        for t in (2, 1)
    ]
    corr = read(tmp_path, "# made today\n# P OP TRAJ TAU RE IM\n" + "\n".join(rows) + "\n")
    assert corr.dims == ("config", "t", "k", "channel")
    assert corr.sel(config=8, t=1, k=-0.25, channel="007") == 9.5 - 0.25j


def test_tags_become_channels(tmp_path):
    text = "a 1.5 2.5\nb [3.5, 4.5]\nc 1.5\na 5.5 6.5\nb 7.5 8.5\nc 2.5\n"
    with pytest.raises(sx.InputError, match=r"a, b \(2, 2\); c \(2, 1\)"):
        read(tmp_path, text)
    assert read(tmp_path, text, channel=["b", "a"]).sel(t=1).values.tolist() == [
        [4.5, 2.5],
        [8.5, 6.5],
    ]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (
            "0 1.5 0.5\n1 2.5 0.25\n0 3.5 0.5\n1 4.5 0.0\n",
            {},
            [[1.5 + 0.5j, 2.5 + 0.25j], [3.5 + 0.5j, 4.5]],
        ),
        ("(1.5+2j) (2.5e-1-1j)\n(3+0j) (4+1j)\n", {}, [[1.5 + 2j, 0.25 - 1j], [3, 4 + 1j]]),
        ("8 0.5 0.25\n4 0.6 0.35\n", {"format": "numbered"}, [[0.6, 0.35], [0.5, 0.25]]),
        ("8 0.5 0.25\n4 0.6 0.35\n", {"format": "matrix"}, [[8, 0.5, 0.25], [4, 0.6, 0.35]]),
        ("1 0.5 0.25\n1 0.6 0.35\n", {}, [[1, 0.5, 0.25], [1, 0.6, 0.35]]),
        ("1 0 0.5\n1 1 0.25\n2 0 0.6\n2 1 0.35\n", {"format": "table"}, [[0.5, 0.25], [0.6, 0.35]]),
        (
            "1.5D+00-2.5D-01 1.0-100\n\u22121.5 2.5 3.5\n",
            {},
            [[1.5, -0.25, 1e-100], [-1.5, 2.5, 3.5]],
        ),
        ("sep=;\nt1;t0\n1,5;2\nt1;t0\n3,5;4\n", {}, [[2, 1.5], [4, 3.5]]),
        ("2 3\n0.5 1.5 2.5\n3.5 4.5 5.5\n", {}, [[0.5, 1.5, 2.5], [3.5, 4.5, 5.5]]),
    ],
)
def test_less_common_forms(tmp_path, text, options, expected):
    np.testing.assert_array_equal(read(tmp_path, text, **options), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "#\n4 0.5 0.25\n8 0.6 0.35\n",
            'line 2: .*configuration number, t or C.0.*format="numbered"',
        ),
        ("4.0e+03 0.5\n8.0e+03 0.6\n", "ambiguous"),
        ("1 0 0.5\n1 1 0.25\n2 0 0.6\n2 1 0.35\n", 'line 1: .*format="table"'),
        ("2,5062,1,4431\n2,4753,1,4925\n", "line 1: .*commas"),
        ("1.234;0,5\n1.240;0,6\n", "line 1: .*decimal mark"),
        ("0.5 **** 0.1\n0.5 0.2 0.1\n", "line 1: .*overflow"),
        ("**** 0.2 0.1\n0.5 0.2 0.1\n", "line 1: .*overflow"),
        ("0.5 0.2\n0.5 0.2 0.1\n", "line 2: .*too long"),
        ("0.5 0.2\n\n0.5 NaN\n", "line 3: .*not finite"),
        ("0.5 0.2\n0.5 1e999\n", "line 2: .*overflows"),
        ("0.5,0.2,0.1\n0.5,,0.1\n", "line 2: .*empty"),
        ("0.5 0.2 0.1\n0.5 0.2 0.1\nmean 0.2 0.1\n", "line 3: 'mean'"),
        ("0.5 1.25e-03\n" * 8 + "0.5 1.25e-0", "line 9: .*truncated"),
        (
            "0 0.5\n1 0.4\n2 0.3\n0 0.5\n2 0.3\n0 0.5\n1 0.4\n2 0.3\n",
            "line 6: .*missing or repeated",
        ),
        ("config t re\n1 0 0.5\n1 1 0.4\n2 0 0.5\n", "line 4: .*config=2, t=1 is missing"),
        ("config t re\n1 0.5 0.5\n", "line 2: t=0.5"),
        ("config t re value\n1 0 0.5 0.4\n", "two columns for re"),
        ("config,t0,t1\n1,0.5,0.4\n1,0.6,0.3\n", "line 3: config=1 is repeated"),
        ("a1 0.5 0.4 0.3\na2 0.5 0.4 0.3\n", 'line 1: .*calls it "config"'),
        ("0.5 0.4\n#DIV/0! 0.3\n0.5 0.4\n", "line 2: '#DIV/0!'"),
        ("config,t,pion\n1,0,0.5\n1,1,0.4\n", "line 2: .*no column for C"),
        ("2.5001e_01,9.4312e_02\n2.4e-01,9.2e-02\n", "line 1: "),
        ("# nothing\n", "empty"),
        ("some words\n", "no rows of numbers"),
        (b"0.5 0.4\n\0\0\0\0", "line 2: NUL"),
        (gzip.compress(b"0.5 0.4\n" * 99, mtime=0)[:-9], "gzip file is truncated"),
        (gzip.compress(b"0.5 0.4\n" * 6_000_000, mtime=0), "too large"),
    ],
    ids=lambda x: str(x)[:25],
)
def test_broken_or_ambiguous_files_name_the_cause_and_the_line(tmp_path, text, message):
    with pytest.raises(sx.InputError, match=message):
        read(tmp_path, text)


def test_guesses_are_reported(tmp_path):
    with pytest.warns(sx.SpectralWarning, match="Windows-1252"):
        assert read(tmp_path, "é 0.5 0.4\né 0.6 0.3\n".encode("cp1252")).name == "é"
    with pytest.warns(sx.SpectralWarning, match="weight"):
        read(tmp_path, "config t re weight\n1 0 0.5 0.9\n")


def test_labels_in_the_file_and_in_the_call_must_agree(tmp_path):
    assert read(tmp_path, "0.5 0.4\n", t_start=3, samples="jackknife").t.values.tolist() == [3, 4]
    with pytest.raises(sx.InputError, match="t_start=3"):
        read(tmp_path, "t0 t1\n0.5 0.4\n", t_start=3)
