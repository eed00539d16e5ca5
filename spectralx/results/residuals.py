"""The draws of the reconstruction's error: δH = ∫dω (K - Σ g_t b_t) δρ.

A result that was made from others, or with a kernel that has no name, stores them. For the rest
they are computed when they are needed, so that `smear` costs no more time or space for them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.estimate.draws import DRAW, RECONSTRUCTION, Draws, number_for, source_for
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.labelled import Arrays, Output, Whole, casewise, refused_where
from spectralx.execution.memory import require_memory
from spectralx.interfaces.dimensions import PARTS, label_of, sample_dim, spread
from spectralx.interfaces.kernels.goals import Smearing, Weighting
from spectralx.results.held import (
    REPLACED,
    Coefficients,
    family_of,
    identify,
    identify_profile,
    kernel_energy,
    reconstructed_slices,
    settings_of,
)
from spectralx.results.old_formats import SYST_COVARIANCE, draws_from_covariance
from spectralx.results.stored import draws_as_variables, draws_in, stand_in
from spectralx.results.variables import ASSUMPTION, CORRELATOR_ID, PROFILE_ID
from spectralx.solver.basis import Family
from spectralx.solver.ridge.residuals import Residuals
from spectralx.solver.white_noise import DRAWS

if TYPE_CHECKING:
    from spectralx.results.result import Result

# The draws give A[g] to 15% or better. If they miss by this factor, they are of another kernel, or
# of a g so large that float64 cannot sum it.
_MISMATCH = 2.0
# In radians. Excited states turn the phase of C far less than they turn that of ρ.
_FREE_PHASE = 0.1
_COPIES = 4  # of the draws, which a step holds at its peak


def shapes_of_draws(result: "Result") -> dict[str, Draws]:
    """Return a result's draws by line, up to a factor at each point."""
    syst, guessed = result.dataset.variables["syst"], []
    if not syst.chunks:
        terms = max(1, sum(x.terms for x in draws_in(result.dataset).values()))
        needed = _COPIES * 8.0 * DRAWS * syst.size * terms
        require_memory(needed, "The draws of `syst`", "Select fewer points, or use chunks=.")

    def of_piece(piece: "Result") -> xr.Dataset:
        by_line = draws_in(piece.dataset)
        if RECONSTRUCTION not in by_line:
            residuals = _of_analysis(piece)
            guessed.append(residuals is None)
            size = piece.dataset.variables["syst"].fillna(0)
            by_line[RECONSTRUCTION] = residuals or Draws.coherent(size, stand_in(piece.dataset))
        everywhere = xr.ones_like(piece.dataset.variables["syst"])
        return xr.Dataset(draws_as_variables({k: x * everywhere for k, x in by_line.items()}))

    by_line = draws_in(result.by_piece(of_piece))
    return {line: Draws(x.values, x.source, any(guessed)) for line, x in by_line.items()}


def _of_analysis(result: "Result") -> Draws | None:
    """Compute the draws of one analysis. Return None if it holds too little for them."""
    dataset, quantity = result.dataset, result.quantity
    if SYST_COVARIANCE in dataset:
        return draws_from_covariance(dataset)
    if "correlator" not in dataset or result.has_lost_slices or "Delta" in result.recipe:
        return None
    if result.kind == "standard":
        # What a sum over time slices leaves out has one sign at every E.
        tail = (result.label("part", "real") == "imag") + 2 * (quantity.ordering == "first")
        return Draws.coherent(dataset.variables["syst"], source_for(_correlator_id(dataset), tail))
    family = family_of(quantity)
    if not (result.kernel and family and {"g", "misfit"} <= set(dataset.data_vars)):
        return None
    drawing = Drawing(
        Smearing(result.kernel, quantity.is_density),
        family,
        quantity.is_complex,
        test_misfit=result.recipe.get("profile") != "function",  # whose table is too coarse
        goal_was_given=result.given_kernel is not None,
    )
    return drawing.of(dataset, result.grid, quantity.ordering)


def _correlator_id(dataset: xr.Dataset) -> xr.Variable:
    variables = dataset.variables
    return (
        variables[CORRELATOR_ID] if CORRELATOR_ID in dataset else identify(variables["correlator"])
    )


def source_of_residuals(dataset: xr.Dataset) -> xr.Variable:
    """Return the number of the unknown ρ - ρ₀: of this correlator, known part and prior."""
    source = _correlator_id(dataset)
    for texts in (label_of(dataset, x) for x in ("known", ASSUMPTION) if x in dataset.coords):
        numbers = texts.copy(data=np.vectorize(number_for, [float])(texts.values))
        source = source_for(source, numbers).where(texts != "", source)
    return source


def _phase_of(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the real part's share of a complex ρ's variance, and its parts' correlation.

    If C has one phase at all t, so has ρ, and its parts are fully correlated. The more that phase
    varies, the less is known, and from `_FREE_PHASE` on they are independent.
    """
    samples = dataset.variables["correlator"]
    mean, noise = samples.mean(sample_dim(samples), skipna=False), spread(samples)
    unit = abs(mean).max("part") + 1e-300
    power = ((mean / unit) ** 2).sum("part") + 1e-300
    cos, sin = ((mean / unit).isel(part=i) / power**0.5 for i in (0, 1))
    weight = power / (_FREE_PHASE**4 * power + ((noise / unit) ** 2).sum("part"))
    cos_2, sin_2 = (
        (weight * x).sum("t") / weight.sum("t") for x in (cos**2 - sin**2, 2 * cos * sin)
    )
    # The variance across the mean phase, over that along it.
    alignment = (cos_2**2 + sin_2**2) ** 0.5 + 1e-300
    across = ((1 - alignment) / 2 / _FREE_PHASE**2).clip(0, 1)
    covariance = (1 - across) * sin_2 / alignment
    return {
        "real_share": (cos**2).mean("t"),
        "correlation": covariance / (4 * across + covariance**2 + 1e-300) ** 0.5,
    }


@dataclass
class Drawing:
    """Draws δρ under the profile, and integrates it against what g misses of the kernel."""

    goal: Smearing | Weighting
    family: Family
    is_complex: bool
    test_misfit: bool = True
    goal_was_given: bool = False
    t: Any = None
    kept_parts: tuple[int, ...] | None = None  # of the kernel, if not all
    #: The last case's, since the next mostly has the same kernel and so shares the work on it.
    _last: tuple[dict[str, Any], Residuals] | None = None

    def of(
        self, dataset: xr.Dataset, grid: Mapping[str, xr.Variable], ordering: str | None
    ) -> Draws | None:
        """Return the draws, up to a factor at each point; None if something is lost for them."""
        dataset = reconstructed_slices(dataset, ordering)
        parts = np.atleast_1d(dataset["part"].values).tolist() if "part" in dataset.coords else []
        has_both = parts == PARTS.tolist()
        lacks_a_part = not has_both if self.is_complex else self.goal.parts == 2 and not parts
        if lacks_a_part or any(x.isnull().all() for x in grid.values()):
            return None
        try:
            settings = self._settings(dataset)
        except InputError:
            return None
        g, misfit = (
            dataset.variables[x].set_dims({"part": 1, **dataset[x].sizes}) for x in ("g", "misfit")
        )
        if PROFILE_ID in dataset and "profile" in dataset:
            held_id = identify_profile(dataset.variables["profile"])
            replaced = abs(dataset.variables[PROFILE_ID] - held_id) > 1e-6
            misfit = misfit + refused_where(replaced.any({"part"} & {*replaced.dims}), REPLACED)
        inputs = {"g": Whole(g, ["part", "t"]), "misfit": Whole(misfit, ["part"])}
        inputs |= {"E": Whole(kernel_energy(grid["E"], ordering)), "eps": Whole(grid["eps"])}
        is_selected = self.goal.parts == 2 and not has_both
        kept = tuple(map(PARTS.tolist().index, parts)) if is_selected else None
        drawing = replace(self, t=dataset["t"].values, kept_parts=kept)
        # A complex density has one part of K, and two of H.
        output = Output({"part": 2 if self.is_complex else g.sizes["part"], DRAW: DRAWS})
        values = casewise(drawing, settings, inputs, {"values": output})["values"]
        values = values if "part" in dataset["syst"].dims else values.isel(part=0)
        return Draws.of_one_source(values, source_of_residuals(dataset))

    def _settings(self, dataset: xr.Dataset) -> dict[str, Any]:
        """Collect what all points of one case share."""
        steps = dataset.variables.get("profile", xr.Variable("bin", [1.0]))
        steps = steps.set_dims({"sector": len(self.family.signs), **steps.sizes})
        edges = dataset.variables.get("profile_omega", xr.Variable("bin", [0.0]))
        return {
            **settings_of(dataset),
            "steps": Whole(steps, ["sector", "bin"]),
            "edges": Whole(edges, ["bin"]),
            **(_phase_of(dataset) if self.is_complex else {}),
            **{f"argument {name}": x for name, x in self.goal.arguments(dataset).items()},
        }

    @one_blas_thread()
    def __call__(self, at: dict[str, Any], points: Arrays) -> Arrays:
        """Draw δH at the points of one case."""
        g = np.nan_to_num(points["g"]).swapaxes(0, 1)  # NaN where it is masked
        used, unit = Coefficients.of(g, self.t, at, self.family), at["unit"]
        basis = replace(used.basis, breaks=tuple(np.nan_to_num(at["edges"][1:]) * unit))
        residuals, steps = self._residuals(at), np.nan_to_num(at["steps"])
        E, eps = np.nan_to_num(points["E"]) * unit, np.nan_to_num(points["eps"], nan=1.0) * unit
        draws, misfit = residuals.draws(basis, steps, E, eps, used.g, 1 + self.is_complex)
        if self.test_misfit:
            draws[:, self._contradicting(misfit, points["misfit"].T, residuals.target.name)] = 0
        H = draws[0]
        if self.is_complex:
            H = _of_complex_density(draws, at["real_share"], at["correlation"])
        return {"values": H.swapaxes(0, 1)}

    def _residuals(self, at: dict[str, Any]) -> Residuals:
        arguments = {k.removeprefix("argument "): x for k, x in at.items() if "argument " in k}
        last = self._last
        if last is None or last[0] != arguments:
            target = self.goal.target(arguments)
            kept = target.only(self.kept_parts) if self.kept_parts else target
            self._last = last = arguments, Residuals(kept)
        return last[1]

    def _contradicting(self, drawn: np.ndarray, recorded: np.ndarray, name: str) -> np.ndarray:
        """Return the points whose draws do not give their misfit, and so are not theirs."""
        wrong = (drawn > _MISMATCH * recorded) | (recorded > _MISMATCH * drawn)
        if self.goal_was_given and (wrong & (recorded > 1e-9)).mean() > 0.1:
            raise InputError(
                f"Kernel {name!r} does not reproduce the recorded misfit. Pass the kernel that "
                "made this result as `kernel=`."
            )
        return wrong


def _of_complex_density(draws: np.ndarray, real_share: float, correlation: float) -> np.ndarray:
    """Return Re and Im of (r_re + i r_im)·(δρ_re + i δρ_im), from (part of ρ, part of K, ...)."""
    imaginary = correlation * draws[0] + np.sqrt(max(1 - correlation**2, 0)) * draws[1]
    by_part = np.sqrt(real_share) * draws[0] + 1j * np.sqrt(max(1 - real_share, 0)) * imaginary
    H = by_part[0] + 1j * by_part[1] if len(by_part) == 2 else by_part[0]
    return np.array([H.real, H.imag])
