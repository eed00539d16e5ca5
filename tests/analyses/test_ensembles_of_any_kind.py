"""All ensembles at once take what one ensemble takes."""

import numpy as np
import pytest
import xarray as xr
from ensembles_study import OMEGA, Channel
from spectralx_inclusive import VacuumPolarisation
from support import said

import spectralx as sx

SPACINGS, E = (0.075, 0.06, 0.05), np.array([0.6, 0.9, 1.3])
GAUSSIANS = np.exp(-(((OMEGA - E[:, None]) / 0.3) ** 2) / 2) / (np.sqrt(2 * np.pi) * 0.3)


def correlators(channel, spacings=SPACINGS):
    return {str(a): channel.correlator(a, n=100) for a in spacings}


def joint(each, dimension=3):
    return sx.ensembles(each, dimension=dimension).hlt


def assert_covers(result, truth, precision):
    assert (abs(result["value"].values.ravel() - truth) < 3 * result["error"].values.ravel()).all()
    assert np.median(result["error"].values.ravel() / abs(truth)) < precision


def assert_survives_an_archive(result, tmp_path):
    result.hlt.save(tmp_path / "result.nc")
    again = sx.load(tmp_path / "result.nc").hlt.redo(covariance="auto")
    xr.testing.assert_allclose(again["value"], result["value"])


PLAIN = correlators(Channel(1, signed=True))


def test_the_first_ordering_is_the_kernel_at_minus_E(tmp_path):
    mirrored = {name: x.assign_coords(t=-x["t"]).sortby("t") for name, x in PLAIN.items()}
    first = joint(mirrored).smear(E, 0, ordering="first", t_range=(1, 40))
    truth = Channel(1, signed=True).truth(1 / (OMEGA + E[:, None]))
    assert_covers(first.sel(part="real"), truth, 0.2)
    assert_survives_an_archive(first, tmp_path)


def test_a_contact_term_that_the_first_ordering_leaves_out_is_flagged():
    def first_ordering(contact):
        each = {}
        for seed, a in enumerate(SPACINGS):
            corr = sx.mock.ensemble(sx.spectra.pole(0.5, a / 0.197327), range(30), a=a, seed=seed)
            each[str(a)] = corr + contact * (corr["t"] == 0)
        return said(joint(each, 1).smear, 0.3, 0, ordering="first")

    assert not first_ordering(0)[1]
    result, warning = first_ordering(0.2)
    assert "contact term" in warning
    assert result["flags"].sel(part="real") & sx.Flag.ANSATZ_MISMATCH


@pytest.mark.parametrize("options", [{}, {"Delta": 0.1}])
def test_a_phase_turns_the_amplitude_and_its_errors(options):
    phase = np.exp(0.7j)
    turned = joint({name: phase * x for name, x in PLAIN.items()}).smear(E, 0.3, **options)
    back, real = sx.derive(lambda H: H / phase, turned), joint(PLAIN).smear(E, 0.3, **options)
    assert (abs(back["value"] - real["value"]) < 0.3 * real["error"]).all()
    np.testing.assert_allclose(back["error"], real["error"], rtol=0.15)


def test_a_density_whose_phase_turns(tmp_path):
    channel = Channel(2, kind="complex")
    rho, truth = joint(correlators(channel)).density(E, 0.3), channel.truth(GAUSSIANS)
    assert_covers(rho, np.r_[truth.real, truth.imag], 0.3)
    assert_survives_an_archive(rho, tmp_path)
    rho.hlt.plot_continuum(E=0.9)


def test_staggered_states_of_either_kind(tmp_path):
    channel = Channel(3, kind="staggered")
    each = correlators(channel)
    rho = joint(each).density(E, 0.3, basis="staggered")
    assert_covers(rho, channel.truth(GAUSSIANS), 0.1)
    assert not (rho["flags"] & (sx.Flag.POOR_FIT | sx.Flag.ANSATZ_MISMATCH)).any()
    flipped = {name: x * (-1) ** x["t"] for name, x in each.items()}
    partners = joint(flipped).density(E, 0.3, basis="staggered", oscillating=True)
    np.testing.assert_allclose(partners["value"], rho["value"], rtol=1e-3)
    assert_survives_an_archive(partners, tmp_path)
    rho.hlt.report(tmp_path / "page.html")


def test_a_thermal_density_has_one_power_less():
    channel = Channel(4, kind="thermal")
    rho = joint(correlators(channel), 4).density(E, 0.3, basis="thermal")
    assert_covers(rho, channel.truth(GAUSSIANS), 0.4)
    assert rho["value"].units == "GeV^2"
    hotter = correlators(channel) | {"0.05": channel.correlator(0.05).assign_coords(a=0.045)}
    with pytest.raises(sx.InputError, match="different temperatures"):
        joint(hotter, 4).density(E, 0.3, basis="thermal")


def test_energies_that_follow_a_label_and_have_an_error():
    k = xr.DataArray([0.0, 0.3], {"k": [0.0, 0.3]})
    each = {name: xr.concat([x, 2 * x], k) for name, x in PLAIN.items()}
    rho = joint(each).density(sx.uncertain("M", 0.6, 0.01) + k, 0.3)
    alone = joint(PLAIN).density([0.89, 0.9, 0.91], 0.3)["value"].values.ravel()
    assert rho["value"].sel(k=0.3).item() == pytest.approx(2 * alone[1], rel=1e-4)
    line = rho.hlt.budget().sel(source="M", k=0.3).item()
    assert line == pytest.approx(abs(alone[2] - alone[0]), rel=0.05)


@pytest.mark.slow
def test_many_ensembles_learn_their_profiles_from_some(tmp_path):
    many = correlators(Channel(5), np.linspace(0.06, 0.1, 9))
    rho = joint(many).density(E, 0.3)
    assert_covers(rho, Channel(5).truth(GAUSSIANS), 0.1)
    assert_survives_an_archive(rho, tmp_path)
    from_all = joint(many).density(E, 0.3, profile="learned")
    assert 0 < abs((from_all["value"] - rho["value"]) / rho["error"]).max() < 1


class TestWhichWayToZeroSpacing:
    WINDOW = VacuumPolarisation("intermediate")

    TRUTH = sx.spectra.pole(0.8) + sx.spectra.continuum(1.4, cutoff=6)

    def correlators(self, spacings):
        """With artefacts of 4% at 0.1 fm."""
        return {
            str(a): sx.mock.ensemble(
                self.TRUTH * ((1 + 4 * a**2) * (a / 0.197327) ** 3),
                range(1, round(2.6 / a)),
                100,
                a=a,
                noise=1e-4,
                seed=seed,
            )
            for seed, a in enumerate(spacings)
        }

    def test_three_coarse_spacings_are_flagged_and_the_remedy_covers(self):
        def stepwise(spacings):
            each = self.correlators(spacings).items()
            results = {name: x.hlt.integral(self.WINDOW) for name, x in each}
            return said(sx.continuum_limit, results, dimension=0)

        limit, warning = stepwise((0.12, 0.1, 0.08))
        assert "sx.ensembles" in warning
        assert limit["flags"] & sx.Flag.MODEL_DEPENDENT
        assert not stepwise((0.12, 0.1, 0.08, 0.06))[1]
        together = joint(self.correlators((0.12, 0.1, 0.08))).integral(self.WINDOW)
        assert_covers(together, self.TRUTH.integral(lambda omega: self.WINDOW(omega, 0)), 0.05)

    @pytest.mark.slow
    def test_the_cross_check_says_when_two_steps_are_much_better(self):
        def advice(spacings):
            checks = joint(self.correlators(spacings)).integral(self.WINDOW).hlt.cross_check()
            return checks["change"].sel(check="continuum_limit").item()

        assert "prefer that way" in advice((0.12, 0.1, 0.08, 0.06))
        assert "prefer" not in advice((0.12, 0.1, 0.08))


@pytest.mark.parametrize("first_slice", [1, 7])
def test_a_logarithmic_divergence_is_flagged_on_both_ways(first_slice):
    """ρ grows as ω², so a weight must fall faster than 1/ω³."""
    each = {k: x.sel(t=slice(first_slice, None)) for k, x in correlators(Channel(8)).items()}

    def warnings(power):
        def kernel(omega, E, eps):
            return omega**-power + 0 * E

        ways = [lambda: joint(each).smear(0, 1, kernel=kernel)]
        results = {k: x.hlt.integral(lambda omega: omega**-power) for k, x in each.items()}
        ways.append(lambda: sx.continuum_limit(results, dimension=3))
        smeared = {k: x.hlt.smear(0, 1, kernel=kernel) for k, x in each.items()}
        ways.append(lambda: sx.continuum_limit(smeared, dimension=2))
        return [said(way)[1] for way in ways]

    assert all("diverges" in warning for warning in warnings(3))
    assert not any("diverges" in warning for warning in warnings(4))


def test_the_real_part_alone_diverges_under_a_flat_continuum():
    flat = sx.spectra.continuum(0.5, cutoff=60)
    each = {
        str(a): sx.mock.ensemble(flat * (a / 0.197327), range(1, 30), 100, a=a, seed=seed)
        for seed, a in enumerate(SPACINGS)
    }
    results = {name: x.hlt.smear(0.8, 0.5, kernel="cauchy") for name, x in each.items()}
    limit, warning = said(sx.continuum_limit, results, dimension=0)
    assert "diverges" in warning
    assert ((limit["flags"] & sx.Flag.UNRESOLVED) > 0).values.ravel().tolist() == [True, False]


def test_a_divergence_is_flagged_in_any_case_and_stays_so_at_zero_width():
    flat = sx.spectra.continuum(0.5, cutoff=60)
    each = {
        str(a): sx.mock.ensemble(flat * (a / 0.197327), range(1, 30), 100, a=a, seed=seed)
        for seed, a in enumerate(SPACINGS)
    }

    def moments(powers):
        by_power = {name: x.expand_dims(n=powers) for name, x in each.items()}
        results = {k: x.hlt.integral(lambda omega, n: omega**-n) for k, x in by_power.items()}
        return said(sx.continuum_limit, results, dimension=1)[0]["flags"] & sx.Flag.DIVERGENT

    assert moments([3.0, 1.0]).sel(n=1)
    assert not moments([3.0, 2.0]).any()
    smeared = said(sx.ensembles(each, dimension=1).hlt.smear, 0.1, [0.02, 0.04, 0.06, 0.08])[0]
    assert smeared.hlt.extrapolate()["flags"].sel(part="real") & sx.Flag.DIVERGENT


def test_a_known_part_may_be_complex_or_lie_among_oscillating_states():
    def on_lattices(spectrum, first_seed):
        return [
            sx.mock.ensemble(spectrum * (a / 0.197327), range(1, 33), 80, a=a, seed=seed)
            for seed, a in enumerate(SPACINGS, first_seed)
        ]

    plain = on_lattices(sx.spectra.pole(0.8) + sx.spectra.pole(1.5, 2), 0)
    other = [x.drop_vars("threshold") for x in on_lattices(sx.spectra.pole(1.1), 10)]
    peak = np.exp(-(((1.1 - 0.9) / 0.4) ** 2) / 2) / np.sqrt(2 * np.pi) / 0.4
    for factor, known, options in (
        (lambda t: 1j, 0.9j, {}),
        (lambda t: -((-1) ** t), -0.9, {"basis": "staggered", "oscillating": True}),
    ):
        each = {str(x.a.item()): x + factor(x.t) * y for x, y in zip(plain, other, strict=True)}
        density = sx.ensembles(each, dimension=1).hlt.density
        rho, warning = said(density, 0.9, 0.4, known=sx.spectra.pole(1.1) * known, **options)
        assert not warning
        rho = rho.sel(part="imag") if "part" in rho.dims else rho
        assert (
            abs(rho.value.item() - np.sign(known.real + known.imag) * peak) < 3 * rho.error.item()
        )
