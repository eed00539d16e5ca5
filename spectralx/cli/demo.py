"""The paper's analysis of D_s → ℓνγ*, end to end, on a synthetic ensemble."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

import spectralx as sx
from spectralx.cli.showing import save
from spectralx.interfaces.notation import with_error
from spectralx.mock.decay import RadiativeDecay
from spectralx.results.tables import left_aligned

_FIGURES = (
    "model",
    "effective_mass",
    "stability",
    "kernel",
    "smeared_wide",
    "smeared_narrow",
    "limit_below_1",
    "limit_below_2",
    "limit_at_resonance",
    "limit_above",
    "extrapolated",
)
FILES = (
    "report.html",
    "amplitude.nc",
    "smeared.nc",
    "extrapolated.nc",
    "total.csv",
    *(f"{name}.png" for name in ("amplitude", *_FIGURES)),
)

M_PHI, GAMMA_PHI, M_PHI_PRIME, M_J_PSI = 1.019, 0.005, 1.680, 3.097  # GeV
DELTA = 0.075  # GeV: the half width of φ(1680), the narrowest structure after φ(1019)
ONSET = 1.25  # GeV: of the continuum
M_D_S, M_D_S_STAR, T_W = 1.990, 2.112, 22
Z_V, Z_A = sx.uncertain("Z_V", 0.70638, 0.00002), sx.uncertain("Z_A", 0.7428, 0.0003)
E = np.round(np.linspace(0.04, 2.0, 50), 6)
EPS = np.array([0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6])
ABOVE_PHI = np.round(np.linspace(1.15, 2.1, 39), 6)
QUOTED = [1.2, 1.4, 1.6, 1.8]  # the energies that are printed


def run(folder: Path) -> None:
    """Analyse the synthetic ensemble in the paper's two steps, and then in one."""
    click.echo("These data are synthetic, with the lattice, momenta and masses of the paper's.")
    decay = sx.mock.radiative_decay()
    later, earlier = _amputated(decay)
    strange = later.sel(channel="strange").hlt.with_threshold(M_PHI)
    k = later["k"].values[0]
    spectrum = decay.spectra[k, "strange"]

    smeared = strange.hlt.smear(E, EPS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some points have no limit")  # its remedy follows below
        # The φ is stable here, as on the lattice. A width that the data lack would shift H near it.
        limit = smeared.hlt.extrapolate(resonances=[(np.hypot(M_PHI, later["k"]), 0)], Delta=DELTA)
        figures = _figures(strange.sel(k=k), smeared.sel(k=k), limit.sel(k=k), spectrum)
        for name, axes in zip(_FIGURES, figures, strict=True):
            save(axes, folder / f"{name}.png")
    charm = later.sel(channel="charm").hlt.with_threshold(M_J_PSI).hlt.standard(E)
    first = earlier.hlt.smear(E, 0, ordering="first")
    limit.hlt.add(charm).hlt.add(first).hlt.to_csv(folder / "total.csv")
    smeared.hlt.save(folder / "smeared.nc")
    limit.hlt.save(folder / "extrapolated.nc")

    amplitude = strange.sel(k=k).hlt.smear(ABOVE_PHI, 0, Delta=0.3, shape=_shape(k))
    amplitude.attrs["title"] = "H(E) above the threshold, from a synthetic D_s → ℓνγ*"
    exact = spectrum.amplitude(np.linspace(1.15, 2.1, 381), 0, a=strange["a"].item())
    amplitude.hlt.save(folder / "amplitude.nc")
    amplitude.hlt.report(folder / "report.html", model=exact)
    save(amplitude.hlt.plot(model=exact), folder / "amplitude.png")
    click.echo(f"\nThe strange quark's H(E) at k = {k:g} GeV, above the threshold of 1.04 GeV:")
    click.echo(_beside(exact, amplitude, limit.sel(k=k)))
    click.echo(f"\nWrote {len(FILES)} files to {folder}. Start with {folder / 'report.html'}.")


def _amputated(decay: RadiativeDecay) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the second time ordering of each quark, and the first of both together."""
    meson = decay.two_point.hlt.ground_state()
    charge = xr.DataArray([-1 / 3, 2 / 3], coords={"channel": ["strange", "charm"]})
    # The synthetic spectrum is that of infinite volume, so no width is too narrow for the box.
    bare = decay.three_point.hlt.average_momenta(sign=-1).drop_vars("L")
    later, earlier = (
        bare.hlt.amputate(meson, T_W, ordering=x, renormalisation=Z_A * Z_V, charge=charge)
        for x in ("second", "first")
    )
    falls_at = np.hypot(M_D_S_STAR, earlier["k"]) - M_D_S
    return later, earlier.sum("channel").assign_coords(threshold=falls_at)


def _shape(k: float) -> sx.spectra.Spectrum:
    """Return what is known of ρ beforehand: the φ, the φ(1680) to 20 MeV, and a continuum."""
    M, half_width = sx.uncertain("M_1680", 1.67, 0.02), sx.uncertain("width_1680", 0.08, 0.01)
    onset = np.hypot(ONSET, k)
    return (
        sx.spectra.pole(np.hypot(M_PHI, k))
        + sx.spectra.resonance((M**2 + k**2) ** 0.5, half_width, threshold=onset)
        + sx.spectra.continuum(onset, cutoff=4)
    )


def _beside(exact: xr.DataArray, in_one_step: xr.Dataset, in_two_steps: xr.Dataset) -> str:
    """Write a table of both results and the exact amplitude, at a few energies."""
    rows = []
    for energy, part in itertools.product(QUOTED, ("real", "imag")):
        points = (x.sel(E=energy, part=part) for x in (in_two_steps, in_one_step))
        quoted = (with_error(x["value"].item(), x["error"].item()) for x in points)
        truth = getattr(exact.sel(E=energy, method="nearest").item(), part)
        rows.append((f"{energy:g}", part, *quoted, f"{truth:.5f}"))
    titles = ["E [GeV]", "part", "smear, then ε → 0", "in one step, with a shape", "exact"]
    return left_aligned(pd.DataFrame(rows, columns=titles))


def _figures(
    corr: xr.DataArray, smeared: xr.Dataset, limit: xr.Dataset, spectrum: sx.spectra.Spectrum
) -> Iterator[Any]:
    """Draw the paper's figures at its smallest momentum, in the order of _FIGURES."""
    a, phi = corr["a"].item(), corr["threshold"].item()
    peaks = [phi, np.hypot(M_PHI_PRIME, corr["k"].item())]
    fine = np.linspace(0.02, 2.0, 397)
    standard = corr.hlt.standard(E[E < 0.85 * phi])
    ground = corr.hlt.ground_state()

    yield sx.models.BreitWigner(1.0, 0.1).plot(fine, [0, 0.05, 0.1, 0.25, 0.5])
    axes = corr.hlt.plot_effective_mass(fit=ground)
    axes.axhline(phi, color="0.2", lw=0.9, label="exact")
    axes.legend()
    yield axes
    axes = corr.hlt.scan(1.2, 0.6).hlt.plot_stability()
    exact = spectrum.amplitude(1.2, 0.6, a=a).item()
    for ax, value in zip(axes, (exact.real, exact.imag), strict=True):
        ax.axhline(value, color="C3", lw=0.9, label="exact")
    axes[0].legend(fontsize="small")
    yield axes
    yield smeared.hlt.plot_kernel(E=1.2, eps=0.2)

    for widths in ([0.3, 0.4, 0.6], [0.1, 0.15, 0.2]):
        dominance = sx.models.vector_meson_dominance(ground, fine, widths)
        models = [dominance, spectrum.amplitude(fine, widths, a=a)]
        below = standard if min(widths) == 0.1 else None
        yield smeared.sel(eps=widths).hlt.plot(model=models, standard=below, resonances=peaks)

    def against_eps(energy: float, fits: list[dict[str, Any]]) -> Any:
        exact = spectrum.amplitude(energy, np.linspace(0, 0.6, 120), a=a)
        return smeared.hlt.plot_extrapolation(E=energy, fits=fits, model=exact, standard=standard)

    polynomial: dict[str, Any] = {"method": "polynomial"}
    for energy, cut in ((0.28, 0.25), (0.64, 0.15)):
        yield against_eps(
            energy,
            [
                polynomial | {"degree": 2, "eps_max": cut},
                polynomial | {"degree": 4, "eps_max": 2 * cut},
                {},
            ],
        )

    def with_width(energies: Any, widths: Any) -> xr.DataArray:
        """The paper's model gives the φ its physical width."""
        stable = sx.spectra.pole(phi, 0.01 * corr["k"].item())
        rest = spectrum.amplitude(energies, widths, a=a) - stable.amplitude(energies, widths, a=a)
        return rest + stable.amplitude(energies, widths + GAMMA_PHI, a=a).values

    model = {"method": "breit_wigner", "M": phi, "Gamma": GAMMA_PHI, "eps_max": 0.25}
    exact = with_width(1.0, np.linspace(0, 0.6, 240))
    yield smeared.hlt.plot_extrapolation(E=1.0, fits=[model], model=exact)
    yield against_eps(
        1.44, [*(polynomial | {"degree": d, "eps_max": 0.3} for d in (0, 1)), {"Delta": DELTA}]
    )

    axes = limit.hlt.plot(model=spectrum.amplitude(fine, 0, a=a), resonances=peaks)
    height = 0.2  # the φ's peak is many times higher
    axes[0].set_ylim(-height, height)
    axes[1].set_ylim(-0.4 * height, height)
    yield axes
