"""From tensors and correlators to form factors, and from grids of those to widths."""

from functools import cache

import numpy as np
import pytest
import spectralx_radiative as radiative
import xarray as xr
from spectralx_radiative import ELECTRON, MUON, tensor

import spectralx as sx

WORLD = radiative.mock.World(1)
KAON, NAMES = WORLD.meson, ["H1", "H2", "F_A", "F_V"]
M, A = KAON.M, 0.08


def axis(name, values):
    return xr.DataArray(np.asarray(values, float), {name: np.asarray(values, float)})


def exact(x=(0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0), k=(0.03, 0.09, 0.15, 0.21)):
    E = np.hypot(axis("x", x) * M, k := axis("k", k))
    values = WORLD.form_factors((E**2 - k**2).values, ((M - E) ** 2 - k**2).values)
    F = xr.DataArray(values, {"form_factor": NAMES, "x": E.x, "k": k})
    return F.assign_coords(E=E)


def tensor_of(F):
    E, k = F.E, F.k
    pole = tensor.by_form_factor(1, 1 / ((M - E) ** 2 - k**2 - M**2), 1, 1)
    return tensor.point_like(E, k, M, KAON.f) + (tensor.structures(E, k, M) * pole * F).sum(
        "form_factor"
    )


def measured(values, noise=0.01, **coords):
    """A result whose points share one relative error."""
    z = np.random.default_rng(0).standard_normal(20)
    z = xr.DataArray((z - z.mean()) / z.std() / np.sqrt(19), dims="jackknife")
    return sx.result((values * (1 + noise * z)).assign_coords(coords))


def complex_value(result):
    return result["value"].sel(part="real") + 1j * result["value"].sel(part="imag")


def width(F, meson=KAON):
    return radiative.width(F, meson, ELECTRON, MUON)


@cache
def truth():
    return width(WORLD.form_factors)


def line(result, name):
    return result.hlt.budget().sel(source=f"{name}, eνμμ").item()


def test_the_tensor_obeys_the_ward_identity_and_gives_back_its_form_factors():
    H = tensor_of(exact())
    divergence = H.E * H.sel(mu=0) - H.k * H.sel(mu=3)
    assert abs(divergence - KAON.f * M * (H.nu == 0)).max() < 1e-12
    for given in (H, H.sel(mu=[3, 1]), H.where(H.mu != 1).isel(nu=slice(None, None, -1))):
        assert abs(radiative.form_factors(given, KAON) - exact()).max() < 1e-10


@pytest.mark.parametrize("unit", [A / 0.1973269804, 1])
def test_a_result_on_a_lattice_may_be_in_its_units_or_in_GeV(unit):
    F = exact(x=[0.5, 0.8], k=[0.1, 0.2])
    kaon = radiative.Meson(M, sx.uncertain("f", KAON.f, 1e-4), KAON.V)
    result = radiative.form_factors(measured(tensor_of(F) * unit, 1e-4, a=A), kaon)
    assert abs(complex_value(result) - F).max() < 1e-9
    moved = radiative.form_factors(tensor_of(F), radiative.Meson(M, KAON.f + 1e-4, KAON.V)) - F
    assert abs(result.hlt.budget().sel(source="f", part="real") - abs(moved)).max() < 1e-8


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda H: -H, "Ward identity"),
        (lambda H: H / np.sqrt(2), "Ward identity"),
        (lambda H: H.rename(mu="nu", nu="mu"), "Ward identity"),
        (lambda H: H.where((H.mu != 2) | (H.nu != 1), 0), "symmetry"),
        (lambda H: H.assign_coords(x=H.x / 2), "is not np.hypot"),
    ],
)
def test_a_tensor_in_another_convention_gets_a_warning(spoil, said):
    with pytest.warns(sx.SpectralWarning, match=said):
        radiative.form_factors(spoil(tensor_of(exact())), KAON)


def test_a_photon_at_rest_is_left_out():
    with pytest.warns(sx.SpectralWarning, match="at k = 0"):
        F = radiative.form_factors(tensor_of(exact(k=[0, 0.1])), KAON)
    assert abs(F - exact(k=[0.1])).max() < 1e-10
    assert F.k.size == 1


def test_the_combined_correlators_sum_to_the_form_factors():
    """Below the threshold the plain sum serves. Two spacings remove its a²."""
    x, k, sums = [0.3, 0.35], axis("k", [0.15]), []
    for a in (0.08, 0.04):
        unit, t = a / 0.1973269804, np.arange(-round(10 / a), round(6 / a))
        t = xr.DataArray(t, {"t": t})
        corr = (unit * WORLD._correlator(k, M, KAON.f, t, unit, 1)).assign_coords(a=a)
        F = radiative.form_factors(corr, KAON, x=x)
        sums.append((F * np.exp(F.photon_energy * t)).sum("t"))
    assert abs((4 * sums[1] - sums[0]) / 3 - exact(x, k)).max() < 2e-4


def test_a_correlator_takes_the_mesons_samples_and_no_other_error():
    three_point, two_point, t_W = WORLD.ensemble(0.1, [0.1], n=40)
    ground = two_point.hlt.ground_state()
    corr = three_point.hlt.amputate(ground, t_W=t_W)
    f = KAON.f * ground["weight"] / ground["weight"].mean()
    change = radiative.form_factors(corr, radiative.Meson(M, f, 1), x=0.5)
    change = (change - radiative.form_factors(corr, KAON, x=0.5)).sel(t=0, form_factor="F_A")
    assert abs(np.corrcoef(change.values.ravel(), f)[0, 1]) == pytest.approx(1)
    for given, meson, said in (
        (corr, radiative.Meson(M, sx.uncertain("f", 0.15, 0.01), 1), "cannot carry"),
        (corr, radiative.Meson(M, f[:-1], 1), "different samples"),
        (corr.sel(nu=[1, 2, 3]), KAON, "mu=3, nu=0"),
        (three_point, KAON, "amputated"),
    ):
        with pytest.raises(sx.InputError, match=said):
            radiative.form_factors(given, meson, x=0.5)
    for given, said in ((1j * corr, "factors of i"), (corr.assign_coords(norm_error=0.01), "Z_A")):
        with pytest.warns(sx.SpectralWarning, match=said):
            radiative.form_factors(given, KAON, x=0.5)


def test_a_result_gives_the_width_with_its_errors_and_flags():
    """In any order, in MeV, and along a further dimension. Nearly all of this width goes as F²."""
    F = exact().isel(x=[3, 0, 6, 1, 5, 2, 4], form_factor=[2, 0, 3, 1]) * axis("copy", [1, 2])
    F = measured(F.assign_coords(k=("k", 1000 * F.k.values, {"units": "MeV"})))
    F["flags"] = F["flags"] | sx.Flag.POOR_FIT.value * ((F["copy"] == 2) & (F.x == 0.6)).astype(
        "int32"
    )
    result = width(F)
    assert (result["value"] / truth()).values == pytest.approx([1, 4], rel=1e-3)
    assert (result["stat"] / result["value"]).values == pytest.approx(0.02, rel=0.01)
    assert result["flags"].values.tolist() == [0, sx.Flag.POOR_FIT]


@pytest.mark.parametrize(
    ("x", "k", "largest"),
    [
        ([0.4, 0.6, 0.8, 1], [0.02, 0.12, 0.22], "interpolation"),
        ([0.45, 0.52, 0.59, 0.66, 0.73], [0.07, 0.12, 0.17], "gap"),
    ],
)
def test_the_errors_of_a_poor_grid_cover_the_truth(x, k, largest):
    def steep(k2, q2):
        return WORLD.form_factors(k2, q2) / (1 - k2 / 0.45) / (1 - q2 / 0.45)

    F = exact(x, k)
    F = F / (1 - (F.x * M) ** 2 / 0.45) / (1 - ((M - F.E) ** 2 - F.k**2) / 0.45)
    result = width(measured(F, 1e-9))
    error, deviation = result["error"].item(), abs(result["value"].item() - width(steep))
    assert deviation < 2 * error < 0.3 * result["value"].item()
    assert line(result, largest) > 0.7 * error > line(result, "phase space") > 0


def test_a_plain_number_warns_of_the_error_that_it_cannot_show():
    F = exact([0.4, 0.7, 1])
    with pytest.warns(sx.SpectralWarning, match="numerical error of the interpolation"):
        width(F / (1.1 - F.x))


def test_points_outside_the_phase_space_may_be_missing_or_placeholders():
    F = exact(np.linspace(0.4, 1, 11), np.linspace(0, 0.24, 7))
    inside = (F.k < M * (1 - F.x**2) / 2) & (F.k > 0)
    masked = width(F.where(inside))
    assert masked == pytest.approx(truth(), rel=3e-3, abs=0)
    with pytest.warns(sx.SpectralWarning, match="left out"):
        assert width(F.where(inside, 1e3 * (F.x > 0.7))) == masked


def test_the_spectrum_of_a_grid_is_that_of_its_function():
    edges = [0.1, 0.2, 0.25, 0.4]
    result = radiative.spectrum(measured(exact(), 1e-3), KAON, MUON, MUON, edges=edges)
    expected = radiative.spectrum(WORLD.form_factors, KAON, MUON, MUON, edges=edges)
    assert (abs(result["value"] - expected) <= 2 * result["error"] + 2e-3 * expected).all()
    assert (result["error"] <= 0.01 * expected).all()


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda F: F.sel(x=slice(0, 0.6)), "does not cover"),
        (lambda F: F.assign_coords(k=F.k * 0.4), "does not cover"),
        (lambda F: F.assign_coords(k=F.k * 1000), "No point"),
        (lambda F: F.where(F.x != 0.6), "NaN at"),
        (lambda F: F.isel(k=[0, 1]), "3 or more"),
        (lambda F: F.isel(k=[0, 1, 1, 2]), "distinct"),
        (lambda F: F.isel(form_factor=[0, 1, 2]), "each of"),
        (lambda F: F.isel(k=0), "along `form_factor`"),
        (lambda F: measured(F).sel(part="imag"), "real part"),
    ],
)
def test_a_grid_that_would_mislead_is_refused(spoil, said):
    with pytest.raises(sx.InputError, match=said):
        width(spoil(exact()))


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda F: F.assign_coords(eps=0.1), "smeared"),
        (lambda F: F.real.assign_coords(part="real"), "imaginary part"),
        (lambda F: F.assign_coords(k=F.k.assign_attrs(units="1")), "lattice units"),
    ],
)
def test_form_factors_that_are_not_physical_get_a_warning(spoil, said):
    with pytest.warns(sx.SpectralWarning, match=said):
        width(spoil(exact()))


def test_the_errors_of_a_coarse_grid_do_not_cancel_between_bins():
    factor = sx.result(xr.DataArray(1 + 1e-3 * np.sin(np.arange(20)), dims="jackknife"))
    F = sx.derive(lambda factor: factor * exact(x=(0.4, 0.7, 1.0)), factor)
    edges = np.linspace(2 * MUON, 0.45, 5)
    bins = radiative.spectrum(F, KAON, ELECTRON, MUON, edges=edges)
    shares = sx.derive(lambda bins: bins / bins.sum("m_pair"), bins)
    truth = radiative.spectrum(WORLD.form_factors, KAON, ELECTRON, MUON, edges=edges)
    assert (abs(shares["value"] - truth / truth.sum()) < 2 * shares["error"]).all()
    with pytest.raises(sx.InputError, match="both parts"):
        radiative.width(F.sel(part="imag", drop=True), KAON, ELECTRON, MUON)
