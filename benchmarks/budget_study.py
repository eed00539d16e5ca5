"""The tables of docs/budget.md: python benchmarks/budget_study.py [--trials 200] [--draws 60]

A whole analysis of a synthetic vector channel: two flavours, a disconnected part on a third of the
configurations, a Z for each ensemble, a factor that all share, the scale, and a → 0.
"""

import argparse
import warnings
from dataclasses import dataclass, replace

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


def truth(seed: int) -> np.ndarray:
    return sum(CHANNELS[name][0] * world.truth() for name, world in worlds(seed).items())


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


def analysis(seeds: Seeds, common_scale: float = 0.5) -> xr.Dataset:
    """`common_scale` is the share of the spacings' variance that they have in common."""

    def gaussians(source: str) -> np.ndarray:
        key = [62, getattr(seeds, source), len(source)]
        return np.random.default_rng(key).standard_normal(len(SPACINGS) + 1)

    scale = gaussians("scale")
    scale = np.sqrt(common_scale) * scale[-1] + np.sqrt(1 - common_scale) * scale
    shared = sx.uncertain("shared", 1 + SHARED_ERROR * gaussians("shared")[0], SHARED_ERROR)
    each = {}
    for i, a in enumerate(SPACINGS):
        corr = sx.correlator(
            measured(seeds, a) * (1 + NORM_ERROR * gaussians("normalisation")[i]),
            a=a * (1 + SCALE_ERROR * scale[i]),
            a_error=a * SCALE_ERROR,
            norm_error=NORM_ERROR,
        )
        Z = sx.uncertain(f"Z at {a} fm", 1 + Z_ERROR * gaussians("Z")[i], Z_ERROR)
        rho = corr.hlt.density(E, EPS, threshold=0.28)
        each[str(a)] = sx.derive(lambda rho, c: c * rho.sum("channel"), rho, shared * Z**2)
    return sx.continuum_limit(each, dimension=2)


def closure(seeds: range) -> tuple[np.ndarray, np.ndarray]:
    """|pull| and the relative error, with every source drawn."""
    limits = [analysis(Seeds.all(seed)) for seed in seeds]
    truths = np.array([truth(seed) for seed in seeds])
    value, error = (np.array([x[name].values for x in limits]) for name in ("value", "error"))
    return abs(value - truths) / error, error / truths


def line(limit: xr.Dataset, *starts: str) -> np.ndarray:
    budget = limit.hlt.budget()
    chosen = [source.startswith(starts) for source in budget["source"].values]
    return np.sqrt((budget.isel(source=chosen) ** 2).sum("source")).values


def scatter_over_line(source: str, seeds: range, **options: float) -> np.ndarray:
    """At each point, with only this source drawn."""
    fixed = Seeds.all(seeds[0])
    limits = [analysis(replace(fixed, **{source: seed}), **options) for seed in seeds]
    quoted = np.sqrt(np.mean([line(x, source) ** 2 for x in limits], axis=0))
    return np.std([x["value"].values for x in limits], axis=0, ddof=1) / quoted


def bias_over_lines(seeds: range) -> np.ndarray:
    """With the spectra and their artefacts drawn, and what the other sources do taken out."""
    ratios = []
    for seed in seeds:
        limits = [analysis(replace(Seeds.all(8 * seed + i), world=seed)) for i in range(8)]
        values, quoted = [x["value"].values for x in limits], line(limits[0], "recon", "continuum")
        squared = (np.mean(values, axis=0) - truth(seed)) ** 2 - np.var(values, 0, ddof=1) / 8
        ratios.append(squared / quoted**2)
    return np.sqrt(np.maximum(np.mean(ratios, axis=0), 0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--draws", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=7000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", sx.SpectralWarning)
    draws = range(args.first_seed, args.first_seed + args.draws)
    print("all sources:", cell(*closure(range(draws.start, draws.start + args.trials))), flush=True)

    def report(name: str, ratios: np.ndarray) -> None:
        low, middle, high = np.quantile(ratios, [0, 0.5, 1])
        print(f"| {name} | {middle:.2f} | {low:.2f} to {high:.2f} |", flush=True)

    for source in ("statistics", "Z", "shared", "normalisation"):
        report(source, scatter_over_line(source, draws))
    for name, share in (("independent", 0), ("common", 1)):
        report(f"scale, {name}", scatter_over_line("scale", draws, common_scale=share))
    report("reconstruction and continuum", bias_over_lines(draws[: len(draws) // 3]))


if __name__ == "__main__":
    main()
