"""The limit ε → 0 above threshold, with and without the true Δ, for Re and Im apart.

python benchmarks/limit_study.py [--trials 60] [--kernels lattice_cauchy gaussian]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from coverage_study import cell

import spectralx as sx

WIDTHS = np.geomspace(0.02, 0.24, 10)
S = sx.spectra


class World(NamedTuple):
    spectrum: S.Spectrum
    E: np.ndarray
    Delta: float


def _peaks(rng: np.random.Generator, signs: list[int]) -> World:
    """A stable state, then three resonances and a continuum that all set in softly."""
    ground, width = rng.uniform(0.3, 0.5), rng.uniform(0.03, 0.12)
    omega = np.linspace(1.1 * ground, 4.5, 1500)
    density = rng.choice(signs) * rng.lognormal(0, 0.6) * np.tanh(omega - omega[0])
    for mass in ground + np.cumsum(rng.uniform(0.15, 0.35, 3)):
        weight = rng.choice(signs) * rng.lognormal(0, 0.5)
        density += weight * width / np.pi / ((omega - mass) ** 2 + width**2)
    density *= np.tanh((omega - omega[0]) / 0.15) ** 2 * np.exp(-((omega / 2.5) ** 4))
    spectrum = S.pole(ground) + S.table(omega, density)
    return World(spectrum, ground * np.array([1.5, 1.8, 2.1, 3]), width)


def _vector(rng: np.random.Generator) -> World:
    """A P-wave onset, a ρ-like peak, and a continuum that grows as ω²."""
    omega, width = np.linspace(rng.uniform(0.11, 0.2), 6, 3000), rng.uniform(0.03, 0.06)
    mass = rng.uniform(0.3, 0.4)
    R = 6 / (1 + ((omega - mass) / width) ** 2) + 1 + np.tanh((omega - 2 * mass) / 0.15)
    density = omega**2 * (1 - (omega[0] / omega) ** 2) ** 1.5 * R * np.exp(-((omega / 3) ** 4))
    return World(S.table(omega, density), mass * np.array([0.85, 1, 1.2, 1.6]), width)


def _smooth(rng: np.random.Generator) -> World:
    """A continuum alone, far from its onset."""
    onset = rng.uniform(0.15, 0.3)
    spectrum = S.continuum(onset, power=rng.uniform(-1, 1), cutoff=3)
    return World(spectrum, onset + np.array([0.25, 0.35, 0.5, 0.7]), 0.7)


FAMILIES: dict[str, Callable[[np.random.Generator], World]] = {
    "peaks of either sign": lambda rng: _peaks(rng, [-1, 1]),
    "positive peaks": lambda rng: _peaks(rng, [1]),
    "vector": _vector,
    "smooth": _smooth,
}


def smeared(family: str, kernel: str, seeds: range) -> Iterator[tuple]:
    """The world, its amplitude and its density, and the exact amplitude at ε = 0."""
    for seed in seeds:
        rng = np.random.default_rng([8, seed])
        world = FAMILIES[family](rng)
        noise = {"noise": 10 ** rng.uniform(-4, -2.5), "growth": rng.uniform(0.03, 0.15)}
        corr = sx.mock.ensemble(world.spectrum, range(1, 41), seed=seed, **noise)
        amp, rho = (x(world.E, WIDTHS, kernel=kernel) for x in (corr.hlt.smear, corr.hlt.density))
        limit_kernel = "lattice_cauchy" if kernel == "lattice_cauchy" else "cauchy"
        yield (
            world,
            amp,
            rho,
            world.spectrum.amplitude(world.E, 0, kernel=limit_kernel).squeeze("eps", drop=True),
        )


def scored(limit: xr.Dataset, truth: xr.DataArray, size: xr.DataArray) -> list[np.ndarray]:
    return [(abs(limit.value - truth) / limit.error).values, (limit.error / size).values]


def near_a_resonance(seeds: range) -> None:
    """Five energies within 0.08 of a narrow peak of unit weight, below a bump and a continuum."""
    rows: dict[str, list] = {"default": [], "background=0": [], "M off by 0.01": []}
    for seed in seeds:
        rng = np.random.default_rng([9, seed])
        M, Gamma = rng.uniform(0.35, 0.5), rng.choice([0, 0.002, 0.01])
        onset = M + rng.uniform(0.08, 0.3)
        spectrum = S.resonance(M, Gamma, threshold=M - 0.2) if Gamma else S.pole(M)
        spectrum += S.resonance(
            onset + rng.uniform(0.05, 0.3), 0.04, rng.uniform(0, 1.5), threshold=onset
        )
        spectrum += S.continuum(onset, rng.uniform(0.2, 3), cutoff=3)
        corr = sx.mock.ensemble(spectrum, range(43), noise=10 ** rng.uniform(-3.3, -1.7), seed=seed)
        E = M + np.array([-0.08, -0.05, -0.02, 0.02, 0.05])
        amp = corr.hlt.smear(E, np.linspace(0.02, 0.1, 5))
        H = spectrum.amplitude(E, 1e-7).squeeze("eps", drop=True)
        for name, options in zip(rows, ({}, {"background": 0}, {"M": M + 0.01}), strict=True):
            limit = amp.hlt.extrapolate("breit_wigner", **{"M": M, "Gamma": Gamma} | options)
            weight, error = limit.resonance_weight.values, limit.resonance_weight_error.values
            poor = (limit.flags & sx.Flag.POOR_FIT).any("part").values
            rows[name].append(
                [
                    scored(limit.sel(part="real"), H.real, abs(H)),
                    scored(limit.sel(part="imag"), H.imag, abs(H)),
                    [abs(weight - 1) / error, error],
                    [poor, poor],
                ]
            )
    print("| | Re H | Im H | weight | flagged |")
    for name, row in rows.items():
        *estimates, poor = np.moveaxis(row, 0, 2)
        print(f"| {name} | {' | '.join(cell(*x) for x in estimates)} | {poor.mean():.0%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--kernels", nargs="*", default=["lattice_cauchy", "gaussian"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", sx.SpectralWarning)
    near_a_resonance(range(5000, 5000 + args.trials))
    print("| family | kernel | Δ | Re H | Im H | density | flagged |")
    for family in FAMILIES:
        for kernel in args.kernels:
            cases = list(smeared(family, kernel, range(5000, 5000 + args.trials)))
            for label, factor in (("true", 1), ("none", None), ("4 times that", 4)):
                rows, flagged = [], []
                for world, amp, rho, H in cases:
                    Delta = factor and factor * world.Delta
                    of_amp, of_rho = (x.hlt.extrapolate(Delta=Delta) for x in (amp, rho))
                    size = abs(H) if "either" in family else H.imag
                    real, imag = (of_amp.sel(part=x) for x in ("real", "imag"))
                    rows.append(
                        [
                            scored(real, H.real, abs(H)),
                            scored(imag, H.imag, size),
                            scored(of_rho, H.imag / np.pi, size / np.pi),
                        ]
                    )
                    flagged.append((of_amp.flags & sx.Flag.POOR_FIT).any("part"))
                cells = " | ".join(cell(*x) for x in np.moveaxis(rows, 0, 2))
                print(
                    f"| {family} | `{kernel}` | {label} | {cells} | {np.mean(flagged):.0%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
