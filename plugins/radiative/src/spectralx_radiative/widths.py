"""The width of P → ℓνℓ'ℓ', and its spectrum in the mass of the pair."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import spectralx as sx
from spectralx_radiative.labels import as_result_or_array, warn
from spectralx_radiative.meson import (
    Meson,
    error_of,
    propagated,
    with_errors,
    without_errors,
)
from spectralx_radiative.phase_space import Channel, Cut
from spectralx_radiative.rates import BIN, POWER, OfFunction, OfGrid, Rate, at_f, size_of

FormFactors = Callable[[np.ndarray, np.ndarray], Any] | xr.Dataset | xr.DataArray
_UNSAID = 0.005  # a larger numerical error gets a warning, if no budget shows it
_LEAST_STEP = 1e-3  # of M, for its derivatives: a smaller one would see single events cross a cut


def width(
    factors: FormFactors,
    meson: Meson,
    lepton: float,
    pair: float,
    above: float = 0,
    *,
    cut: Cut | None = None,
) -> Any:
    """Integrate the form factors to Γ(P → ℓνℓ'ℓ'), in GeV.

    Args:
        factors: A function of k² and q² in GeV², which returns H1, H2, F_A and F_V. Or those as a
            result or a DataArray, along `form_factor`, `x` = √k²/M and `k` = |**k**| in GeV.
        meson: The meson.
        lepton: The mass of ℓ in GeV.
        pair: The mass of ℓ'. If it equals `lepton`, the two amplitudes interfere.
        above: The least mass of a pair. For identical leptons it holds for both pairs.
        cut: A function of `Events` that says which of them count. For identical leptons it must
            pass with either of them as `"lepton"`.

    Returns:
        A result if anything given is one, whose budget has the errors of the interpolation, the
        grid's gap and the integral. Otherwise an input like those of `sx.uncertain` if the meson
        has errors, and else a float, or a DataArray along any further dimensions.
    """
    channel = _channel(meson, lepton, pair, above, cut)
    one_bin = np.array([0, np.inf])
    total = _integrated("width", factors, meson, channel, one_bin, lambda x: x.isel({BIN: 0}))
    return float(total) if isinstance(total, xr.DataArray) and not total.ndim else total


def spectrum(
    factors: FormFactors,
    meson: Meson,
    lepton: float,
    pair: float,
    above: float = 0,
    *,
    edges: ArrayLike,
    cut: Cut | None = None,
) -> Any:
    """Compute dΓ/dm in bins of the pair's mass m, along `m_pair`, which holds their centres.

    Each value is the width in its bin over the bin's size. Identical leptons make two pairs, and
    each counts half. The other arguments, and the type of what is returned, are as in `width`.

    Args:
        edges: The limits of the bins, in GeV.
    """
    channel, limits = _channel(meson, lepton, pair, above, cut), _checked_edges(edges)
    if limits[0] >= channel.heaviest or limits[-1] <= channel.lightest:
        raise sx.InputError(
            f"No bin meets the phase space, from {channel.lightest:.4g} to {channel.heaviest:.4g} "
            "GeV. Give `edges` in GeV."
        )
    sizes = xr.DataArray(np.diff(limits), {BIN: (limits[1:] + limits[:-1]) / 2})
    return _integrated("dΓ/dm", factors, meson, channel, limits, lambda x: x / sizes)


def _channel(meson: Meson, lepton: float, pair: float, above: float, cut: Cut | None) -> Channel:
    if not isinstance(meson, Meson):
        raise sx.InputError("`meson` must be a Meson(M, f, V).")
    return Channel(without_errors(meson)["M"], lepton, pair, above, cut)


def _checked_edges(edges: Any) -> np.ndarray:
    limits = np.asarray(edges)
    if (
        limits.dtype.kind not in "iuf"
        or limits.ndim != 1
        or limits.size < 2
        or not np.isfinite(limits).all()
        or (np.diff(limits.astype(float)) <= 0).any()
    ):
        raise sx.InputError("`edges` must be two or more increasing masses, in GeV.")
    return limits.astype(float)


def _integrated(
    title: str,
    factors: FormFactors,
    meson: Meson,
    channel: Channel,
    edges: np.ndarray,
    labelled: Callable[[xr.DataArray], xr.DataArray],
) -> Any:
    """Integrate in bins, with all errors. `labelled` turns the bins into what the user gets."""
    centre, inputs = without_errors(meson), with_errors(meson)
    rate: Rate
    if callable(factors):
        rate = OfFunction(factors, channel, edges, centre["f"])
    else:
        inputs["factors"] = as_result_or_array(factors, "`factors`")
        _require_both_parts(inputs["factors"])
        rate = OfGrid(inputs["factors"], channel, edges, centre["f"])
        if isinstance(inputs["factors"], xr.DataArray):
            del inputs["factors"]
    errors = rate.errors()
    if not inputs:
        _warn_if_imprecise(errors, at_f(rate.terms, centre["f"]))
        return labelled(centre["V"] ** 2 * at_f(rate.terms, centre["f"]))

    if edges.size > 2:  # bins err together, which their sum needs, and apart, which a ratio needs
        total = sum(x**2 for x in errors.values()) ** 0.5
        masks = xr.DataArray(np.eye(edges.size - 1), dims=("alone", BIN))
        errors |= {f"bin {i + 1} alone": total * mask for i, mask in enumerate(masks)}
    # One name is one random number, and the errors of two channels must not cancel in their ratio.
    inputs |= {name: sx.uncertain(f"{name}, {channel.name}", 0, 1) for name in errors}
    slope, curvature = _change_with_mass(rate, channel, error_of(meson.M), centre["f"])

    def function(*arguments: Any, decay: str = _in_words(channel)) -> Any:
        """Evaluate Γ. `decay` is recorded, so that a continuum limit notices a mix of channels."""
        given: dict[str, Any] = centre | dict(zip(inputs, arguments, strict=True))
        terms = rate.terms_of(given["factors"]) if "factors" in given else rate.terms
        f, dM = given["f"], given["M"] - centre["M"]
        summands = [(given[name], x) for name, x in errors.items()]
        summands += [(dM, slope), (dM**2, curvature)]
        summands += [(f**n, terms.isel({POWER: n})) for n in range(3)]
        first, *others = (x * labelled(y) for x, y in summands)
        return sum(others, first) * given["V"] ** 2  # an uncertain input must come first

    function.__name__ = title
    return propagated(function, *inputs.values())


def _require_both_parts(factors: xr.Dataset | xr.DataArray) -> None:
    if factors.attrs.get("quantity") == "amplitude" and "part" not in factors.dims:
        raise sx.InputError("The width needs both parts of the form factors. Do not select one.")


def _change_with_mass(rate: Rate, channel: Channel, error: float, f: float) -> list[xr.DataArray]:
    """Return the coefficients of δM and δM² in Γ/V²."""
    middle = at_f(rate.terms, f)
    if not error:
        return [0 * middle] * 2
    step = max(error, _LEAST_STEP * channel.M)
    low, high = (
        at_f(rate.for_channel(replace(channel, M=channel.M + x)), f) for x in (-step, step)
    )
    return [(high - low) / (2 * step), (high - 2 * middle + low) / (2 * step**2)]


def _warn_if_imprecise(errors: dict[str, xr.DataArray], rate: xr.DataArray) -> None:
    for name, error in errors.items():
        if (relative := (error / size_of(rate)).max().item()) > _UNSAID:
            warn(
                f"The numerical error of the {name} reaches {relative:.1%}, which a plain number "
                "cannot show. Give the meson an input from sx.uncertain to get it as an error."
            )


def _in_words(channel: Channel) -> str:
    return f"{channel.name} above {channel.lightest:.4g} GeV" + " with a cut" * bool(channel.cut)
