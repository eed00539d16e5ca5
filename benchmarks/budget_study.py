"""Tables of docs/validation.md: python benchmarks/budget_study.py [--trials 100] [--draws 60]

A whole analysis of a synthetic vector channel: two flavours, a disconnected part on a third of the
configurations, a Z for each ensemble, a factor that all share, the scale, and a → 0.
"""

import argparse
import warnings
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import xarray as xr
from continuum_study import EPS, HBAR_C, OMEGA, SPACINGS, E, World
from coverage_study import cell

import spectralx as sx

CONFIGURATIONS = 150
#: Each channel's size and relative noise, and the distance between its configurations.
CHANNELS = {"light": (1, 2e-4, 1), "strange": (0.25, 1e-4, 1), "disconnected": (-0.03, 1e-2, 3)}
Z_ERROR, SHARED_ERROR, NORM_ERROR, SCALE_ERROR = 0.004, 0.01, 0.008, 0.008  # all relative


@dataclass(frozen=True)
class Seeds:
    """One for each source, so that each can be drawn alone."""

    world: int
    statistics: int
    Z: int
    shared: int
    normalisation: int
    scale: int

    @classmethod
    def all(cls, seed: int) -> "Seeds":
        return cls(*[seed] * 6)


def worlds(seed: int) -> dict[str, World]:
    return {name: World(3 * seed + i) for i, name in enumerate(CHANNELS)}


def window(omega: np.ndarray) -> np.ndarray:
    """Of ω in GeV. It weighs times from 0.4 to 1 fm, as a window of g - 2 does."""
    return np.exp(-2 * omega) - np.exp(-5 * omega)


def truth(seed: int, density: bool = False) -> np.ndarray:
    def of(world: World) -> np.ndarray:
        return (
            world.truth() if density else window(OMEGA) @ world.density(OMEGA) * np.diff(OMEGA)[0]
        )

    return sum(CHANNELS[name][0] * of(world) for name, world in worlds(seed).items())


def measured(seeds: Seeds, a: float) -> xr.DataArray:
    """The channels share half of their fluctuations."""
    rng, t = (
        np.random.default_rng([61, seeds.statistics, round(1e4 * a)]),
        np.arange(1, round(2.8 / a)),
    )
    mixing = np.linalg.cholesky(np.exp(-abs(t - t[:, None]) * a / 0.5)).T
    common, each = rng.standard_normal((CONFIGURATIONS, t.size)), []
    for name, world in worlds(seeds.world).items():
        size, noise, step = CHANNELS[name]
        fluctuations = (common + rng.standard_normal(common.shape)) @ mixing / np.sqrt(2)
        mean = size * np.exp(-np.outer(t, OMEGA * a / HBAR_C)) @ world.weights(a)
        values = mean * (1 + np.sqrt(CONFIGURATIONS) * noise * np.exp(a * t) * fluctuations)
        each.append(sx.correlator(values, t=t, coords={"config": range(CONFIGURATIONS)})[::step])
    return xr.concat(each, "channel", join="outer").assign_coords(channel=list(CHANNELS))


def gaussians(seed: int, source: str) -> np.ndarray:
    """One for each ensemble, and one more for all."""
    return np.random.default_rng([62, seed, len(source)]).standard_normal(len(SPACINGS) + 1)


@lru_cache(maxsize=len(SPACINGS))
def on_ensemble(seeds: Seeds, position: int, common_scale: float, density: bool) -> xr.Dataset:
    a, scale = SPACINGS[position], gaussians(seeds.scale, "scale")
    off = np.sqrt(common_scale) * scale[-1] + np.sqrt(1 - common_scale) * scale[position]
    factor = 1 + NORM_ERROR * gaussians(seeds.normalisation, "normalisation")[position]
    corr = sx.correlator(
        measured(seeds, a) * factor,
        a=a * (1 + SCALE_ERROR * off),
        a_error=a * SCALE_ERROR,
        norm_error=NORM_ERROR,
        coords={"threshold": 0.28},
    )
    return corr.hlt.density(E, EPS) if density else corr.hlt.integral(window)


def analysis(seeds: Seeds, common_scale: float = 0.5, density: bool = False) -> xr.Dataset:
    """`common_scale` is the share of the spacings' variance that they have in common."""
    shared = 1 + SHARED_ERROR * gaussians(seeds.shared, "shared")[0]
    shared, each = sx.uncertain("shared", shared, SHARED_ERROR), {}
    for i, a in enumerate(SPACINGS):
        Z = sx.uncertain(f"Z at {a} fm", 1 + Z_ERROR * gaussians(seeds.Z, "Z")[i], Z_ERROR)
        bare = on_ensemble(replace(seeds, Z=0, shared=0), i, common_scale, density)
        each[str(a)] = sx.derive(lambda x, c: c * x.sum("channel"), bare, shared * Z**2)
    return sx.continuum_limit(each, dimension=2 if density else 3)


def closure(seeds: range, density: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """|pull| and the relative error, with every source drawn."""
    limits = [analysis(Seeds.all(seed), density=density) for seed in seeds]
    truths = np.array([truth(seed, density) for seed in seeds])
    value, error = (np.array([x[name].values for x in limits]) for name in ("value", "error"))
    return abs(value - truths) / error, error / truths


def line(limit: xr.Dataset, *starts: str) -> np.ndarray:
    budget = limit.hlt.budget()
    chosen = [source.startswith(starts) for source in budget["source"].values]
    return np.sqrt((budget.isel(source=chosen) ** 2).sum("source")).values


def scatter_over_line(source: str, seeds: range, **options: float) -> np.ndarray:
    """With only this source drawn."""
    fixed = Seeds.all(seeds[0])
    limits = [analysis(replace(fixed, **{source: seed}), **options) for seed in seeds]
    quoted = np.sqrt(np.mean([line(x, source) ** 2 for x in limits], axis=0))
    return np.std([x["value"].values for x in limits], axis=0, ddof=1) / quoted


def bias_over_lines(seeds: range, repeats: int = 4) -> np.ndarray:
    """With the spectra and their artefacts drawn, less the scatter of the other sources."""
    ratios = []
    for seed in seeds:
        limits = [
            analysis(replace(Seeds.all(repeats * seed + i), world=seed)) for i in range(repeats)
        ]
        values = [x["value"].values for x in limits]
        squared = (np.mean(values) - truth(seed)) ** 2 - np.var(values, ddof=1) / repeats
        ratios.append(squared / np.mean([line(x, "recon", "continuum") ** 2 for x in limits]))
    return np.sqrt(np.maximum(np.mean(ratios), 0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--draws", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=7000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", sx.SpectralWarning)
    draws = range(args.first_seed, args.first_seed + args.draws)
    for name, density in (("a window", False), ("Gaussian densities", True)):
        pulls, errors = closure(range(draws.start, draws.start + args.trials), density)
        print(f"| {name} | {cell(pulls, errors)} | {np.sqrt(np.mean(pulls**2)):.2f} |", flush=True)
    for source in ("statistics", "Z", "shared", "normalisation"):
        print(f"| {source} | {scatter_over_line(source, draws):.2f} |", flush=True)
    for name, share in (("independent", 0), ("common", 1)):
        ratio = scatter_over_line("scale", draws, common_scale=share)
        print(f"| scale, {name} | {ratio:.2f} |", flush=True)
    print(f"| reconstruction and continuum | {bias_over_lines(draws[: len(draws) // 2]):.2f} |")


if __name__ == "__main__":
    main()
