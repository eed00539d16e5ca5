"""From the hadronic tensor, or from its correlators, to the form factors."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import spectralx as sx
from spectralx_radiative import tensor
from spectralx_radiative.constants import SAMPLE_DIMS
from spectralx_radiative.labels import as_result_or_array, in_GeV, per_site, value_and_error, warn
from spectralx_radiative.meson import Meson, has_samples, is_plain, with_errors, without_errors

_INDICES = ["mu", "nu"]
_NEEDED = [[(1, 1), (2, 2)], [(1, 2), (2, 1)], [(3, 0)], [(3, 3)]]  # one of each list
_SINGULAR = 1e-5  # of M: at a smaller k or E, rounding would spoil the form factors
_ARTEFACTS = 0.1  # relative: what a lattice or a smearing may do to a symmetry
_SIGMAS = 5.0  # beyond which a violation is no accident
_MISTUNED = 0.03  # relative: how far E may lie from that of its label x


def form_factors(H: xr.Dataset | xr.DataArray, meson: Meson, *, x: ArrayLike | None = None) -> Any:
    """Subtract the point-like part of H^{μν}, and solve for H1, H2, F_A and F_V.

    Args:
        H: Along `mu` (the photon's index) and `nu`, labelled 0 to 3, with the photon's momentum
            `k` along z. H^{30}, H^{33}, H^{11} and H^{12} suffice. It is a result or a DataArray
            with the coordinate `E`, or a correlator. With a lattice spacing `a` it is in lattice
            units, and otherwise in GeV.
        meson: For a lattice, its own M and f. With a correlator, give numbers or samples.
        x: For a correlator: the values of √k²/M at which to combine its components.

    Returns:
        What `H` is, along `form_factor`. A correlator gains the dimension `x`, and the coordinate
        `photon_energy` in lattice units. At that E, its two time orderings add up to F.
    """
    if not isinstance(meson, Meson):
        raise sx.InputError("`meson` must be a Meson(M, f, V).")
    if isinstance(H, xr.DataArray) and "t" in H.dims:
        return _of_correlator(H, meson, x)
    if x is not None:
        raise sx.InputError("`x` is for correlators. An amplitude has its energies already.")
    return _of_amplitude(as_result_or_array(H, "`H`"), meson)


def _of_amplitude(H: xr.Dataset | xr.DataArray, meson: Meson) -> Any:
    _require_labels(H, "k", "E")
    centre = without_errors(meson)
    H = _without_singular_points(H, centre["M"], "k", "E")
    value, error = value_and_error(H)
    components = _components(value)
    in_lattice_units = _is_in_lattice_units(value, error, centre["M"], centre["f"])
    _warn_if_asymmetric(value, error)
    _warn_if_mislabelled(value, centre["M"])
    inputs = {name: x for name, x in with_errors(meson).items() if name != "V"}
    if isinstance(H, xr.DataArray):
        if inputs:
            warn("A plain H gives plain form factors, without the errors of the meson's M and f.")
        inputs = {}

    def radiative_form_factors(H: xr.DataArray, *arguments: xr.DataArray) -> xr.DataArray:
        given = centre | dict(zip(inputs, arguments, strict=True))
        E, k = in_GeV(H, "E"), in_GeV(H, "k")
        H = H * per_site(H) if in_lattice_units else H
        structure = H - tensor.point_like(E, k, given["M"], given["f"])
        return _projected(structure, E, k, given["M"], components)

    if isinstance(H, xr.DataArray):
        return radiative_form_factors(H)
    return sx.derive(radiative_form_factors, H, *inputs.values())


def _of_correlator(corr: xr.DataArray, meson: Meson, x: ArrayLike | None) -> xr.DataArray:
    _require_labels(corr, "k", "a")
    if "period" in corr.coords or 0 not in corr["t"].values:
        raise sx.InputError(
            "The correlator must be amputated, with the weak current at t = 0 and no `period`. "
            "Use corr.hlt.amputate, for each time ordering."
        )
    M = without_errors(meson)["M"]
    corr = _without_singular_points(corr, M, "k")
    k, t, a = in_GeV(corr, "k"), corr["t"].reset_coords(drop=True), 1 / per_site(corr)
    E = ((_checked_x(x) * M) ** 2 + k**2) ** 0.5
    mass, f = (_on_samples_of(corr, name, getattr(meson, name)) for name in ("M", "f"))
    structure = corr / a - tensor.point_like_in_time(k, mass, f, t, a)
    F = _projected(structure, E, k, M, _components(corr))
    _warn_if_imaginary(F)
    _warn_of_uncertain_factors(corr)
    # The projector holds a·E, so that must stay fixed under an error of the spacing.
    in_lattice_units = (E * a).assign_attrs(units="1").variable
    return F.real.assign_coords(photon_energy=in_lattice_units).assign_attrs(corr.attrs)


def _projected(
    structure: xr.DataArray, E: Any, k: Any, M: Any, components: list[tuple[int, int]]
) -> xr.DataArray:
    """Sum over the components that are needed, so that the others may be NaN."""
    weights = tensor.projector(E, k, M, lambda *indices: indices in components)
    first, *others = (
        structure.sel(mu=mu, nu=nu, drop=True) * weights.sel(mu=mu, nu=nu, drop=True)
        for mu, nu in components
    )
    return sum(others, first).rename(None)


def _require_labels(H: xr.Dataset | xr.DataArray, *names: str) -> None:
    for index in _INDICES:
        labels = H[index].values.tolist() if index in H.dims else [None]
        is_numbered = index in H.coords or len(labels) == 4
        if not is_numbered or len({*labels}) < len(labels) or not {*labels} <= {0, 1, 2, 3}:
            raise sx.InputError(f"`H` needs a dimension `{index}`, labelled by 0 (time) to 3 (z).")
    for name in names:
        if name not in H.coords:
            raise sx.InputError(f"`H` needs the coordinate `{name}`. Assign it, or do not drop it.")


def _components(H: xr.DataArray) -> list[tuple[int, int]]:
    """List the components that the form factors need, and that are not NaN throughout."""
    present = H.notnull().any([dim for dim in H.dims if dim not in _INDICES]).to_series()
    present = present.reorder_levels(_INDICES)
    usable = [[x for x in equivalent if present.get(x, False)] for equivalent in _NEEDED]
    if not all(usable):
        mu, nu = _NEEDED[usable.index([])][0]
        raise sx.InputError(f"The form factors need the component mu={mu}, nu={nu}. Add it.")
    return [x for equivalent in usable for x in equivalent]


def _without_singular_points(H: Any, M: float, *names: str) -> Any:
    """Drop k = 0, where the components cannot tell the form factors apart, and E = 0."""
    H = H.assign_coords({index: H[index].values for index in _INDICES})
    for name in names:
        singular = abs(in_GeV(H, name)) < _SINGULAR * M
        if singular.all() or (singular.any() and singular.ndim > 1):
            raise sx.InputError(
                f"The tensor does not give the form factors at {name} = 0. Select other points."
            )
        if singular.any():
            warn(f"The tensor does not give the form factors at {name} = 0, which is left out.")
            H = H.isel({singular.dims[0]: ~singular.values})
    return H


def _is_in_lattice_units(H: xr.DataArray, error: xr.DataArray, M: float, f: float) -> bool:
    """Test the Ward identity, and warn if it fails. It also recognises a lattice's H in GeV."""
    if not {0, 3} <= {*H["mu"].values}:
        return True
    E, k = in_GeV(H, "E"), in_GeV(H, "k")
    (time, space), errors = ([y.sel(mu=i, drop=True) for i in (0, 3)] for y in (H, error))
    divergence, exact = E * time - k * space, f * M * (H["nu"] == 0)
    noise = _SIGMAS * (abs(E) * errors[0] + abs(k) * errors[1])
    for in_lattice_units, unit in ((True, per_site(H)), (False, 1.0)):
        if not (abs(divergence * unit - exact) > _ARTEFACTS * f * M + noise * unit).any():
            return in_lattice_units
    warn(
        "H violates the Ward identity k_μ H^{μν} = f p^ν, so the form factors may be wrong. Check "
        "its sign and units, the normalisation of f, that its indices are upper Minkowski ones "
        "with the photon's first, and that it has both time orderings."
    )
    return True


def _warn_if_asymmetric(H: xr.DataArray, error: xr.DataArray) -> None:
    """Test that H is unchanged by a quarter turn about z."""
    if not all({1, 2} <= {*H[index].values} for index in _INDICES):
        return
    size = abs(H.sel(mu=1, nu=1, drop=True))
    for first, second, sign in (((1, 1), (2, 2), 1), ((1, 2), (2, 1), -1)):
        values, errors = (
            [y.sel(mu=mu, nu=nu, drop=True) for mu, nu in (first, second)] for y in (H, error)
        )
        allowed = _ARTEFACTS * np.fmin(size, abs(values[0]) + abs(values[1])) + 1e-9 * size
        if (abs(values[0] - sign * values[1]) > allowed + _SIGMAS * sum(errors)).any():
            warn(
                "H lacks the symmetry H²² = H¹¹ and H²¹ = -H¹², so the form factors may be wrong. "
                "The photon must move along z. Make a component that was not measured NaN."
            )
            return


def _warn_if_mislabelled(H: xr.DataArray, M: float) -> None:
    if "x" in H.coords and H["x"].dtype.kind == "f":
        expected = np.hypot(H["x"] * M, in_GeV(H, "k"))
        if (abs(in_GeV(H, "E") / expected - 1) > _MISTUNED).any():
            warn("E is not np.hypot(x * M, k), but `width` will take x for √k²/M. Check both.")


def _warn_if_imaginary(F: xr.DataArray) -> None:
    """Test that the combined correlators are real but for their noise, as time reversal asks."""
    (samples,) = (SAMPLE_DIMS | {"config"}) & {*F.dims} or [None]
    mean, noise = F, xr.zeros_like(F.real)
    if samples:
        count = F.sizes[samples]
        factor = {"config": 1 / count, "jackknife": count, "bootstrap": 1}[samples]
        mean, noise = F.mean(samples), F.imag.std(samples) * np.sqrt(factor)
    size = abs(mean.real).max("t")
    if (abs(mean.imag) > _SIGMAS * noise + _ARTEFACTS * size + 1e-9 * size.max()).any():
        warn(
            "The combined correlators have an imaginary part, which is dropped. With Minkowski "
            "currents C¹² is imaginary, and C¹¹, C³⁰ and C³³ are real: check the factors of i."
        )


def _warn_of_uncertain_factors(corr: xr.DataArray) -> None:
    """Say that a factor's error will multiply what remains of C, and not its point-like part."""
    has_norm_error = "norm_error" in corr.coords and (corr["norm_error"] > 0).any()
    has_Z_error = "renormalisation" in corr.coords and (corr["renormalisation"] != "[]").any()
    if has_norm_error or has_Z_error:
        warn(
            "The correlator's uncertain factor is taken to multiply f too, as Z_A does. If it does "
            "not, its error is far larger: multiply the correlator by samples of that factor."
        )


def _checked_x(x: Any) -> xr.DataArray:
    values = np.atleast_1d(x)
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not (values >= 0).all():
        raise sx.InputError(
            "A correlator's components are combined for given virtualities. List those as "
            "`x` = √k²/M, as in x=np.linspace(0.28, 1, 7)."
        )
    return xr.DataArray(values.astype(float), {"x": values.astype(float)})


def _on_samples_of(corr: xr.DataArray, name: str, number: Any) -> Any:
    """Return one of the meson's numbers in a form that can be subtracted from a correlator."""
    if is_plain(number):
        return float(np.asarray(number).item())
    if not has_samples(number):
        raise sx.InputError(
            f"A correlator cannot carry the error of the meson's `{name}`. Give this ensemble's "
            "own value, as a DataArray of samples or as a plain number."
        )
    (dim,) = SAMPLE_DIMS & {*number.dims}
    origins = [x for x in ("origin", "ensemble") if x in number.coords and x in corr.coords]
    if corr.sizes.get(dim) != number.size or any((number[x] != corr[x]).any() for x in origins):
        raise sx.InputError(
            f"The meson's `{name}` and the correlator have different samples. Resample them alike."
        )
    return xr.DataArray(number.values.ravel(), dims=dim)
