"""The names of a result's variables, and what each means. docs/archive.md describes them."""

import xarray as xr

from spectralx.estimate.draws import DRAW, TERM
from spectralx.estimate.shifts import NODE
from spectralx.flags import flag_attrs
from spectralx.interfaces.units import LATTICE
from spectralx.results.quantity import Quantity

ESTIMATE = ("samples", "value", "stat", "syst", "error", "flags")
SERIAL = "serial_number"
#: The variable in which tables and archives get the budget, and its dimension.
BUDGET, BUDGET_SOURCE = "budget", "budget_source"
#: How the names of the variables begin that hold the draws and the shifts.
HOLDING_ERRORS = ("syst_draws", "syst_source", "syst_shifts", "syst_unknowns")
STORED_DRAWS, STORED_SOURCE, STORED_SHIFTS, STORED_UNKNOWNS = HOLDING_ERRORS
CORRELATOR_ID, PROFILE_ID = "correlator_id", "profile_id"
CONSTANT, SIZE = "constant_samples", "size_of_terms"
KNOWN = ("known_value", "known_limit")  # at each ε, and at ε = 0
#: The samples of fitted states, without the noise that stands for the error of the fit's model.
STAT_SAMPLES = {"energy": "energy_stat_samples", "weight": "weight_stat_samples"}
SETTINGS = ("E_th", "E_max", "alpha")
THRESHOLDS = ("threshold", "smeared_threshold", "first_threshold")
ASSUMPTION = "rho_assumption"
E_CHANGES = "E_changes"  # how an E with an error moves under each of its unknowns, as text
#: The coordinates that hold an analysis's inputs as text. What is made from a result drops them.
TEXTS = ("known", "weight_table", ASSUMPTION)

MEANINGS = {
    "samples": "resampled result, in lattice units",
    "value": "mean, in lattice units",
    "stat": "statistical error",
    "syst": "systematic error",
    "error": "total error",
    "weight": "weight of the state, in lattice units",
    "lower": "lower bound, in lattice units",
    "upper": "upper bound, in lattice units",
    "g_lower": "coefficients that prove the lower bound",
    "g_upper": "coefficients that prove the upper bound",
    "volume_error": "the part of syst that is due to the finite volume",
    "scale_error": "the part of syst that is due to the error of the lattice spacing",
    "ensemble_value": "the value on each ensemble",
    "ensemble_error": "its total error",
    "ensemble_correlator": "the ensembles' inputs as used, in their own units",
    "g": "coefficients of the correlator",
    "lam": "trade-off parameter lambda",
    "misfit": "A[g]/A[0]",
    "lam_syst": "lambda at which B/A is kappa times larger",
    "misfit_syst": "A[g]/A[0] at lam_syst",
    "profile": "weight w(omega) in A[g], relative to its largest value",
    "correlator": "the input as used, in lattice units",
    "covariance": "the covariance of the mean that was given",
    "size_of_terms": "size of what a sum or a function is made of, in lattice units",
    "correlator_id": "identifies the correlator behind each point",
    "profile_id": "identifies the profile behind each point",
    "known_value": "the share of the known part, in lattice units",
    "known_limit": "the same at eps = 0",
    "constant_samples": "the terms of a sum that do not depend on eps",
}
_IN_VALUE_UNITS = {
    *ESTIMATE,
    SIZE,
    "volume_error",
    "scale_error",
    "ensemble_value",
    "ensemble_error",
}
#: The names that a correlator's own dimensions and coordinates must not have.
RESERVED = {
    *MEANINGS.keys() - {"weight", "lower", "upper"},
    *("E", "eps", "part", "flags", "t2", "bin", "sector", "profile_omega"),
    *(SERIAL, BUDGET_SOURCE, TERM, DRAW, NODE, E_CHANGES, *TEXTS, *HOLDING_ERRORS),
}


def with_meanings(dataset: xr.Dataset, quantity: Quantity) -> xr.Dataset:
    """Give each variable its `long_name` and its `units`."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        if name in MEANINGS:
            units = quantity.value_units if name in _IN_VALUE_UNITS else LATTICE
            meaning = MEANINGS[str(name)].replace("lattice units", quantity.value_unit_name)
            variable.attrs = {**variable.attrs, "long_name": meaning, "units": units}
            if name in _IN_VALUE_UNITS and quantity.function and quantity.dimension is None:
                del variable.attrs["units"]  # as an energy, "1" would be read as lattice units
    dataset.variables["flags"].attrs = flag_attrs()
    return dataset
