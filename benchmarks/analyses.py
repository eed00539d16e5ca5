"""The cost of ε → 0, of fits of states, and of many files: python benchmarks/analyses.py"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import EPS, E, seconds, synthetic

import spectralx as sx


def extrapolation() -> None:
    for channels in (1, 16):
        smear = partial(synthetic(225, 32, channels).hlt.smear, E, EPS)
        ratio = seconds(smear().hlt.extrapolate, 5) / seconds(smear, 5)
        print(f"extrapolate, {channels} channels: {ratio:.1f} times smear")


def states() -> None:
    for samples, channels in ((200, 1), (2000, 1), (200, 10)):
        time = seconds(synthetic(samples, 64, channels).hlt.ground_state, 3)
        print(f"ground_state, {samples} samples and {channels} channels: {time:.2f} s")


def files() -> None:
    for count in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            for i, config in enumerate(synthetic(count, 64).values[0]):
                np.savetxt(Path(folder, f"pion.{i}.dat"), np.c_[:64, config], "%d %.9e")
            print(f"{count} files: {seconds(partial(sx.read, Path(folder, 'pion.*.dat'))):.1f} s")


if __name__ == "__main__":
    extrapolation()
    states()
    files()
