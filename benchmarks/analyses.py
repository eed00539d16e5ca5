"""The cost of ε → 0, of each kernel, and of the other analyses: python benchmarks/analyses.py"""

import warnings
from functools import partial

from timing import EPS, ETAS, E, ratio, seconds, synthetic

import spectralx as sx


def extrapolation() -> None:
    for channels in (1, 16):
        smear = partial(synthetic(225, 32, channels).hlt.smear, E, EPS)
        times = ratio(smear().hlt.extrapolate, smear, 9)
        print(f"extrapolate, {channels} channels: {times:.1f} times smear")


def kernels() -> None:
    density = partial(synthetic(225, 32).hlt.density, E, EPS)
    for name in ("cauchy", "lattice_cauchy", "sinh"):
        times = ratio(partial(density, kernel=name), density, 21)
        print(f"density with {name}: {times:.1f} times a Gaussian's")


def single_points() -> None:
    for channels in (1, 200):
        time = seconds(partial(synthetic(225, 32, channels).hlt.smear, 0.6, 0.1), 5)
        print(f"one point, {channels} channels: {1e3 * time / channels:.1f} ms for each")


def after_smear() -> None:
    """On the η_s. No positive ρ fits its first slice, so the bounds are checked only without it."""
    corr = sx.read(ETAS, period=64).assign_coords(threshold=0.416)
    for first in (1, 2):
        smear = partial(corr.hlt.smear, E, EPS, t_range=(first, 32))
        check = smear().hlt.cross_check
        print(f"cross_check from t = {first}: {ratio(check, smear, 9):.0f} times smear")
    amp = corr.hlt.smear(E, EPS)
    integral = partial(sx.derive, lambda H: (abs(H) ** 2).integrate("E"), amp)
    times = ratio(integral, partial(corr.hlt.smear, E, EPS), 9)
    print(f"derive of ∫dE |H|²: {times:.1f} times smear")
    print(f"to_pyerrors: {ratio(smear().hlt.to_pyerrors, smear, 5):.0f} times smear")


def states() -> None:
    for samples, channels in ((200, 1), (2000, 1), (200, 10)):
        time = seconds(synthetic(samples, 64, channels).hlt.ground_state, 3)
        print(f"ground_state, {samples} samples and {channels} channels: {time:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sx.SpectralWarning)
    extrapolation()
    kernels()
    single_points()
    after_smear()
    states()
