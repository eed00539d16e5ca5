"""Tables of docs/validation.md: python benchmarks/continuum_study.py [--trials 60]"""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from coverage_study import cell
from timing import seconds

import spectralx as sx

HBAR_C = 0.1973269804593025
OMEGA = np.linspace(0.3, 18, 4000)
E, EPS = np.array([0.6, 0.8, 1.0, 1.3]), np.array([0.3, 0.5])
SPACINGS = (0.095, 0.08, 0.065, 0.05)


@dataclass(frozen=True)
class World:
    """A vector channel of dimension 3, whose density in GeV² has artefacts in a and in L."""

    seed: int
    quartic: float = 0.0  # the size of the a⁴ term

    def density(self, omega: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng([51, self.seed])
        mass, width, onset = rng.uniform([0.7, 0.07, 1.1], [0.9, 0.14, 1.5])
        shape = (
            0.3 + 6 / (1 + ((omega - mass) / width) ** 2) + 2 / (1 + np.exp((onset - omega) / 0.1))
        )
        return omega**2 * (1 - (0.3 / omega) ** 2) ** 1.5 * shape

    def weights(self, a: float, variant: int = 0, volume: float = 0.0) -> np.ndarray:
        c = np.random.default_rng([52, self.seed, variant]).standard_normal(3)
        x, scale = OMEGA * a / HBAR_C, a / HBAR_C
        artefact = (
            0.2 * c[0] * np.tanh(x**2) + 0.3 * c[1] * scale**2 + self.quartic * c[2] * scale**4
        )
        artefact += volume * np.exp(-OMEGA) - (x / 3.2) ** 6
        return self.density(OMEGA) * np.exp(artefact) * (OMEGA[1] - OMEGA[0]) * scale**3

    def correlator(self, a: float, variant: int = 0, volume: float = 0.0) -> xr.DataArray:
        key = [53, self.seed, round(1e4 * a), volume != 0]
        rng, t = np.random.default_rng(key), np.arange(1, round(2.8 / a))
        n, size = rng.integers(50, 250), 10 ** rng.uniform(-4.3, -3.3) * np.exp(1.0 * a * t)
        noise = rng.standard_normal((n, t.size))
        noise = 0.8 * noise + 0.6 * np.random.default_rng([*key, variant + 1]).standard_normal(
            noise.shape
        )
        noise = noise @ np.linalg.cholesky(np.exp(-abs(t - t[:, None]) * a / 0.5)).T
        mean = np.exp(-np.outer(t, OMEGA * a / HBAR_C)) @ self.weights(a, variant, volume)
        return sx.correlator(
            mean * (1 + np.sqrt(n) * size * noise), t=t, a=a, coords={"threshold": 0.3}
        )

    def truth(self, a: float = 0.0) -> np.ndarray:
        weights = (
            self.weights(a) / (a / HBAR_C) ** 3
            if a
            else self.density(OMEGA) * (OMEGA[1] - OMEGA[0])
        )
        peaks = np.exp(-(((OMEGA - E[:, None, None]) / EPS[:, None]) ** 2) / 2)
        return peaks @ weights / (np.sqrt(2 * np.pi) * EPS)


def densities(world: World, spacings: tuple = SPACINGS, eps: Any = EPS) -> dict[str, xr.Dataset]:
    return {str(a): world.correlator(a).hlt.density(E, eps) for a in spacings}


def plain(seed: int, spacings: tuple = SPACINGS, quartic: float = 0, **options: Any) -> tuple:
    world = World(seed, quartic)
    return sx.continuum_limit(densities(world, spacings), dimension=2, **options), world.truth()


def volume(seed: int, second: bool = True) -> tuple:
    """Every ensemble is off by the same 10% or so, but for a second, larger one."""
    world, size = World(seed), 0.3 * np.random.default_rng([54, seed]).standard_normal()
    correlators = {
        str(a): world.correlator(a, volume=size).assign_coords(L=round(6 / a)) for a in SPACINGS
    }
    if second:
        correlators["large"] = world.correlator(0.08).assign_coords(L=120)
    each = {name: corr.hlt.density(E, EPS) for name, corr in correlators.items()}
    return sx.continuum_limit(each, dimension=2), world.truth()


def scale(seed: int, told: bool = True) -> tuple:
    """Each spacing is known to 4%, of which half the variance is common."""
    world, rng = World(seed), np.random.default_rng([55, seed])
    wrong = np.array(SPACINGS) * (
        1 + 0.04 * (rng.standard_normal(4) + rng.standard_normal()) / np.sqrt(2)
    )
    each = {
        str(a): world.correlator(a).assign_coords(a=b).hlt.density(E, EPS, threshold=0.27)
        for a, b in zip(SPACINGS, wrong, strict=True)
    }
    errors = {str(a): 0.04 * a for a in SPACINGS} if told else None
    return sx.continuum_limit(each, dimension=2, a_error=errors), world.truth()


def shared(seed: int) -> tuple:
    world = World(seed)
    both = {str(a): xr.concat([world.correlator(a, i) for i in (0, 1)], "action") for a in SPACINGS}
    each = {name: corr.hlt.density(E, EPS) for name, corr in both.items()}
    return sx.continuum_limit(each, dimension=2, shared="action"), world.truth()


def chain(seed: int) -> tuple:
    world = World(seed)
    limit = sx.continuum_limit(densities(world, eps=np.geomspace(0.06, 0.4, 8)), dimension=2)
    return limit.hlt.extrapolate(), world.density(E)


ROWS = {
    "four spacings": plain,
    "three spacings": partial(plain, spacings=SPACINGS[:3]),
    "an a⁴ term": partial(plain, quartic=1.5),
    "the same, with `powers=(2, 4)`": partial(plain, quartic=1.5, powers=(2, 4)),
    "a volume effect, with one volume": partial(volume, second=False),
    "the same, with two": volume,
    "spacings 4% off, without `a_error`": partial(scale, told=False),
    "the same, with it": scale,
    "two regularisations, `shared`": shared,
    "four spacings, then ε → 0": chain,
}


def measure(row: Any, seeds: range) -> tuple[np.ndarray, np.ndarray]:
    """|pull| and the relative error."""
    with warnings.catch_warnings(action="ignore", category=sx.SpectralWarning):
        found = [(x.value.values, x.error.values, truth) for x, truth in map(row, seeds)]
    value, error, truth = np.swapaxes(found, 0, 1)
    return abs(value - truth) / error, error / truth


def correlation_of_syst(seeds: range) -> float:
    """Between two ensembles, of the bias that g leaves on the noise-free correlator."""
    biases = []
    for world in map(World, seeds):
        biases.append([])
        for a, rho in zip(SPACINGS, densities(world).values(), strict=True):
            clean = np.exp(-np.outer(rho.t, OMEGA * a / HBAR_C)) @ world.weights(a)
            bias = rho.g.values @ clean - world.truth(a) * (a / HBAR_C) ** 2
            biases[-1].append((bias / rho.syst.values).ravel())
    x = np.swapaxes(biases, 0, 1).reshape(len(SPACINGS), -1)
    x = x / np.linalg.norm(x, axis=1, keepdims=True)
    return float((x @ x.T)[np.triu_indices(len(x), 1)].mean())


def cost() -> str:
    correlators = {
        str(a): xr.concat([World(i).correlator(a) for i in [0] * 16], "channel")
        for a in (*SPACINGS, 0.07)
    }
    grid, each = (np.linspace(0.4, 2, 100), np.geomspace(0.1, 0.5, 10)), {}
    smearing = seconds(
        lambda: each.update(
            {k: x.hlt.smear(*grid, kernel="gaussian") for k, x in correlators.items()}
        )
    )
    limit = seconds(partial(sx.continuum_limit, each, dimension=2))
    return f"smearing {smearing:.1f} s, the limit {limit:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=5000)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.trials)
    print(cost(), f"; correlation of syst {correlation_of_syst(seeds):.2f}", flush=True)
    for name, row in ROWS.items():
        print(f"| {name} | {cell(*measure(row, seeds))} |", flush=True)


if __name__ == "__main__":
    main()
