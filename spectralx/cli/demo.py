"""The paper's analysis of D_s → ℓνγ*, end to end, on a synthetic ensemble."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import spectralx as sx
from spectralx.cli.showing import save
from spectralx.interfaces.notation import with_error
from spectralx.mock.decay import RadiativeDecay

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
    "amplitude",
)
FILES = (
    "report.html",
    "number.nc",
    "amplitude.html",
    "smeared.nc",
    "amplitude.nc",
    "total.csv",
    *(f"{name}.png" for name in _FIGURES),
)

M_PHI, GAMMA_PHI, M_PHI_PRIME, M_J_PSI = 1.019, 0.005, 1.680, 3.097  # GeV
DELTA = 0.075  # GeV: the half width of φ(1680), the narrowest structure after φ(1019)
M_D_S, M_D_S_STAR, T_W = 1.990, 2.112, 22
Z_V, Z_A = sx.uncertain("Z_V", 0.70638, 0.00002), sx.uncertain("Z_A", 0.7428, 0.0003)
BELOW_PHI = slice(0.2, 0.7)  # the energies of the final number
E = np.round(np.linspace(0.04, 2.0, 50), 6)
EPS = np.array([0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6])


def run(folder: Path) -> None:
    click.echo("These data are synthetic, with the lattice, momenta and masses of the paper's.")
    click.echo("As in the paper, the smallest width, 50 MeV, is too narrow for the volume.")
    decay = sx.mock.radiative_decay()
    meson = decay.two_point.hlt.ground_state()
    charge = xr.DataArray([-1 / 3, 2 / 3], coords={"channel": ["strange", "charm"]})
    bare = decay.three_point.hlt.average_momenta(sign=-1)
    corr = bare.hlt.amputate(meson, T_W, renormalisation=Z_A * Z_V, charge=charge)
    strange = corr.sel(channel="strange").hlt.with_threshold(M_PHI)
    charm = corr.sel(channel="charm").hlt.with_threshold(M_J_PSI)

    earlier = bare.hlt.amputate(
        meson, T_W, ordering="first", renormalisation=Z_A * Z_V, charge=charge
    )
    earlier = earlier.sum("channel").assign_coords(
        threshold=np.hypot(M_D_S_STAR, corr["k"]) - M_D_S
    )

    smeared = strange.hlt.smear(E, EPS)
    # The φ is stable here, as on the lattice. A width that the data lack would shift H near it.
    limit = smeared.hlt.extrapolate(resonances=[(np.hypot(M_PHI, corr["k"]), 0)], Delta=DELTA)
    first = earlier.hlt.smear(E, 0, ordering="first").squeeze("eps", drop=True)
    total = limit.hlt.add(charm.hlt.standard(E)).hlt.add(first)
    smeared.hlt.save(folder / "smeared.nc")
    limit.hlt.save(folder / "amplitude.nc")
    total.hlt.to_csv(folder / "total.csv")

    k = corr["k"].values[0]
    limit.sel(k=k).hlt.report(folder / "amplitude.html")
    figures = _figures(
        strange.sel(k=k), smeared.sel(k=k), limit.sel(k=k), decay.spectra[k, "strange"]
    )
    for name, axes in zip(_FIGURES, figures, strict=True):
        save(axes, folder / f"{name}.png")

    used = {"k": k, "E": BELOW_PHI}
    number = sx.derive(integral_of_H_squared, total.sel(used))
    exact = integral_of_H_squared(_exact_amplitude(decay, k).sel(E=BELOW_PHI)).item()
    what = f"∫dE |H|² of both time orderings, from E = 0.2 to 0.68 GeV at k = {k:g} GeV"
    number.attrs["title"] = f"{what}, on synthetic data. The exact value is {exact:.5g}"
    number.hlt.save(folder / "number.nc")
    made_from = {"strange": limit.sel(used), "first ordering": first.sel(used)}
    number.hlt.report(folder / "report.html", made_from=made_from)
    click.echo(f"\n{what}:\n{number.hlt.summary()}\n")
    quoted = with_error(number["value"].item(), number["error"].item())
    click.echo(f"The result is {quoted}, and the exact value is {exact:.5g}.")
    click.echo(f"Wrote {len(FILES)} files to {folder}. Start with {folder / 'report.html'}.")


def integral_of_H_squared(H: xr.DataArray) -> xr.DataArray:
    return (abs(H) ** 2).integrate("E")


def _exact_amplitude(decay: RadiativeDecay, k: float) -> xr.DataArray:
    """Of both orderings, below the φ."""
    a, energies = decay.two_point["a"].item(), E[E < M_PHI]
    second, first = decay.spectra[k, "strange"] + decay.spectra[k, "charm"], decay.first_ordering(k)
    earlier = first.amplitude(-energies, 0, a=a).values + first.correlator(0, a=a)
    return (second.amplitude(energies, 0, a=a) + earlier).squeeze("eps", drop=True)


def _figures(
    corr: xr.DataArray, smeared: xr.Dataset, limit: xr.Dataset, spectrum: sx.mock.Spectrum
) -> Iterator[Any]:
    """The paper's figures at its smallest momentum, in the order of _FIGURES."""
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
        stable = sx.mock.pole(phi, 0.01 * corr["k"].item())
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
