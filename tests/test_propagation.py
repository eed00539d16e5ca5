"""The errors of later steps are those of a propagation in plain NumPy, on synthetic data.

The reference takes from the package only what the starting results hold: their values, their
samples, and the covariance of their `syst`. Everything after that follows docs/method.md.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import spectralx as sx

gvar = pytest.importorskip("gvar")
pytestmark = pytest.mark.filterwarnings("ignore::spectralx.SpectralWarning")

HBAR_C = 0.1973269804593025
SPACINGS = {"A": 0.05, "B": 0.09, "C": 0.075, "D": 0.06}
CONFIGURATIONS = {"A": 40, "B": 60, "C": 50, "D": 45}
SPECTRA = {
    "light": sx.spectra.pole(1.0) + sx.spectra.continuum(1.6, cutoff=6),
    "heavy": sx.spectra.pole(1.05) + sx.spectra.continuum(1.7, cutoff=6),
}
# Here even the error of ε → 0 is a few percent, so first order describes all errors.
E, EPS = (1.7, 1.8), (0.7, 0.8)
DIMENSION = -1  # of the density of a correlator that has none
A_ERROR, NORM_ERRORS = 1e-4, {"light": 0.004, "heavy": 0.007}
#: The correlation of the reconstruction's error between ensembles, in a continuum limit.
BETWEEN_ENSEMBLES = 0.35
#: The lines on which the errors of different correlators add linearly.
DRAWN = {"reconstruction", "smearing", "continuum"}
#: What second order and 128 draws may change. A tenth too much is far outside.
TOLERANCE = 0.02


@dataclass(frozen=True)
class Reference:
    """A value, and its changes by (line of the budget, independent cause).

    Each cause has a stack of changes, whose squares add up to its variance.
    """

    value: np.ndarray
    changes: dict

    def line(self, line):
        stacks = [x for (its_line, _), x in self.changes.items() if its_line == line]
        sizes = np.array([np.linalg.norm(x, axis=0) for x in stacks])
        if line in DRAWN:
            return sizes.sum(axis=0)
        independent = np.linalg.norm(sizes, axis=0)
        return np.maximum(independent, abs(sum(stacks)[0])) if line == "scale" else independent

    @property
    def lines(self):
        return {line: self.line(line) for line, _ in self.changes}

    def without(self, lines):
        return replace(self, changes={k: x for k, x in self.changes.items() if k[0] not in lines})

    def plus(self, changes):
        return replace(self, changes=self.changes | changes)


def number(value, error, line, cause=None):
    return Reference(np.array(value), {(line, cause): np.array([error])})


Z, Z_REFERENCE = sx.uncertain("Z", 0.75, 0.006), number(0.75, 0.006, "Z")


def propagated(function, *arguments):
    """Return the function's value, and its changes to first order, by central differences."""
    step, changes = 1e-3, {}

    def moved(cause, row, by):
        return function(
            *(
                x.value + by * x.changes[cause][row] if cause in x.changes else x.value
                for x in arguments
            )
        )

    for cause, rows in {k: len(y) for x in arguments for k, y in x.changes.items()}.items():
        differences = [moved(cause, i, step) - moved(cause, i, -step) for i in range(rows)]
        changes[cause] = np.array(differences) / (2 * step)
    return Reference(function(*(x.value for x in arguments)), changes)


def jackknife(result):
    samples = result["samples"].transpose("jackknife", *result["value"].dims).values
    return (samples - samples.mean(axis=0)) * np.sqrt(1 - 1 / len(samples))


def covariance_of(stack):
    flat = stack.reshape(len(stack), -1)
    return flat.T @ flat


def least_squares(design, y, covariance):
    """Return the weights of the data in the first parameter, its variance, and χ²."""
    precision = np.linalg.inv(covariance)
    of_parameters = np.linalg.inv(design.T @ precision @ design)
    estimator = of_parameters @ design.T @ precision
    residual = y - design @ estimator @ y
    return estimator[0], of_parameters[0, 0], residual @ precision @ residual


def between_ensembles(errors):
    return np.outer(errors, errors) * np.maximum(np.eye(len(errors)), BETWEEN_ENSEMBLES)


def assert_agrees(result, reference, unknown=()):
    """Compare the value, every line of the budget but the `unknown` ones, and the totals."""
    dims, lines = result["value"].dims, reference.lines
    budget = result.hlt.budget().transpose("source", *dims)
    found = dict(zip(budget["source"].values, budget.values, strict=True))
    stat = np.linalg.norm([x for k, x in lines.items() if k.startswith("statistics")], axis=0)
    if "statistics" in found:  # one ensemble's line has no name
        found[next(k for k in lines if k.startswith("statistics"))] = found.pop("statistics")
    lines = {k: found[k] for k in unknown if k in found} | lines
    error = np.linalg.norm(list(lines.values()), axis=0)
    np.testing.assert_array_less(abs(result["value"].values - reference.value), 0.01 * error)
    np.testing.assert_allclose(result["stat"].values, stat, rtol=5e-3)
    for line in found.keys() | lines.keys():
        # A fit with no freedom leaves a trace on the line `continuum`, where we have none.
        pair = (x.get(line, 0) / error for x in (found, lines))
        np.testing.assert_allclose(
            *pair, rtol=TOLERANCE, atol=2e-3 if line == "continuum" else 1e-4, err_msg=line
        )
    np.testing.assert_allclose(result["error"].values, error, rtol=TOLERANCE)
    np.testing.assert_allclose(np.hypot(result["stat"], result["syst"]), result["error"], 1e-6)


def correlator(channel, ensemble):
    """Return a synthetic one with artefacts in a². The channels of an ensemble share its noise."""
    a, seed = SPACINGS[ensemble], list(SPACINGS).index(ensemble)
    spectrum = SPECTRA[channel] * (1 + 5 * a**2)
    data = sx.mock.ensemble(
        spectrum, range(25), CONFIGURATIONS[ensemble], a=a, seed=seed, noise=1e-4
    )
    return data.assign_coords(ensemble=ensemble)


def at_larger_spacing(corr):
    """Return the same data at a + δa, with the same threshold in lattice units."""
    a = corr["a"].item()
    return corr.assign_coords(a=a + A_ERROR, threshold=corr["threshold"] * a / (a + A_ERROR))


def reference_of(result, channel, ensemble):
    """Read the samples of a starting result, and its `syst` with the correlations of the points."""
    deviations = jackknife(result)
    of_syst = gvar.evalcov(result.hlt.to_gvar().values.ravel()) - covariance_of(deviations)
    variances, directions = np.linalg.eigh(of_syst)
    modes = (directions * np.sqrt(abs(variances))).T.reshape(-1, *result["value"].shape)
    np.testing.assert_allclose(np.linalg.norm(modes, axis=0), result["syst"], rtol=1e-3)
    changes = {
        (f"statistics: {ensemble}", None): deviations,
        ("reconstruction", (channel, ensemble)): modes,
    }
    return Reference(result["value"].values, changes)


@cache
def density(channel, ensemble, eps=EPS):
    result = correlator(channel, ensemble).hlt.density(list(E), list(eps))
    return result, reference_of(result, channel, ensemble)


@cache
def density_on_an_uncertain_lattice(channel, ensemble):
    corr, (_, reference) = correlator(channel, ensemble), density(channel, ensemble)
    uncertain = sx.correlator(corr, a_error=A_ERROR, norm_error=NORM_ERRORS[channel])
    moved = at_larger_spacing(corr).hlt.density(list(E), list(EPS))["value"].values
    changes = {
        ("scale", ensemble): (moved - reference.value)[None],
        ("normalisation", (channel, ensemble)): NORM_ERRORS[channel] * reference.value[None],
    }
    return uncertain.hlt.density(list(E), list(EPS)), reference.plus(changes)


@cache
def density_of_all_ensembles(channel):
    """Its jackknife has a segment for each ensemble, from the finest to the coarsest."""
    names = sorted("ABC", key=SPACINGS.get)
    together = sx.ensembles({x: correlator(channel, x) for x in names}, dimension=0)
    result = together.hlt.density(list(E), list(EPS))
    segments = np.split(jackknife(result), np.cumsum([CONFIGURATIONS[x] for x in names])[:-1])
    changes = {(f"statistics: {k}", None): x for k, x in zip(names, segments, strict=True)}
    for line in ("reconstruction", "continuum"):
        changes[line, channel] = result.hlt.budget().sel(source=[line]).values
    return result, Reference(result["value"].values, changes)


def line_in_squares(x, y):
    """Return the value at x = 0 of the line in x² through two points."""
    return (x[1] ** 2 * y[0] - x[0] ** 2 * y[1]) / (x[1] ** 2 - x[0] ** 2)


def without_smearing(result, reference, channel):
    """Fit two widths with two terms. The fit's own error is its shift from the lower degree."""
    limit = propagated(lambda H: line_in_squares(EPS, H.T), reference)
    own = {("smearing", channel): (limit.value - reference.value[:, 0])[None]}
    return result.hlt.extrapolate("polynomial", degree=2), limit.plus(own)


def in_the_continuum(results, references, channel):
    """Fit two spacings with two terms. A spacing's error moves the unit and the fit's abscissa."""
    spacings = [number(SPACINGS[x], A_ERROR, "scale", x) for x in "AB"]

    def fit(H_A, H_B, *a):
        return line_in_squares(
            a, [H * (HBAR_C / x) ** DIMENSION for H, x in zip((H_A, H_B), a, strict=True)]
        )

    limit = propagated(fit, *(x.without(DRAWN) for x in references), *spacings)
    weights = [fit(*unit, SPACINGS["A"], SPACINGS["B"]) for unit in np.eye(2)]
    # The drawn lines go through the fit together, and then share the outcome by their sizes.
    lines = sorted(DRAWN & references[0].lines.keys())
    sizes = np.array(
        [[w * x.line(k) for k in lines] for w, x in zip(weights, references, strict=True)]
    )
    A, B = np.linalg.norm(sizes, axis=1)  # their weights have opposite signs
    factor = np.sqrt(1 - 2 * BETWEEN_ENSEMBLES * A * B / (A**2 + B**2))
    for line, size in zip(lines, np.linalg.norm(sizes, axis=0), strict=True):
        limit = limit.plus({(line, channel): factor * size[None]})
    by_name = dict(zip("AB", results, strict=True))
    return sx.continuum_limit(by_name, dimension=DIMENSION, terms=lambda a: [a**2]), limit


#: Each is the package's way, and then the same in plain arithmetic.
OF_ONE = {
    "x + x/2": (lambda x: x.hlt.add(x, 0.5), lambda x, Z: 1.5 * x),
    "x - x/4": (lambda x: x.hlt.add(x, -0.25), lambda x, Z: 0.75 * x),
    "x + Z²x": (lambda x: x.hlt.add(x, Z**2), lambda x, Z: x + Z**2 * x),
    "Zx": (lambda x: sx.derive(np.multiply, x, Z), lambda x, Z: Z * x),
    "√x": (lambda x: sx.derive(np.sqrt, x), lambda x, Z: np.sqrt(x)),
}
OF_TWO = {
    "x + Zy": (lambda x, y: x.hlt.add(y, Z), lambda x, y, Z: x + Z * y),
    "x - y/10": (lambda x, y: x.hlt.add(y, -0.1), lambda x, y, Z: x - y / 10),
    "xy": (lambda x, y: sx.derive(np.multiply, x, y), lambda x, y, Z: x * y),
}


class Chain:
    """Two channels on each ensemble, as results and as references. Arithmetic changes the first."""

    def __init__(self, all_at_once):
        self.has_eps, self.at_zero, self.unknown = True, all_at_once, set()
        self.pairs = {
            channel: [density_of_all_ensembles(channel)]
            if all_at_once
            else [density_on_an_uncertain_lattice(channel, x) for x in "AB"]
            for channel in SPECTRA
        }

    def take(self, step):
        """Take the step if it is valid, and compare the errors."""
        if step in OF_ONE:
            ours, plain = OF_ONE[step]
            self.pairs["light"] = [
                (ours(x), propagated(plain, reference, Z_REFERENCE))
                for x, reference in self.pairs["light"]
            ]
        elif step in OF_TWO:
            ours, plain = OF_TWO[step]
            self.forget_what_is_mixed()
            self.pairs["light"] = [
                (ours(x, y), propagated(plain, of_x, of_y, Z_REFERENCE))
                for (x, of_x), (y, of_y) in zip(*self.pairs.values(), strict=True)
            ]
        elif step == "ε → 0" and self.has_eps:
            self.forget_what_is_mixed()
            self.has_eps, self.unknown = False, self.unknown - {"smearing"}
            self.pairs = {k: [without_smearing(*x, k) for x in y] for k, y in self.pairs.items()}
        elif step == "a → 0" and not self.at_zero:
            self.at_zero = True
            self.pairs = {
                k: [in_the_continuum(*zip(*x, strict=True), k)] for k, x in self.pairs.items()
            }
        else:
            return
        result, reference = self.pairs["light"][0]
        assert_agrees(result, reference.without(self.unknown), self.unknown)

    def forget_what_is_mixed(self):
        """At a = 0 the sizes of the drawn errors are known, but not how they correlate."""
        if self.at_zero:
            self.unknown |= DRAWN


@settings(max_examples=12, phases=[Phase.explicit, Phase.generate], report_multiple_bugs=False)
@given(
    all_at_once=st.booleans(),
    steps=st.lists(
        st.sampled_from([*OF_ONE, *OF_TWO, *["ε → 0", "a → 0"] * 2]), min_size=3, max_size=5
    ),
)
@example(False, ["x + Zy", "√x", "ε → 0", "x - y/10", "a → 0", "x + Z²x"])
@example(False, ["xy", "Zx", "a → 0", "x - x/4", "ε → 0", "x + Zy"])
@example(True, ["x + x/2", "Zx", "ε → 0", "√x", "xy"])
def test_every_line_of_the_budget_follows_a_chain_of_steps(all_at_once, steps):
    chain = Chain(all_at_once)
    for step in steps:
        chain.take(step)


@pytest.mark.parametrize("factor", [0.5, -0.4, -3.0])
def test_a_multiple_of_itself_scales_the_reconstruction_and_another_correlator_adds_to_it(factor):
    (x, _), (y, _) = (density(channel, "A") for channel in SPECTRA)
    for add in (
        lambda x, y: x.hlt.add(y, factor),
        lambda *both: sx.derive(lambda x, y: x + factor * y, *both),
    ):
        np.testing.assert_allclose(add(x, x)["syst"], abs(1 + factor) * x["syst"], rtol=1e-5)
        np.testing.assert_allclose(
            add(x, y)["syst"], x["syst"] + abs(factor) * y["syst"], rtol=1e-5
        )


def test_a_function_of_several_energies_and_both_parts_has_their_correlations():
    H = correlator("light", "A").hlt.smear(list(E), list(EPS))
    rate = sx.derive(lambda H: (abs(H) ** 2).diff("E").sum("E"), H)
    squared = propagated(lambda H: (H**2).sum(axis=0), reference_of(H, "light", "A"))
    assert_agrees(rate, propagated(lambda x: x[1] - x[0], squared))


def test_a_function_of_ensembles_adds_their_statistics_in_quadrature():
    results, references = zip(
        *(density_on_an_uncertain_lattice("light", x) for x in "ABC"), strict=True
    )

    def function(A, B, C, Z):
        return Z * A * B / C

    expected = propagated(function, *references, Z_REFERENCE)
    assert_agrees(sx.derive(function, *results, Z), expected)


def test_a_polynomial_in_eps_is_the_correlated_least_squares_fit():
    eps = (0.5, 0.6, 0.7, 0.8)
    result, reference = density("light", "A", eps)
    design, weights = np.power.outer(eps, [0, 2]), []
    for i, y in enumerate(reference.value):
        covariance = sum(covariance_of(x[:, i]) for x in reference.changes.values())
        covariance += np.diag(0.1**2 * np.diag(covariance))  # a tenth of each error, as noise
        weights.append(least_squares(design, y, covariance)[0])
    expected = propagated(lambda H: (H * weights).sum(axis=1), reference)
    assert_agrees(result.hlt.extrapolate("polynomial", degree=2), expected, unknown=["smearing"])


def averaged(fits, y, covariance):
    """Return the weights of the data in the average of these fits, and its variance."""
    a = np.array(list(SPACINGS.values()))
    weights, (variances, shares) = np.zeros((len(fits), len(a))), np.zeros((2, len(fits)))
    for i, (powers, ensembles) in enumerate(fits):
        used = np.isin(list(SPACINGS), list(ensembles))
        design = np.power.outer(a[used] / a.max(), powers)
        weights[i, used], variances[i], chi2 = least_squares(
            design, y[used], covariance[used][:, used]
        )
        shares[i] = np.exp(len(ensembles) - len(powers) - chi2 / 2)
    shares /= shares.sum()
    mean = shares @ weights
    return mean, shares @ (variances + ((weights - mean) @ y) ** 2)


@pytest.mark.parametrize(
    ("options", "fits"),
    [
        ({"terms": lambda a: [a**2]}, [([0, 2], "ABCD"), ([0, 2], "ACD")]),
        ({"terms": lambda a: [a**2, a**3]}, [([0, 2, 3], "ABCD"), ([0, 2, 3], "ACD")]),
        ({}, [([0, 2], "ABCD"), ([0, 2], "ACD"), ([0, 2, 4], "ABCD"), ([0], "ABCD")]),
    ],
    ids=["one term", "two terms", "powers"],
)
def test_a_continuum_limit_is_the_average_of_its_least_squares_fits(options, fits):
    results = {x: density("light", x)[0] for x in SPACINGS}
    references = [
        propagated(partial(np.multiply, (HBAR_C / a) ** DIMENSION), density("light", x)[1])
        for x, a in SPACINGS.items()
    ]
    weights = np.zeros((len(SPACINGS), len(E), len(EPS)))
    reconstruction, continuum = np.zeros((2, 1, len(E), len(EPS)))
    for point in np.ndindex(len(E), len(EPS)):
        stat, syst = np.transpose([[y[point] for y in x.lines.values()] for x in references])
        covariance = np.diag(stat**2) + between_ensembles(syst)
        y = np.array([x.value[point] for x in references])
        w, variance = averaged(fits, y, covariance)
        weights[:, *point] = w
        reconstruction[0, *point] = np.sqrt(w @ between_ensembles(syst) @ w)
        continuum[0, *point] = np.sqrt(max(variance - w @ covariance @ w, 0))
    of_samples = (x.without(DRAWN) for x in references)
    expected = propagated(lambda *H: (weights * H).sum(axis=0), *of_samples).plus(
        {("reconstruction", None): reconstruction, ("continuum", None): continuum}
    )
    assert_agrees(sx.continuum_limit(results, dimension=DIMENSION, **options), expected)


def test_the_named_errors_of_all_ensembles_at_once_are_the_shifts_of_another_run():
    """Another run also tunes its coefficients anew, which is why the agreement is rough."""
    norm_error = NORM_ERRORS["light"]
    correlators = {
        x: sx.correlator(correlator("light", x), a_error=A_ERROR, norm_error=norm_error)
        for x in "ABC"
    }

    def analysed(**moved):
        return sx.ensembles(correlators | moved, dimension=0).hlt.density([1.1, 1.4], list(EPS))

    result, changes = analysed(), {}
    moves = {"scale": at_larger_spacing, "normalisation": lambda corr: corr * (1 + norm_error)}
    for (line, move), name in product(moves.items(), correlators):
        moved = analysed(**{name: move(correlators[name])})
        changes[line, name] = (moved["value"] - result["value"]).values[None]
    expected, budget = Reference(result["value"].values, changes), result.hlt.budget()
    for line, allowed in {"scale": 0.15, "normalisation": 0.05}.items():
        np.testing.assert_allclose(budget.sel(source=line), expected.line(line), rtol=allowed)
