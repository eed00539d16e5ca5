"""Random smooth functions of E, for what is unknown at each energy but alike at neighbours."""

import numpy as np

from spectralx.solver import white_noise

# In the inverse of the user's unit of energy. Like the white noise, they are part of the format.
_FREQUENCIES = np.geomspace(0.2, 1000, 60)
_SHORTEST, _LONGEST = 1e-3, 10  # about the lengths for which those reach P's peak, at y = 1.6
_FAR = 300  # cosh²(y) stays finite up to here
_FIRST_STREAM = 4  # the streams before it belong to the residuals


def waves(E: np.ndarray, length: np.ndarray, part: np.ndarray | int) -> np.ndarray:
    """Return draws (..., draw) of mean square 1 that lose their correlation in E over `length`.

    They are Σ_q √P(q) (ξ_q cos qE + η_q sin qE) with P = y³ sech²(y) and y = q·length. That is the
    power which a smearing takes from a peak of this half width. Each part has its own ξ and η.
    """
    y = np.clip(np.nan_to_num(length, nan=np.inf), _SHORTEST, _LONGEST)[..., None] * _FREQUENCIES
    power = y**3 / np.cosh(np.minimum(y, _FAR)) ** 2
    amplitude = np.sqrt(power / power.sum(axis=-1, keepdims=True))
    phase = np.nan_to_num(E)[..., None] * _FREQUENCIES
    modes = np.concatenate([amplitude * np.cos(phase), amplitude * np.sin(phase)], axis=-1)
    real, imaginary = (modes @ white_noise.stream(_FIRST_STREAM + i) for i in (0, 1))
    return np.where(np.asarray(part)[..., None], imaginary, real)
