"""The values, errors and budgets of release 0.4 still come out."""

import json

import numpy as np
import pytest
from pinned_chains import CHAINS, PINNED, numbers_of

import spectralx as sx

EXPECTED = json.loads(PINNED.read_text())
TOLERANCE = 0.01  # of the error; another BLAS moves a learned profile by less
#: Re H under a continuum that looks flat to every lattice. 0.4 did not flag that.
DIVERGENT = ("limit of a continuum", "limit of ensembles")


@pytest.mark.parametrize("name", CHAINS)
def test_a_chain_gives_its_pinned_numbers(name):
    computed, expected = numbers_of(name), EXPECTED[name]
    if "line state fit" in computed:  # 0.4 counted the error of a fit's model as statistics
        computed["line statistics"] = np.hypot(
            computed.pop("line state fit"), computed["line statistics"]
        )
    if name in DIVERGENT:
        assert np.any(np.bitwise_and(computed["flags"], sx.Flag.DIVERGENT))
        computed["flags"] = np.bitwise_and(computed["flags"], ~sx.Flag.DIVERGENT.value)
    assert computed.keys() == expected.keys()
    unit = np.nan_to_num(expected.get("error", 3.0)) + 1e-300
    for variable in expected:
        tolerance = 0 if variable == "flags" else TOLERANCE
        scaled = (np.divide(x[variable], unit) for x in (computed, expected))
        np.testing.assert_allclose(*scaled, rtol=0, atol=tolerance, err_msg=variable)
