"""`sx.ensembles(...).hlt`"""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from spectralx.analyses.integral import as_goal
from spectralx.analyses.joint.analysis import analysed
from spectralx.analyses.joint.given import Given
from spectralx.analyses.options import Options
from spectralx.errors import InputError
from spectralx.interfaces.kernels.target import KernelLike, Smearing, as_kernel
from spectralx.interfaces.kernels.weights import WeightLike


class Ensembles:
    """What `sx.ensembles` returns. Its results are at a = 0, and in GeV.

    Each method takes these options of `corr.hlt.smear`: `threshold`, `known`, `E_th` and `E_max`,
    all in GeV; `profile`, `covariance` and `chunks`; and `t_range`, which may be a dict by name.
    """

    def __init__(self, given: Given) -> None:
        self._given = given

    def __repr__(self) -> str:
        each = ", ".join(f"{x.name!r} at {x.a:g} fm" for x in self._given.members)
        return f"<spectralx ensembles of dimension {self._given.dimension:g}: {each}>"

    @property
    def hlt(self) -> "Ensembles":
        """Itself, so that it is used as a correlator is."""
        return self

    def smear(
        self, E: ArrayLike, eps: ArrayLike, *, kernel: KernelLike = "cauchy", **options: Any
    ) -> xr.Dataset:
        """The smeared amplitude. The kernel is in GeV, where `lattice_cauchy` is `cauchy`."""
        return self._smeared(E, eps, kernel, False, options)

    def density(
        self, E: ArrayLike, eps: ArrayLike, *, kernel: KernelLike = "gaussian", **options: Any
    ) -> xr.Dataset:
        """The smeared spectral density, normalised so that C(t) = ∫dω ρ(ω) b_t(ω) in GeV."""
        return self._smeared(E, eps, kernel, True, options)

    def integral(self, weight: WeightLike, **options: Any) -> xr.Dataset:
        """∫dω ρ(ω)·weight(ω). A weight that names `a` gets 0."""
        chosen = self._options(options)
        return analysed(self._given, as_goal(weight, chosen), 0, 0, chosen)

    def _smeared(
        self, E: Any, eps: Any, kernel: KernelLike, density: bool, options: dict[str, Any]
    ) -> xr.Dataset:
        its_kernel = as_kernel(kernel)
        if type(its_kernel) is type(as_kernel("lattice_cauchy")):
            its_kernel = as_kernel("cauchy")  # its limit a → 0
        return analysed(self._given, Smearing(its_kernel, density), E, eps, self._options(options))

    def _options(self, given: dict[str, Any]) -> Options:
        ranges, names = given.get("t_range"), {x.name for x in self._given.members}
        if isinstance(ranges, Mapping) and (unknown := {*map(str, ranges)} - names):
            raise InputError(f"`t_range` names {min(unknown)!r}, which is none of the ensembles.")
        return Options.of(**given)


def ensembles(
    correlators: Mapping[str, xr.DataArray], *, dimension: float, shared: str | None = None
) -> Ensembles:
    """Correlators on independent ensembles, for one reconstruction at a = 0.

    Args:
        correlators: By the ensembles' names. Each is real and renormalised, and has its `a`.
            Ensembles with the same `a` and different `L` give a finite-volume error.
        dimension: The mass dimension D of C: in GeV^D it is its value times (ħc/a)^D.
        shared: A dimension, such as one of regularisations, whose entries have one limit.
    """
    return Ensembles(Given.of(correlators, dimension, shared))
