"""The two units of work behind a joint reconstruction, on plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spectralx.analyses.known import Known, sign_doubt
from spectralx.analyses.tasks import Case
from spectralx.correlators.missing import Presence, in_any
from spectralx.estimate.segments import stretch
from spectralx.execution.job import Doubts
from spectralx.flags import Flag
from spectralx.interfaces.grid import Points
from spectralx.solver.ansatz import Hypothesis
from spectralx.solver.covariance import shrunk_noise, variance_factor
from spectralx.solver.divergence import NO_LIMIT, diverges, fall_of
from spectralx.solver.joint import one_theory
from spectralx.solver.joint.estimator import Estimator
from spectralx.solver.joint.lattice import Lattice, Regularisation
from spectralx.solver.joint.model import Model, joint_basis
from spectralx.solver.joint.priors import JointPrior, SmoothPrior, WhitePrior
from spectralx.solver.joint.solve import beyond_the_cutoff, solve
from spectralx.solver.quadrature import Target
from spectralx.solver.ridge.problem import doubts_about
from spectralx.solver.smooth.assumption import Assumption
from spectralx.spectra.spectrum import states

SCALE_STEP = 1e-3  # δa/a of the finite difference that gives the kernel's slope in the scale
_BEYOND_THE_CUTOFF = (
    "The kernel falls so slowly that the result depends on ρ above the finest lattice's cutoff, by "
    "more than its error. Use a kernel that falls faster, such as a subtracted one."
)


@dataclass(frozen=True)
class OnEnsemble:
    """One case on one ensemble."""

    name: str
    regularisations: Sequence[Case]
    shape: tuple[int, int]  # of each one's data: (sample, t)
    scale_error: float  # δa/a
    factor_errors: Mapping[str, np.ndarray]  # by name: the relative slope of each regularisation


@dataclass(frozen=True)
class JointCase:
    """One case on all ensembles, with its settings in GeV."""

    ensembles: Sequence[OnEnsemble]
    dimension: float  # of ∫dω ρ
    threshold: float
    E_th: float
    E_max: float
    flat: bool  # whether the profile of ρ₀ is to be flat
    teachers: int  # the most ensembles from which profiles are learned
    target: Target
    known: Known | None
    assumption: Assumption | None
    #: The target at `a` times 1 + SCALE_STEP, if that is another and the scale has an error.
    at_larger_spacing: Target | None


@dataclass(frozen=True)
class Learned:
    """What `learn` finds from the data of one case, which serves every E and ε."""

    prior: JointPrior
    estimator: Estimator
    presences: list[Presence]  # by ensemble
    doubts: Doubts


def learn(case: JointCase, values: np.ndarray) -> Learned:
    """Learn the profiles of one case from all its ensembles, and build their estimator.

    `values` holds each ensemble's (sample, t) in turn, flattened, for each regularisation.
    """
    ends = np.cumsum([np.prod(x.shape) for x in case.ensembles])
    by_ensemble = np.split(values.reshape(-1, ends[-1]), ends[:-1], axis=1)
    lattices, presences, doubts = zip(
        *(_lattice(x, case.dimension, y) for x, y in zip(case.ensembles, by_ensemble, strict=True)),
        strict=True,
    )
    basis = joint_basis(lattices, case.threshold, case.E_th, case.E_max)
    model = Model(lattices, basis, _directions(case.ensembles, lattices), case.teachers)
    prior: JointPrior = (
        SmoothPrior.learned(model, case.assumption)
        if case.assumption
        else WhitePrior(model, model.learn(case.flat))
    )
    located = case.ensembles[0].regularisations[0].series.located
    # For each flag, the first ensemble's text wins.
    all_doubts = {flag: text for texts in reversed(doubts) for flag, text in texts.items()}
    if mismatch := one_theory.doubt(lattices, [x.name for x in case.ensembles]):
        all_doubts |= located({Flag.POOR_FIT: mismatch})
    if prior.doubt:
        all_doubts = located({Flag.ANSATZ_MISMATCH: prior.doubt}) | all_doubts
    return Learned(prior, Estimator.of(prior), list(presences), all_doubts)


def _lattice(
    ensemble: OnEnsemble, dimension: float, values: np.ndarray
) -> tuple[Lattice, Presence, Doubts]:
    """Resample and check one ensemble's correlators, and join them into a `Lattice`."""
    first = ensemble.regularisations[0]
    cases = [
        replace(x, series=replace(x.series, where=f"{x.series.where} on {ensemble.name!r}"))
        for x in ensemble.regularisations
    ]
    admitted = [
        x.series.admit(y.reshape(ensemble.shape)) for x, y in zip(cases, values, strict=True)
    ]
    presence, regularisations = in_any([x.presence for x in admitted]), []
    doubts: Doubts = {}
    for case, data in zip(cases, admitted, strict=True):
        with case.series.explaining(data):
            case.series.require_noise(samples := data.among(presence))
            flat = Hypothesis.of(case.basis, samples, shrunk_noise(samples, hold_out=False))
            ansatz_doubts = doubts_about(flat, case.covariance, case.unit)
        known = case.known.correlator(case.basis) * case.unit**dimension if case.known else 0.0
        sign_doubts = sign_doubt(np.asarray(known), samples)
        doubts |= case.series.located(sign_doubts | ansatz_doubts) | data.doubts
        regularisations.append(Regularisation(case.basis, flat, known))
    with cases[0].series.explaining(admitted[0]):
        return (
            Lattice.of(first.unit, dimension, regularisations, str(first.covariance)),
            presence,
            doubts,
        )


def _directions(ensembles: Sequence[OnEnsemble], lattices: Sequence[Lattice]) -> np.ndarray:
    """Return what the errors of the scale and the factors do to the data, as (direction, column).

    What they do to all ensembles alike is left out. No choice of g can escape that, and in the
    covariance it would only bias the result towards zero.
    """
    counts = [len(x.regularisations) for x in lattices]
    names = dict.fromkeys(name for x in ensembles for name in x.factor_errors)
    factor_slopes = [
        np.concatenate(
            [x.factor_errors.get(name, np.zeros(n)) for x, n in zip(ensembles, counts, strict=True)]
        )
        for name in names
    ]
    spacings = np.repeat([x.a for x in lattices], counts)
    errors = np.repeat([x.scale_error for x in ensembles], counts)
    scale_slopes = [errors * (spacings == a) for a in np.unique(spacings[errors > 0])]
    starts = np.cumsum([0, *counts])
    correlator = np.concatenate(
        [start + x.regularisation for start, x in zip(starts, lattices, strict=False)]
    )
    directions = [np.zeros((0, correlator.size))]
    kinds = (factor_slopes, lambda x: x.mean), (scale_slopes, Lattice.response_to_scale)
    for slopes, response in kinds:
        if slopes:
            # The common part is the mean over the correlators, weighted by 1/variance.
            weights = 1 / (np.square(slopes).sum(axis=0) + 1e-12)
            differences = np.array(slopes) - np.average(slopes, 1, weights)[:, None]
            by_component = np.hstack(list(map(response, lattices)))
            directions += [differences[:, correlator] * x for x in by_component]
    return np.vstack(directions)


def solve_block(
    case: JointCase, points: Points, too_narrow: np.ndarray, learned: Learned
) -> dict[str, Any]:
    """Return the result's variables at these points, and their `doubts`."""
    model, solution = learned.prior.model, _solve_with_known(case, case.target, points, learned)
    if case.at_larger_spacing:
        # The kernel's own momentum or threshold moves too, on each ensemble by its share.
        moved = _solve_with_known(case, case.at_larger_spacing, points, learned)
        shares = (moved["by_factor"] - solution["by_factor"]).sum(axis=1)
        shares[0] += moved["value"] - solution["value"] - shares.sum(axis=0)
        solution["by_scale"] += shares / SCALE_STEP
    by_ensemble = [
        x.spread_over_all(y) for x, y in zip(learned.presences, solution["deviations"], strict=True)
    ]
    # One jackknife over all ensembles, in which each varies alone and keeps its own variance.
    total = sum(map(len, by_ensemble))
    deviations = np.concatenate(
        [
            x * stretch(len(x), y.samples.bootstrap, total)
            for x, y in zip(by_ensemble, model.lattices, strict=True)
        ]
    )
    solution["flags"] |= sum(learned.doubts)
    solution["flags"][..., too_narrow] |= Flag.FINITE_VOLUME
    stat = np.sqrt(
        variance_factor(total, False) * np.einsum("i...,i...->...", deviations, deviations)
    )
    error = np.hypot.reduce([stat, solution["reconstruction"], solution["continuum"]])
    known = states(case.known.spectrum, np.inf) if case.known else None
    unseen = beyond_the_cutoff(learned.prior, case.target, *points.flat(), known) > error
    divergent = np.broadcast_to(_diverges(case, model, points), unseen.shape)
    solution["flags"][unseen | divergent] |= Flag.UNRESOLVED
    solution["flags"][divergent] |= Flag.DIVERGENT
    doubts = dict(learned.doubts)
    if (unseen | divergent).any():
        doubts[Flag.UNRESOLVED] = NO_LIMIT if divergent.any() else _BEYOND_THE_CUTOFF
    return solution | {
        "stat": stat,
        "samples": np.add(deviations, solution["value"], out=deviations),
        "profile": learned.prior.steps,
        "profile_omega": np.array([case.E_th, *model.basis.breaks]),
        "doubts": doubts,
    }


def _diverges(case: JointCase, model: Model, points: Points) -> Any:
    """Return which points have no limit a → 0."""
    if len(model.lattices) == 1 or np.isfinite(case.E_max):
        return False
    finest = model.finest
    by_part = diverges(fall_of(case.target, *points.flat()), finest.power())
    return by_part.any(axis=0) if len(finest.mean) > 1 else by_part


def _solve_with_known(
    case: JointCase, target: Target, points: Points, learned: Learned
) -> dict[str, Any]:
    """Solve for one target, and add the smeared known part if there is one."""
    solution = solve(learned.prior, learned.estimator, target, *points.flat())
    if case.known:
        solution |= case.known.smeared(target, points, learned.prior.model.basis)
        solution["value"] += solution["known_value"].reshape(solution["value"].shape)
    return solution
