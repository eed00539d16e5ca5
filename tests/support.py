"""Synthetic data, and closed forms that share no code with the package."""

import warnings
from pathlib import Path

import mpmath
import numpy as np
import xarray as xr
from scipy.special import wofz

import spectralx as sx

ENERGIES, WEIGHTS = np.array([0.4, 0.75, 1.3]), np.array([1.0, 0.8, 2.0])
SPECTRUM = sx.mock.pole(0.4, 1.0) + sx.mock.pole(0.75, 0.8) + sx.mock.pole(1.3, 2.0)
KERNELS = {
    "cauchy": lambda x, eps: 1 / (x - 1j * eps),
    "lattice_cauchy": lambda x, eps: np.exp(1j * eps - x) / (1 - np.exp(1j * eps - x)),
    "gaussian": lambda x, eps: 1j * np.sqrt(np.pi / 2) / eps * wofz(-x / np.sqrt(2) / eps),
}
E, EPS = [0.2, 0.45, 0.7], [0.1, 0.25]
GEV = 0.1973269804593025 / 0.08  # of one lattice unit, at a = 0.08 fm
DATA = Path(__file__).parent / "data"
#: The options of xr.concat: its defaults today, and those that xarray is moving to.
TODAY = {"data_vars": "all", "coords": "different", "compat": "equals", "join": "outer"}
COMING = {"coords": "minimal", "compat": "override", "join": "exact"}


class Narrower(sx.Kernel):
    """A user's kernel that has the name of a built-in one."""

    name = "gaussian"

    def __call__(self, omega, E, eps):
        return 1j * np.sqrt(np.pi) * np.exp(-(((omega - E) / eps) ** 2)) / eps


def synthetic(seed=0, n=120, t=range(25), **options):
    return sx.mock.ensemble(SPECTRUM, t, n, seed=seed, **options)


def channels(labels=("a", "b"), **options):
    each = [(i + 1) * synthetic(i, **options) for i in range(len(labels))]
    return xr.concat(each, "channel").assign_coords(channel=list(labels))


def exact(E, eps, kernel="lattice_cauchy", energies=ENERGIES, weights=WEIGHTS):
    x = energies - np.asarray(E).reshape(-1, 1, 1)
    H = KERNELS[kernel](x, np.asarray(eps).reshape(-1, 1)) @ weights
    return np.array([H.real, H.imag])


def pulls(result, truth):
    return np.abs(result.value.values - truth) / result.error.values


def assert_same(found, expected, sigmas=1e-3, scale=1.0):
    """Equal to a small part of the statistical error."""
    allowed = sigmas * expected.stat.variable + 1e-300
    for name in ("value", "stat", "syst", "samples"):
        change = abs(found[name].variable / scale - expected[name].variable)
        assert (change <= allowed).values.all(), name


def normal_equations(corr, E, eps, lam, E_th, alpha=0, E_max=np.inf):
    """Value and error of Im H with the Cauchy kernel, by the textbook route in mpmath."""
    ctx = mpmath.MPContext()
    ctx.dps = 50
    t, x = corr.t.values.tolist(), corr.values
    mean, cov = x.mean(axis=0), np.cov(x.T) / len(x)
    cuts = sorted({E_th, E_max, *(c for c in (E - eps, E, E + eps, 2, 5) if E_th < c < E_max)})

    def K(w):
        return eps / ((w - E) ** 2 + ctx.mpf(eps) ** 2)

    def gram(n):
        rate = n - ctx.mpf(alpha)
        return (ctx.exp(-rate * E_th) - ctx.exp(-rate * E_max)) / rate

    norm = ctx.quad(lambda w: ctx.exp(alpha * w) * K(w) ** 2, cuts)
    f = [ctx.quad(lambda w, n=n: ctx.exp((ctx.mpf(alpha) - n) * w) * K(w), cuts) for n in t]
    A = ctx.matrix([[gram(m + n) for n in t] for m in t])
    g = ctx.lu_solve(A + lam * norm / np.abs(mean).max() ** 2 * ctx.matrix(cov.tolist()), f)
    g = np.array(g.tolist(), dtype=float).ravel()
    return g @ mean, np.sqrt(g @ cov @ g)


def said(function, *args, **kwargs):
    """What a call returns, and its warnings as one text; or None, and its refusal."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            returned = function(*args, **kwargs)
        except sx.InputError as error:
            return None, str(error)
    return returned, " ".join(str(x.message) for x in caught if x.category is sx.SpectralWarning)
