import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import KERNELS, SPECTRUM, channels, synthetic

import spectralx as sx

WIDTHS = [0.05, 0.1, 0.15, 0.2]
AMP = synthetic().hlt.smear([0.1, 0.2, 0.5], WIDTHS)


@pytest.fixture(autouse=True)
def _drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture
def reloaded(tmp_path):
    AMP.hlt.save(tmp_path / "a.nc")
    return sx.load(tmp_path / "a.nc")


def line(ax, label):
    return next(x for x in ax.lines if x.get_label().startswith(label))


def test_the_plot_shows_the_values_on_the_axes_it_is_given():
    axes = plt.subplots(2)[1]
    assert AMP.hlt.plot(axes, model=SPECTRUM.amplitude(AMP.E, WIDTHS)) is axes
    np.testing.assert_array_equal(axes[1].containers[0][0].get_ydata()[:2], AMP.value[1, :2, 0])
    single = plt.subplots()[1]
    assert AMP.hlt.plot(ax=single) is single
    assert "Im ε = 0.05" in single.get_legend_handles_labels()[1]


def test_the_stability_figure_marks_both_lambdas(reloaded):
    chosen = synthetic().hlt.smear(0.5, 0.2, lam="stability", profile="learned").squeeze()
    scan = synthetic().hlt.scan(0.5, 0.2, alpha=[0, 1], profile="learned")
    for ax in (reloaded.hlt.plot_stability(E=0.5, eps=0.2)[1], scan.hlt.plot()[1]):
        assert line(ax, "λ_opt").get_xdata()[0] == pytest.approx(chosen.misfit[1].item())
        assert line(ax, "λ_syst").get_xdata()[0] < line(ax, "λ_opt").get_xdata()[0]


def test_the_kernel_figure_shows_the_target_and_its_reconstruction(reloaded):
    ax = reloaded.hlt.plot_kernel(E=0.2, eps=0.2)[1]
    omega, target = line(ax, "target").get_data()
    np.testing.assert_allclose(target, KERNELS["lattice_cauchy"](omega - 0.2, 0.2).imag)
    np.testing.assert_allclose(
        line(ax, "reconstructed").get_ydata(), target, atol=0.01 * target.max()
    )


def test_the_extrapolation_figure_shows_the_limit(reloaded):
    fits = [{"method": "polynomial", "degree": 2}]
    ax = reloaded.hlt.plot_extrapolation(
        E=0.1, fits=fits, standard=synthetic().hlt.standard([0.1, 0.2])
    )[0]
    assert ax.containers[0][0].get_ydata()[0] == pytest.approx(
        AMP.hlt.extrapolate(**fits[0]).value[0, 0].item()
    )


def test_densities_have_one_panel_in_every_figure():
    rho = synthetic().hlt.density([0.5, 0.9], WIDTHS).hlt
    figures = (
        rho.plot(),
        rho.plot_kernel(E=0.5, eps=0.2),
        rho.plot_stability(E=0.5, eps=0.2),
        rho.plot_extrapolation(E=0.9),
    )
    assert [ax.get_ylabel() for ax in figures] == ["ρ(E; ε)", "Im K/π", "ρ(E; ε)", "ρ(E; ε)"]


def test_labels_are_not_typeset():
    corr = channels((r"$\broken{$", "_hidden"))
    axes = corr.hlt.smear([0.1, 0.2], 0.1).hlt.plot()
    assert axes[2].get_title(loc="left") == "channel = _hidden"
    assert len(corr.hlt.plot().get_legend().get_texts()) == 2


def test_a_figure_of_one_point_asks_which():
    with pytest.raises(sx.InputError, match=r"such as eps=0\.05"):
        AMP.hlt.plot_kernel(E=0.2)


def test_the_legend_keeps_clear_of_error_bars():
    rho = synthetic().hlt.density(np.linspace(0.2, 0.9, 15), 0.1)
    rho["value"][:] = 0.0
    rho["error"][:] = np.linspace(0.01, 1, 15)[:, None]
    ax = rho.hlt.plot()
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent().transformed(ax.transData.inverted())
    beneath = rho.error.sel(E=slice(legend.x0, legend.x1))
    assert beneath.max() < abs(legend.intervaly).min()
