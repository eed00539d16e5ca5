import csv
import sys

import numpy as np
import pytest
from support import EPS, KERNELS, E, channels, synthetic

import spectralx as sx
from spectralx.interfaces.notation import with_error

CORR = synthetic()
AMP = CORR.hlt.smear(E, EPS)


@pytest.fixture
def pe():
    return pytest.importorskip("pyerrors")


@pytest.fixture
def their_corr(pe):
    names, idl = ["A|r1", "A|r2"], [range(1, 140, 2), range(1, 51)]
    observables = [pe.Obs([x[:70], x[70:]], names, idl=idl) for x in CORR.values.T]
    return pe.Corr(observables, padding=[1, 2])


def test_pyerrors_round_trip_keeps_replicas_and_padding(pe, their_corr, tmp_path):
    ours = sx.from_pyerrors(their_corr)
    np.testing.assert_allclose(ours, CORR)
    assert ours.t.values[0] == 1
    assert (ours.hlt.to_pyerrors()[5] - their_corr[5]).is_zero()
    pe.input.json.dump_to_json(their_corr, str(tmp_path / "corr"))
    from_file = sx.read(tmp_path / "corr.json.gz")
    np.testing.assert_allclose(from_file, ours, rtol=1e-12)
    assert from_file.coords.equals(ours.coords)


def test_results_stay_correlated_with_the_users_observables(their_corr):
    result = sx.from_pyerrors(their_corr).hlt.standard(0.0, threshold=0.4)
    difference = result.hlt.to_pyerrors().values[0, 0] - sum(their_corr[t] for t in range(1, 26))
    difference.gamma_method(S=0)
    assert difference.value == pytest.approx(0, abs=1e-12)
    assert difference.dvalue == pytest.approx(result.syst.values[0, 0])


def test_pyerrors_errors_equal_ours(pe):
    theirs = AMP.hlt.to_pyerrors().values[1, 2, 0]
    theirs.gamma_method(S=0)
    assert [theirs.value, theirs.dvalue] == pytest.approx(
        [AMP[v].values[1, 2, 0] for v in ("value", "error")]
    )
    np.testing.assert_allclose(
        sx.from_pyerrors((CORR * (1 + 2j)).hlt.to_pyerrors()), CORR * (1 + 2j)
    )


def test_observables_of_two_ensembles_are_refused(pe):
    mixed = pe.pseudo_Obs(1, 0.1, "A", 20) + pe.pseudo_Obs(1, 0.1, "B", 20)
    with pytest.raises(sx.InputError, match="one ensemble"):
        sx.from_pyerrors([mixed, mixed])


def test_an_export_without_a_spacing_does_not_tie_two_lattices_together():
    gvar = pytest.importorskip("gvar")

    def exported(a):
        rows = np.random.default_rng(0).normal(1, 0.1, (37, 4))
        return sx.correlator(rows, ("config", "t"), a=a).hlt.to_gvar().values[0]

    correlation = gvar.evalcorr([exported(a) for a in (None, 0.06, 0.08, 0.06)])
    np.testing.assert_allclose(correlation[1], [1, 1, 0, 1], atol=1e-12)


def test_gvar_keeps_correlations():
    gvar = pytest.importorskip("gvar")
    np.testing.assert_allclose(gvar.evalcov(CORR.hlt.to_gvar().values), np.cov(CORR.values.T) / 120)
    converted = AMP.hlt.to_gvar().values
    np.testing.assert_allclose(gvar.sdev(converted), AMP.error)
    direct = CORR.hlt.smear(
        E[0],
        0.1,
        kernel=lambda w, E, _: np.subtract(*(KERNELS["lattice_cauchy"](w - E, x) for x in EPS)),
    )
    difference = gvar.sdev(converted[:, 0, 0] - converted[:, 0, 1])
    np.testing.assert_allclose(difference, direct.error.values.ravel(), rtol=0.05)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.416203, 0.000124, "0.41620(12)"),
        (-12.34, 1.26, "-12.3(1.3)"),
        (0.5, 0.0996, "0.50(10)"),
        (1234.0, 56.0, "1234(56)"),
        (123456.0, 780.0, "1.2346(78)e+05"),
        (3.21e-9, 4.5e-11, "3.210(45)e-09"),
        (0.0, 0.0, "0(0)"),
        (np.nan, np.nan, "nan"),
    ],
)
def test_errors_in_parentheses(value, error, text):
    assert with_error(value, error) == text


def test_tables_hold_every_point_and_text_stays_text(tmp_path):
    result = channels(("=SUM(A1)", 'γ,"5"\x1b')).hlt.smear(E, EPS)
    result.hlt.to_csv(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {row["channel"] for row in rows} == {"'=SUM(A1)", 'γ,"5"\x1b'}
    assert [float(row["value"]) for row in rows] == result.value.transpose(
        "channel", ..., "part"
    ).values.ravel().tolist()
    summary = result.hlt.summary()
    assert "\x1b" not in summary
    assert with_error(float(rows[0]["value"]), float(rows[0]["error"])) in summary.splitlines()[2]


@pytest.mark.parametrize("name", ["A", "Z"])
def test_an_input_is_neither_the_ensemble_nor_the_users_external_error(pe, name):
    result = sx.derive(
        lambda x, Z: Z * x, AMP[{"part": 1, "E": 2, "eps": 0}], sx.uncertain(name, 1, 0.1)
    )
    product = result.hlt.to_pyerrors("A").item() * pe.cov_Obs(1.0, 0.2**2, "Z")
    product.gamma_method(S=0)
    assert product.dvalue == pytest.approx(np.hypot(result.error, 0.2 * result.value).item())


def test_pyerrors_saves_exported_channels_with_their_errors(pe, tmp_path):
    result = channels().hlt.density([0.5, 0.7], 0.2)
    pe.input.json.dump_to_json([result.hlt.to_pyerrors("A").values], str(tmp_path / "both"))
    loaded = pe.input.json.load_json(str(tmp_path / "both"), verbose=False).ravel()
    for observable in loaded:
        observable.gamma_method(S=0)
    np.testing.assert_allclose([x.dvalue for x in loaded], result.error.values.ravel())


@pytest.mark.parametrize(
    ("missing", "remedy"), [("scipy.odr", "SciPy no longer has"), ("pyerrors", "install pyerrors")]
)
def test_a_failing_import_of_pyerrors_names_its_cause(pe, monkeypatch, missing, remedy):
    for name in [x for x in sys.modules if x.partition(".")[0] == "pyerrors"]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(ImportError, match=remedy):
        CORR.hlt.to_pyerrors()
