"""Chains of steps on synthetic data, whose numbers are pinned in tests/data/pinned.json.

Release 0.4 wrote that file, with `python tests/pinned_chains.py`. Do not write it again to make a
test pass. If a number has to change, say why in tests/test_pinned.py.
"""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

import spectralx as sx

PINNED = Path(__file__).parent / "data/pinned.json"
S = sx.spectra
SPECTRUM = S.pole(1.0) + S.continuum(1.6, cutoff=6)
E, WIDTHS = [0.5, 1.8], np.linspace(0.1, 0.5, 6)
Z = sx.uncertain("Z", 0.75, 0.01)
UNCERTAIN_LATTICE = {"a_error": 4e-4, "norm_error": 0.01}


def decay(omega):
    return np.exp(-2 * omega)


def ensemble(a=0.08, seed=0, n=60, **labels):
    spectrum = SPECTRUM * ((a / 0.197327) ** 3 * (1 + 3 * a**2))
    return sx.correlator(sx.mock.ensemble(spectrum, range(25), n, a=a, seed=seed), **labels)


def channels(count, a=0.08, **labels):
    each = [(1 + i / 4) * ensemble(a, 10 + i + round(1000 * a)) for i in range(count)]
    return sx.correlator(xr.concat(each, "channel").assign_coords(channel=range(count)), **labels)


def lattices(**labels):
    spacings = {"A": 0.05, "B": 0.06, "C": 0.08, "D": 0.09}
    return {k: ensemble(a, i, 40 + 10 * i, **labels) for i, (k, a) in enumerate(spacings.items())}


@cache
def amplitude(**labels):
    return ensemble(**labels).hlt.smear(E, WIDTHS)


@cache
def first_ordering():
    return ensemble(seed=5).hlt.smear(E, WIDTHS, ordering="first")


def limit(analysis, dimension=3, correlators=None, **options):
    each = {name: analysis(x) for name, x in (correlators or lattices()).items()}
    return sx.continuum_limit(each, dimension=dimension, **options)


def integral(corr):
    return corr.hlt.integral(decay)


def labelled_integrals():
    return [integral(x.assign_coords(ensemble=name)) for name, x in lattices().items()]


def two_regularisations():
    return {
        name: channels(2, a) / xr.DataArray([1, 1.25], dims="channel")
        for name, a in zip("ABC", (0.05, 0.07, 0.09), strict=True)
    }


def two_volumes():
    return lattices(L=48) | {"small": 1.05 * ensemble(0.08, 9, L=24)}


def amputated():
    t = np.arange(48)
    meson = sx.mock.ensemble(S.pole(0.3) + S.pole(0.9), t, 60, seed=1, period=48)
    three_point = sx.mock.ensemble(S.pole(0.5) + S.pole(1.0), t, 60, seed=2)
    return three_point.hlt.amputate(meson, 4, renormalisation=Z).hlt.smear(0.3, 0.2, threshold=0.5)


def own_norms():
    return channels(3, norm_error=xr.DataArray([0.01, 0.02, 0.01], dims="channel"))


def joined():
    each = [ensemble().hlt.density(E, WIDTHS, kernel=x) for x in ("gaussian", "cauchy")]
    return xr.concat(each, "K", data_vars="all", coords="different", compat="equals", join="outer")


def near_the_pole(**options):
    return ensemble().hlt.smear([1.02, 1.1], WIDTHS).hlt.extrapolate("breit_wigner", **options)


def known(**labels):
    return ensemble(**labels).hlt.smear(E, WIDTHS, known=SPECTRUM * 0.06)


CHAINS = {
    "smear": amplitude,
    "smear on an uncertain lattice": lambda: amplitude(**UNCERTAIN_LATTICE),
    "smear by the paper's rule": lambda: ensemble().hlt.smear(E, 0.3, lam="stability"),
    "smear of a complex correlator": lambda: ((1 + 0.5j) * ensemble()).hlt.smear(E, 0.3),
    "first ordering": lambda: ensemble(**UNCERTAIN_LATTICE).hlt.smear(E, 0.3, ordering="first"),
    "density of a bootstrap": lambda: ensemble().hlt.bootstrap(80).hlt.density(E, 0.3),
    "known part": lambda: known(**UNCERTAIN_LATTICE),
    "integral": lambda: integral(ensemble(**UNCERTAIN_LATTICE)),
    "another weight": lambda: integral(ensemble(a_error=4e-4)).hlt.integral(lambda w: w < 2),
    "standard": lambda: ensemble(**UNCERTAIN_LATTICE).hlt.standard([0.2, 0.5]),
    "amputated": amputated,
    "own normalisations": lambda: integral(own_norms()),
    "plateau": lambda: sx.derive(
        lambda fit: fit["energy"] * fit["weight"],
        ensemble(**UNCERTAIN_LATTICE).hlt.ground_state((12, 20)),
    ),
    "fitted state": lambda: sx.derive(lambda fit: fit["energy"], ensemble().hlt.ground_state()),
    "smeared state": lambda: ensemble(**UNCERTAIN_LATTICE).hlt.ground_state().hlt.smear(0.5, 0.2),
    "sum": lambda: amplitude().hlt.add(ensemble().hlt.smear(E, WIDTHS, t_range=(1, 12)), -0.5),
    "sum with an input": lambda: amplitude(**UNCERTAIN_LATTICE).hlt.add(first_ordering(), Z**2),
    "sum of ensembles": lambda: integral(ensemble().assign_coords(ensemble="A")).hlt.add(
        integral(ensemble(seed=1, n=40).assign_coords(ensemble="B"))
    ),
    "limit": lambda: amplitude(**UNCERTAIN_LATTICE).hlt.extrapolate(Delta=0.5),
    "limit without Delta": lambda: amplitude().hlt.extrapolate(),
    "lazy limit": lambda: amplitude().chunk(E=1).hlt.extrapolate("polynomial", degree=2),
    "limit with a masked width": lambda: (
        amplitude().where(amplitude().eps < 0.45).hlt.extrapolate()
    ),
    "limit with a known part": lambda: known(**UNCERTAIN_LATTICE).hlt.extrapolate(Delta=0.5),
    "limit of both orderings": lambda: amplitude().hlt.add(first_ordering()).hlt.extrapolate(),
    "limit with a standard sum": lambda: (
        amplitude().hlt.add(ensemble(seed=5).hlt.standard(E, ordering="first")).hlt.extrapolate()
    ),
    "limit of a join": lambda: joined().hlt.extrapolate(Delta=0.5),
    "limit of a function": lambda: sx.derive(lambda H: 2 * H, known()).hlt.extrapolate(Delta=0.5),
    "limit of a subtraction": lambda: sx.derive(
        lambda H: H - H.isel(E=1, drop=True), amplitude()
    ).hlt.extrapolate(Delta=0.5),
    "resonance": lambda: near_the_pole(M=1.0, Gamma=0),
    "uncertain resonance": lambda: near_the_pole(M=sx.uncertain("M", 1.0, 0.002), Gamma=0),
    "fitted resonance": lambda: near_the_pole(M=ensemble().hlt.ground_state((12, 20)), Gamma=0),
    "function": lambda: sx.derive(
        lambda H, Z: Z**2 * (abs(H) ** 2).integrate("E"), amplitude(**UNCERTAIN_LATTICE), Z
    ),
    "function that reads a": lambda: sx.derive(
        lambda x: x / x["a"] ** 3, integral(ensemble(a_error=4e-4))
    ),
    "ratio of normalisations": lambda: sx.derive(
        lambda x: x / x.isel(channel=0, drop=True), integral(own_norms())
    ),
    "sum over many channels": lambda: sx.derive(lambda x: x.sum("channel"), integral(channels(12))),
    "function of ensembles": lambda: sx.derive(
        lambda w, x, y, z: w * x / y + z, *labelled_integrals()
    ),
    "function of limits": lambda: sx.derive(
        lambda H: H.diff("E"), amplitude().hlt.extrapolate(Delta=0.5)
    ),
    "continuum": lambda: limit(integral, correlators=lattices(**UNCERTAIN_LATTICE)),
    "continuum with a_error": lambda: limit(lambda x: x.hlt.density(E, 0.4), 2, a_error=4e-4),
    "continuum with an input": lambda: limit(lambda x: sx.derive(np.multiply, integral(x), Z)),
    "continuum with terms": lambda: limit(integral, terms=lambda a: [a**2, a**3]),
    "continuum with volumes": lambda: limit(integral, correlators=two_volumes()),
    "continuum of regularisations": lambda: limit(
        integral, correlators=two_regularisations(), shared="channel"
    ),
    "continuum of limits": lambda: limit(
        lambda x: x.hlt.density(E, WIDTHS).hlt.extrapolate(Delta=0.5), 2
    ),
    "limit of a continuum": lambda: limit(
        lambda x: x.hlt.smear(E, WIDTHS, kernel="cauchy"), 2, lattices(a_error=4e-4)
    ).hlt.extrapolate(Delta=0.5),
    "continuum less an ensemble": lambda: sx.derive(
        lambda x, y: x - 60 * y, limit(integral), integral(lattices()["A"])
    ),
    "ensembles": lambda: integral(sx.ensembles(lattices(**UNCERTAIN_LATTICE), dimension=3)),
    "ensembles with volumes": lambda: sx.ensembles(two_volumes(), dimension=3).hlt.density(E, 0.4),
    "ensembles of regularisations": lambda: integral(
        sx.ensembles(two_regularisations(), dimension=3, shared="channel")
    ),
    "limit of ensembles": lambda: (
        sx.ensembles(lattices(), dimension=3).hlt.smear(E, WIDTHS).hlt.extrapolate(Delta=0.5)
    ),
    "cross-checks": lambda: ensemble().hlt.smear(E, 0.3).hlt.cross_check(),
    "cross-checks of ensembles": lambda: integral(
        sx.ensembles(lattices(), dimension=3)
    ).hlt.cross_check(),
}


def numbers_of(name):
    """The flattened values, errors, flags and lines of the budget of one chain."""
    with warnings.catch_warnings(action="ignore", category=sx.SpectralWarning):
        result = CHAINS[name]().compute()
        if "pull" in result:
            return {x: result[x].values.ravel().tolist() for x in ("pull", "difference")}
        budget = result.hlt.budget()
    variables = {x: result[x] for x in ("value", "stat", "error", "flags")}
    variables |= {f"line {x}": budget.sel(source=x) for x in budget["source"].values}
    return {
        x: y.transpose(*result["value"].dims).values.ravel().tolist() for x, y in variables.items()
    }


if __name__ == "__main__":
    lines = [
        f"{json.dumps(name)}: "
        + json.dumps({k: [float(f"{x:.9g}") for x in y] for k, y in numbers_of(name).items()})
        for name in CHAINS
    ]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
