"""The cross-checks: stability in λ, the reconstructed kernel, the profile and the pulls."""

from collections.abc import Callable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.ticker import LogLocator, NullFormatter

from spectralx.analyses.analysis import Analysis
from spectralx.analyses.weight_tables import weight_of
from spectralx.errors import InputError
from spectralx.interfaces.bases import as_basis, as_family
from spectralx.interfaces.kernels.goals import Smearing
from spectralx.plot import common
from spectralx.results.held import (
    Coefficients,
    family_of,
    kernel_energy,
    reconstructed_slices,
    settings_of,
)
from spectralx.results.result import Result

_VARIED = ("alpha", "E_th")
_MOST_POINTS = 100  # of one check; they are its quantiles, so the extremes are among them


def plot_stability(given: Result, ax: Any, point: Mapping[str, Any]) -> Any:
    """Plot one point against A[g]/A[0], and scan λ first unless it is a scan."""
    is_selected = "part" in given.points.coords and "part" not in given.points.dims
    part = point.get("part", given.label("part").values.item() if is_selected else None)
    scanned = common.computed_point(given, point, "lam", *_VARIED)
    if "lam" not in scanned.points.dims:
        scanned = Analysis.of(scanned).on_exact_lattices().run(method="scan")
    result = scanned.dataset
    parts = [part] if part else common.parts_of(result)
    panels, ax = common.panels(parts, ax, common.value_label(scanned), "A[g]/A[0]")
    dims: list[Any] = [dim for dim in _VARIED if dim in result.dims]
    for panel in panels:
        for n, series in common.each(panel.pick(result), dims):
            colour = f"C{(n + 3 * panel.second) % 10}"
            label = panel.label(common.describe(series, dims)) or None
            x, value, error = (series[name].values for name in ("misfit", "value", "stat"))
            panel.ax.errorbar(
                x, value, error, fmt="o", ms=3, elinewidth=0.8, color=colour, label=label
            )
            if n == 0 and series["misfit_opt"] > 0:
                _mark_chosen_lam(panel, series, colour)
    common.finish(panels, result, common.scalar_labels(result, "E", "eps"))
    return ax


def _mark_chosen_lam(panel: common.Panel, scan: xr.Dataset, colour: str) -> None:
    """Mark λ_opt, λ_syst and the result, and keep the points from λ_opt on in view."""
    centre, width = scan["value_opt"].item(), scan["error_opt"].item()
    panel.ax.axvline(scan["misfit_opt"].item(), color="k", lw=1, label="λ_opt")
    panel.ax.axvline(scan["misfit_syst"].item(), color="k", lw=1, ls="--", label="λ_syst")
    panel.ax.axhspan(centre - width, centre + width, color=colour, alpha=0.15, lw=0, label="result")
    if not panel.shared and width > 0:
        beyond = scan["value"].values[scan["misfit"].values >= scan["misfit_opt"].item()]
        reach = min(max(6 * width, 1.1 * np.abs(beyond - centre).max(initial=0)), 20 * width)
        panel.ax.set_ylim(centre - reach, centre + reach)
    panel.ax.set_xscale("log")


def plot_kernel(given: Result, ax: Any, point: Mapping[str, Any]) -> Any:
    selected = common.select(given, point, ())
    if "Delta" in selected.recipe:
        raise InputError(
            "With `Delta` the slices need to match the kernel only on a smooth ρ, and not at each "
            "energy. Use plot_shape."
        )
    labelled, quantity = selected.dataset, selected.quantity
    result = reconstructed_slices(labelled, quantity.ordering)
    goal: Any = (
        weight_of(selected)
        if quantity.integrand
        else Smearing(selected.required_kernel(), quantity.is_density)
    )
    target = goal.target({name: x.item() for name, x in goal.arguments(result).items()})
    family = family_of(quantity) or as_family(as_basis(str(quantity.basis)))
    at = {name: value.values for name, value in settings_of(result).items()}
    E, eps = (float(selected.grid[name].fillna(0).values.flat[0]) for name in ("E", "eps"))
    E = kernel_energy(E, quantity.ordering)
    low, unit = float(at["E_th"]), float(at["unit"])

    def wanted_at(omega: np.ndarray) -> tuple[np.ndarray, ...]:
        return target.parts(
            omega[None] * unit, np.array([[E * unit]]), np.array([[eps * unit]]), 0.0
        )

    high = (
        _end_of_weight(wanted_at, low, unit)
        if quantity.integrand
        else max(2.5 * E, 3 * low, E + 6 * eps)
    )
    high = min(high, float(at["E_max"]))
    omega = np.r_[np.linspace(low, high, 500), E + eps * np.linspace(-5, 5, 201)]
    omega = np.unique(np.clip(omega, max(low, 1e-6 * high), high))
    wanted = wanted_at(omega)
    parts = common.parts_of(result) if goal.parts == 2 else [None]
    name = "weight" if quantity.integrand else "Im K/π" if quantity.is_density else "K"
    panels, ax = common.panels(parts, ax, name, common.energy_label("ω", result))
    for panel in panels:
        of_part = panel.pick(result[["g", "misfit"]])
        used = Coefficients.of(of_part["g"].values, result["t"].values, at, family)
        exact = wanted[panel.part == "imag"][0]
        panel.ax.plot(
            omega, exact, color="0.5" if panel.second else "k", lw=1, label=panel.label("target")
        )
        panel.ax.plot(
            omega,
            used.basis(omega * unit) @ (used.g * used.basis.signs[0]),
            "--",
            color=f"C{int(panel.second)}",
            label=panel.label(f"reconstructed, A[g]/A[0] = {of_part['misfit'].values.item():.2g}"),
        )
        panel.ax.legend(fontsize="small")
    common.finish(panels, labelled, common.scalar_labels(labelled, "E", "eps"))
    return ax


def _end_of_weight(weight: Callable[..., Any], low: float, unit: float) -> float:
    """Return twice the energy below which 90% of ∫|weight| lie, up to the lattice's cutoff."""
    omega = np.linspace(low, low + np.pi / unit, 1000)[1:]
    total = np.cumsum(np.abs(weight(omega)[0][0]))
    return float(2 * omega[np.searchsorted(total, 0.9 * total[-1])])


def plot_profile(result: xr.Dataset, ax: Any) -> Any:
    """Plot each channel's w(ω)."""
    if "profile" not in result:
        raise InputError(
            "This result holds no profile: it is flat, or the result was made from others. Use "
            'profile="learned" in `smear` or `density`.'
        )
    panels, ax = common.panels([None], ax, "w(ω)", common.energy_label("ω", result))
    axes = panels[0].ax
    profiles = result[["profile", "profile_omega"]].compute()
    dims = [dim for dim in profiles.dims if dim != "bin"]
    for n, of_channel in common.each(profiles, dims):
        edges, label = of_channel["profile_omega"].values, common.describe(of_channel, dims) or None
        if np.isnan(edges).any():  # a flat one among joined results, or a masked one
            continue
        # The last bin has no end, and the one before it is an assumption as well.
        heights = of_channel["profile"].values[:-1]
        axes.stairs(heights, edges, baseline=None, color=f"C{n % 10}", lw=1.5, label=label)
    axes.set(xscale="log" if profiles["profile_omega"].min() > 0 else "linear", yscale="log")
    if axes.get_xscale() == "log":
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    common.finish(panels, result, common.scalar_labels(result))
    return ax


def plot_pulls(checks: xr.Dataset, ax: Any) -> Any:
    """Plot the pulls of each cross-check."""
    checks = checks if "check" in checks.dims else checks.expand_dims("check")
    count, limit = checks.sizes["check"], checks["pull_limit"].values.max()
    if ax is None:
        ax = plt.subplots(figsize=(7.5, 1.4 + 0.27 * count), layout="constrained")[1]
    ax.axvspan(-limit, limit, color="0.92", lw=0)
    ax.axvline(0, color="0.6", lw=0.6)
    reach = 1.3 * limit
    for row in range(count):
        check = checks.isel(check=row)
        pulls = check["pull"].values[np.isfinite(check["pull"].values)]
        if pulls.size:
            pulls = np.quantile(pulls, np.linspace(0, 1, min(pulls.size, _MOST_POINTS)))
            colour = "C3" if check["failed"] else "C0"
            ax.plot(pulls, np.full(pulls.size, row), "|", ms=9, color=colour)
            reach = max(reach, 1.1 * np.abs(pulls).max())
        else:
            ax.text(0.2, row, "does not apply", va="center", color="0.45", fontsize="small")
    if reach > 4 * limit:
        ax.set_xscale("symlog", linthresh=limit)
    ax.set(xlim=(-reach, reach), ylim=(count - 0.4, -0.6))
    ax.set_yticks(range(count), checks["check"].values)
    ax.set_xlabel(f"pull of each point; sound data stay within ±{limit:.1f}")
    return ax
