"""Takes a joined result apart, so that a step treats each piece as it would have alone."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import xarray as xr

from spectralx.results.dataset import mended
from spectralx.results.entries import Entry
from spectralx.results.ledger import Ledger


def by_piece(
    step: Callable[[xr.Dataset], xr.Dataset],
    result: xr.Dataset,
    uncut: Sequence[Hashable] = (),
    each_call: bool = False,
) -> xr.Dataset:
    """`step` of each piece whose points are one quantity by one recipe, joined again.

    Along the dimensions in `uncut`, a piece may still have several. With `each_call`, its points
    must also stem from one call, and so from one correlator with its labels.
    """
    sort = _sorts(Ledger(result), each_call)
    dim = next((dim for dim in sort.dims if dim not in uncut), None)
    if dim is None:
        return step(result)
    rows = sort.fillna(-1).transpose(dim, ...).values.reshape(sort.sizes[dim], -1)
    pattern = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    groups = [np.flatnonzero(pattern == i) for i in dict.fromkeys(pattern)]
    outputs = [
        by_piece(step, mended(result.isel({dim: group})), uncut, each_call) for group in groups
    ]
    # xarray cannot join a label that some lack. The ledger has it, and `mended` brings it back.
    common = set.intersection(*(set(x.coords) for x in outputs))
    outputs = [x.drop_vars(set(x.coords) - common - set(x.dims)) for x in outputs]
    joined = xr.concat(outputs, dim, "all", "minimal", "override", join="outer")
    return joined.isel({dim: np.argsort(np.concatenate(groups))})


def _sorts(ledger: Ledger, each_call: bool) -> xr.Variable:
    """A number for each point, which is equal where a step can treat them in one go."""
    sorts: dict[str, int] = {}

    def of_entry(entry: Entry) -> xr.Variable:
        layout = entry.first if each_call else (entry.variables, entry.t, sorted(entry.labels))
        texts = [repr((x.kind, x.quantity, x.recipe, layout)) for x in entry.records]
        numbers = np.array([sorts.setdefault(text, len(sorts)) for text in texts])
        return entry.record_numbers.copy(data=numbers[entry.record_numbers.values])

    tables = {entry: of_entry(entry) for entry in ledger.entries}
    return ledger.looked_up(tables.__getitem__) if len(sorts) > 1 else xr.Variable((), 0)
