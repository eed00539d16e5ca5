"""The inclusive decay H → X ℓ ν of a meson at rest, with massless leptons.

X has the energy ω and the momentum +k along z, so the leptons have q = (M - ω, 0, 0, -k). With the
hadronic tensor W^{μν} in C^{μν}(t) = ∫dω W^{μν} e^{-ωt},

    Γ = G_F² |V|²/24π³ · ∫dk² k ∫dω X,    X = (q^μ q^ν - g^{μν} q²) W_{μν},    ω < M - k.

In powers of the distance d = M - k - ω from that end point, X = Σ_p k^{2-p} d^p W_p.
"""

from spectralx_inclusive.constants import G_FERMI, M_D_S
from spectralx_inclusive.semileptonic.correlators import by_power, from_euclidean, ratio
from spectralx_inclusive.semileptonic.total import rate
from spectralx_inclusive.semileptonic.weights import PhaseSpace, Smoothed

__all__ = [
    "G_FERMI",
    "M_D_S",
    "PhaseSpace",
    "Smoothed",
    "by_power",
    "from_euclidean",
    "rate",
    "ratio",
]
