"""The coverage and the error of the widths of K → ℓνℓ'ℓ'.

python benchmarks/radiative_study.py [chain] [grids] [integral] [--trials 24]
"""

import argparse
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import spectralx_radiative as radiative
import xarray as xr
from spectralx_radiative import ELECTRON, MUON
from spectralx_radiative.integral import Integrand
from spectralx_radiative.phase_space import Channel

import spectralx as sx

TUTORIAL = Path(__file__).parents[1] / "docs/radiative.md"
CHANNELS = {
    "μν e⁺e⁻": (MUON, ELECTRON, 0.14),
    "eν μ⁺μ⁻": (ELECTRON, MUON, 0),
    "eν e⁺e⁻": (ELECTRON, ELECTRON, 0.14),
    "μν μ⁺μ⁻": (MUON, MUON, 0),
}
M = radiative.mock.World().meson.M
# An input with an error makes `width` return its own errors too.
KAON = radiative.Meson(M, 0.1557, sx.uncertain("V", 0.2243, 1e-12))


def print_row(name: str, rows: list[tuple[float, float]]) -> None:
    """Summarise relative (deviation, error)."""
    deviation, error = np.abs(rows).T
    within = " | ".join(f"{np.mean(deviation < n * error):.0%}" for n in (1, 2))
    sizes = f"{np.median(error):.2%} | {np.median(deviation):.2%} | {max(deviation / error):.1f}"
    print(f"| {name} | {len(rows)} | {within} | {sizes} |", flush=True)


def chain(seeds: range) -> None:
    """The tutorial's own first block, on other worlds."""
    tutorial: dict = {}
    exec(re.findall(r"```python\n(.*?)```", TUTORIAL.read_text("utf-8"), re.S)[0], tutorial)
    rows, flagged = {name: [] for name in CHANNELS}, 0
    for seed in seeds:
        world = radiative.mock.World(seed)
        each = {str(a): tutorial["analyse"](world, a) for a in tutorial["spacings"]}
        F = sx.continuum_limit(each, dimension=0)
        flagged += (F["flags"] & sx.Flag.ANSATZ_MISMATCH).any().item()
        for name, channel in CHANNELS.items():
            exact = radiative.width(world.form_factors, world.meson, *channel)
            result = radiative.width(F, world.meson, *channel)
            rows[name].append((result.value.item() / exact - 1, result.error.item() / exact))
    for name, of_channel in rows.items():
        print_row(name, of_channel)
    print(f"{flagged} worlds have a point with ANSATZ_MISMATCH.")


def peaked(seed: int) -> Callable[..., np.ndarray]:
    """Make harder form factors than a kaon's: a peak in the phase space, and near poles in q²."""
    rng = np.random.default_rng([7, seed])
    mass, width = rng.uniform(0.3, 0.55), rng.uniform(0.1, 0.2)
    sizes, poles = rng.normal([0.1, 0.1, 0.03, 0.05], 0.03), rng.uniform(0.3, 0.8, 4)

    def factors(k2: np.ndarray, q2: np.ndarray) -> np.ndarray:
        peak = mass**2 / (mass**2 - k2 - 1j * mass * width)
        return np.array([x * peak / (1 - q2 / y) for x, y in zip(sizes, poles, strict=True)])

    return factors


def on_grid(factors: Callable[..., np.ndarray], x: np.ndarray, k: np.ndarray) -> xr.DataArray:
    mass, momentum = np.meshgrid(x * M, k, indexing="ij")
    q2 = (M - np.hypot(mass, momentum)) ** 2 - momentum**2
    labels = {"form_factor": ["H1", "H2", "F_A", "F_V"], "x": x, "k": k}
    return xr.DataArray(factors(mass**2, q2), labels)


def grids(seeds: range) -> None:
    """Exact form factors on random grids, so that only the grid's errors remain."""

    def nodes(rng: np.random.Generator, low: float, high: float, most: int) -> np.ndarray:
        even = np.linspace(low, high, rng.integers(most // 2, most + 1))
        return even + rng.uniform(-0.15, 0.15, even.size) * (even[1] - even[0])

    for kind, x_range, k_range, most in (
        ("a coarse grid", (0.28, 1), (0.05, 0.23), (8, 6)),
        ("a grid that stops short", (0.34, 0.8), (0.07, 0.18), (10, 6)),
        ("only the points inside", (0.28, 1), (0.03, 0.23), (18, 8)),
    ):
        for family in ("kaons", "a peak"):
            rows = []
            for seed in seeds:
                rng, channel = np.random.default_rng([8, seed]), [*CHANNELS.values()][seed % 4]
                exact = (
                    peaked(seed) if "peak" in family else radiative.mock.World(seed).form_factors
                )
                F = on_grid(exact, nodes(rng, *x_range, most[0]), nodes(rng, *k_range, most[1]))
                if "inside" in kind:
                    F = F.where(Channel(M, *channel, None).contains(F.x, F.k))
                try:
                    result = radiative.width(F, KAON, *channel)
                except sx.InputError:
                    continue
                truth = radiative.width(exact, KAON, *channel).value.item()
                rows.append((result.value.item() / truth - 1, result.error.item() / truth))
            print_row(f"{kind}, {family}", rows)


def integral(seeds: range) -> None:
    """The width of a function, with random cuts, against other points and many more of them."""
    rows = []
    for seed in seeds:
        rng, factors = np.random.default_rng([9, seed]), peaked(seed)
        masses, above, softest = [*CHANNELS.values()][seed % 4][:2], *rng.uniform(0, [0.25, 0.06])

        def cut(events: radiative.Events, softest: float = softest) -> np.ndarray:
            return events.energy("minus") > softest

        def at(photon: tuple, factors: Callable[..., np.ndarray] = factors) -> np.ndarray:
            return factors(photon[0] ** 2, (M - np.hypot(*photon)) ** 2 - photon[1] ** 2)

        channel, everywhere = Channel(M, *masses, above, cut), np.array([0, M])
        terms = [Integrand.of(channel, everywhere, 5, i).by_power_of_f(at) for i in range(10, 18)]
        truth = 0.2243**2 * np.mean(terms, axis=0)[:, 0] @ KAON.f ** np.arange(3)
        result = radiative.width(factors, KAON, *masses, above, cut=cut)
        rows.append((result.value.item() / truth - 1, result.error.item() / truth))
    print_row("the integral", rows)


if __name__ == "__main__":
    parts = {x.__name__: x for x in (chain, grids, integral)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts])
    parser.add_argument("--trials", type=int, default=24)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sx.SpectralWarning)
    print(
        "| case | trials | within 1σ | within 2σ | median error | median deviation | worst pull |"
    )
    for name in options.parts:
        parts[name](range(options.first_seed, options.first_seed + options.trials))
