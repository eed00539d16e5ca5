"""What a result means survives xarray, other processes, and products of errors."""

import pickle
import pydoc
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from support import COMING, DATA, GEV, TODAY, assert_same, said, synthetic

import spectralx as sx

WIDTHS = np.linspace(0.03, 0.2, 6)
CORR = synthetic()
IN_GEV = sx.spectra.pole(1.0) + sx.spectra.continuum(1.6, cutoff=6)
NUMBER = CORR.hlt.integral(lambda omega: np.exp(-5 * omega))
ESTIMATE = ["value", "samples", "stat", "syst", "error", "flags"]


def on_lattice(a=0.08, seed=0, slices=30, **labels):
    return sx.correlator(sx.mock.ensemble(IN_GEV, range(slices), 60, a=a, seed=seed), **labels)


def in_lattice_units(values, dim):
    return xr.DataArray(values, dims=dim, attrs={"units": "1"})


def printed_by(program, folder):
    command = [sys.executable, "-W", "ignore", "-c", f"import spectralx as sx\n{program}"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("join", ["inner", "outer", "left"])
def test_aligned_results_keep_every_line_however_many_each_has(join):
    plain = on_lattice(a_error=4e-4).hlt.density([1.0, 1.2], 0.3)
    rich = on_lattice(0.06, 1, a_error=2e-4, norm_error=0.01).hlt.density(
        [1.2, 1.4], [0.2, 0.3, 0.4, 0.5]
    )
    rich = sx.derive(np.multiply, rich.hlt.extrapolate(Delta=1), sx.uncertain("Z", 1, 0.1))
    for before, after in zip((plain, rich), xr.align(plain, rich, join=join), strict=True):
        xr.testing.assert_allclose(*(x.sel(E=1.2).hlt.budget() for x in (before, after)))


def test_aligned_archives_of_format_4_keep_their_lines():
    old = sx.load(DATA / "format_4.nc")
    with xr.open_dataset(DATA / "format_4.nc") as plain:
        stored = plain["budget"].rename(budget_source="source").load()
    aligned = xr.align(old, old.isel(syst_shift=[0]))[0]
    np.testing.assert_allclose(aligned.hlt.budget().sel(source=stored["source"]), stored)


def test_slices_that_an_alignment_has_cut_are_not_taken_for_all():
    long, short = (on_lattice(slices=n).hlt.density(0.5, 2 * WIDTHS) for n in (30, 20))
    cut = xr.align(long, short)[0]
    assert 'exclude="t"' in said(cut.hlt.extrapolate)[1]
    assert 'exclude="t"' in said(cut.hlt.redo)[1]
    assert_same(xr.align(long, short, exclude="t")[0].hlt.extrapolate(), long.hlt.extrapolate())


@pytest.mark.parametrize("defaults", [TODAY, COMING | {"data_vars": "all"}])
@pytest.mark.parametrize("chunked", [False, True])
def test_a_join_explains_itself_in_another_process(tmp_path, defaults, chunked):
    results = [
        CORR.assign_coords(norm_error=error).hlt.density(0.2, WIDTHS, kernel=kernel)
        for kernel, error in (("gaussian", 0.01), ("cauchy", 0.3))
    ]
    joined = xr.concat([x.chunk() if chunked else x for x in results], "K", **defaults)
    (tmp_path / "joined").write_bytes(pickle.dumps(joined))
    program = """import pickle
limit = pickle.load(open("joined", "rb")).isel(K=1).hlt.extrapolate().compute()
print(limit.value.item(), limit.hlt.budget().sel(source="normalisation").item())"""
    value = results[1].hlt.extrapolate().value.item()
    printed = list(map(float, printed_by(program, tmp_path).split()))
    assert printed == pytest.approx([value, 0.3 * abs(value)], rel=1e-6)


def test_a_result_is_still_a_dataset_of_plain_numbers(tmp_path):
    amp = CORR.assign_coords(norm_error=0.01).hlt.smear([0.1, 0.2], WIDTHS)
    assert not np.isnan(amp)["serial_number"].any()
    assert_same(amp.chunk("auto").hlt.extrapolate(), amp.hlt.extrapolate())
    assert_same(amp.as_numpy().copy(deep=True).hlt.extrapolate(), amp.hlt.extrapolate())
    assert amp.isel(E=0, eps=0, part=0).to_dataframe().size
    amp.to_netcdf(tmp_path / "plain.nc")
    with xr.open_dataset(tmp_path / "plain.nc") as plain:
        xr.testing.assert_allclose(plain.hlt.budget(), amp.hlt.budget())


def test_a_selection_of_variables_is_refused_or_named(tmp_path):
    amp = CORR.assign_coords(norm_error=0.01).hlt.smear(0.2, WIDTHS, known=sx.spectra.pole(0.4))
    amp[ESTIMATE].hlt.save(tmp_path / "few.nc")
    for selected in (amp[ESTIMATE], sx.load(tmp_path / "few.nc")):
        assert said(selected.hlt.extrapolate)[0] is None
        doubled, warning = said(sx.derive, lambda H: 2 * H, selected)
        assert "Pass the whole result" in warning
        np.testing.assert_allclose(doubled.error, 2 * amp.error, rtol=1e-6)
        assert said(selected.hlt.summary)[1] == ""
    for name in ("known_value", "syst_shifts_1"):
        assert "has dropped" in said(amp.drop_vars(name).hlt.extrapolate)[1]
    assert_same(amp.drop_vars("lam").hlt.extrapolate(), amp.hlt.extrapolate())


@pytest.mark.parametrize("name", ["E", "eps"])
@pytest.mark.parametrize("factor", [0.25, 4])
@pytest.mark.parametrize(
    "step", [lambda x: x, lambda x: x.hlt.add(x), lambda x: sx.derive(np.negative, x)]
)
def test_new_labels_stay_labels(name, factor, step):
    amp = CORR.hlt.smear([0.2, 1.0], WIDTHS)
    expected = step(amp).hlt.extrapolate(Delta=0.2)
    relabelled = {name: factor * amp[name]}
    before, after = step(amp.assign_coords(relabelled)), step(amp).assign_coords(relabelled)
    for smeared in (before, after):
        limit = smeared.hlt.extrapolate(Delta=0.2)
        assert_same(limit, expected)
        np.testing.assert_array_equal(limit["flags"], expected["flags"])
        np.testing.assert_array_equal(limit.E, smeared.E)


def test_equal_gvars_of_two_processes_are_two_numbers(tmp_path):
    pytest.importorskip("gvar")
    NUMBER.hlt.save(tmp_path / "number.nc")
    for name in "ab":
        scaled = "sx.derive(lambda x, Z: Z * x, sx.load('number.nc'), gvar.gvar(1, 0.05))"
        printed_by(f"import gvar; {scaled}.hlt.save('{name}.nc')", tmp_path)
    a, b = (sx.load(tmp_path / f"{name}.nc") for name in "ab")
    assert sx.derive(np.divide, a, b).error.item() == pytest.approx(0.05 * 2**0.5, rel=0.02)
    assert sx.derive(np.divide, a, sx.load(tmp_path / "a.nc")).error.item() < 1e-12


def test_a_gvar_may_come_first():
    gvar = pytest.importorskip("gvar")
    product = gvar.gvar(2, 0.03) * sx.uncertain("Z", 1, 0.02)
    assert (product.value, product.error) == pytest.approx((2, 0.05))


def noise_around_zero(seed, ensemble):
    samples = synthetic(seed).hlt.jackknife().isel(t=3, drop=True).assign_coords(ensemble=ensemble)
    return sx.result(samples - samples.mean("jackknife"))


ZERO_A, ZERO_B = (sx.uncertain(name, 0, 0.1) for name in "AB")


@pytest.mark.parametrize(
    "factors",
    [
        lambda: (ZERO_A, ZERO_B),
        lambda: (ZERO_A, noise_around_zero(1, "X")),
        lambda: (noise_around_zero(1, "X"), noise_around_zero(2, "Y")),
        lambda: (sx.uncertain("A", 0.1, 0.1), sx.uncertain("B", 0.1, 0.1)),
    ],
)
def test_a_product_has_the_variance_of_a_product(factors):
    """Var(xy) = x²σ_y² + y²σ_x² + σ_x²σ_y², for independent x and y."""
    (x, y), one = factors(), sx.derive(lambda x: x / x, NUMBER.assign_coords(ensemble="Z"))
    product = sx.derive(lambda one, x, y: one * x * y, one, x, y)
    terms = x.value * y.error, y.value * x.error, x.error * y.error
    assert product.error.item() == pytest.approx(np.hypot.reduce([*map(float, terms)]), rel=0.2)
    assert "second order" in product.hlt.budget()["source"]


def test_the_second_order_is_correlated_between_calls_and_reaches_inputs_and_sums():
    first, second = (sx.derive(lambda x, A, B: x * A * B, NUMBER, ZERO_A, ZERO_B) for _ in "12")
    assert first.hlt.add(second, -1).error.item() < 1e-6 * first.error.item()
    assert float((ZERO_A * ZERO_B).error) == pytest.approx(0.01, rel=0.2)
    zero = noise_around_zero(1, "X")
    assert "product of their errors" in said(zero.hlt.add, zero, ZERO_A)[1]
    assert said(NUMBER.hlt.add, NUMBER, ZERO_A)[1] == ""
    usual = sx.derive(np.multiply, NUMBER, sx.uncertain("Z", 1, 0.1))
    assert "second order" not in usual.hlt.budget()["source"]


@pytest.mark.parametrize(
    "analysis",
    [
        lambda corr: corr.hlt.smear(0.5, 2 * WIDTHS, ordering="first").hlt.extrapolate(),
        lambda corr: corr.hlt.standard(0.5),
        lambda corr: corr.hlt.ground_state().hlt.density(1.0, 0.3),
        lambda corr: (x := corr.hlt.density(1.0, 0.3)).hlt.add(x, sx.uncertain("Z", 1, 0.1)),
    ],
)
def test_a_lazy_result_can_be_pickled(analysis):
    corr = on_lattice(a_error=4e-4)
    sent = pickle.loads(pickle.dumps(analysis(corr.chunk())))
    assert sent.error.chunks is not None
    np.testing.assert_allclose(sent.error, analysis(corr).error, rtol=1e-6)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda corr, E, eps: corr.hlt.smear(E, eps),
        lambda corr, E, eps: corr.hlt.smear(E, eps).hlt.redo(),
        lambda corr, E, _: corr.hlt.standard(E),
        lambda corr, E, eps: corr.hlt.ground_state().hlt.smear(E, eps),
    ],
)
def test_the_scale_moves_only_what_is_given_in_GeV(analysis):
    def scale_error(*grid):
        budget = analysis(on_lattice(a_error=1e-3), *grid).hlt.budget()
        return budget.sel(source="scale", part="real").item()

    in_GeV = scale_error(0.2 * GEV, 0.1 * GEV)
    assert scale_error(in_lattice_units([0.2], "E"), in_lattice_units([0.1], "eps")) < 1e-9 * in_GeV


def test_an_integral_over_energies_in_lattice_units_moves_as_one_over_a():
    grid = in_lattice_units([0.3, 0.4, 0.5], "E"), in_lattice_units([0.1], "eps")
    area = sx.derive(lambda rho: rho.integrate("E"), on_lattice(a_error=8e-4).hlt.density(*grid))
    relative = area.hlt.budget().sel(source="scale") / area.value
    assert relative.item() == pytest.approx(0.01, rel=0.01)


def test_a_resonance_survives_the_functions_that_keep_its_shape():
    named = {"resonances": [(0.4, 0.0)]}
    both = xr.concat([CORR, 3 * synthetic(1)], "channel").hlt.smear([0.41, 0.43], WIDTHS + 0.02)
    limit = sx.derive(lambda H: (H.E * H).sum("channel"), both).hlt.extrapolate(**named)
    expected = sx.derive(lambda H: (H.E * H).sum("channel"), both.hlt.extrapolate(**named))
    assert (abs(limit.value - expected.value) < 2 * limit.error).all()
    assert (limit["flags"] & sx.Flag.MODEL_DEPENDENT).all()
    for function in (lambda H: H * H.eps, lambda H: H**2, lambda H: H - H.mean("E"), np.conj):
        assert "has no model" in said(sx.derive(function, both).hlt.extrapolate, **named)[1]


@pytest.mark.slow
def test_the_statistics_of_a_state_are_its_scatter_and_the_rest_is_the_fits():
    fits = [synthetic(seed, n=60).hlt.ground_state() for seed in range(20)]
    budgets = xr.concat([x.hlt.budget().sel(parameter="energy") for x in fits], "trial")
    assert (budgets.sel(source="state fit") > 0).all()
    errors = [x.energy_error.item() for x in fits]
    np.testing.assert_allclose(np.hypot.reduce(budgets.values, axis=1), errors)
    scatter = np.std([x.energy.mean() for x in fits], ddof=1)
    assert 0.4 < budgets.sel(source="statistics").mean() / scatter < 1.5
    mass = sx.derive(lambda fit: fit["energy"], fits[0])
    np.testing.assert_allclose(mass.hlt.budget(), budgets[0], rtol=1e-5)


def test_an_amputated_correlator_stays_correlated_with_its_meson():
    t = np.arange(48)
    meson = sx.mock.ensemble(sx.spectra.pole(0.3) + sx.spectra.pole(0.9), t, 60, period=48, seed=0)
    fit = meson.hlt.ground_state()
    exact = sx.mock.ensemble(sx.spectra.pole(0.5), t, 60, seed=2, noise=1e-9)
    amputated = sx.result(exact.hlt.amputate(fit, 4).sel(t=3, drop=True))

    def restored(C, fit):
        return C * np.sqrt(fit["weight"] / fit["energy"]) * np.exp(-4 * fit["energy"])

    in_two_steps = sx.derive(np.multiply, amputated, sx.derive(lambda x: restored(1, x), fit))
    for product in (sx.derive(restored, amputated, fit), in_two_steps):
        assert product.error / product.value < 0.05 * amputated.error / amputated.value


def test_a_resonance_warns_of_energies_that_the_scale_moves_against_it():
    corr = sx.mock.ensemble(sx.spectra.pole(0.8), range(24), 60, a=0.08, seed=0)
    corr, eps = corr.assign_coords(a_error=0.001), np.linspace(0.1, 0.4, 6)
    for units, warns in (("1", True), ("GeV", False)):
        amp = corr.hlt.smear(xr.DataArray(0.9, attrs={"units": units}), eps)
        assert ("in GeV" in said(amp.hlt.extrapolate, resonances=[(0.8, 0)])[1]) == warns


@pytest.mark.parametrize(
    ("kernel", "units"),
    [("cauchy", "GeV^2"), (lambda omega, E, eps: np.exp(-omega / E) / omega**3, "1")],
)
def test_a_joint_result_has_the_dimension_of_its_kernel(kernel, units):
    lattices = {str(a): on_lattice(a, i) * a**3 for i, a in enumerate((0.05, 0.07, 0.09))}
    result = said(sx.ensembles(lattices, dimension=3).hlt.smear, 1.0, 0.4, kernel=kernel)[0]
    assert result.value.attrs["units"] == units


def test_each_channels_own_normalisation_takes_the_room_of_one(tmp_path):
    errors = xr.DataArray(np.linspace(0.01, 0.02, 30), dims="channel")
    corr = sx.correlator(CORR.expand_dims(channel=30), norm_error=errors)
    corr.hlt.density(0.5, 0.2).hlt.save(tmp_path / "rho.nc")
    rho = sx.load(tmp_path / "rho.nc")
    assert sum(x.size for name, x in rho.items() if name.startswith("syst_shifts")) == 4 * 30
    line = sx.derive(lambda x: x.sum("channel"), rho).hlt.budget().sel(source="normalisation")
    assert line.item() == pytest.approx(np.hypot.reduce(errors.values) * rho.value.max().item())


def test_a_join_with_and_without_a_scale_error_is_refused_in_the_continuum_limit():
    def limit(second_error):
        results = {
            str(a): xr.concat(
                [
                    on_lattice(a, i, a_error=x).hlt.density(E, 0.4)
                    for E, x in enumerate([2e-4, second_error], 1)
                ],
                "E",
                **TODAY,
            )
            for i, a in enumerate((0.05, 0.07, 0.09))
        }
        return said(sx.continuum_limit, results, dimension=-1)

    assert "several `a_error`" in limit(0)[1]
    assert (limit(2e-4)[0].scale_error > 0).all()


def test_help_shows_the_methods():
    assert "smear(" in pydoc.render_doc(xr.DataArray.hlt, renderer=pydoc.plaintext)
    assert "redo(" in pydoc.render_doc(xr.Dataset.hlt, renderer=pydoc.plaintext)


def test_redo_of_the_first_ordering_does_not_take_slice_zero_for_its_start():
    corr = sx.mock.ensemble(sx.spectra.pole(0.5), range(24), 60, seed=0)
    amp = corr.hlt.smear(0.2, 0.2, ordering="first", t_range=(3, 20))
    assert "3 to 20" in said(amp.hlt.redo, t_range=(1, 20))[1]
    direct = corr.hlt.smear(0.2, 0.2, ordering="first", t_range=(4, 20))
    np.testing.assert_allclose(amp.hlt.redo(t_range=(4, 20)).value, direct.value)


def test_a_scale_error_can_be_added_to_results_whose_shape_has_errors():
    wave = sx.spectra.p_wave(0.78, 0.15, 0.14)
    stated = {"Delta": 0.2, "shape": sx.spectra.p_wave(sx.uncertain("M", 0.78, 0.008), 0.15, 0.14)}

    def scale_line(labels, **options):
        each = (
            sx.mock.ensemble(wave * a, range(1, 30), 60, a=a, seed=seed).assign_coords(labels)
            for seed, a in enumerate((0.06, 0.08))
        )
        results = {str(x.a.item()): x.hlt.density(0.5, 0, **stated) for x in each}
        return said(sx.continuum_limit, results, dimension=0, **options)[0]["scale_error"].item()

    assert scale_line({}, a_error=3e-4) == pytest.approx(scale_line({"a_error": 3e-4}), rel=1e-3)
