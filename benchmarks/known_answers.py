"""Real correlators against what is known of them: a figure and a table of docs/validation.md.

python benchmarks/known_answers.py [docs/o3.png]
"""

import runpy
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from coverage_study import CHECKS

import spectralx as sx

DATA = CHECKS.parent / "data"


def o3(path: str) -> None:
    """Energies are in units of the mass gap, which stands in for 1 GeV."""
    sys.path.append(str(CHECKS))
    model = runpy.run_path(str(CHECKS / "physical.py"))
    E, widths = np.array([2.5, 3, 3.5, 4, 5, 6, 7, 8]), np.geomspace(0.4, 4, 10)
    each = {f"β = {beta}": model["o3"](beta).hlt.density(E, widths) for beta in model["O3"]}
    smeared = sx.continuum_limit(each, dimension=0)
    for name, result in (each | {"a = 0": smeared}).items():
        for Delta in (None, smeared.E - 2):
            limit, exact = result.hlt.extrapolate(Delta=Delta), model["o3_density"](E)
            pull, error = abs(limit.value - exact) / limit.error, limit.error / exact
            print(
                f"{name}, Δ {'assumed' if Delta is None else 'stated'}: largest pull "
                f"{pull.max().item():.1f}, errors {error.min().item():.0%} to "
                f"{error.max().item():.0%}, median {error.median().item():.0%}"
            )
    fine = np.linspace(2.001, 8.2, 300)
    ax = limit.hlt.plot(model=xr.DataArray(model["o3_density"](fine), {"E": fine}))
    ax.set(xlabel="E/m", ylabel="ρ(E)", title="The O(3) model's current at a = 0 and ε = 0")
    ax.figure.savefig(path, dpi=90)
    plt.close(ax.figure)


def energies() -> None:
    import h5py

    etas = sx.read(DATA / "etas.data", period=64)
    with h5py.File(DATA / "B450_matrix.h5") as file:
        b450 = sx.correlator(file["Correlator Matrix"][:, 0, 0], period=64).hlt.jackknife(37)
    fits = {
        "η_s": etas.hlt.ground_state(),
        "D_s": sx.read(DATA / "etas-Ds.h5", channel="Ds", period=64).hlt.ground_state(),
        "B450": b450.hlt.ground_state(),
        "O(3) spin": sx.correlator(
            np.load(DATA / "o3.npz")["spin_1.55"], period=144
        ).hlt.ground_state(),
    }
    for name, fit in fits.items():
        print(name, fit.hlt.summary())
    matrix = sx.read(DATA / "etab.h5", channel="1s0.*", t_start=1)
    print("η_b", matrix.hlt.states(2, shared="channel").isel(channel=0).hlt.summary())


if __name__ == "__main__":
    warnings.simplefilter("ignore", sx.SpectralWarning)
    o3(sys.argv[1] if len(sys.argv) > 1 else "o3.png")
    energies()
