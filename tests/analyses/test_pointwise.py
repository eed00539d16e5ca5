"""Energies and widths that follow the momentum, and energies with an error."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import said

import spectralx as sx

A = 0.08


def axis(name, values):
    return xr.DataArray(values, {name: values})


K, X = axis("k", [0.2, 0.5, 0.8]), axis("x", [0.3, 0.45, 0.7])


def spectrum(k, a=A):
    return (sx.spectra.pole(np.hypot(1, k)) + sx.spectra.continuum(np.hypot(1.6, k), cutoff=6)) * (
        a / 0.197327
    ) ** 3


def moving(a=A, seed=0):
    each = [
        sx.mock.ensemble(spectrum(k, a), range(32), 80, a=a, seed=3 * seed + i)
        for i, k in enumerate(K.values)
    ]
    return xr.concat(each, K, coords="different", compat="equals")


@pytest.fixture(scope="module")
def corr():
    return moving()


@pytest.fixture(scope="module")
def amp(corr):
    return corr.hlt.smear(np.hypot(1.9 * X, K), 0.1 + 0.2 * K)


def assert_same(first, second, names=("value", "error")):
    for name in names:
        np.testing.assert_allclose(first[name].values.ravel(), second[name].values.ravel(), 1e-4)


class TestPointByPoint:
    def test_the_truth_lies_within_the_errors(self, amp):
        for k in K.values:
            exact = spectrum(k).amplitude(np.hypot(1.9 * X, K), 0.1 + 0.2 * K, a=A, k=k)
            at_k = amp.sel(k=k)
            for part in ("real", "imag"):
                deviation = at_k["value"].sel(part=part) - getattr(exact, part)
                assert (abs(deviation) < 3.5 * at_k["error"].sel(part=part)).all()

    @settings(max_examples=8, deadline=None, derandomize=True)
    @given(st.permutations([0, 1, 2]), st.booleans(), st.sampled_from([None, {"x": 2}, 1]))
    def test_order_and_chunks_do_not_matter(self, corr, amp, order, transposed, chunks):
        E = np.hypot(1.9 * X, K).isel(k=order)
        again = corr.hlt.smear(E.T if transposed else E, 0.1 + 0.2 * K[::-1], chunks=chunks)
        assert_same(again, amp)

    @pytest.mark.parametrize(
        ("method", "options"),
        [
            ("smear", {"known": lambda k: 0.9 * spectrum(k)}),
            ("smear", {"ordering": "first", "kernel": "cauchy"}),
            ("density", {"Delta": 0.1}),
            ("bounds", {"density": True}),
        ],
    )
    def test_each_point_is_what_it_is_alone(self, corr, method, options):
        whole = getattr(corr.hlt, method)(np.hypot(1.9 * X, K), 0.1 + 0.2 * K, **options)
        alone = getattr(corr.sel(k=0.5).hlt, method)(np.hypot(1.9 * 0.45, 0.5), 0.2, **options)
        names = ("lower", "upper") if method == "bounds" else ("value", "error")
        assert_same(whole.sel(k=0.5, x=0.45), alone, names)

    def test_the_sum_over_slices_has_each_momentums_own_threshold(self, corr):
        E = 0.9 * np.hypot(1, K)
        assert E.max() > corr["threshold"].min()
        assert_same(corr.hlt.standard(E).sel(k=0.8), corr.sel(k=0.8).hlt.standard(E[-1].item()))
        with pytest.raises(sx.InputError, match="diverges"):
            corr.hlt.standard(1.2 * E)

    def test_one_foreign_dimension_stays_a_list(self, corr):
        assert corr.hlt.smear(X, X)["value"].sizes == {"part": 2, "E": 3, "eps": 3, "k": 3}

    def test_a_selected_correlator_takes_its_own_momentum(self, corr, amp):
        alone = corr.sel(k=0.5).hlt.smear(np.hypot(1.9 * X, K), 0.1 + 0.2 * K)
        assert_same(alone, amp.sel(k=0.5))

    def test_fitted_states_are_smeared_at_each_point(self, corr):
        ground = corr.hlt.ground_state()
        alone = ground.sel(k=0.5).hlt.smear(0.8, 0.2)
        assert_same(ground.hlt.smear(0.3 + K, 0.2).sel(k=0.5), alone)

    def test_units_are_converted(self, corr, amp):
        E = (1000 * np.hypot(1.9 * X, K)).assign_attrs(units="MeV")
        assert_same(corr.hlt.smear(E, 0.1 + 0.2 * K), amp)

    @pytest.mark.parametrize(
        ("E", "eps", "cause"),
        [
            (X + K[:2], 0.2, "k labels"),
            (X + K, 0.1 + 0 * K + X[:2], "different labels"),
            (xr.DataArray(np.ones(80), dims="config"), 0.2, "take its mean"),
            ([sx.uncertain("M", 1, 0.1)], 0.2, "Multiply an input"),
            (1, sx.uncertain("M", 1, 0.1), "has no error"),
            (X + K, 0.3 - K, "negative"),
        ],
    )
    def test_what_cannot_be_matched_is_refused(self, corr, E, eps, cause):
        with pytest.raises(sx.InputError, match=cause):
            corr.hlt.smear(E, eps)


class TestLaterSteps:
    def test_an_archive_can_be_redone(self, corr, amp, tmp_path):
        amp.hlt.save(tmp_path / "amp.nc")
        shorter = corr.hlt.smear(np.hypot(1.9 * X, K), 0.1 + 0.2 * K, t_range=(1, 20))
        for part in ({}, {"k": 0.5}, {"k": 0.5, "x": 0.3}):
            redone = sx.load(tmp_path / "amp.nc").sel(part).hlt.redo(t_range=(1, 20))
            assert redone["value"].dims == shorter.sel(part)["value"].dims
            assert_same(redone, shorter.sel(part))

    def test_a_mask_keeps_the_correlator(self, amp):
        masked = amp.where(amp["E"] < 1.4)
        assert masked.hlt.correlator.sizes == amp.hlt.correlator.sizes

    def test_the_table_has_each_points_energy(self, amp, tmp_path):
        amp.hlt.to_csv(tmp_path / "amp.csv")
        table = pd.read_csv(tmp_path / "amp.csv", comment="#")
        np.testing.assert_allclose(table["E"], np.hypot(1.9 * table["x"], table["k"]))

    def test_cross_checks_plots_and_report(self, amp, tmp_path):
        checks = amp.hlt.cross_check()
        assert not checks["failed"].any()
        assert checks["pull"].sel(check=["standard", "bounds"]).notnull().any("x").all()
        assert np.ravel(amp.hlt.plot())[-1].get_xlabel() == "x"
        amp.hlt.report(tmp_path / "page.html")
        assert "Not shown" not in (tmp_path / "page.html").read_text()

    def test_a_sum_needs_the_same_energies(self, corr, amp):
        transposed = corr.hlt.smear(np.hypot(K, 1.9 * X), 0.1 + 0.2 * K)
        np.testing.assert_allclose(amp.hlt.add(transposed)["error"], 2 * amp["error"], 1e-4)
        with pytest.raises(sx.InputError, match="different E"):
            amp.hlt.add(corr.hlt.smear(np.hypot(1.8 * X, K), 0.1 + 0.2 * K))

    @pytest.mark.parametrize("growth", [0, 1])
    def test_the_limit_in_eps_is_that_of_each_point(self, corr, growth):
        widths, E = np.linspace(0.05, 0.3, 6), np.hypot(X, K)
        eps = axis("w", widths) * (1 + K) if growth else widths
        limit = corr.hlt.smear(E, eps).hlt.extrapolate()
        assert set(limit["value"].dims) == {"part", "x", "k"}
        alone = corr.sel(k=0.5).hlt.smear(E.sel(k=0.5).values, widths * (1 + growth / 2))
        assert_same(limit.sel(k=0.5), alone.hlt.extrapolate())

    def test_a_subtracted_amplitude_keeps_its_energies_for_the_limit(self, corr):
        widths, E = np.linspace(0.05, 0.3, 6), np.hypot(1.9 * X, K)
        pointwise = sx.derive(lambda H: H - H.isel(x=0, drop=True), corr.hlt.smear(E, widths))
        listed = corr.sel(k=0.5).hlt.smear(E.sel(k=0.5).values, widths)
        listed = sx.derive(lambda H: H - H.isel(E=0, drop=True), listed)
        limits = [x.hlt.extrapolate(Delta=0.3) for x in (pointwise.sel(k=0.5), listed)]
        np.testing.assert_array_equal(limits[0]["flags"], limits[1]["flags"])
        np.testing.assert_allclose(limits[0]["error"], limits[1]["error"], rtol=0.05, atol=1e-12)

    def test_a_join_with_other_x_at_each_k(self, corr):
        pieces = [corr.isel(k=[i]).hlt.smear(np.hypot(X[i:], K[[i]]), 0.2) for i in (0, 1)]
        joined = xr.concat(pieces, "k", "all", "different", "equals", join="outer")
        doubled = sx.derive(lambda H: 2 * H, joined).sel(k=0.5).isel(x=[1, 2])
        alone = pieces[1]["error"].squeeze(drop=True)
        np.testing.assert_allclose(doubled["error"].squeeze(), 2 * alone, 1e-3)

    def test_a_mistuned_mass_is_flagged_until_the_terms_name_it(self):
        masses = {0.04: 1, 0.05: 1, 0.06: 1, 0.07: 1, 0.09: 1.06}
        each = {
            str(a): moving(a, i)
            .assign_coords(M=M)
            .hlt.smear(np.hypot(M * X, K), 0, kernel="cauchy")
            for i, (a, M) in enumerate(masses.items())
        }
        unnamed = {name: x.drop_vars("M") for name, x in each.items()}
        assert "mistuned mass" in said(sx.continuum_limit, unnamed, dimension=2)[1]
        limit, warning = said(
            sx.continuum_limit, each, dimension=2, terms=lambda a, M: [a**2, M - 1]
        )
        assert "mistuned mass" not in warning
        np.testing.assert_allclose(limit["E"].transpose("x", "k"), np.hypot(X, K), 1e-9)

    def test_selections_at_other_labels_are_noticed(self):
        amps = {
            str(a): moving(a, i).hlt.density(np.hypot(X, K), [0.3, 0.32])
            for i, a in enumerate((0.05, 0.07, 0.09))
        }

        def limit(dim, drop):
            each = {k: x.isel({dim: int(k == "0.09")}, drop=drop) for k, x in amps.items()}
            return said(sx.continuum_limit, each, dimension=2)[1]

        assert "different eps" in limit("eps", False)
        assert "selected at different eps" in limit("eps", True)

    def test_the_continuum_limit_goes_by_x_and_extrapolates_E(self):
        def at(a, seed, mass):
            return moving(a, seed).hlt.smear(np.hypot(mass * X, K), 0.3, kernel="cauchy")

        each = {str(a): at(a, i, 1 + 3 * a**2) for i, a in enumerate((0.05, 0.07, 0.09))}
        limit = said(sx.continuum_limit, each, dimension=2)[0]
        np.testing.assert_allclose(limit["E"].transpose("x", "k"), np.hypot(X, K), 1e-4)
        exact = spectrum(0.5, 0.197327).amplitude(np.hypot(0.45, 0.5), 0.3, kernel="cauchy")
        point = limit.sel(x=0.45, k=0.5, part="real")
        assert abs(point["value"] - exact.real.item()) < 3 * point["error"]
        with pytest.raises(sx.InputError, match="not one quantity"):
            sx.continuum_limit(each | {"0.09": at(0.09, 2, 1.5)}, dimension=2)
        selected = {name: x.isel(x=int(name == "0.09")) for name, x in each.items()}
        with pytest.raises(sx.InputError, match="different x"):
            sx.continuum_limit(selected, dimension=2)


class TestAnEnergyWithAnError:
    M = sx.uncertain("M", 1.0, 0.01)

    def exact_line(self, function=lambda H, E: H.real):
        E = [np.hypot(mass * X.values, 0.5) for mass in (0.99, 1.01)]
        low, high = (function(spectrum(0.5).amplitude(x, 0.3, a=A).values[:, 0], x) for x in E)
        return abs(high - low) / 2

    @pytest.fixture
    def amp(self, corr):
        return corr.hlt.smear(np.hypot(self.M * X, K), 0.3)

    def test_its_line_is_the_slope_of_the_true_amplitude(self, amp):
        line = amp.sel(k=0.5, part="real").hlt.budget().sel(source="M")
        np.testing.assert_allclose(line.values.ravel(), self.exact_line(), 0.1)

    def test_a_function_that_reads_E_moves_with_it(self, amp):
        product = sx.derive(lambda H: H.real / H.E**2, amp).sel(k=0.5)
        line = product.hlt.budget().sel(source="M").values.ravel()
        np.testing.assert_allclose(line, self.exact_line(lambda H, E: H.real / E**2), 0.03)

    def test_it_cancels_against_the_same_input(self, amp):
        mass = sx.derive(lambda H, M: 0 * H.real + (H.E**2 - H.k**2) / (M * H.x) ** 2, amp, self.M)
        assert mass["error"].max() < 1e-6

    def test_redo_keeps_the_line(self, amp, tmp_path):
        amp.hlt.save(tmp_path / "amp.nc")
        assert_same(sx.load(tmp_path / "amp.nc").hlt.redo(t_range=(1, 31)), amp)
        assert not amp.hlt.cross_check()["failed"].any()

    def test_the_sum_over_slices_and_the_bounds_have_it(self, corr):
        corr, E = corr.sel(k=0.5), 0.5 * self.M
        low, high = corr.hlt.standard([0.495, 0.505])["value"].sel(part="real").values
        line = corr.hlt.standard(E).sel(part="real").hlt.budget().sel(source="M")
        assert line.item() == pytest.approx((high - low) / 2, rel=1e-3)
        wide, moved = corr.hlt.bounds(E, 0.2), corr.hlt.bounds([0.491, 0.509], 0.2)
        assert (wide["lower"].values <= moved["lower"].values).all()
        assert (wide["upper"].values >= moved["upper"].values).all()

    def test_a_lazy_result_has_it(self, corr, amp):
        lazy = corr.hlt.smear(np.hypot(self.M * X, K), 0.3, chunks="auto")
        assert lazy["error"].chunks
        assert_same(lazy, amp)

    def test_redo_keeps_the_line_of_an_energy_that_was_dropped(self, corr):
        dropped = corr.sel(k=0.5).hlt.smear(0.5 * self.M, 0.2).isel(E=0, drop=True)
        assert_same(dropped.hlt.redo(), dropped)

    def test_its_units_survive_arithmetic(self, corr, amp):
        in_MeV = sx.uncertain("M", xr.DataArray(1000.0, attrs={"units": "MeV"}), 10)
        along_x = corr.hlt.smear(self.M * (X + 0 * K), 0.3)
        assert_same(corr.hlt.smear(in_MeV * (X + 0 * K), 0.3), along_x)
        E = (1000 * np.hypot(self.M * X, K)).assign_attrs(units="MeV")
        assert_same(corr.hlt.smear(E, 0.3), amp)

    def test_a_join_with_an_exact_energy_is_redone(self, corr, amp):
        exact = corr.hlt.smear(np.hypot(X, K), 0.3)
        joined = xr.concat([amp, exact], "kind", "all", "minimal", "override")
        assert_same(joined.hlt.redo(t_range=(1, 31)).transpose("kind", ...), joined)

    def test_a_known_peak_that_it_moves_is_flagged_in_the_limit(self):
        peak = sx.spectra.p_wave(0.775, 0.149, 0.14)
        corr = sx.mock.ensemble(peak * 1.01, range(1, 33), a=A, seed=0)
        smeared = corr.hlt.smear(0.8 * self.M, np.linspace(0.1, 0.4, 6), known=peak)
        limit, warning = said(smeared.hlt.extrapolate, Delta=0.3)
        assert "in one step" in warning
        assert (limit["flags"] & sx.Flag.UNRESOLVED).any()
        direct = corr.hlt.smear(0.8 * self.M, 0, known=peak, Delta=0.3).sel(part="imag")
        low, high = (1.01 * peak).amplitude([0.792, 0.808], 0, a=A).imag.values.ravel()
        line = direct.hlt.budget().sel(source="M").item()
        assert line == pytest.approx(abs(high - low) / 2, rel=0.1)


def test_a_point_that_only_one_ensemble_knows_to_vanish_has_a_limit():
    each = {}
    for seed, (a, onset) in enumerate({0.05: 0.5, 0.07: 0.5, 0.08: 0.5, 0.09: 0.52}.items()):
        flat = sx.spectra.continuum(onset, cutoff=3)
        corr = sx.mock.ensemble(flat * (a / 0.197327), range(1, 30), 80, a=a, seed=seed)
        each[str(a)] = corr.hlt.density(0.51, 0, Delta=0.2, shape=flat)
    assert each["0.09"]["error"].item() == 0
    assert np.isfinite(said(sx.continuum_limit, each, dimension=0)[0]["error"]).all()
