"""One point's extrapolation: its input, and samples and errors carried through the fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from spectralx.errors import InputError
from spectralx.extrapolation.methods.base import Extrapolator, Fit, Smeared
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.results.dataset import powers_of
from spectralx.results.points import Coefficients
from spectralx.solver.covariance import variance_factor
from spectralx.solver.projection import residual_overlaps
from spectralx.solver.quadrature import Target

_POOR_P = 0.001
# Unresolved widths are paid for in `syst`, and those below threshold feel no finite volume.
_INHERITED_ABOVE = ~int(Flag.UNRESOLVED)
_INHERITED_BELOW = _INHERITED_ABOVE & ~int(Flag.FINITE_VOLUME)
OUTPUTS = {
    **dict.fromkeys(("samples", "value", "stat", "syst", "error"), np.dtype(float)),
    "flags": FLAG_DTYPE,
    "method": np.dtype("U32"),
    **dict.fromkeys(("eps_min", "eps_max", "chi2"), np.dtype(float)),
    **dict.fromkeys(("n_eps", "dof"), np.dtype("int32")),
}

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Extrapolation:
    """One method with its options, applied to one point's arrays at a time."""

    extrapolator: Extrapolator
    options: Any  # with each DataArray replaced by a Slot
    target: Target | None  # None if the correlation of `syst` cannot be had
    attrs: dict[str, Any]
    parts: tuple[str, ...]
    eps: np.ndarray
    t: np.ndarray
    bootstrap: bool

    def data(self, at: Arrays) -> tuple[Smeared, np.ndarray | None]:
        """The extrapolator's input, and the systematic part of its covariance if known."""
        deviations = (at["samples"] - at["value"]).reshape(len(at["samples"]), -1)
        stat = variance_factor(len(deviations), self.bootstrap) * deviations.T @ deviations
        syst = self._systematic_covariance(at)
        total = stat + (np.diag(at["syst"].ravel() ** 2) if syst is None else syst)
        data = Smeared(
            float(at["E"]),
            float(at["threshold"]),
            self.eps,
            self.parts,
            at["value"],
            total.reshape(at["value"].shape * 2),
            str(self.attrs.get("kernel", "")),
            powers_of(self.attrs),
            bool(self.attrs.get("eps_parity", False)),
            float(at["unit"]),
            bool(self.attrs.get("complex_correlator", False)),
        )
        return data, syst

    def fit(self, data: Smeared, at: Arrays) -> Fit | None:
        if not (np.isfinite(data.value).all() and np.isfinite(data.covariance).all()):
            return None
        options = mapped(self.options, Slot, lambda slot: float(at[slot.name]))
        fit = self.extrapolator(data, **options)
        if fit is not None:
            require_valid_fit(self.extrapolator, data, fit)
        return fit

    def _systematic_covariance(self, at: Arrays) -> np.ndarray | None:
        """`syst` is ρ against the kernel's residual, so it correlates as the residuals do."""
        syst = at["syst"].ravel()
        if self.target is None or not np.isfinite(syst).all():
            return None
        used = Coefficients.of(at["g"], self.t, at)
        E, eps = float(at["E"] * at["unit"]), self.eps * at["unit"]
        overlaps, norms = residual_overlaps(self.target, used.basis, E, eps, used.g)
        found, recorded = np.diag(overlaps) / np.maximum(norms, 1e-250), at["misfit"].ravel()
        if np.abs(used.g).max() > 1e12 * np.sqrt(norms.max()):
            return None  # float64 cannot sum such coefficients
        if not np.allclose(found, recorded, rtol=0.02, atol=1e-6):
            raise InputError(
                f"Kernel {self.target.name!r} does not reproduce the recorded misfit at "
                f"E={float(at['E']):g}. Pass the kernel that made this result as `kernel=`, and "
                "do not rescale a result: rescale the correlator, or the extrapolated result."
            )
        size = np.sqrt(np.maximum(np.diag(overlaps), 1e-300))
        correlation = overlaps / size / size[:, None]
        if self.attrs.get("complex_correlator"):
            correlation = _mix_parts(overlaps, at, self.eps.size)
        return correlation * syst * syst[:, None]

    def point(self, at: Arrays) -> dict[str, Any]:
        data, covariance = self.data(at)
        fit = self.fit(data, at)
        if fit is None:
            blank = {name: np.nan if dtype.kind == "f" else 0 for name, dtype in OUTPUTS.items()}
            flags = np.bitwise_or.reduce(at["flags"], axis=-1) | Flag.NOT_EXTRAPOLATED
            return blank | {"flags": flags, "method": "none"}
        weights = np.reshape(fit.weights, (len(self.parts), -1))
        shifts = (at["samples"] - at["value"]).reshape(len(at["samples"]), -1) @ weights.T
        stat = np.sqrt(variance_factor(len(shifts), self.bootstrap) * np.square(shifts).sum(axis=0))
        if covariance is None:
            carried = np.abs(weights) @ at["syst"].ravel()
        else:
            carried = np.sqrt(np.maximum(((weights @ covariance) * weights).sum(axis=1), 0))
        syst = np.hypot(carried, fit.syst)
        used = np.asarray(fit.weights) != 0
        flags = np.bitwise_or.reduce(used * at["flags"], axis=(1, 2))
        flags &= _INHERITED_BELOW if data.threshold > data.E else _INHERITED_ABOVE
        flags |= Flag.MODEL_DEPENDENT * bool(fit.model_dependent)
        flags |= Flag.POOR_FIT * ((np.asarray(fit.dof) > 0) & (chdtrc(fit.dof, fit.chi2) < _POOR_P))
        used = used.any(axis=1)
        return {
            "samples": fit.value + shifts,
            "value": fit.value,
            "stat": stat,
            "syst": syst,
            "error": np.hypot(stat, syst),
            "flags": flags,
            "method": fit.method or self.extrapolator.name,
            "eps_min": np.fmin.reduce(np.where(used, self.eps, np.nan), axis=1),
            "eps_max": np.fmax.reduce(np.where(used, self.eps, np.nan), axis=1),
            "chi2": fit.chi2,
            "n_eps": used.sum(axis=1),
            "dof": fit.dof,
        }


def _mix_parts(overlaps: np.ndarray, at: Arrays, n: int) -> np.ndarray:
    """The correlation for a complex ρ, whose components weigh the two parts of K crosswise.

    Their shares are whatever reproduces the recorded `syst`.
    """
    own = np.array([overlaps[:n, :n], overlaps[n:, n:]])
    sizes = np.diagonal(own, axis1=1, axis2=2)
    design = np.vstack([sizes.T, sizes[::-1].T])
    shares = np.maximum(np.linalg.lstsq(design, at["syst"].ravel() ** 2, rcond=None)[0], 0)
    blocks = [np.tensordot(order, own, 1) for order in (shares, shares[::-1])]
    mixed = np.kron(np.diag([1, 0]), blocks[0]) + np.kron(np.diag([0, 1]), blocks[1])
    size = np.sqrt(np.maximum(np.diag(mixed), 1e-300))
    return mixed / size / size[:, None]


def require_valid_fit(extrapolator: Extrapolator, data: Smeared, fit: Fit) -> None:
    parts, n = data.value.shape
    if not (
        isinstance(fit, Fit)
        and np.shape(fit.value) == (parts,)
        and np.shape(fit.weights) == (parts, parts, n)
        and np.shape(fit.syst) in ((), (parts,))
        and all(
            np.isrealobj(x) and np.isfinite(x).all() for x in (fit.value, fit.weights, fit.syst)
        )
    ):
        raise InputError(
            f"Extrapolator {extrapolator.name!r} at E={data.E:g} must return None or an sx.Fit "
            f"with a finite, real value of shape {(parts,)} and weights of shape "
            f"{(parts, parts, n)}."
        )


@dataclass(frozen=True)
class Slot:
    """Stands for an option that varies from point to point."""

    name: str


def mapped(tree: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {key: mapped(value, kind, change) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return (list if isinstance(tree, list) else tuple)(mapped(x, kind, change) for x in tree)
    return change(tree) if isinstance(tree, kind) else tree
