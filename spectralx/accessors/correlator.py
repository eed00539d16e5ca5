"""`corr.hlt`"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from spectralx.analyses import three_point
from spectralx.analyses.analysis import Analysis
from spectralx.analyses.known import KnownLike
from spectralx.analyses.matching import in_users_order
from spectralx.analyses.plateau import effective_mass
from spectralx.analyses.smear import scan
from spectralx.analyses.states import ground_state, states
from spectralx.correlators import energies, folding, model, resampling
from spectralx.correlators.gate import screened
from spectralx.errors import InputError, warn
from spectralx.estimate.inputs import InputLike, has_error
from spectralx.flags import Flag
from spectralx.interfaces.arguments import Labelled
from spectralx.interfaces.bases import BasisLike
from spectralx.interfaces.dimensions import sample_dim
from spectralx.interfaces.kernels.goals import KernelLike, Weighting, WeightLike
from spectralx.interfaces.options import Options
from spectralx.io import exports
from spectralx.solver.positivity.region import Level

_HIDDEN_BY_BINS = Flag.REPEATED | Flag.MODULUS


class CorrelatorAccessor:
    """The methods of `corr.hlt`, on any DataArray with a dimension `t` and one of samples."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    @property
    def _corr(self) -> xr.DataArray:
        return model.checked(self._data)

    def _analysis(self, given: dict[str, Any], *grid: Any, **attributes: Any) -> Analysis:
        options = Options.of(**given)
        covariance = in_users_order(options.covariance, self._data, options.ordering)
        return Analysis(self._corr, replace(options, covariance=covariance), *grid, **attributes)

    def jackknife(self, bin_size: int | str = 1) -> xr.DataArray:
        """Return leave-one-bin-out means. Configurations that fill no bin join the last.

        `"auto"` takes one size for all channels from the integrated autocorrelation time, and
        keeps each bin within a replica. The coordinates `bin_size` and `tau_int` record both.
        """
        corr = self._corr
        samples = resampling.jackknife(corr, bin_size)
        binned = samples.sizes["jackknife"] < corr.sizes[sample_dim(corr)]
        return screened(corr, samples, _HIDDEN_BY_BINS) if binned else samples

    def bootstrap(self, n: int, seed: int = 0) -> xr.DataArray:
        """Return `n` balanced bootstrap means. One seed keeps two correlators' samples aligned."""
        corr = self._corr
        return screened(
            corr, resampling.bootstrap(corr, n, seed), _HIDDEN_BY_BINS | Flag.AUTOCORRELATED
        )

    def fold(self) -> xr.DataArray:
        """Return (C(t) + parity·C(period - t))/2, for t up to period/2."""
        corr = self._corr
        return screened(corr, folding.fold(corr), Flag.ANSATZ_MISMATCH | Flag.MODULUS)

    def smear(
        self,
        E: ArrayLike | InputLike,
        eps: ArrayLike,
        *,
        threshold: Labelled | None = None,
        kernel: KernelLike = "lattice_cauchy",
        ordering: str = "second",
        known: KnownLike = None,
        Delta: Labelled | Callable[[Any], Any] | None = None,
        shape: KnownLike = None,
        box: bool = False,
        lam: str | Labelled = "auto",
        profile: str | Callable[[Any], Any] = "auto",
        basis: BasisLike = "exponential",
        oscillating: bool = False,
        constant: bool = False,
        constraint: str | None = None,
        covariance: str | ArrayLike = "auto",
        t_range: tuple[int, int] | None = None,
        alpha: Labelled = 0,
        E_th: Labelled | None = None,
        E_max: Labelled | None = None,
        kappa: float = 10,
        precision: str | int = "auto",
        chunks: str | int | Mapping[str, int] | None = None,
    ) -> xr.Dataset:
        """Compute the smeared amplitude H(E; ε) = ∫dω/2π ρ(ω) K(ω, E, ε), with its errors.

        Measurements are jackknifed and a periodic correlator is folded first.

        Args:
            E: Energies, in GeV if the correlator has `a`. A DataArray along the correlator's
                dimensions, or along several, is taken point by point. It may be `uncertain`.
            eps: Widths, likewise. Zero is allowed for E below `E_th`, and with `Delta` everywhere.
            threshold: E*, below which ρ vanishes. The default is the coordinate `threshold`. A
                `ground_state()` stands for its energy.
            kernel: A name, an `sx.Kernel`, or a function of `(omega, E, eps)` in lattice units.
                Its further parameters get the coordinates that they name.
            ordering: `"second"` smears the slices t ≥ 1. `"first"` smears t ≤ 0, as in `standard`,
                whose states lie at E = -ω. Its `threshold` and `t_range` are those of C(-t).
            known: A part ρ₀ of the spectrum that is known beforehand, from `sx.spectra`. Only
                ρ - ρ₀ is then reconstructed. It must not be fitted to these data. To vary it,
                give a DataArray or a dict of spectra, or a function of a coordinate such as `k`.
            Delta: The energy over which ρ, or its ratio to `shape`, changes little. It may be a
                DataArray along `E` and the correlator's dimensions, or a function of ω.
            shape: A spectrum that ρ - ρ₀ follows up to a smooth factor. Its size is free, and so is
                the weight of each pole. It may have `uncertain` parameters, and vary like `known`.
            box: Whether the data are from the box of `L` sites, at rest. The result is then in
                infinite volume. It needs a `p_wave` in the shape.
            lam: The trade-off λ: `"auto"` (by the evidence), `"stability"` (the paper's
                analysis), `"truncation"` (of the eigen-space, with no λ), a number, or a DataArray
                over any of the result's dimensions.
            profile: The weight w(ω) in A[g]: `"learned"` from the data, `"flat"`, or a function
                of ω in lattice units. `"auto"` is learned under `lam="auto"` with noisy data, and
                flat otherwise.
            basis: `"exponential"`, `"thermal"`, `"staggered"`, or a plugin's `sx.Basis`.
            oscillating: With a staggered basis, smear the states that go as (-1)^t instead.
            constant: Whether C has a term that does not depend on t. It is no part of the result.
            constraint: `"area"` gives Σ g_t b_t the kernel's area from `E_th` to `E_max`.
            covariance: `"auto"` (shrunk, with held-out errors), `"sample"` (the paper's), or
                the covariance matrix of the mean.
            t_range: The first and last time slice. The default is 1 to period/2, or to the end.
            alpha: The exponent of the weight e^{αω} in A[g], with ω in lattice units.
            E_th: The lower end of A[g]. The default is 0.9·threshold.
            E_max: The upper end of A[g]. ρ must vanish above it. The default is infinity.
            kappa: The factor in B/A that defines the paper's systematic error.
            precision: `"auto"`, or the decimal digits to which mpmath must compute every point.
            chunks: `"auto"`, a size, or sizes by dimension, for a lazy result backed by Dask.
        """
        options = {name: x for name, x in locals().items() if name not in ("self", "E", "eps")}
        return self._analysis(options, E, eps).run(warn).dataset

    def density(
        self, E: ArrayLike, eps: ArrayLike, *, kernel: KernelLike = "gaussian", **options: Any
    ) -> xr.Dataset:
        """Compute the smeared spectral density Im H/π, normalised as in C(t) = ∫dω ρ(ω) b_t(ω).

        It takes the options of `smear`. The result has no `part`, unless C is complex.
        """
        return self._analysis(options | {"kernel": kernel}, E, eps, density=True).run(warn).dataset

    def integral(self, weight: WeightLike, **options: Any) -> xr.Dataset:
        """Compute Σ_n A_n·weight(E_n), in the units of C. It has no `E`, `eps` or `part`.

        Args:
            weight: A real function of ω, in GeV if the correlator has `a`; or a plugin's name. It
                may have kinks and steps. Its further parameters get the coordinates that they
                name, such as `k` or `a`.
            **options: Those of `smear`, such as `known`.
        """
        return self._analysis(options, weight=Weighting.of(weight)).run(warn).dataset

    def scan(
        self, E: ArrayLike, eps: ArrayLike, lam: ArrayLike | None = None, **options: Any
    ) -> xr.Dataset:
        """Scan for stability: `smear` with `lam` as a dimension, by default 10⁴ to 10⁻⁸.

        Lists for `alpha` and `E_th` become dimensions too. `lam_opt`, `lam_syst`, `value_opt`,
        `error_opt`, `misfit_opt` and `misfit_syst` hold what `lam="stability"` chooses.
        """
        if has_error(E):
            raise InputError("A scan shows the effect of λ alone. Give it the `.value` of E.")
        analysis = self._analysis(options, E, eps)
        return scan(analysis.data, analysis.goal, analysis.grid, analysis.options, lam)

    def bounds(
        self,
        E: ArrayLike | WeightLike,
        eps: ArrayLike | None = None,
        *,
        density: bool = False,
        kernel: KernelLike | None = None,
        confidence: float = 0.9545,
        simultaneous: bool = False,
        threshold: Labelled | None = None,
        t_range: tuple[int, int] | None = None,
        covariance: str | ArrayLike = "auto",
        E_th: Labelled | None = None,
        E_max: Labelled | None = None,
        basis: BasisLike = "exponential",
        constant: bool = False,
        chunks: str | int | Mapping[str, int] | None = None,
    ) -> xr.Dataset:
        """Compute `lower` and `upper` bounds that assume nothing but a ρ of one sign.

        The arguments that are not listed here are those of `smear`.

        Args:
            E: Energies; or a weight, with no `eps`, to bound its `integral`.
            density: Whether to bound `density`, and not both parts of `smear`.
            kernel: The default is that of `smear`, or of `density`.
            confidence: The probability that the truth lies inside. The default is 2σ.
            simultaneous: Whether that is to hold for all E, ε and kernels at once.
        """
        not_options = ("self", "E", "eps", "density", "confidence", "simultaneous")
        options = {
            name: x for name, x in locals().items() if name not in (*not_options, "not_options")
        }
        level = Level(confidence, simultaneous)
        if eps is None and (callable(E) or isinstance(E, str)):
            analysis = self._analysis(options, weight=Weighting.of(E), level=level)
            return analysis.run(warn, kernel=None).dataset
        kernel = kernel or ("gaussian" if density else "lattice_cauchy")
        return (
            self._analysis(options, E, eps, density=density, level=level)
            .run(warn, kernel=kernel)
            .dataset
        )

    def standard(
        self,
        E: ArrayLike,
        *,
        threshold: Labelled | None = None,
        ordering: str = "second",
        t_max: int | None = None,
    ) -> xr.Dataset:
        """Sum e^{Et} C(t) over t, below threshold, with the truncation of the sum as `syst`.

        Args:
            E: Energies.
            threshold: The rate at which C falls with |t|. The default is the coordinate.
            ordering: `"second"` sums t ≥ 1. `"first"` sums t ≤ 0; a correlator with no
                negative t is then read as C(-t).
            t_max: The largest |t| in the sum.
        """
        t_range = None if t_max is None else (0, t_max)
        options = Options(threshold=threshold, ordering=ordering, t_range=t_range)
        return Analysis(self._corr, options, E, method="standard").run(warn).dataset

    def effective_mass(self) -> xr.DataArray:
        """Return the energy that each slice and the next imply, per sample; NaN if none."""
        return effective_mass(self._corr)

    def ground_state(
        self,
        t_range: tuple[int, int] | str | None = None,
        *,
        basis: str = "auto",
        constant: bool | str = "auto",
        chunks: str | int | Mapping[str, int] | None = None,
    ) -> xr.Dataset:
        """Fit the lowest state in C(t) = Σ weight·b_t(energy): `states(1)`, without `state`.

        Args:
            t_range: For a fit of one state on this window instead. `"plateau"` chooses one
                window by its χ², whose error is often too small.
            basis: As in `states`. With `"staggered"`, `t_range` only limits the windows.
            constant: As in `states`. With True, `t_range` only limits the windows.
            chunks: As in `smear`.
        """
        return ground_state(self._corr, t_range, basis, chunks, constant)

    def states(
        self,
        n: int,
        *,
        t_range: tuple[int, int] | None = None,
        shared: str | Sequence[str] | None = None,
        basis: str = "auto",
        constant: bool | str = "auto",
        chunks: str | int | Mapping[str, int] | None = None,
    ) -> xr.Dataset:
        """Fit the lowest `n` states, averaged over windows and numbers of states.

        Args:
            n: How many. Those that the data do not determine are NaN, and flagged.
            t_range: The slices within which the windows lie.
            shared: A dimension, such as `"channel"`, along which the energies are the same.
            basis: `"staggered"` fits oscillating states too, and `"exponential"` does not. `"auto"`
                does so if the data clearly oscillate.
            constant: Whether to fit a term that does not depend on t, besides the states. `"auto"`
                does so where the data clearly ask for one, as `has_constant` then shows.
            chunks: As in `smear`.

        Returns:
            `energy` and `weight` per sample, with `energy_error`, `weight_error` and `flags`,
            along `state`; and the best fit's `chi2`, `dof`, `t_first` and `t_last`.
        """
        return states(self._corr, n, t_range, shared, basis, chunks, constant=constant)

    def amputate(
        self,
        meson: xr.DataArray | xr.Dataset,
        t_W: Labelled,
        *,
        ordering: str = "second",
        renormalisation: InputLike = 1,
        charge: Labelled = 1,
    ) -> xr.DataArray:
        """Turn a three-point function, with t counted from the meson's source, into C(t - t_W).

        Sample by sample, it removes the meson's overlap Z/2M and its propagation e^{-M t_W}.

        Args:
            meson: The two-point function with the same operator at both ends, or its
                `ground_state()`.
            t_W: The time slice of the weak current. If it varies along a dimension of the
                correlator, the slices that all of its values have are kept.
            ordering: `"second"` keeps 0 ≤ t ≤ period/2 - t_W, and `"first"` keeps -t_W < t ≤ 0.
            renormalisation: The product of the currents' renormalisation constants.
            charge: The charge of the quark that emits the photon.
        """
        return three_point.amputate(self._corr, meson, t_W, ordering, renormalisation, charge)

    def average_momenta(self, sign: Labelled) -> xr.DataArray:
        """Return (C(k) + sign·C(-k))/2 for k ≥ 0. `sign` is ±1, and may vary along `channel`."""
        return three_point.average_momenta(self._corr, sign)

    def with_threshold(self, mass: Labelled) -> xr.DataArray:
        """Give the correlator the coordinate `threshold` = √(mass² + k²)."""
        return energies.with_threshold(self._corr, mass)

    def plot(self, ax: Any = None) -> Any:
        """Plot |C(t)| with its errors, and return the matplotlib axes."""
        from spectralx.plot.correlator import plot_correlator

        return plot_correlator(self._corr, ax)

    def plot_effective_mass(self, ax: Any = None, *, fit: xr.Dataset | None = None) -> Any:
        """Plot the effective mass, with the band of a `ground_state` fit if one is given."""
        from spectralx.plot.correlator import plot_effective_mass

        return plot_effective_mass(self._corr, fit, ax)

    def to_gvar(self) -> xr.DataArray:
        """Export the mean as correlated gvar variables."""
        return exports.correlator_to_gvar(self._corr)

    def to_pyerrors(self, ensemble: str | None = None) -> Any:
        """Export one channel as a `pyerrors.Corr`, on its own ensemble or the one named."""
        return exports.correlator_to_pyerrors(self._corr, ensemble)
