"""Form factors on a grid of x = √k²/M and k: their interpolation, and the errors of that.

The grid is extended by its last step until it covers the phase space. Nodes without a value are
filled from their neighbours: that is the *gap*. Local cubics then run through all nodes.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

import spectralx as sx
from spectralx_radiative.constants import FORM_FACTORS
from spectralx_radiative.integral import Form, Photon
from spectralx_radiative.labels import in_GeV, warn
from spectralx_radiative.phase_space import Channel

_FEWEST_NODES = 3  # for a parabola, and a line to compare it with
# The shares of a width that may rest on added values of x, among which a resonance may lie, and on
# nodes over one step from the grid.
_MOST_ADDED, _MOST_FAR = 0.1, 0.02
_STRAY = 10  # a value outside that is so many times the largest inside continues nothing
_FINE = (np.arange(8) + 0.5) / 8  # the places in a cell at which two polynomials are compared


class Axis(NamedTuple):
    """Sorted nodes, and the position of each among the user's labels, or -1 if it was added."""

    nodes: np.ndarray
    positions: np.ndarray

    @classmethod
    def of(
        cls, name: str, labels: np.ndarray, usable: np.ndarray, low: float, high: float
    ) -> "Axis":
        """Sort the usable labels, and extend them to the limits of the phase space."""
        positions = np.flatnonzero(usable)[np.argsort(labels[usable])]
        nodes = labels[positions]
        if nodes.size < _FEWEST_NODES or nodes[0] < 0 or (np.diff(nodes) < 1e-6).any():
            raise sx.InputError(
                f"The width needs form factors at {_FEWEST_NODES} or more distinct values of "
                f"`{name}`, none of them negative, and these are {nodes.round(4)}. Add some, and "
                "average those that are equivalent."
            )
        first, last = nodes[1] - nodes[0], nodes[-1] - nodes[-2]
        counts = np.ceil(np.array([(nodes[0] - low) / first, (high - nodes[-1]) / last]) - 1e-9)
        before, after = counts.clip(0).astype(int)
        if max(before, after) > 10 * nodes.size:
            raise sx.InputError(
                f"The grid does not cover the phase space: `{name}` runs from {nodes[0]:.3g} to "
                f"{nodes[-1]:.3g}, and is needed from {low:.3g} to {high:.3g}. Add points."
            )
        below = nodes[0] - first * np.arange(before, 0, -1)
        above = nodes[-1] + last * np.arange(1, after + 1)
        return cls(
            np.r_[below, nodes, above], np.pad(positions, (before, after), constant_values=-1)
        )

    @property
    def degree(self) -> int:
        return min(3, int((self.positions >= 0).sum()) - 1)

    def stencils(self, at: np.ndarray, degree: int, lean: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest nodes and their weights, as (point, node).

        An odd number of nodes has one more on the left, or with `lean` on the right.
        """
        cell = np.searchsorted(self.nodes, at) - 1
        start = np.clip(cell - (degree - lean) // 2, 0, self.nodes.size - degree - 1)
        indices = start[:, None] + np.arange(degree + 1)
        return indices, _lagrange(self.nodes[indices], at)

    def mean_errors(self, lean: int) -> np.ndarray:
        """Return the map from values to what one degree less would change around each node."""
        steps = np.diff(self.nodes)[:, None]
        at, lengths = (self.nodes[:-1, None] + steps * _FINE).ravel(), steps.repeat(_FINE.size)

        def matrix(degree: int, lean: int = 0) -> np.ndarray:
            dense = np.zeros((at.size, self.nodes.size))
            np.put_along_axis(dense, *self.stencils(at, degree, lean), axis=1)
            return dense

        hats = matrix(1).T * lengths
        return hats @ (matrix(self.degree - 1, lean) - matrix(self.degree)) / hats.sum(1)[:, None]


class Grid:
    """The nodes of a user's form factors, for one decay."""

    def __init__(self, value: xr.DataArray, error: xr.DataArray, channel: Channel) -> None:
        self.dims, self.names = _dimensions(value), _positions_of_names(value)
        x, k = value["x"].values.astype(float), in_GeV(value, "k").values
        F, errors = (self.rows(y.transpose(..., *self.dims).values) for y in (value, error))
        inside = channel.contains(x[:, None], k)
        low, high = channel.lightest / channel.M, channel.heaviest / channel.M
        largest_k = float(channel.largest_momentum(channel.lightest))
        self._needs = f"x from {low:.3g} to {high:.3g}, and k up to {largest_k:.3g} GeV"
        if not inside.any():
            raise sx.InputError(
                f"No point of the grid lies in the phase space, which has {self._needs}. Check "
                "that x is √k²/M, and that k is in GeV."
            )
        known = np.isfinite(F + errors).all(axis=(0, 1))
        if (lost := np.argwhere(inside & ~known)).size:
            raise sx.InputError(
                f"The form factors are NaN at {len(lost)} points in the phase space, such as "
                f"x={x[lost[0, 0]]:.4g}, k={k[lost[0, 1]]:.4g}. Mend those, or drop their x or k."
            )
        known &= ~_strays(np.where(known, F, 0), errors, inside, known)
        self.x = Axis.of("x", x, known.any(axis=1), low, high)
        self.k = Axis.of("k", k, known.any(axis=0), 0, largest_k)

        rows, columns = np.meshgrid(self.x.positions, self.k.positions, indexing="ij")
        given = (rows >= 0) & (columns >= 0) & known[rows, columns]
        self._given = rows[given], columns[given]
        self._mean_squares = np.square(abs(F[:, :, *self._given])).mean(axis=-1)
        self._filling, self._distance = self._continued(given, degrees=(2, 1))
        self._rougher_filling = self._continued(given, degrees=(1, 0))[0]

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Return (..., form factor, x, k) with one first axis, and our order of form factors."""
        return values[..., self.names, :, :].reshape(-1, 4, *values.shape[-2:])

    def filled(self, rows: np.ndarray, rougher: bool = False) -> np.ndarray:
        """Return the form factors at all nodes, as (row, entry)."""
        given = rows[:, :, *self._given].reshape(4 * len(rows), -1)
        filling = self._rougher_filling if rougher else self._filling
        return (given @ filling.T).reshape(len(rows), -1)

    def interpolation(self, M: float, photon: Photon) -> sparse.csr_array:
        """Return the weight of each node at each event."""
        i, along_x = self.x.stencils(photon.mass / M, self.x.degree)
        j, along_k = self.k.stencils(photon.k, self.k.degree)
        nodes = i[:, :, None] * self.k.nodes.size + j[:, None]
        weights = along_x[:, :, None] * along_k[:, None]
        starts = np.arange(len(i) + 1) * i.shape[1] * j.shape[1]
        shape = len(i), self._distance.size
        return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape)

    def require_coverage(self, form: Form) -> None:
        """Refuse a grid if too much of a bin rests on nodes that were added, or lie far away."""
        weights = self._mean_squares @ form.weights.reshape(-1, 4, self._distance.size)
        is_added = np.repeat(self.x.positions < 0, self.k.nodes.size)
        for missing, largest in ((is_added, _MOST_ADDED), (self._distance > 1, _MOST_FAR)):
            if (weights @ missing > largest * weights.sum(axis=-1)).any():
                raise sx.InputError(
                    f"The grid does not cover the phase space, which has {self._needs}. Too much "
                    "of the width, or of a bin, lies beyond it. Add points, or cut that part away."
                )

    def error_of_gap(self, form: Form, f: float, rows: np.ndarray) -> np.ndarray:
        """Return the error of Γ/V² from the filled nodes, as (row, bin).

        It is what a lower degree would change. Over two steps away it is their whole value.
        """
        F = self.filled(rows)
        is_far = np.tile(self._distance > 2, 4)
        changes = self.filled(rows, rougher=True) - F, F * is_far
        by_node = (self._by_node(form.changes(f, F, x)) for x in changes)
        return np.hypot(*(abs(x).sum(axis=(-2, -1)) for x in by_node))

    def error_of_interpolation(self, form: Form, f: float, rows: np.ndarray) -> np.ndarray:
        """Return the error of Γ/V² from between the nodes, as (row, bin).

        It is what a lower degree would change. The changes on the lines of the grid may cancel by
        chance, so their squares are added too.
        """
        F = self.filled(rows)
        on_grid = F.reshape(len(F), 4, self.x.nodes.size, self.k.nodes.size)

        def variance(change: np.ndarray, along_line: int) -> np.ndarray:
            by_node = self._by_node(form.changes(f, F, change.reshape(F.shape)))
            by_line = by_node.sum(axis=along_line)
            return by_line.sum(axis=-1) ** 2 + np.square(by_line).sum(axis=-1)

        in_x = [variance(self.x.mean_errors(lean) @ on_grid, -1) for lean in (0, 1)]
        in_k = [variance(on_grid @ self.k.mean_errors(lean).T, -2) for lean in (0, 1)]
        return np.sqrt(np.maximum(*in_x) + np.maximum(*in_k))

    def _by_node(self, by_entry: np.ndarray) -> np.ndarray:
        shape = 4, self.x.nodes.size, self.k.nodes.size
        return by_entry.reshape(*by_entry.shape[:-1], *shape).sum(axis=-3)

    def _continued(
        self, given: np.ndarray, degrees: tuple[int, int]
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Fill the nodes, one step at a time, by polynomials along the lines of the grid.

        Args:
            given: Which nodes have a value.
            degrees: That for the first step, and that for all others.

        Returns:
            The map from the given nodes to all, and each node's number of steps.
        """
        number = np.arange(given.size).reshape(given.shape)
        filling = sparse.identity(given.size, format="csr")[:, given.ravel()]
        distance, step = np.where(given, 0, np.inf).ravel(), 0
        while np.isinf(distance).any():
            known, step = np.isfinite(distance), step + 1
            weights = sparse.lil_array((given.size, given.size))
            for i, j in np.argwhere(~known.reshape(given.shape)):
                lines = [(self.x.nodes, number[:, j], i), (self.k.nodes, number[i], j)]
                runs = [
                    (line[run], nodes[run], nodes[at])
                    for nodes, line, at in lines
                    for run in _runs_beside(known[line], at)
                ]
                if runs:
                    indices, nodes, at = max(runs, key=lambda run: run[0].size)
                    count = min(degrees[step > 1] + 1, indices.size - 1 + degrees[1])
                    weights[number[i, j], indices[:count]] = _lagrange(nodes[:count], at)
                    distance[number[i, j]] = step
            if not weights.nnz:
                raise sx.InputError(
                    f"Too few points of the grid are neighbours. Fill {self._needs}."
                )
            filling = filling + weights.tocsr() @ filling
        return sparse.csr_array(filling), distance


def _runs_beside(known: np.ndarray, at: int) -> list[np.ndarray]:
    """Return on each side of a node its two or three known neighbours in a row, nearest first."""
    sides = np.arange(at - 1, -1, -1)[:3], np.arange(at + 1, known.size)[:3]
    runs = (side[np.logical_and.accumulate(known[side])] for side in sides)
    return [run for run in runs if run.size > 1]


def _lagrange(nodes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return the weights of a polynomial through `nodes`, which lie along the last axis."""
    weights = np.ones(nodes.shape)
    for shift in range(1, nodes.shape[-1]):
        other = np.roll(nodes, shift, axis=-1)
        weights *= (np.asarray(at)[..., None] - other) / (nodes - other)
    return weights


def _strays(F: np.ndarray, errors: np.ndarray, inside: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the points outside the phase space that hold a placeholder, and warn of them."""
    size = abs(F).max(axis=1)
    largest = size[:, inside].max(axis=1)[:, None, None]
    too_large = size > _STRAY * largest + 5 * errors.max(axis=1)
    strays = known & ~inside & (too_large | ((size == 0) & (largest > 0))).any(axis=0)
    if strays.any():
        warn(
            f"At {strays.sum()} points outside the phase space the form factors are zero, or far "
            "larger than inside. Those are left out. Give the true values there, or NaN."
        )
    return strays


def _dimensions(value: xr.DataArray) -> list[str]:
    """Return the dimensions of the labels `form_factor`, `x` and `k`."""
    labels = ("form_factor", "x", "k")
    dims = [str(value[x].dims[0]) for x in labels if x in value.coords and value[x].ndim == 1]
    if len({*dims}) < len(labels) or value["x"].dtype.kind not in "iuf":
        raise sx.InputError(
            "The width needs form factors along `form_factor`, `x` = √k²/M and `k`, each with its "
            f"labels, and these have the dimensions {value.dims}. Use `form_factors`, on energies "
            "np.hypot(x * M, k)."
        )
    return dims


def _positions_of_names(value: xr.DataArray) -> list[int]:
    names = value["form_factor"].values.tolist()
    if any(names.count(name) != 1 for name in FORM_FACTORS):
        raise sx.InputError(f"`form_factor` needs each of {FORM_FACTORS} once, and has {names}.")
    return [names.index(name) for name in FORM_FACTORS]
