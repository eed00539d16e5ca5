"""Conformance checks for plugin authors. Each raises AssertionError with what to mend."""

import warnings
from functools import partial
from typing import Any

import cloudpickle
import mpmath
import numpy as np
from numpy.typing import ArrayLike

from spectralx import mock, spectra
from spectralx.correlators.model import correlator
from spectralx.errors import InputError, SpectralWarning
from spectralx.interfaces.bases import as_family
from spectralx.interfaces.kernels.goals import as_target
from spectralx.interfaces.kernels.parameters import given_to, named_by
from spectralx.interfaces.plugins import Basis, Extrapolator, Kernel, Smeared
from spectralx.steps.widths.fitting import require_valid_fit

__all__ = ["check_basis", "check_extrapolator", "check_kernel"]


def _expect(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def _check_plugin(plugin: Any, base: type) -> None:
    _expect(isinstance(plugin, base), f"Pass an instance of a subclass of sx.{base.__name__}.")
    _expect(isinstance(getattr(plugin, "name", None), str) and plugin.name, "It needs a `name`.")
    try:
        cloudpickle.dumps(plugin)
    except Exception as error:
        raise AssertionError(f"It cannot be sent to Dask workers: {error}") from error


def check_kernel(
    kernel: Kernel, *, E: ArrayLike = (0.3, 0.5, 0.8), eps: ArrayLike = (0.1, 0.25), **options: Any
) -> None:
    """Check a kernel's broadcasting, range, multiprecision form and hints, then reconstruct it.

    Args:
        kernel: The kernel.
        E: Energies at which to try it, in lattice units. The test's threshold is 0.4.
        eps: Widths at which to try it.
        **options: For `smear`, such as the `E_max` or `alpha` that the kernel needs; and a
            value for each coordinate that it names.
    """
    _check_plugin(kernel, Kernel)
    named = {name: options.pop(name) for name in named_by(kernel, 3) if name in options}
    powers = kernel.powers
    _expect(
        all(isinstance(p, int) and p > 0 for p in powers), "`powers` must be positive integers."
    )
    spectrum = spectra.pole(0.4) + spectra.resonance(0.8, 0.1, 0.7, threshold=0.5)
    spectrum = spectrum if "E_max" not in options else spectra.pole(0.4) + spectra.pole(0.7)
    corr = mock.ensemble(spectrum, range(1, 25), 200, seed=0).assign_coords(named)
    try:
        with warnings.catch_warnings(action="ignore", category=SpectralWarning):
            result = corr.hlt.smear(E, eps, kernel=kernel, **options)
    except InputError as error:
        raise AssertionError(str(error)) from error
    _check_values(kernel, result["E"].values, result["eps"].values, named)
    exact = spectrum.amplitude(E, eps, kernel=kernel, **named).values
    miss = np.abs(result["value"].values - np.array([exact.real, exact.imag]))
    _expect(
        (miss <= 5 * result["error"].values + 1e-12 * np.abs(exact).max()).all(),
        "The reconstruction of a known spectrum misses by more than 5σ. Check `feature`.",
    )


def _check_values(kernel: Kernel, energies: np.ndarray, widths: np.ndarray, named: dict) -> None:
    K: Any = partial(kernel, **named)
    omega = np.array([0.37, 0.52, 0.9, 2.5])
    grid = omega, energies[:, None, None], widths[:, None]
    copies = [x.copy() for x in grid]
    shape = (energies.size, widths.size, omega.size)
    values = np.broadcast_to(K(*copies), shape)
    _expect(all(map(np.array_equal, grid, copies)), "It must not change its arguments.")
    ctx = mpmath.MPContext()
    ctx.dps = 30
    close = {"rtol": 1e-9, "atol": 1e-13 * np.abs(values).max()}
    if type(kernel).imaginary_part is not Kernel.imaginary_part:
        imaginary = given_to(kernel.imaginary_part, 3, named)(*grid)
        _expect(np.allclose(imaginary, values.imag, **close), "`imaginary_part` is not Im K.")
    for i, j, n in np.ndindex(shape):
        point = omega[n], energies[i], widths[j]
        where = "omega={}, E={}, eps={}".format(*point)
        alone = K(*(np.array([[x]]) for x in point))
        _expect(
            np.allclose(alone, values[i, j, n], **close),
            f"At {where} it depends on the other points.",
        )
        if as_target(kernel).precise_parts:
            precise = given_to(kernel.mp, 4, named)(ctx, *map(ctx.mpf, point))
            _expect(
                getattr(precise, "context", ctx) is ctx
                and not isinstance(precise, float | complex),
                "`mp` must compute with the functions of `ctx`, not with math, NumPy or mpmath.mp.",
            )
            _expect(
                np.allclose(complex(precise), alone, **close),
                f"`mp` and `__call__` differ at {where}.",
            )
    if kernel.analytic:
        below = np.array([[0.9]]), np.array([[0.3]])
        plus, minus = (K(*below, np.array([[x]])) for x in (0.1, -0.1))
        _expect(
            np.allclose(plus, np.conj(minus)), "`analytic` needs K(-ε) to be the conjugate of K(ε)."
        )


def check_basis(basis: Basis, *, period: int | None = 32, parity: int = 1, **options: Any) -> None:
    """Check a basis's broadcasting and multiprecision form, then reconstruct a spectrum with it.

    Args:
        basis: The basis.
        period: That of the test's correlator, which has t = 1 to 16 or to period/2.
        parity: Its parity.
        **options: For `density`, such as an `E_max` that the basis needs.
    """
    _check_plugin(basis, Basis)
    t, omega = np.arange(1, (period or 32) // 2 + (parity > 0)), np.array([0.4, 0.9, 1.6])
    try:
        values = as_family(basis).values(omega[:, None], t, period, parity, 0.0)
        clean = values.sum(axis=0) + basis.staggered * (-1.0) ** t * values[1] / 2
        noise = np.random.default_rng(0).standard_normal((200, t.size)) * np.abs(values).sum(axis=0)
        corr = correlator(clean + 0.01 * noise, t=t, period=period, parity=parity)
        with warnings.catch_warnings(action="ignore", category=SpectralWarning):
            result = corr.hlt.density([0.4, 0.9], 0.3, threshold=0.4, basis=basis, **options)
    except InputError as error:
        raise AssertionError(str(error)) from error
    ctx = mpmath.MPContext()
    ctx.dps = 30
    for i, j in np.ndindex(values.shape):
        where, alone = (
            f"omega={omega[i]}, t={t[j]}",
            basis(omega[i : i + 1], t[j : j + 1], period, parity),
        )
        _expect(
            np.allclose(alone, values[i, j], 1e-9, 0), f"At {where} it depends on the other points."
        )
        if as_family(basis).precise:
            precise = basis.mp(ctx, ctx.mpf(omega[i]), int(t[j]), period, parity)
            _expect(
                getattr(precise, "context", None) is ctx,
                "`mp` must compute with the functions of `ctx`.",
            )
            _expect(
                np.allclose(float(precise), alone, 1e-9, 0),
                f"`mp` and `__call__` differ at {where}.",
            )
    exact = np.exp(-(((omega - result["E"].values[:, None]) / 0.3) ** 2) / 2).sum(axis=1)
    miss = np.abs(result["value"].values.ravel() - exact / np.sqrt(2 * np.pi) / 0.3)
    _expect(
        (miss < 5 * result["error"].values.ravel()).all(),
        "It misses a known spectrum by more than 5σ.",
    )


def check_extrapolator(extrapolator: Extrapolator, *, E: float = 0.1, **options: Any) -> None:
    """Check an extrapolator's shapes, its weights and its limit, on a Breit-Wigner amplitude.

    Args:
        extrapolator: The extrapolator.
        E: Where to try it. The resonance has M = 0.8 and Γ = 0.05, and the threshold is 0.6.
        **options: The extrapolator's own.
    """
    _check_plugin(extrapolator, Extrapolator)
    eps = np.linspace(0.02, 0.16, 8)
    H = 1 / (0.8 - E - 1j * (0.05 + np.r_[0, eps]))
    exact = np.array([H.real, H.imag])
    sigma = 1e-3 * abs(H[0])
    correlation = np.kron(np.eye(2), 0.7 ** np.abs(np.subtract.outer(range(8), range(8))))

    def fitted(value: np.ndarray, scale: float = 1.0) -> Any:
        covariance = (scale * sigma) ** 2 * correlation.reshape(2, 8, 2, 8)
        data = Smeared(E, 0.6, eps, ("real", "imag"), scale * value, covariance, analytic=False)
        fit: Any = extrapolator(data, **options)
        _expect(fit is not None, f"It gives no limit at E={E}. Pass an E at which it applies.")
        _expect(np.array_equal(data.value, scale * value), "It must not change its input.")
        try:
            require_valid_fit(extrapolator, data, fit)
        except InputError as error:
            raise AssertionError(str(error)) from error
        return fit

    value = exact[:, 1:]
    fit = fitted(value)
    _expect(
        np.array_equal(fit.value, fitted(value).value), "It must give the same limit each time."
    )
    rescaled = fitted(value, 1e-9).value * 1e9
    _expect(
        np.allclose(rescaled, fit.value, rtol=0, atol=0.01 * sigma), "It depends on the units of H."
    )
    weights = fit.weights.reshape(2, -1)
    for step in 0.01 * sigma * np.random.default_rng(0).standard_normal((4, 2, 8)):
        change = (fitted(value + step).value - fitted(value - step).value) / 2
        _expect(
            np.abs(change - weights @ step.ravel()).max() <= 0.05 * np.abs(change).max(),
            "`weights` is not the derivative of `value`, so the errors would be wrong.",
        )
    variance = sigma**2 * np.einsum("pi,ij,pj->p", weights, correlation, weights) + np.square(
        fit.syst
    )
    _expect(
        (np.abs(fit.value - exact[:, 0]) <= 5 * np.sqrt(variance)).all(),
        f"Its limit {fit.value} misses the exact {exact[:, 0]} by more than 5σ. Is `syst` set?",
    )
