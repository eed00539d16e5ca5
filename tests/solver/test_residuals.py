"""The draws of what g misses."""

from dataclasses import replace

import numpy as np
import pytest

from spectralx.interfaces.kernels.goals import as_kernel, as_target
from spectralx.solver.basis import NormedBasis
from spectralx.solver.ridge.residuals import Residuals


@pytest.mark.parametrize("kernel", ["cauchy", "lattice_cauchy", "gaussian", "sinh"])
@pytest.mark.parametrize(("alpha", "E_th"), [(0, 0.1), (-1, 0.1), (0, 0.4), (0, 1.0)])
def test_interpolating_a_kernels_tail_does_not_change_its_draws(kernel, alpha, E_th):
    target, basis = as_target(as_kernel(kernel)), NormedBasis((1, 2), E_th, alpha=alpha)
    grid = np.meshgrid([-0.5, 0.05, 0.2, 0.6, 1.5, 3], [0.01, 0.04, 0.1, 0.5])
    E, eps = (x.ravel() for x in grid)
    quick, plain = (
        Residuals(x).draws(basis, np.ones((1, 1)), E, eps, np.zeros((2, E.size, 2)), 1)[0][0]
        for x in (target, replace(target, is_smooth_far_away=False))
    )
    size = np.sqrt(np.square(plain).mean(axis=-1, keepdims=True))
    assert (abs(quick - plain) <= 1e-6 * size + 1e-150).all()
