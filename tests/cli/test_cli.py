import dataclasses
import inspect
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from support import assert_same, synthetic

import spectralx as sx
from spectralx.cli.demo import FILES
from spectralx.cli.main import main
from spectralx.interfaces.options import Options

SMEAR = "smear corr.dat --threshold 0.4 --E 0.1:0.5:5 --eps 0.05,0.1,0.2"


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("corr.dat", synthetic())


def run(command, status=0):
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.mark.parametrize("scheduler", ["threads", "processes", "distributed"])
def test_smear_gives_what_python_gives(scheduler):
    run(f"{SMEAR} --kernel gaussian --t-range 2:20 -o out.nc --scheduler {scheduler} --workers 1")
    found = sx.load("out.nc")
    assert found.E.values.tolist() == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert_same(
        found, synthetic().hlt.smear(found.E, found.eps, kernel="gaussian", t_range=(2, 20))
    )


def test_from_file_to_limit_table_and_figures():
    run(f"{SMEAR} -o out.nc")
    run("extrapolate out.nc --resonance 0.4:0.01 -o limit.nc")
    assert_same(sx.load("limit.nc"), sx.load("out.nc").hlt.extrapolate(resonances=[(0.4, 0.01)]))
    assert "pade" in run("extrapolate out.nc --method pade --option numerator=0")
    run("extrapolate out.nc --method polynomial --degree 1 -o limit.csv")
    assert len(Path("limit.csv").read_text().splitlines()) == 11
    for i, options in enumerate(
        [
            "",
            "--kind correlator",
            "--kind extrapolation --at E=0.1",
            "--kind stability --at E=0.3 --at eps=0.1",
        ]
    ):
        run(f"plot out.nc {options} -o {i}.png")
        assert Path(f"{i}.png").read_bytes().startswith(b"\x89PNG")
    info = run("info limit.nc")
    assert "kernel: lattice_cauchy" in info
    assert "model_dependent: 8" in info


def test_nothing_is_overwritten_without_force():
    Path("out.nc").write_text("precious")
    assert "--force" in run(f"{SMEAR} -o out.nc", 1)
    assert Path("out.nc").read_text() == "precious"
    run(f"{SMEAR} -o out.nc --force")
    assert sx.load("out.nc").sizes["E"] == 5


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("smear corr.dat --E 0.3 --eps 0.1", 1, "threshold"),
        ("smear absent.dat --E 0.3 --eps 0.1", 1, "does not exist"),
        ("smear corr.dat --E 0.3:0.5 --eps 0.1", 2, "start:stop:count"),
        (f"{SMEAR} --kernel nope", 1, "cauchy, gaussian, lattice_cauchy"),
        (f"{SMEAR} --eps 0 -o out.nc", 1, "pole on the contour"),
        (f"{SMEAR} --eps 0 --scheduler processes", 1, "pole on the contour"),
        (f"{SMEAR} --scheduler fast", 2, "threads"),
        (f"{SMEAR} -o missing/out.nc", 1, "does not exist"),
        ("budget corr.dat", 1, "not a netCDF"),
    ],
)
def test_a_mistake_gives_one_message(command, status, message):
    output = run(command, status)
    assert message in output
    assert output.count("Error") == 1
    assert "Traceback" not in output
    assert [path.name for path in Path().iterdir()] == ["corr.dat"]


def test_a_warning_is_one_line():
    assert run(f"{SMEAR} --threshold 0.8 -o out.nc").count("Warning: The data do not fit") == 1


def test_plugins_are_listed_with_their_source():
    assert "r_ratio spectralx_inclusive" in " ".join(run("plugins").split())


def test_help_has_examples_and_waits_for_xarray_alone():
    assert all("Example" in run(f"{name} --help") for name in main.commands)
    script = "import sys, spectralx.cli.main; print({'scipy', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_etab_ground_state_from_the_command_line(shared):
    options = "--channel '1s0.*' --t-start 1 --threshold 0.256 --E 0.2:0.32:25 --eps 0.08 --density"
    assert "Warning" not in run(f"smear {shared}/data/etab.h5 {options} -o etab.nc")
    run("plot etab.nc")
    peak = sx.load("etab.nc").value.sel(channel=["1s0.ll", "1s0.gg"]).idxmax("E")
    assert (abs(peak - 0.25616) < 0.01).all()


def test_the_demo_finds_the_exact_amplitude():
    run("demo")
    assert sorted(path.name for path in Path("demo-output").iterdir()) == sorted(FILES)
    limit = sx.load("demo-output/extrapolated.nc")
    pulls = []
    for k in limit.k.values:
        found = limit.sel(k=k)
        truth = (
            sx.mock.radiative_decay()
            .spectra[k, "strange"]
            .amplitude(found.E, 0, a=0.07957)
            .values[:, 0]
        )
        pulls += list(abs(found.value[0] - truth.real) / found.error[0])
        near = abs(found.E - np.hypot(1.68, k)).values < 0.1
        assert (abs(found.value[1] - truth.imag) < 2 * found.error[1])[near].all()
    # The points below threshold share one fluctuation for each k, so all k are counted together.
    assert np.mean(np.array(pulls) < 2) > 0.85
    assert max(pulls) < 3
    assert not (limit.flags & sx.Flag.POOR_FIT).any()
    page = Path("demo-output/report.html").read_text("utf-8")
    assert "No cross-check fails" in page
    assert not any(words in page for words in ("Do not quote", "Not shown", "format_version"))
    amplitude = sx.load("demo-output/amplitude.nc")
    spectrum = sx.mock.radiative_decay().spectra[amplitude.k.item(), "strange"]
    truth = spectrum.amplitude(amplitude.E, 0, a=0.07957)
    deviation = abs(amplitude.value - np.stack([truth.real, truth.imag]))
    assert (deviation <= 3 * amplitude.error + 1e-6 * abs(truth)).all()
    assert (amplitude.error / abs(truth)).median() < 0.2
    assert {"Z_A", "Z_V", "M_1680"} <= set(amplitude.hlt.budget().source.values)
    assert "--force" in run("demo", 1)


def test_states_bounds_and_bases_give_what_python_gives():
    run("states corr.dat -n 2 -o states.nc")
    np.testing.assert_allclose(sx.load("states.nc").energy, synthetic().hlt.states(2).energy)
    run(f"{SMEAR.replace('smear', 'bounds')} --density --confidence 0.9 -o bounds.nc")
    found = sx.load("bounds.nc")
    right = synthetic().hlt.bounds(found.E, found.eps, density=True, confidence=0.9)
    np.testing.assert_allclose(found.upper, right.upper, rtol=1e-6)
    run(f"{SMEAR} --density --profile learned --basis staggered --constraint area -o out.nc")
    options = {"basis": "staggered", "constraint": "area"}
    assert_same(sx.load("out.nc"), synthetic().hlt.density(found.E, found.eps, **options))
    for arguments in (
        "states.nc",
        "bounds.nc",
        "out.nc --kind profile",
        "out.nc --bounds bounds.nc",
    ):
        assert "Wrote" in run(f"plot {arguments} --force")
        assert "kind" in run(f"info {arguments.split()[0]} --table")


def test_every_option_of_smear_reaches_python_and_the_command_line():
    declared = {field.name: field.default for field in dataclasses.fields(Options)}
    _, _, *parameters = inspect.signature(synthetic().hlt.smear).parameters.values()
    assert declared == {x.name: x.default for x in parameters}
    assert declared.keys() - {"chunks"} <= {option.name for option in main.commands["smear"].params}


def test_a_shape_with_errors_gives_what_python_gives():
    wave = sx.spectra.p_wave(0.77, 0.15, 0.14) + sx.spectra.pole(1.02, 0.2)
    corr = sx.mock.ensemble(wave.in_box(48 * 0.08), range(30), 80, a=0.08, L=48, seed=0)
    np.savetxt("wave.dat", corr)
    smear = "smear wave.dat --a 0.08 --L 48 --threshold 0.28 --E 0.5 --eps 0 --Delta 0.2 --box"
    run(f"{smear} --shape p_wave:0.770(8),0.15,0.14 --shape pole:1.02 -o out.nc")
    shape = sx.spectra.p_wave(sx.uncertain("M", 0.77, 0.008), 0.15, 0.14) + sx.spectra.pole(1.02)
    stated = {"threshold": 0.28, "Delta": 0.2, "shape": shape, "box": True}
    assert_same(sx.load("out.nc"), corr.hlt.smear(0.5, 0, **stated))
    run("plot out.nc --kind shape -o shape.png")
    assert "p_wave:M,width,mass" in run(f"{smear} --shape p_wave:0.77", status=2)
