"""The coverage and the error of inclusive rates, by what the user knows beforehand.

python benchmarks/inclusive_study.py [vector] [semileptonic] [levels] [--trials 100]
"""

import argparse
import runpy
import sys
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr
from coverage_study import CHECKS, cell
from scipy.integrate import fixed_quad
from spectralx_inclusive import TauRate, VacuumPolarisation, parton_model, semileptonic
from spectralx_inclusive.constants import HBAR_C, M_D_S

import spectralx as sx

SPACINGS = (0.08, 0.068, 0.057, 0.049)
LIGHTEST = 0.69


def scored(result: xr.Dataset, truth: float) -> tuple[float, float]:
    return abs(result.value.item() - truth) / result.error.item(), result.error.item() / abs(truth)


def vector(seeds: range) -> None:
    """A ρ peak, a bump and a continuum, with the artefacts of Wilson quarks."""
    sys.path.append(str(CHECKS))
    model = runpy.run_path(str(CHECKS / "physical.py"))
    omega, World, on_lattice = model["OMEGA"], model["World"], model["on_lattice"]
    free = omega**2 * 1.5 / (12 * np.pi**2) * np.gradient(omega) * (omega > 1)

    def as_table(weights: np.ndarray, a: float) -> sx.spectra.Spectrum:
        return sx.spectra.table(omega, weights / np.gradient(omega) * (a / HBAR_C) ** 3)

    def like_experiment(seed: int, a: float) -> sx.spectra.Spectrum:
        """The true spectrum, 5% off in a wave of 1 GeV, and with tree-level artefacts alone."""
        wave = 1 + 0.05 * np.sin(2 * np.pi * omega + seed)
        return as_table(on_lattice(World(model["world"](seed).weights * wave, 0), a), a)

    knowledge = {
        "nothing": lambda seed, a: None,
        "the parton model above 1 GeV": lambda seed, a: parton_model(1.5, a),
        "the same, 30% too high": lambda seed, a: parton_model(2.0, a),
        "the same, with tree-level artefacts": lambda seed, a: as_table(
            on_lattice(World(free, 0), a), a
        ),
        "all of ρ to 5%, with those artefacts": like_experiment,
    }
    weights = {
        "τ": TauRate(),
        "g − 2": VacuumPolarisation(),
        "window": VacuumPolarisation("intermediate"),
    }
    print("| known |", " | ".join(f"{x}, one ensemble | {x}, a = 0" for x in weights), "|")
    for name, known in knowledge.items():
        rows = []
        for seed in seeds:
            world, row = model["world"](seed), []
            correlators = {a: model["measured"](on_lattice(world, a), a, seed) for a in SPACINGS}
            parts = {a: known(seed, a) for a in SPACINGS}
            for weight in weights.values():
                each = {
                    str(a): x.hlt.integral(weight, known=parts[a]) for a, x in correlators.items()
                }
                coarse = weight(omega, 0.08) @ on_lattice(world, 0.08) * (0.08 / HBAR_C) ** 3
                limit = sx.continuum_limit(each, dimension=0)
                row += [
                    scored(each["0.08"], coarse),
                    scored(limit, weight(omega, 0) @ world.weights),
                ]
            rows.append(row)
        print(
            f"| {name} | {' | '.join(cell(*x) for x in np.transpose(rows, (1, 2, 0)))} |",
            flush=True,
        )


def final_states(rng: np.random.Generator, vector_mass: float) -> tuple:
    """W_p at each k and power: of two narrow mesons and a continuum, and of a model of all three.

    The model's weights are 10% off, and its continuum starts elsewhere.
    """
    height, onset = rng.uniform(0.5, 1), rng.uniform(1.3, 1.5)
    pole_masses, strength = rng.uniform(1.9, 2.6, 2), rng.lognormal(0, 0.5)

    def spectrum(k: float, power: int, factors: np.ndarray, onset: float) -> sx.spectra.Spectrum:
        E = np.hypot([LIGHTEST, vector_mass], k)
        form_factors = 1 / (1 - ((M_D_S - E) ** 2 - k**2) / pole_masses**2)
        ground = ((M_D_S + E[0] + k) ** 2, 2 * k * (M_D_S + E[0] + k), k**2)[power] / (8 * M_D_S)
        weights = [ground, strength * (0.3, 1.6, 0.8)[power]] * form_factors**2 / E * factors[:2]
        rest = factors[2] * height * (1, 3, 1.5)[power]
        return sum(map(sx.spectra.pole, E, weights)) + sx.spectra.continuum(
            np.hypot(onset, k), rest, cutoff=6
        )

    return (
        partial(spectrum, factors=np.ones(3), onset=onset),
        partial(spectrum, factors=rng.normal(1, 0.1, 3), onset=1.4),
    )


def exact_rate(whole: Callable, vector_mass: float) -> float:
    weight, largest = semileptonic.PhaseSpace(), (M_D_S**2 - LIGHTEST**2) / (2 * M_D_S)

    def integrand(k: float) -> float:
        return 2 * k**2 * sum(whole(k, p).integral(partial(weight, k=k, power=p)) for p in range(3))

    jump = (M_D_S**2 - vector_mass**2) / (2 * M_D_S)
    total = sum(
        fixed_quad(np.vectorize(integrand), *x, n=24)[0] for x in pairwise((0, jump, largest))
    )
    return semileptonic.G_FERMI**2 / (24 * np.pi**3) * total


def semileptonic_rate(seeds: range) -> None:
    """The largest momentum is 0.7 to 0.85 GeV, and the phase space ends at 0.86 GeV."""
    print('| momenta | error of C | nothing known | known to 10% | the same, fixed="energy" |')
    for count, noise in ((6, 1e-5), (8, 1e-5), (10, 1e-5), (6, 1e-3), (10, 1e-3)):
        rows = []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            vector_mass = rng.uniform(0.8, 1.3)
            whole, model = final_states(rng, vector_mass)
            k = rng.uniform(0.7, 0.85) * np.arange(1, count + 1) / count
            measure = partial(sx.mock.ensemble, t=range(1, 25), n=200, a=0.06, noise=noise)
            data = [
                [measure(whole(q, p), seed=[seed, i, p]).values for p in range(3)]
                for i, q in enumerate(k)
            ]
            dims = ("k", "power", "config", "t")
            corr = sx.correlator(data, dims, t=range(1, 25), coords={"k": k}, a=0.06)
            corr = corr.hlt.with_threshold(LIGHTEST)
            alone, helped = (corr.hlt.integral("semileptonic", known=x) for x in (None, model))
            rates = [semileptonic.rate(x, LIGHTEST) for x in (alone, helped)]
            rates.append(semileptonic.rate(helped, LIGHTEST, fixed="energy"))
            truth = exact_rate(whole, vector_mass)
            rows.append([scored(x, truth) for x in rates])
        cells = " | ".join(cell(*x) for x in np.transpose(rows, (1, 2, 0)))
        print(f"| {count} | {noise:.3%} | {cells} |", flush=True)


def levels(seeds: range) -> None:
    """A smooth ρ₀ of the right mean, over equal levels that lie a number of ε apart."""
    eps, E = 0.08, np.linspace(0.6, 1.2, 7)
    print("| levels apart, in ε | nothing known | smooth ρ₀ |")
    for apart in (1, 2, 3, 4, 6):
        rows = []
        for seed in seeds:
            step = apart * eps
            energies = np.arange(0.8, 6, step) + np.random.default_rng(seed).uniform(0, 0.1)
            spectrum = sum(sx.spectra.pole(x, 10 * step) for x in energies) + sx.spectra.pole(0.4)
            known = sx.spectra.table([energies[0] - step / 2, energies[-1] + step / 2], [10, 10])
            corr = sx.mock.ensemble(spectrum, range(1, 33), 200, seed=seed)
            truth = spectrum.amplitude(E, eps, kernel="gaussian").imag / np.pi
            each = (corr.hlt.density(E, eps, known=x) for x in (None, known))
            rows.append([(abs(x.value - truth) / x.error, x.error / 10) for x in each])
        print(f"| {apart} | {' | '.join(cell(*x) for x in np.moveaxis(rows, 0, 2))} |", flush=True)


def main() -> None:
    tables = {"levels": levels, "semileptonic": semileptonic_rate, "vector": vector}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--trials", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", sx.SpectralWarning)
    for name in args.tables:
        tables[name](range(5000, 5000 + args.trials))


if __name__ == "__main__":
    main()
