"""`amp.hlt`"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from spectralx.analyses.redo import redo
from spectralx.analyses.smeared_states import smeared_states
from spectralx.checks.cross_check import cross_check
from spectralx.errors import warn
from spectralx.estimate.inputs import InputLike
from spectralx.interfaces.arguments import Labelled
from spectralx.interfaces.dimensions import as_complex
from spectralx.interfaces.kernels.goals import KernelLike, WeightLike
from spectralx.interfaces.plugins import Extrapolator
from spectralx.io import archive, exports
from spectralx.results import latex, tables
from spectralx.results.budget import budget, with_budget
from spectralx.results.held import correlator_of
from spectralx.results.result import Result
from spectralx.steps.add import add
from spectralx.steps.widths.extrapolate import extrapolate

_Model = xr.Dataset | xr.DataArray


class ResultAccessor:
    """The methods of `result.hlt`, on what `smear`, `density`, `states` and the rest return.

    Each plot takes matplotlib axes as `ax` and returns them: a pair for Re and Im, or a single
    one for a density or one selected `part`. Without `ax` it makes a figure, in which `plot`
    gives each channel and momentum its own axes.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def _with(self, *variables: str, kernel: KernelLike | None = None) -> Result:
        return Result.open(self._data, *variables, kernel=kernel)

    @property
    def amplitude(self) -> xr.DataArray:
        """The samples as complex numbers."""
        result = self._with("samples")
        return as_complex(result.dataset["samples"], result.quantity.has_parts).rename("amplitude")

    @property
    def correlator(self) -> xr.DataArray:
        """The input as it was used, ready to be analysed again."""
        return correlator_of(self._with("correlator"))

    def extrapolate(
        self,
        method: str | Extrapolator = "auto",
        *,
        kernel: KernelLike | None = None,
        Delta: Labelled | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Take the limit ε → 0 at each E. It is NaN, with a flag, where none can be trusted.

        Args:
            method: `"auto"` (option `resonances=[(M, Gamma), ...]`), `"polynomial"` (`degree`,
                `eps_max`, `parity`), `"breit_wigner"` (`M`, `Gamma`, `eps_max`, `background`), or a
                plugin.
            kernel: The kernel that made this result, if it is not registered by name.
            Delta: Your word that ρ has no structure narrower than this near E, but for any
                known part. Without it, a limit above threshold rests on a guess, and is flagged
                `ASSUMED_SMOOTH`.
            **options: The method's own. A number may be a DataArray along `E`, `k`, `channel`.
                It may have an error: from `sx.uncertain`, as a gvar, or as a fitted state, whose
                energy is then taken.

        Returns:
            A result without `eps`. With a resonance it has that one's fitted `resonance_weight`,
            normalised like a state's weight, and its `resonance_weight_error`.
        """
        return extrapolate(self._with("samples", "syst", kernel=kernel), method, Delta, options)

    def add(self, other: xr.Dataset, factor: InputLike = 1) -> xr.Dataset:
        """Add `factor` times another result, with all their correlations.

        Use it in place of `+`, which would add the error columns as if they were values.
        The factor may be an input with an error: from `sx.uncertain`, or a gvar.
        """
        return add(self._data, other, factor)

    def budget(self) -> xr.DataArray:
        """Return the error that is due to each `source`. The squares add up to `error`²."""
        return budget(Result.open_estimate(self._data))

    def smear(
        self, E: ArrayLike, eps: ArrayLike, *, kernel: KernelLike = "lattice_cauchy"
    ) -> xr.Dataset:
        """Compute fitted states' share of H(E; ε), as a model for `plot`."""
        return smeared_states(self._with("energy"), E, eps, kernel)

    def density(
        self, E: ArrayLike, eps: ArrayLike, *, kernel: KernelLike = "gaussian"
    ) -> xr.Dataset:
        """Compute fitted states' share of the smeared density."""
        return smeared_states(self._with("energy"), E, eps, kernel, density=True)

    def redo(self, **changes: Any) -> xr.Dataset:
        """Run the analysis behind this result again, with these options changed.

        It uses the correlator that the result holds, so it works from an archive too, and for
        `sx.ensembles`. A `t_range` must lie within the slices that were used.

        Args:
            **changes: `E`, `eps`, an integral's `weight`, or options of `smear` but `ordering`.
        """
        return redo(self._with("flags"), changes, warn)

    def integral(self, weight: WeightLike) -> xr.Dataset:
        """Integrate against another weight. It is `redo(weight=...)`, but repeats no warning."""
        return redo(self._with("samples"), {"weight": weight}, None)

    def cross_check(self, *, kernel: KernelLike | None = None) -> xr.Dataset:
        """Analyse the result's own correlator in other ways, and warn if any disagrees.

        Args:
            kernel: The kernel that made this result, if it is not registered by name.

        Returns:
            Along `check`: `failed`, `applies`, and the `change` in words. At each point too:
            `pull`, in the error of the difference, and `difference`, in the result's error.
        """
        return cross_check(self._with(kernel=kernel), warn)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        kernel: KernelLike | None = None,
        made_from: Mapping[str, xr.Dataset] | Sequence[xr.Dataset] = (),
        model: Any = None,
    ) -> None:
        """Write one self-contained HTML page: the result, its budget, doubts, checks and method.

        Args:
            path: The page.
            kernel: The kernel that made this result, if it is not registered by name.
            made_from: Results that this one was made from, as a list or by name. The page then
                has their cross-checks too.
            model: What to draw beside the result, as in `plot`.
        """
        from spectralx.report.page import write

        write(self._with(kernel=kernel), path, made_from, model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF-4 archive. Any old file stays whole until the new one is."""
        archive.save(self._with(), path)

    def summary(self) -> str:
        """Write a table of the points in the style 0.41620(12), with their flags and budget."""
        return tables.summary(with_budget(self._with()))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row per point: its labels, value, errors and flags."""
        exports.to_csv(with_budget(self._with()), path)

    def to_latex(self) -> str:
        """Write the budget as a table for a paper, with a column for each point."""
        result = Result.open_estimate(self._data)
        return latex.budget_table(budget(result), result.value)

    def to_gvar(self) -> xr.DataArray:
        """Export `value` as gvars, which are correlated through the samples and the draws.

        States give their energies and weights, along a dimension `parameter`.
        """
        return exports.result_to_gvar(Result.open_estimate(self._data))

    def to_pyerrors(self, ensemble: str | None = None) -> xr.DataArray:
        """Export `value` as `pyerrors.Obs`, with `syst` as external errors."""
        return exports.result_to_pyerrors(Result.open_estimate(self._data), ensemble)

    def plot(
        self,
        ax: Any = None,
        *,
        model: _Model | Sequence[_Model] | None = None,
        standard: xr.Dataset | None = None,
        resonances: Sequence[float] = (),
        bounds: xr.Dataset | None = None,
    ) -> Any:
        """Plot the result against E, for each ε and channel.

        A scan gives the stability figure, states the fits that carry their average, and
        cross-checks their pulls.

        Args:
            ax: The axes.
            model: A model's result, drawn as bands, or an exact amplitude, drawn as lines;
                or a list of them.
            standard: A result of the standard approach.
            resonances: Energies to mark.
            bounds: A result of `bounds`, drawn as a band behind this one.
        """
        from spectralx.plot.amplitude import plot_result
        from spectralx.plot.checks import plot_pulls
        from spectralx.plot.correlator import plot_states
        from spectralx.plot.layers import as_list

        if "pull" in self._data:
            return plot_pulls(self._with().dataset, ax)
        if "energy" in self._data:
            return plot_states(self._with().dataset, ax)
        if "lam" in self._data.dims:
            return self.plot_stability(ax)
        return plot_result(
            self._with(), ax, [*as_list(bounds), *as_list(model)], standard, resonances
        )

    def plot_stability(
        self, ax: Any = None, *, kernel: KernelLike | None = None, **point: Any
    ) -> Any:
        """Plot H against A[g]/A[0] at one point, with λ_opt and λ_syst marked.

        Name the point by its labels, such as `E=0.5, eps=0.1`; the nearest is taken. A result
        that is not a scan is scanned now, from the correlator that it holds.
        """
        from spectralx.plot.checks import plot_stability

        return plot_stability(self._with("misfit", kernel=kernel), ax, point)

    def plot_kernel(self, ax: Any = None, *, kernel: KernelLike | None = None, **point: Any) -> Any:
        """Plot Σ g_t b_t(ω) over its kernel or its weight, at the point with these labels."""
        from spectralx.plot.checks import plot_kernel

        return plot_kernel(self._with("g", kernel=kernel), ax, point)

    def plot_continuum(
        self, ax: Any = None, *, kernel: KernelLike | None = None, **point: Any
    ) -> Any:
        """Plot a result at a = 0 beside each ensemble's own, at the point with these labels."""
        from spectralx.plot.limits import plot_continuum

        return plot_continuum(self._with(kernel=kernel), ax, point)

    def plot_budget(self, ax: Any = None, **point: Any) -> Any:
        """Plot the error by source: bars for one point, and shares of its square for several."""
        from spectralx.plot.budget import plot_budget

        return plot_budget(Result.open_estimate(self._data), ax, point)

    def plot_profile(self, ax: Any = None) -> Any:
        """Plot each channel's w(ω): the prior variance of ρ, relative to its largest."""
        from spectralx.plot.checks import plot_profile

        return plot_profile(self._with().dataset, ax)

    def plot_shape(self, ax: Any = None, **point: Any) -> Any:
        """Plot the ρ that the data give under `Delta`, beside the `shape`, for one channel."""
        from spectralx.plot.shape import plot_shape

        return plot_shape(self._with(), ax, point)

    def plot_extrapolation(
        self,
        ax: Any = None,
        *,
        fits: Sequence[Mapping[str, Any]] = ({},),
        model: _Model | Sequence[_Model] | None = None,
        standard: xr.Dataset | None = None,
        **point: Any,
    ) -> Any:
        """Plot H against ε at one E, with a band for each fit.

        Args:
            ax: The axes.
            fits: The arguments of `extrapolate` for each, such as
                `[{"method": "polynomial", "degree": 2}]`.
            model: As in `plot`.
            standard: A result of the standard approach, drawn at ε = 0.
            **point: The labels of the point, such as `E=0.3`.
        """
        from spectralx.plot.limits import plot_extrapolation

        return plot_extrapolation(self._with("samples", "syst"), ax, fits, model, standard, point)
