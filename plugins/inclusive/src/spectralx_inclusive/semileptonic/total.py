"""The integral over k, and its error."""

import json
import warnings

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

import spectralx as sx
from spectralx_inclusive.constants import M_D_S
from spectralx_inclusive.semileptonic.weights import (
    MASS_NOISE,
    NORMALISATION,
    PhaseSpace,
    ShareOfRate,
    SlopeOfShare,
)

_FEWEST_MOMENTA = 4
# The rate goes about as M⁶. Masses that differ by the first share get a warning, and by the second
# a refusal.
_CLOSE, _ANOTHER_MESON = 1e-3, 1e-2
_PLACES = (np.arange(8) + 0.5) / 8  # at which a jump is tried, between two momenta


def rate(
    integrals: xr.Dataset, lightest: float, mass: float | None = None, *, fixed: str = "mass"
) -> xr.Dataset:
    """Γ/|V|² in GeV. The error of its integral over k is the budget's line `quadrature`.

    Args:
        integrals: The `integral` of `PhaseSpace` at each `k` and `power`.
        lightest: The mass of the lightest final state, whose momentum ends the phase space.
        mass: The meson's, which is checked against the measured one and the weight's.
        fixed: With `"mass"`, the analysis behind the integrals is repeated with `ShareOfRate`.
            With `"energy"`, a spline runs through the integrals themselves. That cannot follow
            their jumps, and has a far larger error.
    """
    if fixed not in ("mass", "energy"):
        raise sx.InputError(f'`fixed` must be "mass" or "energy", not {fixed!r}.')
    if integrals.attrs.get("kernel"):
        raise sx.InputError(
            f"This is a result of the kernel {integrals.attrs['kernel']!r}, which is in lattice "
            "units. The rate needs corr.hlt.integral(PhaseSpace()), and no limit ε → 0."
        )
    mass = _meson_mass(integrals, mass)
    largest = (mass**2 - lightest**2) / (2 * mass)
    _require_momenta(integrals, largest)
    if fixed == "mass" and (shares := _shares(integrals, mass)):
        z, of_mass = sx.uncertain("quadrature", 0, 1), _noise_of_mass(integrals, mass)
        total = sx.derive(semileptonic_rate, *shares, z, *of_mass)
    else:
        total = _through_spline(integrals, largest)
    if (total.hlt.budget().sel(source="quadrature") ** 2 > total["error"] ** 2 / 2).any():
        warnings.warn(
            "Most of the error comes from the integral over k. Add momenta, most of all near the "
            "end of the phase space.",
            sx.SpectralWarning,
            stacklevel=2,
        )
    return total


def semileptonic_rate(
    cubic: xr.DataArray, quadratic: xr.DataArray, z: xr.DataArray, of_mass: xr.DataArray | float = 0
) -> xr.DataArray:
    """z = 0 ± 1 makes the shift to splines of a lower degree an error."""
    return (cubic + z * (quadratic - cubic)).sum(["k", "power"], skipna=False) + of_mass


def _noise_of_mass(integrals: xr.Dataset, mass: float) -> list[xr.Dataset]:
    """∂Γ/∂M · δM on each sample, as a result. Empty if no mass was measured on these samples."""
    if MASS_NOISE not in integrals.coords:
        return []
    weight = SlopeOfShare(integrals["k"].values, mass, integrals["a"].values.flat[0], 3)
    slope = integrals.hlt.integral(weight)["value"].sum(["k", "power"], skipna=False)
    change = integrals[MASS_NOISE] * slope
    # Noise around zero moves neither with the scale nor with the correlator's factors.
    change = change.drop_vars(["norm_error", "renormalisation"], errors="ignore")
    noise = change - change.mean({"jackknife", "bootstrap"} & {*change.dims})
    return [sx.result(noise, shifts={"scale": 0} if "a_error" in noise.coords else {})]


def _shares(integrals: xr.Dataset, mass: float) -> list[xr.Dataset]:
    """With cubic and with quadratic splines. Empty if the analysis cannot be repeated."""
    k, a = integrals["k"].values, integrals["a"].values.flat[0]
    if integrals.attrs.get("integrand") == PhaseSpace.name:
        try:
            return [integrals.hlt.integral(ShareOfRate(k, mass, a, degree)) for degree in (3, 2)]
        except sx.InputError as error:
            cause = str(error)
    else:
        cause = "They are not those of PhaseSpace itself."
    warnings.warn(
        "The rate is far more precise if it can repeat the analysis behind the integrals. Take the "
        f"rate first, and then any sum, factor or limit. {cause}",
        sx.SpectralWarning,
        stacklevel=3,
    )
    return []


def _meson_mass(integrals: xr.Dataset, stated: float | None) -> float:
    """The measured one, if there is any. All that are given must agree."""
    masses: dict[str, np.ndarray | float] = {}
    if "meson_mass" in integrals.coords:
        masses["the measured mass"] = integrals["meson_mass"].values
    if integrals.attrs.get("integrand") == PhaseSpace.name:
        weight = json.loads(integrals.attrs.get("parameters", "{}"))
        if "mass" in weight and not (weight.get("measured") and masses):
            masses["that of PhaseSpace"] = weight["mass"]
    if stated is not None:
        masses["the `mass` of `rate`"] = stated
    (name, mass), *others = masses.items() or [("", M_D_S)]
    for other_name, other in others:
        difference = np.abs(other / mass - 1).max()
        message = (
            f"The meson's masses differ: {name} is {np.round(mass, 4)} GeV, and {other_name} is "
            f"{other:.5g} GeV. State none, and the one that `ratio` has measured is taken."
        )
        if difference > _ANOTHER_MESON:
            raise sx.InputError(message)
        if difference > _CLOSE:
            warnings.warn(message, sx.SpectralWarning, stacklevel=3)
    return float(np.max(mass))


def _require_momenta(integrals: xr.Dataset, largest: float) -> None:
    if (
        not {"k", "power"} <= set(integrals.dims)
        or integrals["k"].attrs.get("units", "GeV") != "GeV"
    ):
        raise sx.InputError("The rate needs integrals along `power`, and along `k` in GeV.")
    k = integrals["k"].values
    if k.size < _FEWEST_MOMENTA or k[0] < 0 or k[-1] > largest or (np.diff(k) <= 0).any():
        raise sx.InputError(
            f"The rate needs {_FEWEST_MOMENTA} or more increasing momenta from 0 to {largest:.4g} "
            f"GeV, where the phase space ends, and these are {k}. Select such."
        )


def _through_spline(integrals: xr.Dataset, largest: float) -> xr.Dataset:
    first_power = integrals["value"].isel(power=0, drop=True).reset_coords(drop=True)
    of_jumps = _error_of_jumps(abs(first_power), largest)
    of_jumps = of_jumps.max("part") if "part" in of_jumps.dims else of_jumps

    def semileptonic_rate(X: xr.DataArray, z: xr.DataArray) -> xr.DataArray:
        cubic, quadratic = (  # `k` moves with the scale
            (_quadrature(X["k"].values, largest, degree) * X).sum(["k", "power"], skipna=False)
            for degree in (3, 2)
        )
        return NORMALISATION * (cubic + z * np.hypot(abs(quadratic - cubic), of_jumps))

    return sx.derive(semileptonic_rate, integrals, sx.uncertain("quadrature", 0, 1))


def _quadrature(k: np.ndarray, largest: float, degree: int) -> xr.DataArray:
    """The weights of ∫dk 2k² f(k), for a spline through f at these momenta."""
    x, w = np.polynomial.legendre.leggauss(100)
    nodes = largest * (x + 1) / 2
    splines = make_interp_spline(k, np.eye(k.size), degree)(nodes)
    return xr.DataArray(largest * w * nodes**2 @ splines, dims="k")


def _error_of_jumps(first_power: xr.DataArray, largest: float) -> xr.DataArray:
    """The first power is k² F(k), where F falls by a state's weight as that leaves the phase space.

    Any change of F between two momenta may be such a jump, anywhere between them. After the last
    momentum, any share of F may leave.
    """
    first_power = first_power.isel(k=first_power["k"].values > 0)
    k = first_power["k"].values
    F = (first_power / first_power["k"] ** 2).drop_vars("k")
    jumps = xr.concat([F.diff("k"), F.isel(k=[-1]) / np.sqrt(3)], "k")
    places = k[:, None] + np.diff(np.r_[k, largest])[:, None] * _PLACES
    weights = _quadrature(k, largest, min(3, k.size - 1)).values
    missed = (k < places[..., None]) @ (weights * k**2) - 2 * places**5 / 5
    return ((jumps**2 * xr.DataArray(np.square(missed).mean(axis=1), dims="k")).sum("k")) ** 0.5
