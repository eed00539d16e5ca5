"""Whether the ensembles look like one theory, judged by their correlators at a short distance.

The model would absorb almost any difference as an artefact, so this test does without it.
"""

from collections.abc import Sequence

import numpy as np

from spectralx.solver.joint.lattice import Lattice

_SLICES = 4  # of the coarsest lattice, from which on artefacts should be small
_LARGEST_SPREAD, _LARGEST_STRAY, _SIGMAS = 0.25, 0.04, 4
_LARGEST_SLOPE = 0.65  # d log C/d log a, which an artefact of half the correlator has


def doubt(lattices: Sequence[Lattice], names: Sequence[str]) -> str | None:
    """Word a warning if the correlators in GeV differ by more than artefacts would."""
    first, last = max(x.times.min() for x in lattices), min(x.times.max() for x in lattices)
    if len(lattices) < 2:
        return None
    if last < first:
        return (
            "The ensembles have no distance in common, so nothing tests `dimension` and the "
            "renormalisations. Use ranges of t that overlap in fm."
        )
    start = np.clip(_SLICES * max(x.a for x in lattices), first, last)
    end = min(1.5 * start, last)
    distances = np.linspace(start, end, 4)
    each = (
        _of_regularisation(lattices, names, i, distances)
        for i in range(len(lattices[0].regularisations))
    )
    return next(filter(None, each), None)


def _of_regularisation(
    lattices: Sequence[Lattice], names: Sequence[str], which: int, distances: np.ndarray
) -> str | None:
    a, (ratio, error) = np.array([x.a for x in lattices]), _ratios(lattices, which, distances)
    if len(set(a)) > 2 and (stray := _stray(a, ratio, error)) is not None:
        culprit = f"{names[stray]!r} lies" if len(a) > 3 else "One of them lies"
        return (
            f"The ensembles do not look like one theory. In GeV and at a short distance, their "
            f"correlators are as {_listed(names, ratio)}. {culprit} off the line in a² through the "
            "others. Check its `a`, its renormalisation and its masses."
        )
    slope = np.polyfit(np.log(a), np.log(np.abs(ratio) + 1e-300), 1)[0]
    # Spacings that lie close together show a wrong dimension only in the slope.
    allowed = _LARGEST_STRAY if abs(slope) > _LARGEST_SLOPE else _LARGEST_SPREAD
    if (np.abs(ratio - 1) < allowed + _SIGMAS * error).all():
        return None
    power = round(slope)
    dimension = lattices[0].dimension + lattices[0].basis_dimension + power
    other = f" They would agree better with dimension={dimension:g}." * bool(power)
    return (
        f"The ensembles do not look like one theory. In GeV and at a short distance, their "
        f"correlators are as {_listed(names, ratio)}. Check `dimension`, which is that of C, and "
        f"each renormalisation.{other} If those are right, the artefacts are too large to trust."
    )


def _ratios(
    lattices: Sequence[Lattice], which: int, distances: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return each correlator over the finest, and the error of that."""
    values, errors = [], []
    for lattice in lattices:
        correlator, t = lattice.regularisations[which], distances / lattice.a
        to_GeV = lattice.to_physical / lattice.a**lattice.basis_dimension
        values.append(to_GeV * correlator.smooth(t).ravel())
        noise = np.interp(t, correlator.basis.t, correlator.flat.samples.error)
        errors.append(to_GeV * np.tile(noise, len(correlator.mean)))
    finest = values[0] / np.square(values[0]).sum()
    error = np.array(errors) @ np.abs(finest)
    return np.array(values) @ finest, np.hypot(error, error[0])


def _stray(a: np.ndarray, ratio: np.ndarray, error: np.ndarray) -> int | None:
    """Find the ensemble without which the others lie on a line, if with it they do not."""

    def misfit(kept: np.ndarray) -> np.ndarray:
        design = np.column_stack([np.ones(a.size), (a / a.max()) ** 2])[kept]
        residual = ratio[kept] - design @ np.linalg.lstsq(design, ratio[kept])[0]
        return np.abs(residual) / (
            _LARGEST_STRAY * np.median(np.abs(ratio)) + _SIGMAS * error[kept]
        )

    every = np.arange(a.size)
    if misfit(every).max() < 1:
        return None
    return int(np.argmin([misfit(np.delete(every, i)).max() for i in every]))


def _listed(names: Sequence[str], ratio: np.ndarray) -> str:
    return ", ".join(f"{x:.3g} on {name!r}" for name, x in zip(names, ratio, strict=True))
