"""The integral of |A|² over the phase space, in bins of the pair's mass."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spectralx_radiative.amplitude import amplitudes, dot
from spectralx_radiative.phase_space import Channel, exchanged

_FIRST_COUNT, _LEAST_IN_BIN = 2**12, 2**8  # points of one replica, in all bins and in each
_DENSE = 0.05  # the share of entries from which a dense product is faster than a sparse one


class Photon(NamedTuple):
    """The mass and the momentum of the photon in each event, in GeV."""

    mass: np.ndarray
    k: np.ndarray

    @classmethod
    def of(cls, momenta: np.ndarray) -> "Photon":
        k = momenta[2] + momenta[3]
        return cls(np.sqrt(dot(k, k)), np.linalg.norm(k[1:], axis=0))


class Integrand(NamedTuple):
    """One replica of the width, as a quadratic form in v = (f, H1, H2, F_A, F_V) at each event.

    Γ/V² = Re Σ_events Σ_photons v(first photon)† · matrix · v(photon). Identical leptons have a
    second photon, from the other pair, which brings their interference.
    """

    photons: list[Photon]
    matrices: list[np.ndarray]  # for each photon (term, term, event)
    bins: sparse.csr_array  # (bin, event): the share that each event adds to each bin

    @classmethod
    def of(cls, channel: Channel, edges: np.ndarray, refinement: int, seed: int) -> "Integrand":
        """Draw the events. Each `refinement` doubles their number."""
        # Either of two pairs may lie in a bin, so identical leptons need all of the phase space.
        limits = [channel.lightest, channel.heaviest]
        strata = np.unique(np.r_[edges, limits * channel.is_identical].clip(*limits))
        count = max(_FIRST_COUNT << refinement >> (strata.size - 2).bit_length(), _LEAST_IN_BIN)
        momenta, weight = channel.points(strata, count, seed)
        photons, masses = [Photon.of(momenta)], (channel.lepton, channel.pair)
        direct = amplitudes(momenta, masses)
        matrices = [weight * _over_spins(direct, direct)]
        if channel.is_identical:
            # ½∫|A - A'|² = ∫|A|² - Re∫A†A'. The interference is symmetric, so it may be moved to
            # where the first photon is the lighter one, whose peak the points follow.
            photons.append(Photon.of(exchanged(momenta)))
            crossed = amplitudes(exchanged(momenta), masses).swapaxes(1, 3)
            share = 2 / (1 + (photons[0].mass / photons[1].mass) ** 2)
            matrices.append(-weight * share * _over_spins(direct, crossed))
        return cls(photons, matrices, sum(_in_bins(x.mass, edges) for x in photons) / len(photons))

    def by_power_of_f(self, factors: Callable[[Photon], np.ndarray]) -> np.ndarray:
        """Return the coefficients of 1, f and f² in Γ/V², as (power, bin).

        `factors` gives the form factors, as (form factor, event).
        """
        values = [factors(photon) for photon in self.photons]
        first, terms = values[0].conj(), np.zeros((3, self.bins.shape[1]))
        for matrix, F in zip(self.matrices, values, strict=True):
            terms[0] += np.einsum("an,abn,bn->n", first, matrix[1:, 1:], F).real
            terms[1] += (first.real * matrix[1:, 0] + matrix[0, 1:] * F.real).sum(axis=0)
            terms[2] += matrix[0, 0]
        return (self.bins @ terms.T).T

    def on_grid(self, interpolation: Callable[[Photon], sparse.csr_array]) -> "Form":
        """Sum over the events, for form factors that are interpolated by (event, node)."""
        weights, forms = [interpolation(photon) for photon in self.photons], []
        for start, stop in pairwise(self.bins.indptr):
            events, shares = self.bins.indices[start:stop], self.bins.data[start:stop]
            ones = sparse.csr_array(np.ones((events.size, 1)))
            terms = [sparse.block_diag([ones, *[x[events]] * 4], "csr") for x in weights]
            matrices = (_as_diagonals(x[..., events] * shares) for x in self.matrices)
            form = terms[0].T @ sum(x @ y for x, y in zip(matrices, terms, strict=True))
            forms.append(sparse.csr_array(form + form.T) / 2)
        return Form(forms)


class Form:
    """Γ/V² = v†Gv in each bin, where v holds f, and then each form factor at each node."""

    def __init__(self, matrices: Sequence[sparse.csr_array]) -> None:
        self.matrices = matrices

    @classmethod
    def mean(cls, forms: Sequence["Form"]) -> "Form":
        return cls([sum(x) / len(forms) for x in zip(*(x.matrices for x in forms), strict=True)])

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, Any]]:
        """For each bin, the form factors that enter it, and their part of G."""
        blocks = []
        for G in self.matrices:
            used = np.flatnonzero(np.diff(G.indptr)[1:])
            block = G[used + 1][:, used + 1]
            blocks.append((used, block.toarray() if block.nnz > _DENSE * used.size**2 else block))
        return blocks

    def by_power_of_f(self, F: np.ndarray) -> np.ndarray:
        """Return the coefficients of 1, f and f², as (row, power, bin), from F as (row, entry)."""
        terms = np.zeros((len(F), 3, len(self.matrices)))
        for i, (used, block) in enumerate(self._blocks):
            parts, with_f = np.array([F.real[:, used], F.imag[:, used]]), self.matrices[i][[0]]
            terms[:, 0, i] = sum(np.einsum("rn,rn->r", x @ block, x) for x in parts)
            terms[:, 1, i] = 2 * parts[0] @ with_f.toarray()[0, used + 1]
            terms[:, 2, i] = with_f[0, 0]
        return terms

    def changes(self, f: float, F: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Split the change of Γ/V² under F → F + change among the entries, as (row, bin, entry)."""
        v = np.hstack([np.full((len(F), 1), 2 * f), 2 * F + change])
        return np.stack([(change.conj() * (v @ G)[:, 1:]).real for G in self.matrices], axis=1)

    @property
    def weights(self) -> np.ndarray:
        """The diagonal of G without f, as (bin, entry): how much each entry matters."""
        return np.abs([G.diagonal()[1:] for G in self.matrices])


def _as_diagonals(matrix: np.ndarray) -> sparse.csr_array:
    """Spread (term, term, event) into a matrix whose rows and columns are (term, event)."""
    a, b, event = np.indices(matrix.shape).reshape(3, -1)
    count = matrix.shape[-1]
    rows, columns = a * count + event, b * count + event
    return sparse.csr_array((matrix.ravel(), (rows, columns)), (5 * count, 5 * count))


def _over_spins(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return Σ a†b as (term, term, event). Its imaginary part is odd under reflections."""
    a, b = (x.reshape(5, 8, -1) for x in (a, b))
    return np.einsum("asn,bsn->abn", a.real, b.real) + np.einsum("asn,bsn->abn", a.imag, b.imag)


def _in_bins(mass: np.ndarray, edges: np.ndarray) -> sparse.csr_array:
    events = np.flatnonzero((edges[0] <= mass) & (mass < edges[-1]))
    bins = np.searchsorted(edges, mass[events], "right") - 1
    return sparse.csr_array((np.ones(events.size), (bins, events)), (edges.size - 1, mass.size))
