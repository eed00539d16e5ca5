"""From several ensembles to a = 0."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from continuum_study import HBAR_C, ROWS, SPACINGS, E, World, densities, measure
from support import assert_same, pulls, said

import spectralx as sx
from spectralx.cli.main import main

WORLD = World(0)
WIDTHS = np.linspace(0.1, 0.4, 5)
EACH = densities(WORLD, eps=WIDTHS)
LIMIT = sx.continuum_limit(EACH, dimension=2)


def one_pole(a, weight, seed, n=60):
    """Of 1 GeV, with a weight of dimension 2. Its sum over both orderings has dimension 1."""
    spectrum = sx.mock.pole(1.0, weight * (a / HBAR_C) ** 2)
    return sx.mock.ensemble(spectrum, range(round(9 / a)), n, noise=1e-4, growth=0, a=a, seed=seed)


def both_orderings(corr):
    return corr.hlt.standard(0.3).hlt.add(corr.hlt.standard(0.3, ordering="first"))


def test_both_orderings_reach_the_closed_form_from_mixed_samples():
    correlators = [one_pole(a, 2.0, i, 40 + 30 * i) for i, a in enumerate((0.06, 0.05, 0.04, 0.03))]
    correlators[1] = correlators[1].hlt.bootstrap(200)
    limit = sx.continuum_limit(
        dict(zip("ABCD", map(both_orderings, correlators), strict=True)), dimension=1
    )
    assert pulls(limit.sel(part="real"), 2 / 0.7 + 2 / 1.3).max() < 3
    assert limit.error[0] < 2e-3
    assert not limit.error[1].any()
    n = limit.sizes["jackknife"]
    np.testing.assert_allclose(limit.samples.std("jackknife") * np.sqrt(n - 1), limit.stat)
    np.testing.assert_allclose(limit.samples.mean("jackknife"), limit.value)


def test_one_ordering_needs_a_linear_term():
    each = {
        str(a): one_pole(a, 2.0, i).hlt.standard(0.3)
        for i, a in enumerate((0.06, 0.05, 0.04, 0.03))
    }
    assert "powers=(1, 2)" in said(sx.continuum_limit, each, dimension=1)[1]
    limit = sx.continuum_limit(each, dimension=1, powers=(1, 2))
    assert pulls(limit.sel(part="real"), 2 / 0.7).max() < 3


def test_the_error_of_the_scale_is_that_of_the_closed_form():
    each = {
        str(a): one_pole(a, 2.0, i).hlt.standard(0.3)
        for i, a in enumerate((0.06, 0.05, 0.04, 0.03))
    }
    errors = {name: 0.01 * float(name) for name in each}
    limit = sx.continuum_limit(each, dimension=1, powers=(1,), a_error=errors).sel(part="real")
    # All spacings 1% larger make the mass 1% smaller, and the weight 2%.
    assert limit.scale_error >= 0.9 * abs(2 / 1.01**2 / (1 / 1.01 - 0.3) - 2 / 0.7)
    assert limit.scale_error < 0.1
    sums = {name: x.hlt.add(x) for name, x in each.items()}
    assert "at a + δa" in said(sx.continuum_limit, sums, dimension=1, powers=(1,), a_error=1e-4)[1]


@pytest.mark.parametrize(
    "row", [name for name in ROWS if "with one volume" not in name and "without" not in name]
)
def test_closure(row):
    pull, error = measure(ROWS[row], range(4))
    assert np.nanmean(pull < 2) > 0.8
    assert np.nanmedian(error) < (0.15 if "ε" not in row else 1)


def test_a_second_volume_gives_its_shift_as_an_error():
    each = {k: x.assign_coords(L=96) for k, x in EACH.items()}
    small = WORLD.correlator(0.08, volume=0.5).assign_coords(L=60).hlt.density(E, WIDTHS)
    limit = sx.continuum_limit(each | {"small": small}, dimension=2)
    np.testing.assert_allclose(limit.value, LIMIT.value)
    shift = abs(small.value - each["0.08"].value) * (HBAR_C / 0.08) ** 2
    np.testing.assert_allclose(limit.volume_error[0, -1], shift[0, -1], rtol=1e-3)


def test_the_limit_saves_adds_extrapolates_and_plots(tmp_path):
    LIMIT.hlt.save(tmp_path / "a.nc")
    loaded = sx.load(tmp_path / "a.nc")
    assert loaded.identical(LIMIT)
    assert (loaded.value.units, loaded.ensemble_a.values.tolist()) == ("GeV^2", sorted(SPACINGS))
    assert "values in GeV^2" in loaded.hlt.extrapolate().hlt.summary()
    reordered = sx.continuum_limit(dict(reversed(EACH.items())), dimension=2)
    assert_same(loaded.hlt.add(reordered).hlt.extrapolate(), LIMIT.hlt.extrapolate(), scale=2)
    ax = loaded.hlt.plot_continuum(E=0.8, eps=0.4)
    np.testing.assert_allclose(
        ax.containers[0][0].get_ydata().astype(float), LIMIT.ensemble_value[:, 1, -1]
    )
    assert loaded.hlt.plot().get_ylabel() == "ρ(E; ε) [GeV^2]"
    plt.close("all")


def test_lazy_results_and_archives_give_the_same_limit(tmp_path):
    lazy = sx.continuum_limit({k: x.chunk(E=3) for k, x in EACH.items()}, dimension=2)
    assert lazy.samples.chunks
    assert_same(lazy.compute(), LIMIT)
    for name, result in EACH.items():
        result.hlt.save(tmp_path / f"{name}.nc")
    archives = [str(path) for path in tmp_path.iterdir()]
    CliRunner().invoke(
        main, ["continuum", *archives, "--dimension", "2", "-o", str(tmp_path / "limit")]
    )
    assert_same(sx.load(tmp_path / "limit"), LIMIT)


FINE = WORLD.correlator(0.05)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda: FINE.hlt.density(E, 1.1 * WIDTHS), "different eps"),
        (lambda: FINE.hlt.density(E, WIDTHS, kernel="cauchy"), "different kernels"),
        (lambda: FINE.hlt.smear(E, WIDTHS, kernel="gaussian"), "different quantities"),
        (
            lambda: FINE.drop_vars(["a", "threshold"]).hlt.density(E, WIDTHS, threshold=0.07),
            "no lattice spacing",
        ),
        (lambda: FINE.hlt.jackknife(2).hlt.density(E, WIDTHS), "same ensemble"),
        (lambda: WORLD.correlator(0.05, variant=1).hlt.density(E, WIDTHS), "`shared`"),
        (lambda: FINE.hlt.bounds(E, 0.3, density=True), "result of `bounds`"),
    ],
)
def test_what_cannot_be_combined_is_refused(extra, message):
    with pytest.raises(sx.InputError, match=message):
        sx.continuum_limit(EACH | {"extra": extra()}, dimension=2)


def test_too_few_spacings():
    two = dict(list(EACH.items())[:2])
    assert "no check" in said(sx.continuum_limit, two, dimension=2)[1]
    assert "needs 3 spacings" in said(sx.continuum_limit, two, dimension=2, powers=(2, 4))[1]
    assert "two lattice spacings" in said(sx.continuum_limit, {"A": EACH["0.05"]}, dimension=2)[1]


def test_two_regularisations_sharpen_their_limit():
    both = {str(a): xr.concat([WORLD.correlator(a, i) for i in (0, 1)], "action") for a in SPACINGS}
    each = {name: corr.hlt.density(E, 0.4) for name, corr in both.items()}
    apart, together = (sx.continuum_limit(each, dimension=2, shared=x) for x in (None, "action"))
    assert "action" not in together.value.dims
    assert (together.error < apart.error.max("action")).all()
    assert "0.8" in together.rename(action="channel").hlt.summary()
    assert len(together.hlt.plot_continuum(E=0.8).containers) == 3
    plt.close("all")


def test_labels_and_records_must_name_one_quantity():
    def labelled(**labels):
        ((name, values),) = labels.items()
        pairs = zip(EACH.items(), values, strict=True)
        return {key: result.assign_coords({name: x}) for (key, result), x in pairs}

    for labels in ({"k": [0, 0.1, 0.2, 0.3]}, {"flavour": list("uuss")}):
        assert "Select the same" in said(sx.continuum_limit, labelled(**labels), dimension=2)[1]
    assert_same(sx.continuum_limit(labelled(beta=[5.8, 6, 6.2, 6.4]), dimension=2), LIMIT)
    narrow = {name: x.isel(eps=0, drop=True) for name, x in EACH.items()}
    mixed = narrow | {"0.05": EACH["0.05"].hlt.extrapolate()}
    assert "at ε = 0" in said(sx.continuum_limit, mixed, dimension=2)[1]
    other_tower = FINE.hlt.density(E, WIDTHS, basis="staggered", oscillating=True)
    assert "oscillating" in said(sx.continuum_limit, EACH | {"0.05": other_tower}, dimension=2)[1]


@pytest.mark.parametrize("copy", [FINE.hlt.jackknife(2)[:, 2:], FINE[8:].hlt.jackknife(2)])
def test_a_binned_copy_that_starts_later_is_the_same_ensemble(copy):
    again = EACH | {"again": copy.hlt.density(E, WIDTHS)}
    assert "same ensemble" in said(sx.continuum_limit, again, dimension=2)[1]


def test_deriving_and_the_limit_commute_for_a_linear_function():
    def window(rho):
        return rho.isel(eps=-1).integrate("E")

    before = sx.continuum_limit({k: sx.derive(window, x) for k, x in EACH.items()}, dimension=2)
    after = sx.derive(window, LIMIT)
    assert abs(before.value - after.value) < after.error
    assert 0.5 < before.error / after.error < 2
