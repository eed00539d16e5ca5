"""Four synthetic ensembles of 24 channels, from their files to the report.

python benchmarks/whole_analysis.py
"""

import contextlib
import resource
import tempfile
import time
from collections.abc import Iterator

import numpy as np

import spectralx as sx

SPACINGS = {"A": 0.09, "B": 0.08, "C": 0.065, "D": 0.05}  # in fm
CHANNELS, CONFIGURATIONS, EXTENT = 24, 400, 5.0  # the last in fm
E, EPS = np.linspace(0.8, 2.0, 25), [0.25, 0.4]


def spectrum(channel: int) -> sx.spectra.Spectrum:
    return sx.spectra.pole(0.8 + 0.01 * channel) + sx.spectra.continuum(1.4, cutoff=4)


def period(a: float) -> int:
    return 2 * round(EXTENT / a / 2)


def write_files() -> None:
    """One text file for each ensemble, with a tag for each channel."""
    for name, a in SPACINGS.items():
        with open(f"{name}.dat", "w") as file:
            for channel in range(CHANNELS):
                options = {"a": a, "period": period(a), "seed": [ord(name), channel]}
                rows = sx.mock.ensemble(
                    spectrum(channel), range(period(a)), CONFIGURATIONS, **options
                )
                file.writelines(f"c{channel} {' '.join(map(str, row))}\n" for row in rows.values)


@contextlib.contextmanager
def timed(step: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    print(f"{step}: {time.perf_counter() - start:.1f} s", flush=True)


def main() -> None:
    write_files()
    with timed("all"):
        with timed("read and bin"):
            each = {
                name: sx.read(f"{name}.dat", period=period(a), a=a, a_error=0.002 * a)
                .assign_coords(threshold=0.8)
                .hlt.jackknife("auto")
                for name, a in SPACINGS.items()
            }
        with timed("density at a = 0"):
            rho = sx.ensembles(each, dimension=0).hlt.density(E, EPS)
        with timed("budget and archive"):
            rho.hlt.budget()
            rho.hlt.save("rho.nc")
        with timed("report"):
            rho.hlt.report("rho.html")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{rho['value'].size:,} points, in {peak:.1f} GB of memory")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
