"""Between gvar's variables and our named random numbers, in both directions.

gvar holds each variable as a combination of *primaries* x, which come in correlated blocks. With a
block's covariance LLᵀ, the numbers z = L⁻¹(x - x̄) are independent, and each gets a name. This
process remembers them, so that separate calls stay correlated.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from spectralx.errors import warn
from spectralx.estimate.published import behind_samples, note_behind_samples, primaries_of
from spectralx.estimate.shifts import line_of, named


@dataclass
class _Known:
    """Of one of gvar's covariance matrices; `gvar.switch_gvar` starts another."""

    names: dict[int, str] = field(default_factory=dict)  # of the z, by the index of its primary
    variables: dict[Hashable, Any] = field(default_factory=dict)  # the gvars that stand for them


_KNOWN: dict[Any, _Known] = defaultdict(_Known)


def slopes_of(gvars: np.ndarray, line: str) -> dict[str, np.ndarray]:
    """Their derivatives by each z. Those that have no name yet are put on this line."""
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
    taken = {line_of(name) for x in _KNOWN.values() for name in x.names.values()}
    fresh = next(x for n in count(1) if (x := line + f" no. {n}" * (n > 1)) not in taken)
    slopes: dict[str, np.ndarray] = {}
    while pending:
        block = _block_of(gvar, matrix, min(pending))
        pending -= set(block)
        primaries = np.array([_primary(gvar, matrix, index) for index in block])
        root = _lower_root(gvar.evalcov(primaries))
        its_line = next((line_of(known.names[i]) for i in block if i in known.names), fresh)
        by_mode = np.array([[x.get(i, 0.0) for i in block] for x in derivatives]) @ root
        for index, slope, to_unit in zip(block, by_mode.T, _inverse(root), strict=True):
            if index not in known.names:
                known.names[index] = named(its_line, len(slopes))
                known.variables[known.names[index]] = gvar.wsum_gvar(to_unit.copy(), primaries)
            slopes[known.names[index]] = slope.reshape(gvars.shape)
    return {name: slope for name, slope in slopes.items() if slope.any()}


def variable_named(gvar: Any, name: str) -> Any:
    """The unit gvar that stands for this random number."""
    known = _KNOWN[gvar.gvar.cov]
    if name not in known.variables:
        known.variables[name] = gvar.gvar(0, 1)
        known.names |= dict.fromkeys(primaries_of(known.variables[name]), name)
    return known.variables[name]


def variables_for(gvar: Any, key: Hashable, size: int) -> np.ndarray:
    """Independent unit gvars, such as one for each sample, which are the same for the same key."""
    known = _KNOWN[gvar.gvar.cov]
    if (key, size) not in known.variables:
        known.variables[key, size] = gvar.gvar(np.zeros(size), np.ones(size))
        note_behind_samples(known.variables[key, size])
    return known.variables[key, size]


def _primary(gvar: Any, matrix: Any, index: int) -> Any:
    return gvar.gvar(0.0, (np.ones(1), np.array([index])), matrix)


def _block_of(gvar: Any, matrix: Any, index: int) -> list[int]:
    """The primaries that are correlated with this one, directly or through others."""
    block, pending = set(), {index}
    while pending:
        block.add(index := pending.pop())
        row = matrix.dot(_primary(gvar, matrix, index).internaldata[1])
        pending |= set(row.indices().tolist()) - block
    return sorted(block)


def _lower_root(covariance: np.ndarray) -> np.ndarray:
    """Cholesky's L, also of a singular matrix. Its rows stay as they are if the block grows."""
    sigma = np.sqrt(np.diag(covariance))
    safe = np.where(sigma > 0, sigma, 1)
    variances, modes = np.linalg.eigh(covariance / safe / safe[:, None])
    root = np.linalg.qr((modes * np.sqrt(np.maximum(variances, 0))).T).R.T
    return sigma[:, None] * root * np.where(np.diag(root) < 0, -1, 1)


def _inverse(root: np.ndarray) -> np.ndarray:
    sigma = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    return np.linalg.pinv(root / sigma[:, None], 1e-7) / sigma
