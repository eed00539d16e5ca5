"""What each point of a function's result is made from: which records, and which energies."""

from dataclasses import replace
from itertools import compress

import numpy as np
import xarray as xr

from spectralx.estimate.probes import Probes
from spectralx.interfaces.kernels.traits import code_of, parameters_of
from spectralx.results.history import Step
from spectralx.results.ledger import Patchwork, energies_behind, patchwork_of
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record


def records(probes: Probes, step: Step) -> Patchwork:
    f, of_an_input = probes.function, Patchwork([], xr.Variable((), np.nan))
    each = [of_an_input if x.result is None else patchwork_of(x.result) for x in f.arguments]
    inputs = [record for patchwork in each for record in patchwork.records]
    has_eps = [
        "eps" in x.value.coords for x, y in zip(f.arguments, each, strict=True) for _ in y.records
    ]
    combinations, number = np.ones((1, len(inputs)), bool), xr.Variable((), 0)
    if len(inputs) > len(f.results):  # results were joined, and each point may use only some
        starts = np.cumsum([0, *(len(x.records) for x in each)])
        groups = [
            (y.number + start).set_dims(x.value.sizes).values
            for x, y, start in zip(f.arguments, each, starts, strict=False)
        ]
        used = xr.Variable(("input", *f.value.dims), probes.uses_each(groups, len(inputs)))
        # A point that depends on none, as in H - H, is what its neighbours are.
        for neighbours in (("part", "eps"), ("part", "eps", "E"), f.value.dims):
            nearby = used.any([dim for dim in used.dims if dim in neighbours])
            used = used | (nearby & ~used.any("input"))
        by_point = (used | ~used.any()).values.reshape(len(inputs), -1).T
        combinations, which = np.unique(by_point, axis=0, return_inverse=True)
        number = xr.Variable(f.value.dims, which.reshape(f.value.shape))
    name = getattr(f.function, "__name__", type(f.function).__name__)
    formula = {"functions": [name]} | parameters_of(f.function, "functions", with_closure=True)
    formula |= code_of(f.function)
    is_complex, smeared = "part" in f.value.dims, "eps" in f.value.dims
    keeps_parity, linear = smeared and probes.keeps_parity(), smeared and probes.is_linear()

    def record(used: np.ndarray) -> Record:
        its_inputs = list(compress(inputs, used))
        total = Quantity.of_inputs([x.quantity for x in its_inputs], list(compress(has_eps, used)))
        quantity = replace(
            total.through(formula, function=name),
            name="amplitude" if is_complex else "number",
            dimension=None,
            basis=None,
            complex_correlator=total.is_complex and is_complex,
            eps_parity=total.eps_parity and keeps_parity,
            linear=total.linear is not False and linear if smeared else None,
        )
        return Record.made_from(its_inputs, step, quantity)

    return Patchwork(list(map(record, combinations)), number)


def energies(probes: Probes) -> list[tuple[xr.Variable, xr.Variable]]:
    """Ranges of E that each point rests on, as far as its limit ε → 0 needs them."""
    f = probes.function
    if "eps" not in f.value.coords:
        return []
    ranges = {
        i: energies_behind(x.result)
        for i, x in enumerate(f.arguments)
        if x.result is not None and "eps" in x.value.coords
    }
    if "E" not in f.value.coords or not ranges:
        return [(lowest.min(), highest.max()) for lowest, highest in ranges.values()]
    label = f.value["E"].variable.to_base_variable()
    at_label = all(end.equals(label) for ends in ranges.values() for end in ends)
    if at_label and all(map(probes.keeps_apart, label.dims)):
        return []
    return [(_used_energy(probes, ranges, 0, np.fmin), _used_energy(probes, ranges, 1, np.fmax))]


def _used_energy(
    probes: Probes, ranges: dict[int, tuple], end: int, extreme: np.ufunc
) -> xr.Variable:
    """At each point the `extreme` of one `end` of those arguments' ranges that it depends on."""
    f, unsmeared = probes.function, (xr.Variable((), np.nan),) * 2
    by_point = [
        ranges.get(i, unsmeared)[end].set_dims(x.value.sizes).values
        for i, x in enumerate(f.arguments)
    ]
    distinct = np.unique(np.concatenate([x.ravel() for x in by_point]))
    used = probes.uses_each([np.searchsorted(distinct, x) for x in by_point], distinct.size)
    energy = np.full(f.value.shape, np.nan)
    for E, where in zip(distinct, used, strict=True):
        extreme(energy, E, out=energy, where=where)
    return xr.Variable(f.value.dims, energy)
