"""Constants, in GeV and fm."""

G_F = 1.1663787e-5
ALPHA = 1 / 137.036
HBAR_C = 0.1973269804
ELECTRON, MUON, TAU = 0.000510999, 0.1056584, 1.77693
FORM_FACTORS = ["H1", "H2", "F_A", "F_V"]
SAMPLE_DIMS = {"jackknife", "bootstrap"}
