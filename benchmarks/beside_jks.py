"""spectralx and jks-system on the same correlators and points, in one run.

pip install -r benchmarks/requirements.txt
python benchmarks/beside_jks.py
"""

from functools import partial

import numpy as np
from families import FAMILIES, Ensemble, as_correlator
from jks import hlt, positive_laplace
from timing import seconds

EPS = np.array([0.04, 0.07, 0.12, 0.2])


def gaussians(omega: np.ndarray, E: np.ndarray) -> np.ndarray:
    peaks = np.exp(-(((omega - E[:, None, None]) / EPS[:, None]) ** 2) / 2)
    return (peaks / (np.sqrt(2 * np.pi) * EPS[:, None])).reshape(-1, omega.size)


def compare(name: str, ensemble: Ensemble) -> None:
    corr, lowest, t = as_correlator(ensemble), ensemble.energies[0], ensemble.t
    mean, covariance = corr.values.mean(axis=0), np.cov(corr.values.T) / len(corr)
    E, omega = lowest * np.linspace(1, 3, 50), np.geomspace(0.9 * lowest, 10, 400)
    basis = np.exp(-np.outer(t, omega))
    basis += np.exp(-np.outer(ensemble.period - t, omega)) if ensemble.period else 0
    ours = partial(corr.hlt.bounds, eps=EPS, density=True, covariance=covariance)
    found, bands = ours(E), []

    def theirs() -> None:
        solver = positive_laplace.solver(basis, covariance, gaussians(omega, E), omega)
        bands[:] = solver.bands(mean, np.sqrt(solver.chi_min(mean) ** 2 + 4))[:2]

    slow, fast = seconds(theirs) / 400, seconds(partial(ours, E), 5) / 400
    ratio = (found.upper - found.lower).values.ravel() / (bands[1] - bands[0])
    tenfold = seconds(partial(ours, lowest * np.linspace(1, 3, 500))) / 400 / fast
    print(
        f"{name}: jks {1e3 * slow:.1f} ms per bound, spectralx {1e3 * fast:.2f} ms, "
        f"{slow / fast:.0f} times faster; our width over theirs {np.median(ratio):.3f}; "
        f"ten times the grid takes {tenfold:.1f} times as long"
    )
    kernels = gaussians(omega, E[::10])
    arguments = t.tolist(), basis, [None] * len(kernels), kernels, covariance, mean, omega, 0.01
    if not ensemble.period:
        each = seconds(lambda: hlt.solver(*arguments).estimate(mean)) / len(kernels)
        print(f"  jks's HLT at one fixed λ, without errors: {1e3 * each:.1f} ms per point")


if __name__ == "__main__":
    compare("smooth", FAMILIES["vector"](1, 300))
    compare("discrete", FAMILIES["faint"](1, 300))
