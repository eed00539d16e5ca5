"""Tables of docs/validation.md: python benchmarks/ensembles_study.py [--cost | --o3 FILE]

`sx.ensembles` beside `continuum_limit`, on synthetic channels with random spectra and artefacts.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit
from spectralx_inclusive import TauRate, VacuumPolarisation, parton_model
from timing import seconds

import spectralx as sx

HBAR_C, THRESHOLD = 0.1973269804593025, 0.28
OMEGA = np.r_[np.arange(0.282, 3, 0.002), np.geomspace(3.002, 60, 600)]
SPACINGS = (0.09, 0.075, 0.06, 0.05)


@dataclass(frozen=True)
class Channel:
    """A vector channel of dimension 3; or, if `signed`, two peaks and a tail of either sign."""

    seed: int
    mistuning: float = 0.0  # the scatter of the masses between the ensembles
    signed: bool = False
    kind: str = "plain"  # or "complex", "staggered" or "thermal"

    @property
    def peak(self) -> np.ndarray:
        """The mass and the half width, as `density` draws them."""
        return np.random.default_rng([71, self.seed]).uniform([0.65, 0.03], [1.0, 0.1])

    def density(self, omega: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng([71, self.seed])
        mass, width, onset, bump = rng.uniform([0.65, 0.03, 1.1, 1.2], [1.0, 0.1, 1.7, 2.2])
        peak = 0.5 * width / ((omega - mass) ** 2 + width**2)
        second = rng.uniform(-0.4, 0.8) * np.exp(-(((omega - bump) / 0.2) ** 2))
        tail = 1.5 * rng.uniform(1.02, 1.12) * expit((omega - onset) / 0.1)
        R = peak + tail * (1 + second)
        if self.kind == "complex":  # with a phase that turns by up to a radian per GeV
            R = R * np.exp(1j * (rng.uniform(0, 6) + rng.uniform(-1, 1) * np.tanh(omega / 2) * 2))
        if self.signed:  # as in the paper, it falls at high energies
            R = (peak - 8 * abs(second) - tail / omega**2) / (1 + omega**2 / 4)
        return omega**2 * R * np.maximum(1 - (THRESHOLD / omega) ** 2, 0) ** 1.5 / (12 * np.pi**2)

    def truth(self, weight: np.ndarray) -> np.ndarray:
        return weight @ (self.density(OMEGA) * np.gradient(OMEGA))

    def correlator(self, a: float, n: int = 400) -> xr.DataArray:
        c, unit = np.random.default_rng([72, self.seed]).standard_normal(4), a / HBAR_C
        rng, x = np.random.default_rng([73, self.seed, round(1e4 * a)]), OMEGA * unit
        factor = 0.25 * c[0] * unit**2 + 0.1 * c[1] * np.tanh(x**2) + 0.25 * c[2] * unit**4
        weights = self.density(OMEGA) * np.gradient(OMEGA) * np.exp(factor - (x / 3.4) ** 6)
        moved = 0.1 * c[3] * unit**2 + self.mistuning * rng.standard_normal()
        energies = OMEGA + moved * (OMEGA - THRESHOLD) / (1 + OMEGA**2 / 2)
        t, period = np.arange(1, round(2.6 / a)), None
        decay = np.exp(-np.outer(t, energies) * unit) * unit**3
        if self.kind == "thermal":  # the density is ρ/ω, and 1/T is 1.8 fm
            period = round(1.8 / a)
            t, back = np.arange(1, period // 2 + 1), np.exp(-period * energies * unit)
            forward = np.exp(-np.outer(t, energies) * unit)
            decay = forward + np.exp(-np.outer(period - t, energies) * unit)
            decay *= energies / (1 - back) * unit**4
        mean, size = decay @ weights, decay @ abs(weights)
        if self.kind == "staggered":  # the partners lie higher, and change with the spacing
            partners = np.exp(-np.outer(t, energies + 0.45 + 2 * a) * unit) * unit**3 @ weights
            mean = mean - (-1) ** t * partners * (0.5 + 0.2 * rng.standard_normal())
        mixing = np.linalg.cholesky(np.exp(-abs(t - t[:, None]) * a / 2))
        noise = rng.standard_normal((n, t.size))
        if self.kind == "complex":
            noise = noise + 1j * rng.standard_normal((n, t.size))
        values = mean + np.sqrt(n) * (noise @ mixing.T * 1e-4 * np.exp(2.4 * a * t)) * size
        return sx.correlator(values, t=t, a=a, period=period, coords={"threshold": THRESHOLD})


@dataclass(frozen=True)
class Row:
    """`analyse` takes an accessor, a seed and the spacing; `weight` takes a seed."""

    analyse: Callable[[Any, int, float], xr.Dataset]
    weight: Callable[[int], np.ndarray]
    dimension: int
    channel: Callable[[int], Channel] = Channel
    spacings: tuple[float, ...] = SPACINGS


def integral(weight_for: Callable[[int], Any], known: Any = lambda a: None, **channel: Any) -> Row:
    return Row(
        lambda hlt, seed, a: hlt.integral(weight_for(seed), known=known(a)),
        lambda seed: weight_for(seed)(OMEGA, 0),
        0,
        partial(Channel, **channel),
    )


def tau(seed: int) -> TauRate:
    """With an end point anywhere from 1.4 to 2.2 GeV."""
    return TauRate(mass=np.random.default_rng([74, seed]).uniform(1.4, 2.2))


def smeared(kernel: str, part: str | None, **channel: Any) -> Row:
    E, eps = np.array([0.6, 0.9, 1.3]), 0.3
    x = OMEGA - E[:, None]
    weights = {
        None: np.exp(-((x / eps) ** 2) / 2) / (np.sqrt(2 * np.pi) * eps),
        "real": x / (x**2 + eps**2),
        "imag": eps / (x**2 + eps**2),
    }

    def analyse(hlt: Any, *_: Any) -> xr.Dataset:
        if part:
            return hlt.smear(E, eps, kernel=kernel).sel(part=part)
        return hlt.density(E, eps, basis=basis)

    basis = channel["kind"] if channel.get("kind") in ("staggered", "thermal") else "exponential"
    return Row(analyse, lambda _: weights[part], 2, partial(Channel, **channel))


ROWS = {
    "τ rate": integral(tau),
    "the same, with the parton model known": integral(
        tau, lambda a: parton_model(1.5, a, 1.5, 0.2)
    ),
    "g − 2": integral(lambda _: VacuumPolarisation()),
    "the same, mistuned": integral(lambda _: VacuumPolarisation(), mistuning=0.008),
    "its intermediate window": integral(lambda _: VacuumPolarisation("intermediate")),
    "that window, mistuned": integral(
        lambda _: VacuumPolarisation("intermediate"), mistuning=0.008
    ),
    "Gaussians of 0.3 GeV": smeared("gaussian", None),
    "Re H, with ρ of either sign": smeared("cauchy", "real", signed=True),
    "Im H, with ρ of either sign": smeared("cauchy", "imag", signed=True),
    "Gaussians, complex": smeared("gaussian", None, kind="complex"),
    "Gaussians, staggered": smeared("gaussian", None, kind="staggered"),
    "Gaussians, thermal": replace(
        smeared("gaussian", None, kind="thermal"), spacings=(0.075, 0.06, 0.05, 0.045)
    ),
    "Gaussians, 16 mistuned ensembles": replace(
        smeared("gaussian", None, mistuning=0.008), spacings=tuple(np.linspace(0.05, 0.09, 16))
    ),
    "g − 2, at 0.15, 0.12 and 0.09 fm": replace(
        integral(lambda _: VacuumPolarisation()), spacings=(0.15, 0.12, 0.09)
    ),
    "its window, at 0.12, 0.1 and 0.08 fm": replace(
        integral(lambda _: VacuumPolarisation("intermediate")), spacings=(0.12, 0.1, 0.08)
    ),
    "its window, at 0.09, 0.07 and 0.05 fm": replace(
        integral(lambda _: VacuumPolarisation("intermediate")), spacings=(0.09, 0.07, 0.05)
    ),
}


def both_ways(row: Row, seed: int) -> np.ndarray:
    """The pulls and the relative errors, as (way, 2, point)."""
    channel = row.channel(seed)
    each = {str(a): channel.correlator(a) for a in row.spacings}
    own_results = {name: row.analyse(x.hlt, seed, float(name)) for name, x in each.items()}
    results = [
        sx.continuum_limit(own_results, dimension=row.dimension),
        row.analyse(sx.ensembles(each, dimension=3 + (channel.kind == "thermal")).hlt, seed, 0),
    ]
    truth = np.ravel(channel.truth(row.weight(seed)))
    size = abs(truth)
    if channel.kind == "complex":
        truth, size = np.r_[truth.real, truth.imag], np.r_[size, size]
    value, error = (
        np.array([x[name].values.ravel() for x in results]) for name in ("value", "error")
    )
    return np.stack([(value - truth) / error, error / size], axis=1)


def cell(pulls: np.ndarray, errors: np.ndarray) -> str:
    within, rms = 100 * np.mean(abs(pulls) < 2), np.sqrt(np.mean(pulls**2))
    return f"{within:.0f} / {rms:.2f} / {100 * np.median(errors):.2g}"


def o3(path: str) -> None:
    """Real correlators of the 2D O(3) model, in units of its gap, against the exact density."""
    lattices = {1.3: (48, 0.2182), 1.4: (72, 0.14513), 1.5: (112, 0.09025), 1.6: (192, 0.05248)}
    each = {
        str(beta): sx.correlator(
            np.load(path)[f"current_{beta}"], period=L, a=HBAR_C * gap, coords={"threshold": 2.0}
        )
        for beta, (L, gap) in lattices.items()
    }

    def two_particles(omega: np.ndarray) -> np.ndarray:
        theta = 2 * np.arccosh(omega / 2)
        ratio = (theta**2 + np.pi**2) / (theta**2 + 4 * np.pi**2)
        return 3 * np.pi**3 / 8 / theta**2 * ratio * np.tanh(theta / 2) ** 3

    E, omega = np.array([2.5, 3, 4, 5, 6, 8]), np.linspace(2 + 1e-6, 30, 20000)
    for eps in (0.5, 1, 2, 0):
        widths = eps or np.geomspace(0.4, 3, 8)
        results = [
            sx.continuum_limit({k: x.hlt.density(E, widths) for k, x in each.items()}, dimension=0),
            sx.ensembles(each, dimension=1).hlt.density(E, widths),
        ]
        if eps:
            peaks = np.exp(-(((omega - E[:, None]) / eps) ** 2) / 2) / (np.sqrt(2 * np.pi) * eps)
            truth = peaks @ two_particles(omega) * np.diff(omega)[0]
        else:
            results, truth = (
                [x.hlt.extrapolate(Delta=3).squeeze() for x in results],
                two_particles(E),
            )
        cells = (
            cell(
                (x.value.values.ravel() - truth) / x.error.values.ravel(),
                x.error.values.ravel() / truth,
            )
            for x in results
        )
        print(f"| real O(3), at ε = {eps} gaps | {' | '.join(cells)} |")


def cost() -> None:
    grid = np.linspace(0.4, 2, 100), np.geomspace(0.1, 0.5, 10)
    four = {str(a): Channel(0).correlator(a) for a in SPACINGS}
    jobs = {
        "4 ensembles": four,
        "20 ensembles": {str(a): Channel(0).correlator(a) for a in np.linspace(0.05, 0.09, 20)},
        "100 ensembles": {str(a): Channel(0).correlator(a) for a in np.linspace(0.05, 0.09, 100)},
        "4 ensembles, 10 channels": {k: xr.concat([x] * 10, "channel") for k, x in four.items()},
    }
    for name, each in jobs.items():
        apart = seconds(lambda each=each: [x.hlt.density(*grid) for x in each.values()])
        together = seconds(lambda each=each: sx.ensembles(each, dimension=3).hlt.density(*grid))
        print(f"| {name} | {apart:.2f} s | {together:.2f} s |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=8000)
    parser.add_argument("--rows", default="", help="only those whose name has this text")
    parser.add_argument("--cost", action="store_true")
    parser.add_argument("--o3", metavar="FILE", help="an .npz with current_1.3 to current_1.6")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sx.SpectralWarning)
    if args.o3:
        return o3(args.o3)
    if args.cost:
        return cost()
    for name, row in ((name, row) for name, row in ROWS.items() if args.rows in name):
        seeds = range(args.first_seed, args.first_seed + args.trials)
        by_way = np.concatenate([both_ways(row, seed) for seed in seeds], axis=-1)
        print(f"| {name} | {' | '.join(cell(*x) for x in by_way)} |", flush=True)


if __name__ == "__main__":
    main()
