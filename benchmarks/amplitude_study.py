"""Tables of docs/validation.md: python benchmarks/amplitude_study.py [--rates | --cost]

H at ε = 0 in one step beside `smear` and `extrapolate`, on synthetic worlds that the prior's
constants were not set on.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ensembles_study
import numpy as np
import xarray as xr
from scipy.special import expit
from spectralx_inclusive import TauRate, VacuumPolarisation, parton_model
from timing import ratio, seconds

import spectralx as sx

A, PION, HBAR_C = 0.075, 0.14, 0.1973269804593025
OMEGA = 2 * PION + np.r_[np.arange(0, 2, 5e-4), np.geomspace(2, 14, 800)]
E, T = np.array([0.3, 0.4, 0.49, 0.6, 0.8]), np.arange(1, 45)
WIDTHS = np.geomspace(0.03, 0.4, 10)


@dataclass(frozen=True)
class World:
    """A peak with a barrier factor, which interferes with a higher one, and a continuum."""

    seed: int
    noise: float = 1e-3  # at the first slice; it grows 70-fold
    second_peak: float = 0.0  # the weight of one at 1.05 GeV, of half width 0.03
    sites: int | None = None

    @property
    def peak(self) -> np.ndarray:
        return np.random.default_rng([81, self.seed]).uniform([0.68, 0.1], [0.92, 0.2])

    def density(self, omega: np.ndarray) -> np.ndarray:
        rng, (M, width) = np.random.default_rng([82, self.seed]), self.peak
        p2, at_peak = np.maximum(omega**2 / 4 - PION**2, 0), M**2 / 4 - PION**2
        cubed, radius = (p2 / at_peak) ** 1.5, rng.uniform(0, 1.5)
        barrier = (1 + radius**2 * at_peak) / (1 + radius**2 * p2)
        higher = rng.normal(0, 0.15) / (rng.uniform(1.35, 1.7) ** 2 - omega**2 - 0.6j)
        form = 1 / (M**2 - omega**2 - 1j * M**2 * width * cubed / omega) + higher
        pions = 2 / np.pi * M**2 * width * cubed * barrier * abs(form) ** 2
        rest = rng.uniform(-0.3, 0.5) * expit((omega - rng.uniform(1.2, 1.6)) / 0.1)
        rest += self.second_peak * 0.03 / np.pi / ((omega - 1.05) ** 2 + 0.03**2)
        return (pions + rest * np.tanh(cubed / 2)) * np.exp(-((omega / 6) ** 4))

    def amplitude(self) -> np.ndarray:
        """The principal value by subtraction, in lattice units."""
        at_E, x = self.density(E), OMEGA - E[:, None] + 1e-9
        regular = np.trapezoid((self.density(OMEGA) - self.density(E - 1e-9)[:, None]) / x, OMEGA)
        return (regular + at_E * (np.log(-x[:, -1] / x[:, 0]) + 1j * np.pi)) * HBAR_C / A

    def shape(self, off: float | None = None) -> sx.spectra.Spectrum:
        """What a user knows: M to 1% and the width to 5%. M may be `off` by so many σ."""
        z = np.random.default_rng([83, self.seed]).standard_normal(2)
        M, width = self.peak * (1 + np.array([0.01, 0.05]) * [z[0] if off is None else off, z[1]])
        errors = sx.uncertain("M", M, 0.01 * M), sx.uncertain("width", width, 0.05 * width)
        return sx.spectra.p_wave(*errors, PION)

    def correlator(self) -> xr.DataArray:
        energies, weights = OMEGA, self.density(OMEGA) * np.gradient(OMEGA)
        if self.sites:  # the levels are the library's, which the tests compare with Lüscher's
            from spectralx.spectra import luescher, shapes

            phase = shapes.PWave(*self.peak, PION).phase_shift
            levels, stretch, end = luescher.levels(phase, PION, self.sites * A / HBAR_C)
            energies = np.r_[levels, OMEGA[OMEGA > end]]
            weights = np.r_[stretch * self.density(levels), weights[OMEGA > end]]
        return measured(energies, weights, self.seed, self.noise, 2 * PION, L=self.sites)


def measured(
    energies: np.ndarray,
    weights: np.ndarray,
    seed: int,
    noise: float,
    threshold: float,
    **facts: Any,
) -> xr.DataArray:
    decay, n = np.exp(-np.outer(T, energies) * A / HBAR_C), 250
    mixing = np.linalg.cholesky(np.exp(-abs(T - T[:, None]) / 12))
    rows = np.random.default_rng([84, seed]).standard_normal((n, T.size)) @ mixing.T
    size = np.sqrt(n) * noise * np.exp(0.1 * (T - 1)) * (decay @ abs(weights))
    corr = sx.correlator(decay @ weights + size * rows, t=T, a=A, **facts)
    return corr.assign_coords(threshold=threshold)


def direct(world: World, **options: Any) -> tuple[xr.Dataset, np.ndarray]:
    return world.correlator().hlt.smear(E, 0, kernel="cauchy", **options), world.amplitude()


def shaped(world: World, off: float | None = None, **options: Any) -> tuple[xr.Dataset, np.ndarray]:
    return direct(world, **{"Delta": 0.18, "shape": world.shape(off)} | options)


def in_two_steps(world: World) -> tuple[xr.Dataset, np.ndarray]:
    smeared = world.correlator().hlt.smear(E, WIDTHS, kernel="cauchy")
    return smeared.hlt.extrapolate(Delta=0.05), world.amplitude()


def paper(seed: int, in_one_step: bool) -> tuple[xr.Dataset, np.ndarray]:
    """A stable φ, and 0.2 GeV above it a continuum with a peak. E is shifted up by 0.6 GeV."""
    rng, energies, x = np.random.default_rng([85, seed]), E + 0.6, OMEGA + 0.94
    peak = rng.normal(0, 0.3) * 0.1 / np.pi / ((x - rng.uniform(1.55, 1.8)) ** 2 + 0.1**2)
    rho = (rng.uniform(0.1, 0.6) + peak) * np.sqrt(1 - (x[0] / x) ** 2) * np.exp(-((x / 6) ** 4))
    truth = sx.spectra.pole(1.019, 0.4) + sx.spectra.table(x, rho)
    corr = measured(np.r_[1.019, x], np.r_[0.4, rho * np.gradient(x)], seed, 1e-3, 1.019)
    exact = truth.amplitude(energies, 0, kernel="cauchy", a=A).values.ravel()
    if in_one_step:
        shape = sx.spectra.pole(1.019) + sx.spectra.continuum(x[0], cutoff=6)
        return corr.hlt.smear(energies, 0, kernel="cauchy", Delta=0.1, shape=shape), exact
    smeared = corr.hlt.smear(energies, WIDTHS, kernel="cauchy")
    return smeared.hlt.extrapolate(Delta=0.1, resonances=[(1.019, 0)]), exact


AMPLITUDES: dict[str, Callable[[int], tuple[xr.Dataset, np.ndarray]]] = {
    "`smear`, then `extrapolate`": lambda i: in_two_steps(World(i)),
    "Δ = 0.05": lambda i: direct(World(i), Delta=0.05),
    "the same with Δ = 0.15, twice too large": lambda i: direct(World(i), Delta=0.15),
    "the shape, and Δ = 0.18": lambda i: shaped(World(i)),
    "with 20 times the noise": lambda i: shaped(World(i, noise=0.02)),
    "with a signal as large as the noise": lambda i: shaped(World(i, noise=1)),
    "with Δ = 0.36": lambda i: shaped(World(i), Delta=0.36),
    "with M off by 3σ": lambda i: shaped(World(i), off=3 * (-1) ** i),
    "with M off by 20σ": lambda i: shaped(World(i), off=20 * (-1) ** i),
    "with a second peak that the shape lacks": lambda i: shaped(World(i, second_peak=0.15)),
    "in a box of 4.8 fm, with `box`": lambda i: shaped(World(i, sites=64), box=True),
    "in that box, without `box`": lambda i: shaped(World(i, sites=64)),
    "the paper's kind, in two steps": lambda i: paper(i, in_one_step=False),
    "the paper's kind, with its pole in the shape": lambda i: paper(i, in_one_step=True),
}


def tops_of_peaks(worlds: int) -> None:
    """Print the mean pull of ρ at the top of its dominant peak, with no shape."""
    print("| full width | Δ a half of it | a quarter |")
    for width in (0.15, 0.05):
        truth = sx.spectra.p_wave(0.8, width, PION) + sx.spectra.continuum(1.3, 0.1, cutoff=5)
        exact, cells = truth.amplitude(0.8, 0, a=A).imag.item() / np.pi, []
        for Delta in (width / 2, width / 4):
            each = (sx.mock.ensemble(truth, T, a=A, seed=seed) for seed in range(worlds))
            results = [x.hlt.density(0.8, 0, Delta=Delta) for x in each]
            cells.append(f"{np.mean([(x.value - exact) / x.error for x in results]):.1f}")
        print(f"| {width} | {' | '.join(cells)} |")


def is_flagged(result: xr.Dataset) -> bool:
    return bool((result["flags"] & (sx.Flag.ANSATZ_MISMATCH | sx.Flag.FINITE_VOLUME)).any())


def amplitudes(worlds: int) -> None:
    print("| analysis | within 2σ | rms pull | flagged |", " | ".join(map(str, E)), "|")
    for title, analyse in AMPLITUDES.items():
        pulls, errors, flagged = [], [], []
        for result, H in map(analyse, range(worlds)):
            value, error = (result[x].values.reshape(2, -1) for x in ("value", "error"))
            has_error = error > 1e-5 * abs(H)  # Im H vanishes in a gap
            pulls += list((value - [H.real, H.imag])[has_error] / error[has_error])
            errors.append(np.hypot(*error) / abs(H))
            flagged.append(is_flagged(result))
        cells = [
            f"{100 * np.mean(np.abs(pulls) < 2):.0f}",
            f"{np.mean(np.square(pulls)) ** 0.5:.2f}",
        ]
        cells += [
            f"{100 * np.mean(flagged):.0f}",
            *(f"{100 * x:.2g}" for x in np.median(errors, 0)),
        ]
        print(f"| {title} | {' | '.join(cells)} |", flush=True)


def vector_shape(channel: ensembles_study.Channel) -> sx.spectra.Spectrum:
    """The peak to 1% and 5%, and the parton model. The true peak is no P wave."""
    z = np.random.default_rng([86, channel.seed]).standard_normal(2)
    M, width = np.array(channel.peak) * [1, 2] * (1 + np.array([0.01, 0.05]) * z)
    errors = sx.uncertain("M", M, 0.01 * M), sx.uncertain("width", width, 0.05 * width)
    wave = sx.spectra.p_wave(*errors, PION, weight=M**2 / (24 * np.pi))
    return wave + parton_model(1.5, 0, above=1.4, width=0.15)


def rates(worlds: int) -> None:
    weights = TauRate(), VacuumPolarisation(), VacuumPolarisation("intermediate")
    priors: dict[str, Callable[[Any], dict[str, Any]]] = {
        "white": lambda _: {},
        "Δ = 0.04": lambda _: {"Delta": 0.04},
        "the shape, and Δ = 0.15": lambda x: {"Delta": 0.15, "shape": vector_shape(x)},
    }
    print("| prior | mistuned | τ rate | g − 2 | its window | flagged |")
    for title, options in priors.items():
        for mistuning in (0, 0.008):
            rows, flagged = [], []
            for channel in (ensembles_study.Channel(i, mistuning) for i in range(worlds)):
                correlators = {str(a): channel.correlator(a) for a in ensembles_study.SPACINGS}
                together = sx.ensembles(correlators, dimension=3).hlt
                results = [together.integral(x, **options(channel)) for x in weights]
                truths = [channel.truth(x(ensembles_study.OMEGA, 0)) for x in weights]
                pairs = zip(results, truths, strict=True)
                rows.append([((x.value - y) / x.error, x.error / y) for x, y in pairs])
                flagged.append(is_flagged(results[0]))
            cells = [
                f"{100 * np.mean(abs(pull) < 2):.0f} / {np.mean(pull**2) ** 0.5:.2f} / "
                f"{100 * np.median(error):.2g}"
                for pull, error in np.moveaxis(np.array(rows, float), 0, -1)
            ]
            is_mistuned = "yes" if mistuning else "no"
            print(
                f"| {title} | {is_mistuned} | {' | '.join(cells)} | {100 * np.mean(flagged):.0f} |",
                flush=True,
            )


def cost() -> None:
    world, energies = World(0), np.linspace(0.1, 1.2, 1000)
    corr, stated = world.correlator(), {"Delta": 0.18, "shape": world.shape()}

    def two_steps() -> xr.Dataset:
        return corr.hlt.smear(energies, WIDTHS).hlt.extrapolate(Delta=0.05)

    for title, options in (("a shape", stated), ("Δ = 0.05", {"Delta": 0.05})):

        def one_step(options: dict = options) -> xr.Dataset:
            return corr.hlt.smear(energies, 0, **options)

        times = ratio(one_step, two_steps, 5)
        print(
            f"1,000 energies with {title}: {seconds(one_step, 3):.2f} s, {times:.2f} of two steps"
        )
    print(f"One energy: {seconds(lambda: corr.hlt.smear(0.5, 0, **stated), 5):.3f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", action="store_true")
    parser.add_argument("--cost", action="store_true")
    parser.add_argument("--worlds", type=int, default=40)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sx.SpectralWarning)
    if arguments.cost:
        cost()
    elif arguments.rates:
        rates(arguments.worlds)
    else:
        amplitudes(arguments.worlds)
        tops_of_peaks(arguments.worlds)
