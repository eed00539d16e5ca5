"""spectralx and lsdensities on the same correlator, kernel and points, in one run.

pip install -r benchmarks/requirements.txt
python benchmarks/beside_lsdensities.py [etas.data]
"""

import contextlib
import io
import sys
import tempfile
from typing import Any

import mpmath
import numpy as np
import xarray as xr
from lsdensities.InverseProblemWrapper import AlgorithmParameters, InverseProblemWrapper
from lsdensities.utils import rhoUtils
from timing import EPS, ETAS, E, seconds

import spectralx as sx
from spectralx.interfaces.kernels.builtin import Gaussian
from spectralx.solver.basis import NormedBasis
from spectralx.solver.frame import frame, mesh

THRESHOLD, WIDTH = 0.416, float(EPS[5])
POINTS = E[[25, 35, 50]]


def theirs(samples: xr.DataArray, folder: str) -> Any:
    """At its quickest: one α, a short scan in λ, and only the digits and samples that it needs."""
    settings = rhoUtils.Inputs()
    vars(settings).update(
        time_extent=64,
        periodicity="COSH",
        sigma=WIDTH,
        e0=0.9 * THRESHOLD,
        prec=50,
        emin=POINTS[0],
        emax=POINTS[-1],
        Ne=POINTS.size,
        num_boot=len(samples),
        logpath=folder,
    )
    mpmath.mp.dps = settings.prec
    settings.assign_values()
    data = rhoUtils.Obs(T=33, tmax=32, nms=len(samples), is_resampled=True)
    data.sample = samples.values
    data.evaluate()
    data.evaluate_covmatrix()
    data.fill_mp_sample()
    matrices = rhoUtils.MatrixBundle(Bmatrix=data.mpcov, bnorm=data.mpcentral[0] ** 2)
    scan = AlgorithmParameters(lambdaMax=50, lambdaStep=25, lambdaMin=1e-2)
    solver = InverseProblemWrapper(settings, scan, matrices, data, POINTS)
    solver.prepareHLT()
    return solver


def floor() -> float:
    """The kernel on the basis's own mesh, unrefined, and one matrix product."""
    basis = NormedBasis(tuple(range(1, 33)), 0.9 * THRESHOLD, period=64)
    omega = mesh(basis).omega

    def work() -> None:
        values = Gaussian()(omega, E[:, None, None], EPS[:, None]).reshape(-1, omega.size)
        np.vstack([values.real, values.imag]) @ frame(basis).Q

    return seconds(work, 21)


def main() -> None:
    corr = sx.read(sys.argv[1] if sys.argv[1:] else ETAS, period=64).assign_coords(
        threshold=THRESHOLD
    )
    times = {
        "grid, Re and Im": seconds(lambda: corr.hlt.smear(E, EPS, kernel="gaussian"), 21) / 1000,
        "grid, density": seconds(lambda: corr.hlt.density(E, EPS), 21) / 1000,
        "single point": seconds(lambda: corr.hlt.smear(POINTS[1], WIDTH, kernel="gaussian"), 21),
        "floor": floor() / 1000,
    }
    print(f"smear takes {times['grid, Re and Im'] / times['floor']:.1f} times its floor")
    samples = corr.hlt.fold().hlt.bootstrap(100)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        solver = theirs(samples, folder)
        scan = seconds(solver.run) / POINTS.size
        fixed = [solver.lambdaToRho(1e-2, energy, mpmath.mpf(0)) for energy in POINTS]
    print(f"lsdensities ({mpmath.libmp.BACKEND} backend): {scan:.2f} s per point")
    for name, time in times.items():
        print(f"{name}: {1e6 * time:,.1f} µs per point, {scan / time:,.0f} times faster")
    for energy, (value, _, error, *_) in zip(POINTS, fixed, strict=True):
        # Its B[g] has another factor of E², and its kernel is our density's.
        ours = samples.hlt.density(energy, WIDTH, lam=1e-2 * energy**2, covariance="sample")
        difference = abs(ours.value.item() - float(value)) / float(error)
        print(
            f"E = {energy:.3f}: {float(value):.10f} and {ours.value.item():.10f}, "
            f"{difference:.1e} σ apart"
        )


if __name__ == "__main__":
    main()
