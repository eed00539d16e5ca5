"""Noise on a known spectrum, and closure tests."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spectralx.analyses.analysis import Analysis
from spectralx.analyses.assumption import require_box
from spectralx.correlators.model import checked, correlator, fact, other_dims
from spectralx.correlators.resampling import measurements
from spectralx.errors import InputError, warn
from spectralx.interfaces.arguments import axis, integer, number
from spectralx.interfaces.bases import as_basis
from spectralx.interfaces.dimensions import in_parts
from spectralx.interfaces.options import Options
from spectralx.interfaces.units import to_lattice
from spectralx.spectra.spectrum import Spectrum, decays, in_box


def ensemble(
    spectrum: Spectrum,
    t: ArrayLike | None = None,
    n: int | None = None,
    *,
    like: xr.DataArray | None = None,
    noise: float = 1e-3,
    growth: float = 0.08,
    correlation_length: float = 5.0,
    autocorrelation: float = 0.0,
    period: int | None = None,
    parity: int = 1,
    a: float | None = None,
    L: int | None = None,
    seed: int | None = None,
) -> xr.DataArray:
    """Make synthetic measurements (config, t) of a spectrum's correlator.

    Args:
        spectrum: The truth.
        t: The time slices.
        n: The number of configurations: by default 300, or as many as `like` has.
        like: A real correlator of one channel. Its times, lattice facts and relative
            fluctuations (each configuration's, with a random sign) replace all the other
            arguments but `seed` and `n`. With another `n`, each configuration gets a Gaussian mix
            of those fluctuations. Bin it first if it is autocorrelated.
        noise: The relative error of the mean at t = 0.
        growth: The rate per time slice at which the relative error grows.
        correlation_length: In time slices, of the Gaussian noise.
        autocorrelation: The correlation between successive configurations.
        period: As in `sx.correlator`.
        parity: As in `sx.correlator`.
        a: As in `sx.correlator`.
        L: As in `sx.correlator`.
        seed: For the random numbers.
    """
    rng = np.random.default_rng(seed)
    facts: dict[str, Any] = {"period": period, "parity": parity, "a": a, "L": L}
    if (like is None) == (t is None):
        raise InputError("Give either the time slices `t`, or a correlator to be `like`.")
    if like is None:
        times = np.sort(axis("t", t))
        distance = times if period is None else np.minimum(times, period - times)
        n = 300 if n is None else integer("n", n, 1)
        relative = _gaussian(rng, times, n, correlation_length, autocorrelation)
        relative *= (
            np.sqrt(n) * number("noise", noise) * np.exp(number("growth", growth) * distance)
        )
    else:
        like = _one_channel(like)
        times, values = like["t"].values, like.values
        facts = {name: like[name].item() if name in like.coords else x for name, x in facts.items()}
        size = np.hypot(values.mean(axis=0), values.std(axis=0) / np.sqrt(len(values)))
        relative = (values - values.mean(axis=0)) / np.where(size > 0, size, 1)
        if n is None or integer("n", n, 1) == len(values):
            relative *= rng.choice([-1, 1], (len(values), 1))
        else:
            relative = rng.standard_normal((int(n), len(values))) @ relative / len(values) ** 0.5
    decay, weight = decays(spectrum, times, facts["period"], facts["parity"], facts["a"])
    data = decay @ weight + relative * (np.abs(decay) @ np.abs(weight))
    corr = correlator(data, t=times, coords={"threshold": spectrum.threshold}, **facts)
    return corr.assign_attrs(source="synthetic")


def _one_channel(like: xr.DataArray) -> xr.DataArray:
    like = measurements(checked(like))
    if other_dims(like) or like.dtype.kind == "c":
        raise InputError("`like` must be one real channel. Select it with .sel and .real.")
    if not np.isfinite(like.values).all():
        raise InputError("`like` has NaN or inf. Drop those configurations or time slices.")
    return like.transpose("config", "t")


def _gaussian(
    rng: np.random.Generator, t: np.ndarray, n: int, length: float, memory: float
) -> np.ndarray:
    if not (
        0 <= number("autocorrelation", memory) < 1 and number("correlation_length", length) > 0
    ):
        raise InputError("`autocorrelation` must be in [0, 1), and `correlation_length` positive.")
    root = np.linalg.cholesky(np.exp(-np.abs(t[:, None] - t) / length) + 1e-12 * np.eye(t.size))
    noise = rng.standard_normal((n, t.size)) @ root.T
    for i in range(1, n if memory else 0):
        noise[i] = memory * noise[i - 1] + np.sqrt(1 - memory**2) * noise[i]
    return noise


def closure(
    spectrum: Spectrum,
    E: ArrayLike,
    eps: ArrayLike,
    *,
    trials: int = 100,
    seed: int = 0,
    like: xr.DataArray | None = None,
    noise: dict[str, Any] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Smear many synthetic ensembles, and count how often the errors cover the truth.

    Args:
        spectrum: The truth. With `box` it is that of infinite volume, and the data see its levels.
        E: As in `smear`.
        eps: As in `smear`.
        trials: The number of ensembles.
        seed: That of the first ensemble; the others count up from it.
        like: A correlator whose fluctuations to use, as in `ensemble`.
        noise: Otherwise the arguments of `ensemble`, such as `{"t": range(1, 33), "n": 50}`.
        **options: Those of `smear`.

    Returns:
        `pull` = (value - truth)/error and `error` by trial, part, E and eps; `truth`; and over
        all of them `within_1`, `within_2`, `beyond_3` and `median_error` (relative to |H|).
    """
    settings, results = Options.of(**options), []
    if as_basis(settings.basis).name not in ("exponential", "staggered") or settings.oscillating:
        raise InputError(
            "These synthetic correlators are sums of plain exponentials. Leave `basis` out."
        )
    measured = spectrum
    if settings.box:
        lattice = ensemble(spectrum, like=like, **(noise or {}))
        sites = require_box(fact(lattice, "L", np.inf).values.item())
        measured = in_box(spectrum, sites * to_lattice(lattice).values.item())
    said: list[str] = []
    for trial in range(integer("trials", trials, 1)):
        corr = ensemble(measured, like=like, seed=seed + trial, **(noise or {}))
        results.append(
            Analysis(corr, settings, E, eps).run(said.append).dataset[["value", "error"]].compute()
        )
    messages = {message[:25]: message for message in said}
    for start, count in Counter(message[:25] for message in said).items():
        warn(f"In {count} of {trials} trials: {messages[start]}")
    a = corr["a"].item() if "a" in corr.coords else None
    truth = spectrum.amplitude(E, eps, kernel=settings.kernel, a=a)
    all_trials = xr.concat(results, "trial", coords="minimal", compat="override")
    miss = all_trials["value"] - in_parts(truth)
    # The imaginary part of a real kernel is 0 ± 0, which tests nothing.
    pull = miss / all_trials["error"].where((miss != 0) | (all_trials["error"] != 0))
    size = np.abs(pull.values[~np.isnan(pull.values)])
    relative = (all_trials["error"] / abs(truth)).where(pull.notnull())
    return xr.Dataset(
        {
            "pull": pull,
            "error": all_trials["error"],
            "truth": in_parts(truth),
            "within_1": np.mean(size < 1),
            "within_2": np.mean(size < 2),
            "beyond_3": np.mean(size > 3),
            "median_error": np.nanmedian(relative),
        }
    )
