"""Growth with the number of named errors and of ensembles: python benchmarks/growth.py

All data are synthetic. A cost that is linear in N has a ratio of 10, and a quadratic one of 100.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from timing import seconds, synthetic

import spectralx as sx

SPECTRUM = sx.spectra.pole(1.0) + sx.spectra.continuum(1.6, cutoff=6)  # in GeV
SPACINGS = (0.05, 0.06, 0.07, 0.08, 0.09)
E, EPS = np.linspace(0.4, 1.2, 5), [0.2, 0.3]

Costs = dict[str, float]  # by unit


def total(*terms: xr.DataArray) -> xr.DataArray:
    return sum(terms[1:], terms[0])


def inputs(n: int) -> Costs:
    rho = synthetic(50, 16).isel(channel=0).hlt.density(E, EPS)
    each = [sx.uncertain(f"input {i}", 1.0, 0.01) for i in range(n)]
    return {"s": seconds(partial(sx.derive, lambda rho, *each: rho * total(*each), rho, *each))}


def ensembles(n: int, a_error: float | None = None) -> Costs:
    integrals = []
    for i in range(n):
        data = sx.mock.ensemble(SPECTRUM, range(17), 50, a=SPACINGS[i % len(SPACINGS)], seed=i)
        corr = sx.correlator(data, a_error=a_error).assign_coords(ensemble=f"ensemble {i}")
        integrals.append(corr.hlt.integral(lambda omega: np.exp(-2 * omega)))
    return {"s": seconds(partial(sx.derive, total, *integrals))}


def normalisations(n: int) -> Costs:
    # Equal errors would mean one factor for all channels.
    norm_error = xr.DataArray(np.linspace(0.01, 0.02, n), dims="channel")
    corr = sx.correlator(synthetic(50, 16, n), norm_error=norm_error)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "channels.nc")

        def work() -> None:
            corr.hlt.density(E, EPS).hlt.save(path)
            sx.load(path)

        return {"s": seconds(work), "MB": path.stat().st_size / 1e6}


JOBS = {
    "derive, N inputs": (inputs, 20),
    "derive, N ensembles": (ensembles, 10),
    "derive, N ensembles with a_error": (partial(ensembles, a_error=2e-4), 10),
    "density, save and load, N norm_errors": (normalisations, 100),
}

if __name__ == "__main__":
    print(f"{'job':38}{'N':>4}{'at N':>12}{'at 10 N':>12}{'ratio':>8}")
    for name, (job, n) in JOBS.items():
        job(2)  # so that no import is timed
        small, large = job(n), job(10 * n)
        for unit in small:
            costs = "".join(f"{x[unit]:9.2f} {unit:2}" for x in (small, large))
            print(f"{name:38}{n:4}{costs}{large[unit] / small[unit]:8.1f}", flush=True)
