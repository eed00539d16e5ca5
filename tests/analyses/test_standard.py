import numpy as np
import pytest
from support import ENERGIES, WEIGHTS, channels, exact, synthetic

import spectralx as sx


@pytest.mark.parametrize(("period", "parity"), [(None, 1), (40, 1), (40, -1)])
def test_syst_bounds_the_truncation_of_the_sum(period, parity):
    corr = synthetic(t=range(40 if period else 21), period=period, parity=parity, noise=1e-9)
    found = corr.hlt.standard([0.0, 0.2, 0.3]).sel(part="real")
    miss = abs(found.value - exact(found.E, 0)[0, :, 0])
    assert (miss < 1.01 * found.syst).all()
    assert (miss > 0.25 * found.syst).all()


def test_the_sum_is_lattice_cauchy_at_eps_zero():
    corr = synthetic(t=range(60), growth=0.0)
    direct = corr.hlt.standard([0.1, 0.2])
    difference = direct.hlt.add(corr.hlt.smear([0.1, 0.2], 0), -1).sel(part="real")
    assert (abs(difference.value) < 0.3 * direct.stat.sel(part="real")).all()
    np.testing.assert_allclose(
        direct.value[0, 0], corr.mean("config")[1:] @ np.exp(0.1 * corr.t[1:])
    )


@pytest.mark.parametrize(
    ("corr", "E", "message"),
    [(synthetic(), 0.4, "Use `smear`"), (synthetic().drop_sel(t=4), 0.1, r"\|t\|=4 is missing")],
)
def test_refusals(corr, E, message):
    with pytest.raises(sx.InputError, match=message):
        corr.hlt.standard(E)


def test_the_order_a_term_cancels_between_the_orderings():
    def artefacts(a):
        t = np.arange(-int(30 / a), int(30 / a))
        noise = 1 + 1e-12 * np.random.default_rng(0).standard_normal((10, 1))
        corr = sx.correlator(a * noise * np.exp(-a * np.where(t > 0, 1.5, -0.7) * t), t=t)
        second = corr.hlt.standard(0.3 * a, threshold=1.5 * a)
        both = second.hlt.add(corr.hlt.standard(0.3 * a, threshold=0.7 * a, ordering="first"))
        return np.array([second.value[0, 0] - 1 / 1.2, both.value[0, 0] - 1 / 1.2 - 1 / 1.0])

    np.testing.assert_allclose(artefacts(0.1) / artefacts(0.05), [2, 4], rtol=0.02)


def test_sums_keep_correlations():
    corr = channels()
    a, b = (corr.sel(channel=name).hlt.standard(0.1) for name in "ab")
    total = a.hlt.add(b)
    np.testing.assert_allclose(total.stat, corr.sum("channel").hlt.standard(0.1).stat)
    np.testing.assert_allclose(
        total.value[0], 3 * WEIGHTS @ (1 / np.expm1(ENERGIES - 0.1)), rtol=5e-3
    )
    assert not a.hlt.add(a, -1).stat.any()
    with pytest.raises(sx.InputError, match="samples do not match"):
        a.hlt.add(synthetic(n=50).hlt.standard(0.1))
    with pytest.raises(sx.InputError, match="different E"):
        a.hlt.add(synthetic().hlt.standard(0.2))


def test_plain_dataset_arithmetic_is_noticed():
    a, b = (synthetic(seed).hlt.standard(0.1) for seed in (0, 1))
    with pytest.warns(sx.SpectralWarning, match=r"\.hlt\.add"):
        (a - b).hlt.summary()


@pytest.mark.parametrize("parity", [1, -1])
def test_syst_covers_the_backward_terms_of_the_first_ordering(parity):
    E = np.array([0.05, 0.1, 0.3, 0.6])
    options = {"period": 48, "parity": parity, "noise": 1e-9, "seed": 0}
    corr = sx.mock.ensemble(sx.mock.pole(0.1), range(48), **options)
    found = corr.hlt.standard(E, ordering="first").sel(part="real")
    miss = abs(found.value + 1 / np.expm1(-0.1 - E))
    assert (miss < 1.01 * found.syst).all()
    assert (miss[2:] > 0.5 * found.syst[2:]).all()


@pytest.mark.parametrize("crossing", [12, 14, 15, 16, 18])
def test_syst_covers_a_tail_that_crosses_zero(crossing):
    weight = -np.exp(0.15 * crossing)
    spectrum = sx.mock.pole(0.3) + sx.mock.pole(0.45, weight)
    corr = sx.mock.ensemble(spectrum, range(16), noise=1e-6, seed=0)
    found = corr.hlt.standard(0.2).sel(part="real")
    miss = abs(found.value - 1 / np.expm1(0.1) - weight / np.expm1(0.25))
    assert 0.1 * found.syst < miss < 1.5 * found.syst
