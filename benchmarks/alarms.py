"""How often each check speaks on sound data, and whether it names the cause on spoiled data.

python benchmarks/alarms.py [--trials 200]
"""

import argparse
import re
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np
import xarray as xr
from families import FAMILIES, as_correlator

import spectralx as sx

ANALYSES: dict[str, Callable[[xr.DataArray], xr.Dataset]] = {
    "smear": lambda corr: corr.hlt.smear(corr.threshold.item() * np.array([0.5, 1.4]), 0.1),
    "standard": lambda corr: corr.hlt.standard(corr.threshold.item() / 2),
    "ground_state": lambda corr: corr.hlt.ground_state(),
}


def _scaled(where: slice, factor: float) -> Callable[[xr.DataArray], xr.DataArray]:
    def spoil(corr: xr.DataArray) -> xr.DataArray:
        corr = corr.copy()
        corr[:, where] *= factor
        return corr

    return spoil


#: Each fault, with the words that name it.
FAULTS: dict[str, tuple[Callable[[xr.DataArray], xr.DataArray], str]] = {
    "threshold 15% too high": (lambda c: c.assign_coords(threshold=1.15 * c.threshold), "lower `"),
    "threshold 30% too high": (lambda c: c.assign_coords(threshold=1.3 * c.threshold), "lower `"),
    "last three slices doubled": (_scaled(slice(-3, None), 2), "last slices"),
    "second slice turned over": (_scaled(slice(1, 2), -1), "first slices"),
    "oscillation of 20%": (lambda c: c * (1 + 0.2 * (-1) ** c.t), "staggered"),
    "a constant like the last slice": (lambda c: c + abs(c[:, -1].mean().item()), "constant=True"),
    "a tenth written twice": (lambda c: c.isel(config=np.r_[:300, :30]), "bit for bit"),
}


def said(analysis: str, corr: xr.DataArray) -> list[str]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = ANALYSES[analysis](corr)
    messages = [str(x.message) for x in caught if x.category is sx.SpectralWarning]
    return messages or ["a constant was fitted"] * bool(result.get("has_constant", False))


def unfolded(seed: int, n: int) -> xr.DataArray:
    """Both halves of a periodic correlator, for the check of the fold."""
    rng = np.random.default_rng([9, seed])
    mass, period = rng.uniform(0.05, 0.8), int(rng.choice([24, 48, 96]))
    spectrum = sx.mock.pole(mass) + sx.mock.pole(mass + rng.uniform(0.2, 0.6), 2)
    noise = {"noise": 10 ** rng.uniform(-4, -2), "growth": rng.uniform(0, 0.15)}
    return sx.mock.ensemble(spectrum, range(period), n, period=period, seed=seed, **noise)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--analyses", nargs="*", default=list(ANALYSES))
    args = parser.parse_args()
    seeds = range(5000, 5000 + args.trials)
    sources = {name: lambda s, n, f=f: as_correlator(f(s, n)) for name, f in FAMILIES.items()}
    for analysis in args.analyses:
        for n in (300, 30):
            counts: Counter[str] = Counter()
            for name, source in (sources | {"unfolded": unfolded}).items():
                for seed in seeds:
                    messages = said(analysis, source(seed, n))
                    counts.update(f"{name}: {re.sub(r'[0-9]', '', x)[:90]}" for x in messages)
            total = len(seeds) * (len(sources) + 1)
            print(f"{analysis}, {n} configurations: {counts.total()} of {total}", dict(counts))
    print(f"| noticed / cause named, % | {' | '.join(sources)} |")
    for fault, (spoil, words) in FAULTS.items():
        cells = []
        for source in sources.values():
            texts = [" ".join(said("smear", spoil(source(seed, 300)))) for seed in seeds[::4]]
            noticed, named = np.mean([(bool(x), words in x) for x in texts], axis=0)
            cells.append(f"{100 * noticed:.0f} / {100 * named:.0f}")
        print(f"| {fault} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
