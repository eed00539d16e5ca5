"""Any chain of steps on joined results gives what the results give apart, or a clear refusal.

For a long search, set SPECTRALX_CHAINS to the number of chains. That also leaves the fixed seed.
"""

import os
import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from support import COMING, TODAY, Narrower, said

import spectralx as sx

SPACINGS, E, EPS = (0.06, 0.08, 0.1), [0.5, 0.8, 1.5, 1.9], [0.1, 0.15, 0.25, 0.4]
LIGHT = sx.spectra.pole(1.0) + sx.spectra.continuum(1.6, cutoff=6)
HEAVY = sx.spectra.pole(1.7) + sx.spectra.continuum(2.2, cutoff=6)
LOST_IN_A_JOIN = 'data_vars="all"'


VARIANTS = {
    "plain": (LIGHT, {}),
    "cauchy": (LIGHT, {"kernel": "cauchy"}),
    "user's kernel": (LIGHT, {"kernel": Narrower()}),
    "known": (LIGHT, {"known": LIGHT * 0.9}),
    "other known": (LIGHT, {"known": sx.spectra.pole(1.0)}),
    "flat": (LIGHT, {"profile": "flat"}),
    "stability": (LIGHT, {"lam": "stability"}),
    "later": (LIGHT, {"t_range": (2, 15)}),
    "heavy": (HEAVY, {}),
    "heavy cauchy": (HEAVY, {"kernel": "cauchy"}),
    "uncertain lattice": (LIGHT, {"labels": {"a_error": 2e-4, "norm_error": 0.01}}),
}
Z = sx.uncertain("Z", 0.75, 0.01)


@cache
def analysed(variant, analysis):
    """On each ensemble."""
    spectrum, options = VARIANTS[variant]
    correlators = (
        sx.mock.ensemble(spectrum, range(17), 40, a=a, seed=i) for i, a in enumerate(SPACINGS)
    )
    options = dict(options)
    labels = options.pop("labels", {})
    return [getattr(x.assign_coords(labels).hlt, analysis)(E, EPS, **options) for x in correlators]


def each(step):
    return lambda results: [step(x) for x in results]


def reloaded(result, folder, chunks):
    path = Path(tempfile.mkdtemp(dir=folder)) / "result.nc"
    result.hlt.save(path)
    return sx.load(path, chunks)


def continuum(results, **options):
    return [sx.continuum_limit(dict(zip("ABC", results, strict=False)), dimension=0, **options)]


def concat(results, dim, coming):
    """None where xarray itself refuses."""
    existing = dim in results[0].dims
    options = COMING | {"data_vars": "minimal" if existing else "all"} if coming else TODAY
    try:
        return xr.concat(results, dim, **options)
    except ValueError:
        return None


#: Those that treat each point of E and `case` alone.
STEPS = {
    "fewer widths": each(lambda x: x.isel(eps=[2, 0, 1], missing_dims="ignore")),
    "masked width": each(lambda x: x.where(x["eps"] < 0.3) if "eps" in x.dims else x),
    "dropped width": each(lambda x: x.where(x["eps"] < 0.3, drop=True) if "eps" in x.dims else x),
    "sum": each(lambda x: x.hlt.add(x, 0.5)),
    "linear function": each(partial(sx.derive, lambda H: 3 * H)),
    "square": each(partial(sx.derive, lambda H: abs(H) ** 2)),
    "function with an input": each(lambda x: sx.derive(np.multiply, x, Z)),
    "sum with an input": each(lambda x: x.hlt.add(x, Z**2)),
    "limit": each(lambda x: x.hlt.extrapolate()),
    "limit with Delta": each(lambda x: x.hlt.extrapolate(Delta=0.4)),
    "continuum": continuum,
    "continuum with scale": partial(continuum, a_error=2e-4),
    "lazy": each(lambda x: x.chunk({"E": 2} if "E" in x.dims else {})),
    "eager": each(lambda x: x.compute()),
}
subtracted = each(partial(sx.derive, lambda H: H - H.isel(E=-1, drop=True)))


@dataclass(frozen=True)
class Apart:
    """What some points of the joined results would be, had they never been joined."""

    case: int
    E: tuple
    results: list


def attempt(step, results):
    try:
        stepped = step(results)
        stepped[0]["error"].compute()
    except sx.InputError as error:
        return None, str(error)
    return stepped, None


class Chains(RuleBasedStateMachine):
    @initialize(
        analysis=st.sampled_from(["density", "smear"]),
        variants=st.lists(st.sampled_from(list(VARIANTS)), min_size=2, max_size=2),
        dim=st.sampled_from(["case", "E"]),
        coming=st.booleans(),
    )
    def start(self, analysis, variants, dim, coming):
        self.analysis, self.steps, self.folder = analysis, [], tempfile.TemporaryDirectory()
        self.results = [x.assign_coords(case=0) for x in analysed(variants[0], analysis)]
        self.apart = [Apart(0, tuple(E), analysed(variants[0], analysis))]
        self.join(variants[1], dim, coming)

    def __init__(self):
        super().__init__()
        self.quiet = warnings.catch_warnings(action="ignore", category=sx.SpectralWarning)
        self.quiet.__enter__()

    def teardown(self):
        self.quiet.__exit__(None, None, None)
        plt.close("all")
        if hasattr(self, "folder"):
            self.folder.cleanup()

    def apply(self, step):
        """The joined results refuse only if one of them would have, or if xarray has lost data."""
        outcomes = [attempt(step, x.results) for x in self.apart]
        joined, refusal = attempt(step, self.results)
        if any(refused for _, refused in outcomes):
            return
        if refusal and LOST_IN_A_JOIN in refusal:
            return
        assert refusal is None
        self.results = joined
        self.apart = [replace(x, results=y) for x, (y, _) in zip(self.apart, outcomes, strict=True)]
        self.steps.append(step)

    @rule(name=st.sampled_from(list(STEPS)))
    def step(self, name):
        self.apply(STEPS[name])

    @rule(name=st.sampled_from(["limit", "limit with Delta", "continuum", "continuum with scale"]))
    def limit(self, name):
        self.apply(STEPS[name])

    @precondition(lambda self: all(x.E == tuple(E) for x in self.apart))
    @rule()
    def subtract_at_one_energy(self):
        self.apply(subtracted)

    @rule(
        variant=st.sampled_from(list(VARIANTS)),
        dim=st.sampled_from(["case", "E"]),
        coming=st.booleans(),
    )
    def join(self, variant, dim, coming):
        """With another analysis, after the same steps: as a further case, or at the upper E."""
        other = analysed(variant, self.analysis)
        for step in self.steps:
            other = other and attempt(step, other)[0]
        present, first = tuple(self.results[0]["E"].values), self.results[0]
        if not other or (dim == "E" and ("case" in first.dims or len(present) < 4)):
            return
        case = max(x.case for x in self.apart)
        if "case" not in first.coords:  # a continuum limit drops it
            self.results = [x.assign_coords(case=case) for x in self.results]
        if dim == "case":
            case += 1
            pairs = zip(self.results, (x.sel(E=list(present)) for x in other), strict=True)
            pairs = [(x, y.assign_coords(case=case)) for x, y in pairs]
            if "case" in first.dims:
                pairs = [(x, concat([y], "case", coming)) for x, y in pairs]
            apart = [*self.apart, Apart(case, present, other)]
        else:
            pairs = zip(self.results, other, strict=True)
            pairs = [(x.sel(E=E[:2]), y.sel(E=E[2:]).assign_coords(case=case)) for x, y in pairs]
            lower = [replace(x, E=tuple(y for y in x.E if y in E[:2])) for x in self.apart]
            apart = [*(x for x in lower if x.E), Apart(case, tuple(E[2:]), other)]
        joined = [concat(pair, dim, coming) for pair in pairs]
        if all(x is not None for x in joined):
            self.results, self.apart = joined, apart

    @rule(dim=st.sampled_from(["E", "eps", "case"]), coming=st.booleans())
    def split_and_join(self, dim, coming):
        if dim in self.results[0].dims:
            split = [[x.isel({dim: i}) for i in range(x.sizes[dim])] for x in self.results]
            joined = [concat(x, dim, coming) for x in split]
            self.results = joined if all(x is not None for x in joined) else self.results

    @precondition(lambda self: "case" in self.results[0].dims)
    @rule(data=st.data())
    def select_a_case(self, data):
        case = data.draw(st.sampled_from(self.results[0]["case"].values.tolist()))
        self.results = [x.sel(case=case) for x in self.results]
        self.apart = [x for x in self.apart if x.case == case]

    @rule(chunks=st.sampled_from([None, {}]))
    def save_and_load(self, chunks):
        self.results = [reloaded(x, self.folder.name, chunks) for x in self.results]

    @rule(with_report=st.sampled_from([False] * 4 + [True]))
    def show(self, with_report):
        result, folder = self.results[0], Path(self.folder.name)
        assert "value(error)" in result.hlt.summary()
        result.hlt.to_csv(folder / "result.csv")
        result.hlt.plot()
        squares = (result.hlt.budget() ** 2).sum("source", skipna=False)
        np.testing.assert_allclose(squares, result["error"] ** 2, rtol=1e-6, atol=1e-30)
        exported, refusal = said(result.hlt.to_gvar)
        if exported is None:
            assert LOST_IN_A_JOIN in refusal
        else:
            quoted = result["error"].transpose(*exported.dims).values.ravel()
            errors = np.array([x.sdev for x in exported.values.ravel()])
            assert not (abs(errors - quoted) > 0.02 * quoted + 1e-12).any()
        if with_report:
            result.isel(E=[0, -1]).hlt.report(folder / "result.html")

    @invariant()
    def joined_equals_apart(self):
        joined = self.results[0][["value", "error", "flags"]].compute()
        for piece in self.apart:
            expected = piece.results[0][["value", "error", "flags"]].sel(E=list(piece.E)).compute()
            points = joined.sel(case=piece.case) if "case" in joined.dims else joined
            points = points.sel(E=list(piece.E)).transpose(*expected["value"].dims)
            assert (points["value"].isnull().values == expected["value"].isnull().values).all()
            # The errors agree as far as 128 draws tell.
            allowed = np.nan_to_num(expected["error"].values) * 0.03 + 1e-12
            for name in ("value", "error"):
                assert not (abs(points[name].values - expected[name].values) > allowed).any(), name
            doubts = [x["flags"].fillna(0).values.astype(int) for x in (points, expected)]
            np.testing.assert_array_equal(*(x & sx.Flag.ASSUMED_SMOOTH for x in doubts))


_CHAINS = int(os.environ.get("SPECTRALX_CHAINS", 0))
TestChains = Chains.TestCase
TestChains.settings = settings(
    max_examples=_CHAINS or 15,
    stateful_step_count=7,
    derandomize=not _CHAINS,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
    report_multiple_bugs=False,
)
