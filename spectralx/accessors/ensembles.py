"""`sx.ensembles(...).hlt`"""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from spectralx.analyses.analysis import Analysis
from spectralx.analyses.joint.data import JointData
from spectralx.errors import warn
from spectralx.estimate.inputs import InputLike
from spectralx.interfaces.kernels.goals import KernelLike, Weighting, WeightLike
from spectralx.interfaces.options import Options


class Ensembles:
    """The correlators of several ensembles. Their results are at a = 0, and in GeV.

    Each method takes these options of `corr.hlt.smear`: `threshold`, `known`, `Delta`, `shape`,
    `E_th` and `E_max`, all in GeV; `ordering`, `basis`, `oscillating`, `constant`, `box`,
    `profile`, `covariance` and `chunks`; and `t_range`, which may be a dict by name.
    """

    def __init__(self, data: JointData) -> None:
        self._data = data

    def __repr__(self) -> str:
        listed = ", ".join(f"{x.name!r} at {x.a:g} fm" for x in self._data.members)
        return f"<spectralx ensembles of dimension {self._data.dimension:g}: {listed}>"

    @property
    def hlt(self) -> "Ensembles":
        """The object itself, so that it is used as a correlator is."""
        return self

    def smear(
        self,
        E: ArrayLike | InputLike,
        eps: ArrayLike,
        *,
        kernel: KernelLike = "cauchy",
        **options: Any,
    ) -> xr.Dataset:
        """Compute the smeared amplitude. At a = 0 the kernel `lattice_cauchy` is `cauchy`."""
        return self._run(options | {"kernel": kernel}, E=E, eps=eps)

    def density(
        self,
        E: ArrayLike | InputLike,
        eps: ArrayLike,
        *,
        kernel: KernelLike = "gaussian",
        **options: Any,
    ) -> xr.Dataset:
        """Compute the smeared spectral density, normalised as in C(t) = ∫dω ρ(ω) b_t(ω) in GeV."""
        return self._run(options | {"kernel": kernel}, E=E, eps=eps, density=True)

    def integral(self, weight: WeightLike, **options: Any) -> xr.Dataset:
        """Compute ∫dω ρ(ω)·weight(ω). A weight that names `a` gets 0."""
        return self._run(options, weight=Weighting.of(weight))

    def _run(self, options: dict[str, Any], **attributes: Any) -> xr.Dataset:
        self._data.require_names(options.get("t_range"))
        return Analysis(self._data, Options.of(**options), **attributes).run(warn).dataset


def ensembles(
    correlators: Mapping[str, xr.DataArray], *, dimension: float, shared: str | None = None
) -> Ensembles:
    """Gather correlators on independent ensembles, for one reconstruction at a = 0.

    Args:
        correlators: By the ensembles' names. Each is renormalised, and has its `a`.
            Ensembles with the same `a` and different `L` give a finite-volume error.
        dimension: The mass dimension D of C: in GeV^D it is its value times (ħc/a)^D.
        shared: A dimension, such as one of regularisations, whose entries have one limit.
    """
    return Ensembles(JointData.of(correlators, dimension, shared))
