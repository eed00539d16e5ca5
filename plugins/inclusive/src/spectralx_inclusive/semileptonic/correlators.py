"""From four-point functions to the three correlators that the phase space multiplies."""

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_inclusive.constants import per_site
from spectralx_inclusive.semileptonic.weights import MASS_NOISE

Tensor = tuple[xr.DataArray, xr.DataArray, xr.DataArray, xr.DataArray]
_SAMPLE_DIMS = {"config", "jackknife", "bootstrap"}
#: The slices on which signs are judged: past any contact term, and far from the meson's sink.
_JUDGED = slice(2, 8)
# A violation counts if it exceeds so many σ, and this share of the tensor's size.
_SIGMAS, _SHARE = 5, 0.02
_USE_THE_MAP = "If the currents are Euclidean, use by_power(*from_euclidean(...))."


def ratio(four_point: xr.DataArray, meson: xr.Dataset, separation: int) -> xr.DataArray:
    """C^{μν}(t), from the four-point function with the currents t slices apart.

    That is (Z²/2M) e^{-M(separation - t)} C^{μν}(t), where Z²/2M is the two-point weight. The
    result has M as its coordinate `meson_mass`.

    Args:
        four_point: On the meson's configurations and in its bins, with `a` and without `period`.
        meson: The `ground_state()` of the two-point function with the same source and sink.
        separation: The slices from the meson's source to its sink.
    """
    if (
        "a" not in four_point.coords
        or "a" not in meson.coords
        or (four_point["a"] != meson["a"]).any()
    ):
        raise sx.InputError("The rate is in GeV, so both correlators need the same spacing `a`.")
    samples = four_point.hlt.jackknife() if "config" in four_point.dims else four_point
    try:
        xr.align(samples, meson["energy"], join="exact")
    except ValueError as error:
        raise sx.InputError(f"The samples differ: {error}. Resample both alike.") from None
    meson = meson.drop_vars(["period", "parity", "threshold"], errors="ignore")
    mass = meson["energy"] / per_site(meson["a"].item())
    corr = samples / (meson["weight"] * np.exp(-mass * (separation - samples["t"])))
    masses = meson["energy"].variable.compute()
    measured = masses.mean(_sample_dim(meson["energy"]))
    corr = corr.assign_coords(
        {
            "meson_mass": (measured.dims, measured.values, {"units": "GeV"}),
            MASS_NOISE: (masses.dims, (masses - measured).values),
        }
    )
    if "norm_error" not in meson.coords:
        return corr
    # Equal errors stand for the same factor, which cancels. Others are independent.
    above, below = samples.coords.get("norm_error", 0), meson["norm_error"]
    norm_error = xr.where(above == below, 0, np.hypot(above, below)).reset_coords(drop=True)
    return sx.correlator(corr, norm_error=norm_error)


def from_euclidean(
    temporal: xr.DataArray,
    mixed: xr.DataArray,
    parallel: xr.DataArray,
    transverse: xr.DataArray,
    *,
    sign: int = 1,
) -> Tensor:
    """The arguments of `by_power`, from C_44, C_4z + C_z4, C_zz and C_xx + C_yy.

    With J⁰ = J_4 and J^z = i·sign·J_z on both sides, the mixed term gets the factor i·sign, and the
    spatial ones get -1. Imaginary parts that are left are noise, and are dropped.

    Args:
        temporal: Real.
        mixed: Imaginary. If you have kept only that part, give 1j times it.
        parallel: Real.
        transverse: Real.
        sign: 1 or -1, by your γ matrices and your Fourier transform. With the right one the mixed
            term comes out positive, and `by_power` warns if it does not.
    """
    if sign not in (1, -1):
        raise sx.InputError(f"`sign` must be 1 or -1, not {sign}.")
    tensor = temporal, 1j * sign * mixed, -parallel, -transverse
    if _violates(tensor, _imaginary_parts):
        raise sx.InputError(
            "In a Euclidean tensor the mixed term is imaginary and the others are real, but not "
            "here. If you have kept only the mixed term's imaginary part, give 1j times that."
        )
    return tensor[0].real, tensor[1].real, tensor[2].real, tensor[3].real


def by_power(
    temporal: xr.DataArray,
    mixed: xr.DataArray,
    parallel: xr.DataArray,
    transverse: xr.DataArray,
    *,
    positive: bool = True,
) -> xr.DataArray:
    """The correlators of W_0, W_1 and W_2, along a dimension `power`.

    They come from C^{00}, C^{0z} + C^{z0}, C^{zz} and C^{xx} + C^{yy}, with Minkowski indices: a
    state adds J^μ* J^ν to C^{μν}. Data that no such sum can give are refused, unless `positive` is
    False, as for one diagram or one component alone.
    """
    if positive:
        _require_sum_over_states((temporal, mixed, parallel, transverse))
    each = [temporal + mixed + parallel, mixed + 2 * (parallel + transverse), parallel + transverse]
    # A label on which the components disagree, such as `norm_error`, is true of no sum of them.
    shared = set.intersection(*(set(x.coords) for x in each))
    each = [x.drop_vars(set(x.coords) - shared) for x in each]
    return xr.concat(each, "power", coords="minimal", compat="override").assign_coords(
        power=[0, 1, 2]
    )


def _imaginary_parts(*C: xr.DataArray) -> xr.DataArray | int:
    return sum(abs(x.imag) for x in C)


def _require_sum_over_states(tensor: Tensor) -> None:
    def negative(*C: xr.DataArray) -> xr.DataArray:
        return -np.minimum(np.minimum(C[0].real, C[2].real), C[3].real)  # type: ignore[return-value]

    def beyond_cauchy_schwarz(*C: xr.DataArray) -> xr.DataArray:
        return abs(C[1].real) - 2 * abs(C[0].real * C[2].real) ** 0.5

    causes: dict[str, Callable[..., xr.DataArray | int]] = {
        f"it is not real. {_USE_THE_MAP}": _imaginary_parts,
        f"C^00, C^zz or C^xx + C^yy is negative. {_USE_THE_MAP} If all are, give each the other "
        "sign.": negative,
        "|C^0z + C^z0| exceeds 2√(C^00 C^zz). Check the order of the arguments.": (
            beyond_cauchy_schwarz
        ),
    }
    for cause, excess in causes.items():
        if _violates(tensor, excess):
            raise sx.InputError(
                f"No sum over states gives this tensor: {cause} For a part of the tensor that need "
                "not be positive, pass positive=False."
            )
    if _violates(tensor, lambda *C: -C[1].real):
        warnings.warn(
            "C^0z + C^z0 is negative, as if the hadrons had the momentum -k, and the rate will be "
            "far too small. They must have +k along z, and the leptons -k. Give the mixed term the "
            "other sign, as from_euclidean(..., sign=-1) does.",
            sx.SpectralWarning,
            stacklevel=3,
        )


def _violates(tensor: Tensor, excess: Callable[..., xr.DataArray | int]) -> bool:
    """Whether `excess` of the means is clearly positive, on most slices of some correlator."""
    measured = [x for x in tensor if isinstance(x, xr.DataArray) and _SAMPLE_DIMS & {*x.dims}]
    if not measured or "t" not in measured[0].dims:  # such as the weights of a model
        return False
    dim = _sample_dim(measured[0])
    judged = [
        x.sortby("t").sel(t=_JUDGED).compute() for x in xr.broadcast(*map(xr.DataArray, tensor))
    ]
    count = judged[0].sizes[dim]
    to_error = {"config": count**-0.5, "jackknife": count**0.5, "bootstrap": 1}[dim]
    means = [x.mean(dim) for x in judged]
    error = sum(x.std(dim) * to_error for x in judged)
    tolerance = _SIGMAS * error + _SHARE * sum(map(abs, means))
    violated = xr.DataArray(excess(*means) > tolerance)
    return bool((violated.sum("t") > violated.sizes["t"] / 2).any())


def _sample_dim(data: xr.DataArray) -> str:
    return next(str(dim) for dim in data.dims if dim in _SAMPLE_DIMS)
