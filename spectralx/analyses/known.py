"""A part ρ₀ of the spectrum that the user knows: H = ∫Kρ₀ + g·(C - C₀)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import is_exact, other_dims
from spectralx.errors import InputError
from spectralx.flags import Flag
from spectralx.interfaces.arguments import along
from spectralx.interfaces.grid import Points
from spectralx.interfaces.kernels.parameters import coordinate, named_by
from spectralx.results.held import by_case
from spectralx.results.variables import KNOWN
from spectralx.solver.basis import NormedBasis
from spectralx.solver.covariance import Samples
from spectralx.solver.quadrature import Target
from spectralx.spectra import spectrum as spectra
from spectralx.spectra.spectrum import Spectrum

KnownLike = Spectrum | xr.DataArray | Mapping[Any, Spectrum] | Any
_CLEAR_SIGNAL, _COMPARABLE = 5, 3  # in σ, and a factor


@dataclass(frozen=True, eq=False)
class Known:
    """The known part ρ₀ of one case. Like ρ, it is taken to vanish above E_max."""

    spectrum: Spectrum
    unit: float  # lattice units per user's unit
    is_complex: bool  # whether the correlator is

    def correlator(self, basis: NormedBasis) -> np.ndarray:
        """Return C₀ as (component, t), in the sector that the kernel acts on."""
        omega, weight = spectra.states(self.spectrum, basis.E_max / self.unit)
        C = weight @ basis(omega * self.unit) * basis.signs[0]
        return np.array([C.real, C.imag] if self.is_complex else [C.real])

    def smeared(self, target: Target, points: Points, basis: NormedBasis) -> dict[str, np.ndarray]:
        """Return ∫Kρ₀ as (part, point), and the same at ε = 0."""

        def at(points: Points) -> np.ndarray:
            by_part = spectra.against(self.spectrum, target, *points.flat(), self.unit, basis)
            H = by_part[0] + 1j * by_part[1] if len(by_part) == 2 else by_part[0]
            parts = [H.real, H.imag] if self.is_complex or len(by_part) == 2 else [H.real]
            return np.reshape(parts, (-1, *np.broadcast_shapes(*map(np.shape, points))))

        if not np.isfinite(value := at(points)).all():
            raise InputError(f"{target.name!r} is not finite where `known` has weight. Set E_max.")
        limit = value if target.of_weight else at(Points(points.E, np.zeros_like(points.E)))
        limit = np.broadcast_to(limit, value.shape)
        return {name: x.reshape(len(x), -1) for name, x in zip(KNOWN, (value, limit), strict=True)}


def sign_doubt(C_0: np.ndarray, samples: Samples) -> dict[Flag, str]:
    """Doubt the sign if -C₀ is as large as C on some slices, and C₀ on none: (component, t)."""
    power = np.square(samples.mean).sum(axis=0)
    clear = power > np.square(_CLEAR_SIGNAL * samples.error)
    ratio = (C_0 * samples.mean).sum(axis=0)[clear] / power[clear]
    comparable = (abs(ratio) > 1 / _COMPARABLE) & (abs(ratio) < _COMPARABLE)
    # Staggered states of the other kind can turn the sign, but only on every second slice.
    parities = np.unique(np.flatnonzero(clear)[comparable] % 2)
    if parities.size < 2 or (ratio[comparable] > 0).any():
        return {}
    return {
        Flag.ANSATZ_MISMATCH: "The correlator has the other sign than its `known` part, and so "
        "has the result. Euclidean currents often leave a factor -1, as in ⟨J_i J_i⟩: multiply "
        "the correlator by it. If ρ is truly negative, give -known."
    }


def known_for(given: KnownLike, corr: xr.DataArray, E_th: xr.Variable) -> xr.Variable:
    """Match `known` to the cases, and refuse what cannot be subtracted."""
    if is_exact(corr):
        raise InputError(
            "`known` is subtracted in float64, which would spoil a noise-free correlator. "
            "Subtract it yourself, in mpmath."
        )
    of_cases = spectra_for("known", given, corr, E_th)
    if corr.dtype.kind != "c" and any(map(spectra.is_complex, of_cases.values.flat)):
        raise InputError("`known` is complex, but the correlator is real. Give its real part.")
    if any(map(spectra.unknowns_of, of_cases.values.flat)):
        raise InputError(
            "`known` has parameters with errors, which would be lost. Give it their central "
            "values, or pass it as the `shape`."
        )
    return of_cases


def spectra_for(name: str, given: KnownLike, corr: xr.DataArray, E_th: xr.Variable) -> xr.Variable:
    """Match an option to the cases: a spectrum for each, along the dimensions where it varies."""
    labelled = _labelled(name, given, corr)
    if not all(isinstance(x, Spectrum) for x in labelled.values.flat):
        raise InputError(
            f"`{name}` must be a spectrum of sx.spectra, not {labelled.values.flat[0]!r}. To vary "
            "it, give a DataArray or a dict of spectra, or a function of a coordinate such as k."
        )
    of_cases = objects_along(name, labelled, corr)
    lowest = of_cases.copy(data=np.vectorize(lambda x: x.threshold, [float])(of_cases.values))
    if (lowest < E_th).any():
        raise InputError(
            f"`{name}` has weight from {lowest.values.min():g} on, below the threshold. That is "
            f"the lowest energy of the whole ρ: lower it, or start `{name}` there."
        )
    return of_cases


def objects_along(name: str, given: xr.DataArray, corr: xr.DataArray) -> xr.Variable:
    """Match a DataArray of objects to a correlator's cases, by their labels."""
    numbered = given.copy(data=np.arange(given.size).reshape(given.shape))
    position = along(name, numbered, corr, other_dims(corr))
    return xr.Variable(position.dims, given.values.ravel()[position.values.astype(int), ...])


def known_as_text(of_cases: xr.Variable) -> xr.Variable:
    """Write each case's spectrum as the text that a result holds."""
    return of_cases.copy(data=np.vectorize(spectra.to_text, [object])(of_cases.values))


def known_of(dataset: xr.Dataset) -> xr.DataArray | None:
    """Return the known part that a result holds, as a spectrum for each case."""
    if "known" not in dataset.coords:
        return None
    texts = by_case(dataset, "known")
    return texts.copy(data=np.vectorize(spectra.from_text, [object])(texts.values))


def _labelled(name: str, given: KnownLike, corr: xr.DataArray) -> xr.DataArray:
    if isinstance(given, xr.DataArray):
        return given
    if isinstance(given, Mapping):
        for dim in other_dims(corr):
            if set(labels := corr[dim].values.tolist()) <= given.keys():
                return xr.DataArray(np.array([given[x] for x in labels], object), dims=[dim])
        raise InputError(
            f"The keys of `{name}` must cover the labels of one of {other_dims(corr)}. Give each a "
            "spectrum; sx.spectra.Spectrum() is an empty one."
        )
    if callable(given):
        named = {x: xr.DataArray(coordinate(corr, x, name)) for x in named_by(given, 0)}

        def at_one_position(*values: Any) -> Any:
            return given(**dict(zip(named, values, strict=True)))

        columns = xr.broadcast(*named.values())
        spectra_by_case = np.empty(columns[0].shape if columns else (), object)
        for index in np.ndindex(spectra_by_case.shape):
            spectra_by_case[index] = at_one_position(*(x[index].item() for x in columns))
        return xr.DataArray(spectra_by_case, dims=columns[0].dims if columns else ())
    alone = np.empty((), object)
    alone[()] = given
    return xr.DataArray(alone)
