"""`result.hlt.integral`: the analysis behind an integral, repeated with another weight."""

from dataclasses import replace

import xarray as xr

from spectralx.analyses.integral import integral
from spectralx.analyses.joint.analysis import JOINT
from spectralx.analyses.joint.recipe import JointRecipe
from spectralx.analyses.recipe import NotRepeatable, Recipe
from spectralx.interfaces.kernels.weights import Weighting, WeightLike
from spectralx.results.dataset import correlator_of, mended
from spectralx.results.ledger import record_of
from spectralx.results.pieces import by_piece


def other_integral(result: xr.Dataset, weight: WeightLike) -> xr.Dataset:
    goal = Weighting.of(weight)

    def of_call(piece: xr.Dataset) -> xr.Dataset:
        record = record_of(piece)
        if record.kind not in ("integral", JOINT) or not record.quantity.integrand:
            raise NotRepeatable(
                "Only a result of `integral` itself can take another weight. Call `integral` on "
                "the correlator."
            )
        if record.kind == JOINT:
            return replace(JointRecipe.of(piece), goal=goal).run()
        options = replace(Recipe.of(piece)[0].options, chunks="auto" if piece.chunks else None)
        return integral(correlator_of(piece), goal, options, report=None)

    return mended(by_piece(of_call, result, each_call=True))
