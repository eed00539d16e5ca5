"""The tables of docs/errors.md and docs/extrapolation.md: how often errors cover the truth.

python benchmarks/coverage_study.py [smearing] [variants] [tail] [limit]
"""

import argparse
import runpy
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from families import FAMILIES, KERNELS, Ensemble, as_correlator

import spectralx as sx

Family = Callable[[int, int], Ensemble]
E_OVER_THRESHOLD = np.array([0.3, 0.6, 0.9, 1.0, 1.2, 1.4, 1.7, 2.0])
EPS = np.array([0.04, 0.06, 0.1, 0.16, 0.24])


def smearing(
    family: Family,
    seeds: range,
    n: int,
    prepare: Callable = lambda corr: corr,
    phase: complex = 1,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """|pull| and error/|H|, as (seed, part, E, eps)."""
    pulls, errors = [], []
    for seed in seeds:
        ensemble = family(seed, n)
        E = ensemble.energies[0] * E_OVER_THRESHOLD
        kernel = KERNELS[options.get("kernel", "lattice_cauchy")]
        truth = (
            phase * kernel(ensemble.energies - E[:, None, None], EPS[:, None]) @ ensemble.weights
        )
        with warnings.catch_warnings(action="ignore", category=sx.SpectralWarning):
            found = prepare(phase * as_correlator(ensemble)).hlt.smear(E, EPS, **options)
        pulls.append(abs(found.value.values - [truth.real, truth.imag]) / found.error.values)
        errors.append(found.error.values / abs(truth))
    return np.array(pulls), np.array(errors)


def limit(
    family: Family, seeds: range, n: int, ratios: list[float], lam: str = "auto"
) -> tuple[np.ndarray, np.ndarray]:
    """The same for `extrapolate()`, as (seed, part, E); NaN where it gives no limit."""
    pulls, errors = [], []
    for seed in seeds:
        ensemble = family(seed, n)
        E = ensemble.energies[0] * np.array(ratios)

        def exact(
            eps: float,
            x: np.ndarray = ensemble.energies - E[:, None],
            w: np.ndarray = ensemble.weights,
        ) -> np.ndarray:
            return KERNELS["lattice_cauchy"](x, eps) @ w

        # A continuum is sampled every 0.002, so approach the real axis from just above that.
        truth = exact(0) if max(ratios) < 1 else 2 * exact(0.004) - exact(0.008)
        with warnings.catch_warnings(action="ignore", category=sx.SpectralWarning):
            smeared = as_correlator(ensemble).hlt.smear(E, np.linspace(0.02, 0.24, 10), lam=lam)
            found = smeared.hlt.extrapolate()
        pulls.append(abs(found.value.values - [truth.real, truth.imag]) / found.error.values)
        errors.append(found.error.values / abs(truth))
    return np.array(pulls), np.array(errors)


def cell(pulls: np.ndarray, errors: np.ndarray) -> str:
    """Within 2σ / beyond 3σ / median error, in per cent, of the points with an answer."""
    given = pulls[~np.isnan(pulls)]
    missing = f" ({np.isnan(pulls).mean():.0%} NaN)" * (given.size < pulls.size)
    median = 100 * np.nanmedian(errors)
    return (
        f"{100 * np.mean(given < 2):.1f} / {100 * np.mean(given > 3):.1f} / {median:.3g}{missing}"
    )


def _bootstrap(corr: xr.DataArray) -> xr.DataArray:
    return corr.hlt.bootstrap(500)


def _rows(table: str) -> dict[str, Callable[[Family, range], str]]:
    def row(n: int, part: Any = slice(None), **options: Any) -> Callable[[Family, range], str]:
        return lambda family, seeds: cell(
            *(x[:, part] for x in smearing(family, seeds, n, **options))
        )

    def limit_row(
        ratios: list[float], part: int, lam: str = "auto"
    ) -> Callable[[Family, range], str]:
        return lambda family, seeds: cell(
            *(x[:, part] for x in limit(family, seeds, 300, ratios, lam))
        )

    paper: dict[str, Any] = {"lam": "stability", "covariance": "sample"}
    tails: list[dict[str, Any]] = [
        {},
        {"alpha": -0.5},
        {"alpha": -1},
        {"alpha": -2},
        {"E_max": 4},
        {"E_max": 2},
    ]
    return {
        "smearing": {
            f"{lam}, {n}": row(n, lam=lam) for lam in ("auto", "stability") for n in (300, 50, 30)
        },
        "variants": {
            "paper, 300": row(300, **paper),
            "paper, 50": row(50, **paper),
            "auto, 12": row(12),
            "complex, 50": row(50, phase=np.exp(0.7j)),
            **{f"bootstrap, {n}": row(n, prepare=_bootstrap) for n in (300, 50, 30)},
            "bootstrap without n_config, 50": row(
                50, prepare=lambda c: _bootstrap(c).drop_vars("n_config")
            ),
        },
        "tail": {f"Re gaussian, {x}": row(300, 0, kernel="gaussian", **x) for x in tails}
        | {f"Re cauchy, {x}": row(300, 0, kernel="cauchy", **x) for x in tails[:3:2]}
        | {"Re lattice_cauchy": row(300, 0)},
        "limit": {
            "Re, 0.3 to 0.6 E*": limit_row([0.3, 0.45, 0.6], 0),
            "Re, 1.5 to 2.1 E*": limit_row([1.5, 1.8, 2.1], 0),
            "Im, 1.5 to 2.1 E*": limit_row([1.5, 1.8, 2.1], 1),
            "Re, 0.3 to 0.6 E*, stability": limit_row([0.3, 0.45, 0.6], 0, "stability"),
            "Re, 1.5 to 2.1 E*, stability": limit_row([1.5, 1.8, 2.1], 0, "stability"),
        },
    }[table]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["smearing", "variants", "tail", "limit"])
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument("--trials", type=int, default=200)
    args = parser.parse_args()
    families: dict[str, Family] = dict(FAMILIES)
    acceptance = Path(__file__).parents[2] / "shared/checks/closure.py"
    if acceptance.exists():
        families = {"resonances": runpy.run_path(str(acceptance))["resonances"], **families}
    seeds = range(args.first_seed, args.first_seed + args.trials)
    for table in args.tables:
        print(f"\n| {table} | {' | '.join(families)} |")
        for name, measure in _rows(table).items():
            print(
                f"| {name} | {' | '.join(measure(f, seeds) for f in families.values())} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
