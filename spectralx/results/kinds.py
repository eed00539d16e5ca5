"""The kinds of result, and what each can be used for."""

from typing import NamedTuple


class Kind(NamedTuple):
    title: str
    #: The variables without which it is no result. The first has a number for each point.
    main: tuple[str, str] = ("value", "error")
    #: Whether it is one solve by the HLT method, which the cross-checks can vary.
    reconstructed: bool = False
    has_continuum_limit: bool = True


KINDS = {
    "smear": Kind("Smeared amplitude", reconstructed=True),
    "density": Kind("Smeared spectral density", reconstructed=True),
    "integral": Kind("Integral of the spectral density", reconstructed=True),
    "scan": Kind("Stability scan", has_continuum_limit=False),
    "standard": Kind("Amplitude below threshold"),
    "bounds": Kind("Bounds from positivity", ("lower", "upper"), has_continuum_limit=False),
    "states": Kind("Energies and weights", ("weight", "energy"), has_continuum_limit=False),
    "model": Kind("Model"),
    "extrapolation": Kind("Limit ε → 0"),
    "continuum": Kind("Continuum limit"),
    "ensembles": Kind("Reconstruction at a = 0", reconstructed=True, has_continuum_limit=False),
    "sum": Kind("Sum of results"),
    "derived": Kind("Derived quantity"),
    "cross_check": Kind("Cross-checks", ("pull", "failed"), has_continuum_limit=False),
    "joined": Kind("Joined results"),
}
