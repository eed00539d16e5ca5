"""Any valid chain of steps succeeds, and gives on joined results what it gives on them apart.

A small model, `State`, says which steps are valid. All others must be refused, for the right
reason. The data are synthetic. test_propagation.py compares the errors with an independent truth.

For a long search, set SPECTRALX_CHAINS to the number of chains. That also leaves the fixed seed.
"""

import os
import pickle
import re
import tempfile
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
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
    "uncertain norm": (LIGHT, {"labels": {"norm_error": 0.01}}),
}
Z = sx.uncertain("Z", 0.75, 0.01)


@dataclass(frozen=True)
class Start:
    """What all results of one chain share. The manual asks for one `a_error` on each ensemble."""

    analysis: str = "density"
    all_at_once: bool = False  # by sx.ensembles
    has_a_error: bool = False


@dataclass(frozen=True)
class State:
    """All that decides whether a step is valid."""

    at_zero: bool  # of the spacing
    has_a_error: bool
    has_its_kernel: bool = True  # which is registered, so that it can be computed again
    has_eps: bool = True
    is_computed: bool = False  # from other results: a sum, a function or a limit

    @property
    def can_be_repeated(self):
        return self.has_its_kernel and not self.is_computed


@dataclass(frozen=True)
class Step:
    """What it does to the results of all ensembles, and what the manual says of it."""

    run: Callable
    changes: dict = field(default_factory=dict)  # of the state
    refusal: Callable = lambda state: None  # its pattern, in a state that calls for one


def each(step):
    return lambda results: [step(x) for x in results]


def reloaded(result, folder, chunks):
    path = Path(tempfile.mkdtemp(dir=folder)) / "result.nc"
    result.hlt.save(path)
    return sx.load(path, chunks)


def continuum(results, **options):
    # What is at a = 0 already stands for all three ensembles.
    by_name = dict(zip("ABC", results * 3, strict=False))
    return [sx.continuum_limit(by_name, dimension=-1, **options)]


def concat(results, dim, coming):
    """None where xarray itself refuses."""
    existing = dim in results[0].dims
    options = COMING | {"data_vars": "minimal" if existing else "all"} if coming else TODAY
    try:
        return xr.concat(results, dim, **options)
    except ValueError:
        return None


def arithmetic(function, refusal=None):
    return Step(each(function), {"is_computed": True}, lambda state: refusal)


def limit_in_eps(**options):
    return Step(
        each(lambda x: x.hlt.extrapolate(**options)),
        {"is_computed": True, "has_eps": False},
        lambda state: None if state.has_eps else "no dimension `eps`",
    )


def limit_in_a(refusal=None, **options):
    def refusal_in(state):
        if state.at_zero:
            return "has no continuum limit|has a = .0"
        if "a_error" in options and not (state.has_a_error or state.can_be_repeated):
            return "cannot be computed again"
        return refusal

    return Step(partial(continuum, **options), {"is_computed": True, "at_zero": True}, refusal_in)


SELECTIONS = {
    "fewer widths": Step(each(lambda x: x.isel(eps=[2, 0, 1], missing_dims="ignore"))),
    "masked width": Step(each(lambda x: x.where(x["eps"] < 0.3) if "eps" in x.dims else x)),
    "dropped width": Step(
        each(lambda x: x.where(x["eps"] < 0.3, drop=True) if "eps" in x.dims else x)
    ),
    "lazy": Step(each(lambda x: x.chunk({"E": 2} if "E" in x.dims else {}))),
    "eager": Step(each(lambda x: x.compute())),
}
ARITHMETIC = {
    "sum": arithmetic(lambda x: x.hlt.add(x, 0.5)),
    "linear function": arithmetic(partial(sx.derive, lambda H: 3 * H)),
    "square": arithmetic(partial(sx.derive, lambda H: abs(H) ** 2)),
    "function with an input": arithmetic(lambda x: sx.derive(np.multiply, x, Z)),
    "sum with an input": arithmetic(lambda x: x.hlt.add(x, Z**2)),
}
LIMITS = {
    "limit": limit_in_eps(),
    "limit with Delta": limit_in_eps(Delta=0.4),
    "continuum": limit_in_a(),
    "continuum with scale": limit_in_a(a_error=2e-4),
    "continuum with terms": limit_in_a(terms=lambda a: [a**2]),
}
MISTAKES = {
    "sum of two grids": arithmetic(lambda x: x.hlt.add(x.isel(E=[0])), "different E"),
    "mean over the samples too": arithmetic(
        partial(sx.derive, lambda H: H.mean()), "mixes the samples"
    ),
    "too many terms": limit_in_a("cannot tell 3 terms", terms=lambda a: [a, a**2, a**3]),
}
#: All others treat each point of E and `case` alone.
SUBTRACTION = {"subtraction": arithmetic(partial(sx.derive, lambda H: H - H.isel(E=-1, drop=True)))}
STEPS = SELECTIONS | ARITHMETIC | LIMITS | MISTAKES | SUBTRACTION
ALIGNMENTS = {
    "inner": lambda results: list(xr.align(*results)),
    "outer": lambda results: list(xr.align(*results, join="outer")),
    "like the last": lambda results: [x.reindex_like(results[-1]) for x in results],
}


def attempt(step, results):
    """Return the new results and None, or None and the refusal. A lazy result may refuse late."""
    try:
        stepped = step.run(results)
        stepped[0]["error"].compute()
    except sx.InputError as error:
        return None, str(error)
    return stepped, None


def analysed(variant, start):
    """Return the result on each ensemble, or the one of `sx.ensembles`; and the state."""
    spectrum, options = VARIANTS[variant]
    options = dict(options)
    labels = options.pop("labels", {}) | ({"a_error": 2e-4} if start.has_a_error else {})
    sources = [
        sx.mock.ensemble(spectrum, range(17), 40, a=a, seed=i).assign_coords(labels)
        for i, a in enumerate(SPACINGS)
    ]
    if start.all_at_once:
        sources = [sx.ensembles(dict(zip("ABC", sources, strict=True)), dimension=0)]
    results = [getattr(x.hlt, start.analysis)(E, EPS, **options) for x in sources]
    return results, State(start.all_at_once, start.has_a_error, variant != "user's kernel")


@cache
def never_joined(variant, start, names):
    """Return the results and the state after these steps, or None if one of them is not valid."""
    if not names:
        if start.all_at_once and "lam" in VARIANTS[variant][1]:
            with pytest.raises(sx.InputError, match="lam"):
                analysed(variant, start)
            return None
        return analysed(variant, start)
    if (before := never_joined(variant, start, names[:-1])) is None:
        return None
    (results, state), step = before, STEPS[names[-1]]
    stepped, refusal = attempt(step, results)
    if expected := step.refusal(state):
        assert re.search(expected, refusal or "it was accepted")
        return None
    assert refusal is None
    return stepped, replace(state, **step.changes)


@dataclass(frozen=True)
class Piece:
    """Some points of the joined results, and the analysis that they came from."""

    case: int
    E: tuple
    variant: str
    is_lost: bool = False  # whether a join has replaced its correlator or its profile


def has_lost(joined, operand):
    """Return whether the joined result holds another correlator or profile than this operand."""
    held = [x for x in ("correlator", "ensemble_correlator", "profile") if x in joined]
    return any(
        "E" not in joined[x].dims
        and not (x in operand and joined[x].variable.equals(operand[x].variable))
        for x in held
    )


def numbers_of(result):
    budget = result.hlt.budget()
    lines = {f"line {x}": budget.sel(source=x).values for x in budget["source"].values}
    return lines | {x: result[x].values for x in ("value", "stat", "error", "flags")}


class Chains(RuleBasedStateMachine):
    @initialize(
        start=st.builds(
            Start,
            st.sampled_from(["density", "smear"]),
            st.sampled_from([False, False, True]),
            st.booleans(),
        ),
        variants=st.lists(st.sampled_from(list(VARIANTS)), min_size=2, max_size=2),
        dim=st.sampled_from(["case", "E"]),
        coming=st.booleans(),
    )
    def begin(self, start, variants, dim, coming):
        self.start, self.steps = start, ()
        first = variants[0] if self.apart(variants[0]) else "plain"
        self.results = [x.assign_coords(case=0) for x in self.apart(first)[0]]
        self.pieces = [Piece(0, tuple(E), first)]
        self.join(variants[1], dim, coming)

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.quiet = warnings.catch_warnings(action="ignore", category=sx.SpectralWarning)
        self.quiet.__enter__()

    def teardown(self):
        self.quiet.__exit__(None, None, None)
        plt.close("all")
        self.folder.cleanup()

    def apart(self, variant, *further_steps):
        return never_joined(variant, self.start, (*self.steps, *further_steps))

    def is_excused(self, refusal):
        """Return whether this is the refusal of a join that has in fact lost data."""
        return LOST_IN_A_JOIN in (refusal or "") and any(x.is_lost for x in self.pieces)

    def apply(self, name):
        """The step must succeed if it is valid for every piece, and be refused if it is not."""
        step, states = STEPS[name], [self.apart(x.variant)[1] for x in self.pieces]
        valid_apart = [self.apart(x.variant, name) for x in self.pieces]
        stepped, refusal = attempt(step, self.results)
        if name not in SELECTIONS and self.is_excused(refusal):
            return
        if not all(valid_apart):
            expected = next(filter(None, map(step.refusal, states)))
            assert re.search(expected, refusal or "it was accepted")
            return
        assert refusal is None
        self.results, self.steps = stepped, (*self.steps, name)
        if name not in SELECTIONS:  # its result needs no correlator any more
            self.pieces = [replace(x, is_lost=False) for x in self.pieces]

    def change_nothing(self, step):
        """Later steps and the invariant then find what the numbers alone do not show."""
        before, self.results = self.results, step(self.results)
        for old, new in zip(before, self.results, strict=True):
            found, expected = numbers_of(new), numbers_of(old)
            assert list(found) == list(expected)
            for name in expected:
                np.testing.assert_allclose(found[name], expected[name], rtol=1e-10, err_msg=name)

    @rule(name=st.sampled_from([*SELECTIONS, *MISTAKES]))
    def select_or_err(self, name):
        self.apply(name)

    @rule(name=st.sampled_from(list(ARITHMETIC)))
    def calculate(self, name):
        self.apply(name)

    @rule(name=st.sampled_from(list(LIMITS)))
    def limit(self, name):
        self.apply(name)

    @precondition(lambda self: all(x.E == tuple(E) for x in self.pieces))
    @rule()
    def subtract_at_one_energy(self):
        self.apply("subtraction")

    @precondition(lambda self: len(self.results) > 1)
    @rule(how=st.sampled_from(list(ALIGNMENTS)))
    def align_the_ensembles(self, how):
        self.change_nothing(ALIGNMENTS[how])

    @precondition(lambda self: not self.results[0].chunks)
    @rule()
    def pickle_and_unpickle(self):
        self.change_nothing(each(lambda x: pickle.loads(pickle.dumps(x))))

    @rule(
        variant=st.sampled_from(list(VARIANTS)),
        dim=st.sampled_from(["case", "E"]),
        coming=st.booleans(),
    )
    def join(self, variant, dim, coming):
        """With another analysis, after the same steps: as a further case, or at the upper E."""
        present, first = tuple(self.results[0]["E"].values), self.results[0]
        if (dim == "E" and ("case" in first.dims or len(present) < 4)) or not self.apart(variant):
            return
        other, case = self.apart(variant)[0], max(x.case for x in self.pieces)
        if "case" not in first.coords:  # a continuum limit drops it
            self.results = [x.assign_coords(case=case) for x in self.results]
        if dim == "case":
            pairs = zip(self.results, (x.sel(E=list(present)) for x in other), strict=True)
            pairs = [(x, y.assign_coords(case=case + 1)) for x, y in pairs]
            if "case" in first.dims:
                pairs = [(x, concat([y], "case", coming)) for x, y in pairs]
            kept, new = self.pieces, Piece(case + 1, present, variant)
        else:
            pairs = zip(self.results, other, strict=True)
            pairs = [(x.sel(E=E[:2]), y.sel(E=E[2:]).assign_coords(case=case)) for x, y in pairs]
            lower = [replace(x, E=tuple(y for y in x.E if y in E[:2])) for x in self.pieces]
            kept, new = [x for x in lower if x.E], Piece(case, tuple(E[2:]), variant)
        joined = [concat(pair, dim, coming) for pair in pairs]
        if all(x is not None for x in joined):
            # Only data_vars="minimal" along E can lose anything.
            is_lost = dim == "E" and coming and any(map(has_lost, joined, other))
            self.results, self.pieces = joined, [*kept, replace(new, is_lost=is_lost)]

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
        self.pieces = [x for x in self.pieces if x.case == case]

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
            assert self.is_excused(refusal), refusal
        else:
            quoted = result["error"].transpose(*exported.dims).values.ravel()
            errors = np.array([x.sdev for x in exported.values.ravel()])
            assert not (abs(errors - quoted) > 0.02 * quoted + 1e-12).any()
        if with_report:
            result.isel(E=[0, -1]).hlt.report(folder / "result.html")

    @invariant()
    def joined_equals_apart(self):
        joined = self.results[0][["value", "error", "flags"]].compute()
        for piece in self.pieces:
            (expected, *_), state = self.apart(piece.variant)
            assert ("eps" in joined.dims) == state.has_eps
            assert (self.results[0]["a"] == 0).all() == state.at_zero
            expected = expected[["value", "error", "flags"]].sel(E=list(piece.E)).compute()
            points = joined.sel(case=piece.case) if "case" in joined.dims else joined
            points = points.sel(E=list(piece.E)).transpose(*expected["value"].dims)
            assert (points["value"].isnull().values == expected["value"].isnull().values).all()
            # The errors agree as far as 128 draws tell.
            allowed = np.nan_to_num(expected["error"].values) * 0.03 + 1e-12
            for name in ("value", "error"):
                assert not (abs(points[name].values - expected[name].values) > allowed).any(), name
            doubts = [x["flags"].fillna(0).values.astype(int) for x in (points, expected)]
            np.testing.assert_array_equal(*(x & sx.Flag.ASSUMED_SMOOTH for x in doubts))


@contextmanager
def started(variants, dim="case", coming=False, **start):
    chains = Chains()
    try:
        chains.begin(Start(**start), variants, dim, coming)
        assert [x.variant for x in chains.pieces] == variants, "xarray has refused the join"
        yield chains
    finally:
        chains.teardown()


# A short random search may miss a step, so these chains take each kind, and meet each refusal.
@pytest.mark.parametrize(
    ("start", "steps", "refused"),
    [
        (
            {"variants": ["plain", "heavy"]},
            ["sum", "limit with Delta", "square"],
            [*MISTAKES, "limit", "continuum with scale"],
        ),
        (
            {"variants": ["plain", "heavy"]},
            ["limit", "continuum with terms", "sum"],
            ["continuum"],
        ),
        (
            {"variants": ["plain", "cauchy"], "dim": "E"},
            ["continuum with scale", "function with an input", "limit", "sum with an input"],
            ["limit with Delta", "continuum with terms"],
        ),
        (
            {"variants": ["plain", "heavy"], "analysis": "smear", "all_at_once": True},
            ["sum with an input", "linear function", "limit"],
            ["continuum", "continuum with terms"],
        ),
    ],
    ids=["eps alone", "eps first", "a first", "all ensembles at once"],
)
def test_valid_steps_succeed_and_the_others_are_refused(start, steps, refused):
    with started(**start) as chains:
        for name in steps:
            chains.apply(name)
            chains.joined_equals_apart()
        for name in refused:
            chains.apply(name)
        assert list(chains.steps) == steps


def test_a_join_that_has_lost_a_correlator_refuses_the_steps_that_need_it():
    with started(["plain", "heavy"], dim="E", coming=True) as chains:
        for name in ("sum", "square", "limit", "continuum"):
            assert chains.is_excused(attempt(STEPS[name], chains.results)[1]), name


def test_a_masked_width_of_a_join_has_no_known_part_of_its_own():
    with started(["other known", "heavy"]) as chains:
        for name in ("masked width", "limit with Delta"):
            chains.apply(name)
        chains.joined_equals_apart()
        assert len(chains.steps) == 2


@pytest.mark.parametrize("how", ALIGNMENTS)
def test_aligning_the_ensembles_keeps_their_named_errors(how):
    with started(["uncertain norm"] * 2, has_a_error=True) as chains:
        chains.align_the_ensembles(how)
        chains.apply("continuum")
        chains.joined_equals_apart()


def test_tasks_that_dask_fuses_stay_apart_if_the_hashes_of_their_names_collide(monkeypatch):
    """Dask ends a name that is too long in four digits of its hash, which do collide."""
    steps = ["limit with Delta", "continuum with terms", "sum with an input"]
    with started(["plain", "uncertain norm"], dim="E") as chains:
        for name in ["lazy", *steps]:
            chains.apply(name)
        lazy = chains.results[0][["value", "error", "flags"]]
        unfused = lazy.compute(optimize_graph=False)
        monkeypatch.setattr("dask.optimization.hash", lambda name: 0, raising=False)
        xr.testing.assert_equal(lazy.compute(), unfused)


def test_pickling_keeps_the_named_errors():
    with started(["uncertain norm"] * 2, has_a_error=True) as chains:
        chains.pickle_and_unpickle()
        chains.apply("continuum")
        chains.joined_equals_apart()


_CHAINS = int(os.environ.get("SPECTRALX_CHAINS", 0))
TestChains = Chains.TestCase
TestChains.settings = settings(
    max_examples=_CHAINS or 8,
    stateful_step_count=7,
    derandomize=not _CHAINS,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
    report_multiple_bugs=False,
)
