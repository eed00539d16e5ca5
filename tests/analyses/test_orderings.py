"""The first time ordering, alone and beside the second; and two times of the weak current."""

import numpy as np
import pytest
import xarray as xr
from support import ENERGIES, WEIGHTS, assert_same, exact, pulls, synthetic

import spectralx as sx

E, EPS = np.array([-0.6, -0.2, 0.3]), [0.1, 0.25]


def earlier(seed=0, **options):
    corr = synthetic(seed, **options)
    return corr.assign_coords(t=-corr.t)


def time_sum(E, eps):
    """Σ_{t ≤ 0} e^{Et} e^{iε|t|} C(t), in closed form."""
    z = ENERGIES + np.reshape(E, (-1, 1, 1)) - 1j * np.reshape(eps, (-1, 1))
    H = 1 / (1 - np.exp(-z)) @ WEIGHTS
    return np.array([H.real, H.imag])


def test_it_is_the_damped_sum_over_the_slices_up_to_zero():
    first = earlier().hlt.smear(E, EPS, ordering="first")
    assert pulls(first, time_sum(E, EPS)).max() < 3
    assert (first.error.sel(E=0.3) < 0.003 * WEIGHTS.sum()).all()
    assert_same(synthetic().hlt.smear(E, EPS, ordering="first"), first)
    assert_same(earlier().hlt.smear(E, EPS, ordering="first", chunks=2).compute(), first)
    assert_same(first.hlt.correlator.hlt.smear(E, EPS, ordering="first"), first)


def test_a_contact_term_at_zero_is_added_as_it_is():
    plain = earlier().hlt.smear(E, EPS, ordering="first")
    contact = (earlier() + 7.0 * (earlier().t == 0)).hlt.smear(E, EPS, ordering="first")
    assert np.allclose(contact.value - plain.value, [[[7]], [[0]]])
    with pytest.raises(sx.InputError, match="t=0 is missing"):
        earlier(t=range(1, 25)).hlt.smear(E, EPS, ordering="first")


def test_other_kernels_are_taken_at_minus_E():
    first = earlier().hlt.smear(E, EPS, ordering="first", kernel="gaussian")
    assert pulls(first, exact(-E, EPS, "gaussian")).max() < 3


def test_its_factors_and_its_archive(tmp_path):
    corr = sx.correlator(earlier(), norm_error=0.01)
    corr.hlt.smear(E, EPS, ordering="first").hlt.save(tmp_path / "first.nc")
    first = sx.load(tmp_path / "first.nc")
    assert np.allclose(first.hlt.budget().sel(source="normalisation"), 0.01 * abs(first.value))
    checks = first.hlt.cross_check()
    assert checks.applies.sel(check=["bounds", "standard", "t_first"]).all()
    assert not checks.failed.any()


def test_both_orderings_go_to_zero_width_within_the_nearer_threshold():
    """At E = -0.25 the first ordering's state is 0.15 away, and the second's 0.65."""
    E, eps = np.array([-0.25, 0.0, 0.25]), np.linspace(0.02, 0.24, 10)
    first, second = earlier(1).hlt.smear(E, eps, ordering="first"), synthetic().hlt.smear(E, eps)
    truth = (time_sum(E, 0) + exact(E, 0))[..., 0]
    for total in (first.hlt.add(second), sx.derive(lambda x, y: x + y, second, first)):
        limit = total.hlt.extrapolate()
        assert np.allclose(limit.Delta.sel(part="real"), [0.15, 0.4, 0.15])
        assert pulls(limit, truth).max() < 3
    alone = first.hlt.add(synthetic().hlt.standard(E)).hlt.extrapolate()
    assert np.allclose(alone.Delta.sel(part="real"), E + 0.4)


def test_a_state_of_the_first_ordering_is_a_resonance_at_minus_E():
    first = earlier().hlt.smear(-0.37, np.linspace(0.02, 0.1, 5), ordering="first")
    limit = first.hlt.extrapolate(resonances=[(0.4, 0)])
    assert pulls(limit, time_sum(-0.37, 0)[..., 0]).max() < 3
    assert abs(limit.resonance_weight - 1) < 3 * limit.resonance_weight_error < 0.5


@pytest.mark.parametrize("ordering", ["first", "second"])
def test_each_time_of_the_weak_current_is_amputated_as_if_alone(ordering):
    t_W = xr.DataArray([22, 25], dims="t_W")
    decays = [sx.mock.radiative_decay(t_W=t) for t in t_W.values]
    meson = decays[0].two_point.hlt.ground_state((20, 40))
    each = [x.three_point.isel(k=-1, channel=0) for x in decays]
    both = xr.concat(each, t_W).hlt.amputate(meson, t_W, ordering=ordering)
    assert both.t.size == (22 if ordering == "first" else 64 - 25 + 1)
    for t, bare in zip(t_W.values, each, strict=True):
        alone = bare.hlt.amputate(meson, t, ordering=ordering)
        assert np.allclose(both.sel(t_W=t), alone.sel(t=both.t), atol=0)
    with pytest.raises(sx.InputError, match="is labelled t_W"):
        xr.concat(each, t_W).hlt.amputate(meson, 22, ordering=ordering)
    means = both.mean("jackknife").sel(t=0).values
    assert means[0] == pytest.approx(means[1], rel=0.02)


def test_c0_is_not_added_to_one_kind_of_staggered_states():
    corr = sx.mock.ensemble(sx.spectra.pole(0.4), range(24), seed=0)
    with pytest.raises(sx.InputError, match="both kinds"):
        corr.hlt.smear(0.2, 0.2, ordering="first", basis="staggered")
