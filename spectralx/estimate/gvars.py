"""Between gvar's variables and our named random numbers, in both directions.

gvar holds each variable as a combination of *primaries* x, which come in correlated blocks. With a
block's covariance LLᵀ, the numbers z = L⁻¹(x - x̄) are independent, and each is an `Unknown`.
A gvar lives in one process, and so do these links. Its unknowns name that process as their owner,
so that an equal gvar of another process is another number.
"""

import sys
import uuid
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from spectralx.errors import warn
from spectralx.estimate.published import behind_samples, note_behind_samples, primaries_of
from spectralx.estimate.shifts import Unknown


@dataclass
class _Known:
    """The links to one of gvar's covariance matrices; `gvar.switch_gvar` starts another."""

    unknowns: dict[int, Unknown] = field(default_factory=dict)  # the z, by its primary's index
    variables: dict[Hashable, Any] = field(default_factory=dict)  # the gvars that stand for them


_KNOWN: dict[Any, _Known] = defaultdict(_Known)


def slopes_of(gvars: np.ndarray, line: str) -> dict[Unknown, np.ndarray]:
    """Return the gvars' derivatives by each z. A z that is new gets this line of the budget."""
    import gvar

    matrix = gvars.flat[0].cov
    known, derivatives = _KNOWN[matrix], [primaries_of(x) for x in gvars.flat]
    pending = {index for by_primary in derivatives for index in by_primary}
    if behind_samples(matrix, pending):
        warn(
            "This gvar was exported from a result, or went into a correlator. As an input it "
            "counts as independent of all samples, which is wrong for results on the same data. "
            "Pass the result that it came from in its place."
        )
    taken = {unknown.line for x in _KNOWN.values() for unknown in x.unknowns.values()}
    fresh = next(x for n in count(1) if (x := line + f" no. {n}" * (n > 1)) not in taken)
    slopes: dict[Unknown, np.ndarray] = {}
    owner = uuid.uuid4().hex[:12]  # a new one each time, since a forked process inherits the old
    while pending:
        block = _block_of(gvar, matrix, min(pending))
        pending -= set(block)
        primaries = np.array([_primary(gvar, matrix, index) for index in block])
        root = _lower_root(gvar.evalcov(primaries))
        block_line = next((known.unknowns[i].line for i in block if i in known.unknowns), fresh)
        by_mode = np.array([[x.get(i, 0.0) for i in block] for x in derivatives]) @ root
        for index, slope, to_unit in zip(block, by_mode.T, _inverse(root), strict=True):
            if index not in known.unknowns:
                known.unknowns[index] = Unknown(block_line, str(len(slopes)), owner)
                known.variables[known.unknowns[index]] = gvar.wsum_gvar(to_unit.copy(), primaries)
            slopes[known.unknowns[index]] = slope.reshape(gvars.shape)
    return {unknown: slope for unknown, slope in slopes.items() if slope.any()}


def variable_for(gvar: Any, unknown: Unknown) -> Any:
    """Return the unit gvar that stands for an unknown."""
    known = _KNOWN[gvar.gvar.cov]
    if unknown not in known.variables:
        known.variables[unknown] = gvar.gvar(0, 1)
        known.unknowns |= dict.fromkeys(primaries_of(known.variables[unknown]), unknown)
    return known.variables[unknown]


def yield_to(kind: type) -> None:
    """Make a gvar leave its arithmetic with this type to that type, as it does with arrays.

    Its operators take any other type for a float, and never return NotImplemented.
    """
    deferred = getattr(sys.modules.get("gvar._gvarcore"), "_ARRAY_TYPES", None)
    if isinstance(deferred, list) and kind not in deferred:
        deferred.append(kind)


def variables_for(gvar: Any, key: Hashable, size: int) -> np.ndarray:
    """Return independent unit gvars, such as one per sample; the same for the same key."""
    known = _KNOWN[gvar.gvar.cov]
    if (key, size) not in known.variables:
        known.variables[key, size] = gvar.gvar(np.zeros(size), np.ones(size))
        note_behind_samples(known.variables[key, size])
    return known.variables[key, size]


def _primary(gvar: Any, matrix: Any, index: int) -> Any:
    return gvar.gvar(0.0, (np.ones(1), np.array([index])), matrix)


def _block_of(gvar: Any, matrix: Any, index: int) -> list[int]:
    """List the primaries that are correlated with this one, directly or through others."""
    block, pending = set(), {index}
    while pending:
        block.add(index := pending.pop())
        row = matrix.dot(_primary(gvar, matrix, index).internaldata[1])
        pending |= set(row.indices().tolist()) - block
    return sorted(block)


def _lower_root(covariance: np.ndarray) -> np.ndarray:
    """Return Cholesky's L, also of a singular matrix. Its rows stay if the block grows."""
    sigma = np.sqrt(np.diag(covariance))
    safe = np.where(sigma > 0, sigma, 1)
    variances, modes = np.linalg.eigh(covariance / safe / safe[:, None])
    root = np.linalg.qr((modes * np.sqrt(np.maximum(variances, 0))).T).R.T
    return sigma[:, None] * root * np.where(np.diag(root) < 0, -1, 1)


def _inverse(root: np.ndarray) -> np.ndarray:
    sigma = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    return np.linalg.pinv(root / sigma[:, None], 1e-7) / sigma
