"""A result's history, in the words of a paper's methods section, as LaTeX."""

import re
from collections.abc import Callable, Iterator
from importlib import resources

import xarray as xr

from spectralx.interfaces.notation import brief, span
from spectralx.results.latex import as_text
from spectralx.results.record import Record, Step, staged
from spectralx.results.tables import assumed_by

_PROFILES = {
    "learned": "a piecewise constant weight that was learned from the data by their evidence",
    "auto": "a piecewise constant weight that was learned from eight of the ensembles",
    "flat": "a flat weight",
    "function": "a weight fixed beforehand",
}
_EXPECTED_BIAS = "the systematic error is the bias that a white-noise prior on ρ expects"
_KAPPA = "the systematic error is the change up to where B/A is {kappa:g} times larger"
_RULES = {
    "auto": f"λ maximises the Bayesian evidence, and {_EXPECTED_BIAS}.",
    "stability": f"λ follows from the stability analysis, and {_KAPPA}.",
    "truncation": "The sum over eigenmodes ends after two in a row that are compatible with zero "
    rf"\cite{{{{Lupo:2026}}}}, and {_EXPECTED_BIAS}.",
    "fixed": f"λ was fixed by hand, and {_KAPPA}.",
    "scanned": "λ was scanned.",
}
_COVARIANCES = {
    "auto": "The covariance was shrunk, and statistical errors were measured on held-out samples.",
    "sample": "The plain sample covariance was used.",
    "matrix": "The covariance in the functional was supplied separately.",
}
_KNOWN = "A known part of the spectrum was subtracted from the correlator, and added back."
Sentences = Iterator[str]


def paragraph(record: Record, checks: xr.Dataset | None, points: int) -> str:
    """Put a history into words. `points` counts the result's, of which only some may be checked."""
    units = record.quantity.energy_unit_name
    steps = staged(record.history)
    said = ((limits, x) for limits, step in steps for x in _WORDS[step.name](step, units))
    sentences = [sentence for _, sentence in dict.fromkeys(said)]
    if checks is not None:
        sentences += _checks(checks, points, bool(record.quantity.extrapolated))
    sentences.append(rf"We used spectralx {as_text(record.version)} \cite{{spectralx}}.")
    return " ".join(sentences)


def bibliography(text: str) -> str:
    """Return the BibTeX entries that a text cites."""
    entries = resources.files(__package__).joinpath("references.bib").read_text("utf-8")
    cited = ",".join(re.findall(r"\\cite\{(.*?)\}", text)).split(",")
    return "\n\n".join(x for x in entries.split("\n\n") if re.split("[{,]", x)[1] in cited)


def _data(step: Step) -> Sentences:
    facts = step.facts
    if step.choices.get("exact_covariance"):
        yield "The data were a mean with its covariance, which was taken as exact."
    elif step.choices.get("noise_free"):
        yield "The data were free of noise."
    elif "origin" in facts:
        kind = " or ".join(facts["samples"])
        yield f"Statistical errors come from a {kind} with {as_text(brief(facts['origin']))}."
    if "tau_int" in facts:
        tau_int = span(facts["tau_int"])
        yield rf"The bins follow from an autocorrelation time of {tau_int} \cite{{Wolff:2003}}."
    if "t" in facts:
        folded = f", folded with the period {span(facts['period'])}" if "period" in facts else ""
        count = facts.get("slices", [0])[-1]
        some = f"{count} of " * (0 < count <= facts["t"][-1] - facts["t"][0])
        yield f"We used {some}the time slices {span(facts['t'])}{folded}."
    if step.choices.get("constant") == "auto":
        yield "A term that does not depend on time was left free where the data asked for one."
    elif step.choices.get("constant"):
        yield "A term of the correlator that does not depend on time was left free."
    if any(facts.get("a_error", ())):
        yield f"We propagated an error of {span(facts['a_error'])} fm in the lattice spacing."
    if any(facts.get("norm_error", ())):
        percent = span([100 * x for x in facts["norm_error"]])
        yield rf"We propagated an error of {percent}\% in the correlator's normalisation."


def _quantity(step: Step, units: str) -> str:
    if weight := step.choices.get("integrand"):
        name = "" if weight == "<lambda>" else f" {as_text(weight)}"
        return f"the integral of the spectral density against the weight{name}"
    what = "spectral density" if step.choices.get("quantity") == "density" else "amplitude"
    widths = f" at ε = {span(step.facts['eps'])} ({units})" if "eps" in step.facts else ""
    return f"the {what}, smeared by the kernel {as_text(step.choices.get('kernel'))}{widths},"


def _reconstruction(step: Step, units: str) -> Sentences:
    choices, facts = step.choices, step.facts
    papers = "Hansen:2019" + ",Frezzotti:2023" * (choices["quantity"] == "amplitude")
    yield from _data(step)
    yield (
        f"We computed {_quantity(step, units)} by the Hansen-Lupo-Tantalo method "
        rf"\cite{{{papers}}}, in the {as_text(choices.get('basis', 'exponential'))} basis."
    )
    if choices.get("ordering") == "first":
        yield "This was the first time ordering, with t counted backward and the kernel at -E."
    if "Delta" in choices:
        yield from _smooth_prior(step, units)
    elif "E_th" in facts:
        yield (
            f"The functional A[g] runs from ω = {span(facts['E_th'])} to {span(facts['E_max'])} "
            f"({units}), with α = {span(facts['alpha'])} and "
            f"{_PROFILES[choices.get('profile', 'flat')]}."
        )
    if "Delta" not in choices:
        yield _RULES[choices.get("lam", "auto")].format(kappa=choices.get("kappa", 10))
    estimated = not (choices["exact_covariance"] or choices["noise_free"])
    if (covariance := choices.get("covariance", "auto")) == "matrix" or estimated:
        yield _COVARIANCES[covariance]
    if "constraint" in choices:
        yield "The reconstruction was constrained to have the kernel's area."
    if choices["known"]:
        yield _KNOWN


def _smooth_prior(step: Step, units: str) -> Sentences:
    yield f"We assumed that {as_text(assumed_by(step, units))}."
    yield (
        "That entered as a Gaussian prior, whose size at each energy was learned from the data. "
        "The systematic error is the bias that this prior expects."
    )
    if "box" in step.choices:
        yield (r"The result is in infinite volume \cite{Luscher:1990,Lellouch:2000}.")


def _standard(step: Step, _: str) -> Sentences:
    yield from _data(step)
    yield (
        f"The amplitude is the sum of exp(Et) C(t) over the {step.choices['ordering']} time "
        "ordering. The systematic error covers the slices that the sum leaves out."
    )


def _bounds(step: Step, units: str) -> Sentences:
    yield from _data(step)
    yield (
        f"We bounded {_quantity(step, units)} by the positivity of the spectrum "
        rf"\cite{{Lawrence:2024}}, at a confidence of {100 * step.choices['confidence']:.1f}\% for "
        f"{'all points at once' if step.choices['simultaneous'] else 'each point'}."
    )


def _states(step: Step, _: str) -> Sentences:
    yield from _data(step)
    if step.choices["averaged_fits"]:
        yield (
            "Energies and weights are averages over fits with several windows and numbers of "
            r"states, weighted by an information criterion after \cite{Jay:2020}. Their errors "
            "include the spread of the fits, and the effect of one more state."
        )
    else:
        yield "One state was fitted on a single window; the error is statistical."


def _model(step: Step, units: str) -> Sentences:
    yield f"We evaluated {_quantity(step, units)} in a model: {as_text(step.choices['model'])}."


def _own_samples(step: Step, _: str) -> Sentences:
    yield "[Say how you computed the resampled numbers that you gave to sx.result.]"
    if shifts := step.facts.get("shifts"):
        yield f"Their systematic errors were {as_text('; '.join(shifts))}."


def _extrapolation(step: Step, units: str) -> Sentences:
    method, options = step.choices["method"], step.choices.get("method_options", "{}")
    how = (
        "the fit that the distance to any structure in ρ allows"
        if method == "auto"
        else f"the method {as_text(method)}"
    )
    rounded = re.sub(r"\d+\.\d{5,}", lambda number: f"{float(number[0]):.4g}", options)
    options = as_text(re.sub('[{}"]', "", rounded))
    options = options and f" ({options})"
    widths = f" from ε = {span(step.facts['eps'])} ({units})" if "eps" in step.facts else ""
    yield rf"We took ε → 0 at each energy{widths} \cite{{Frezzotti:2023}}, with {how}{options}."
    yield from _inputs(step)
    if "Delta" in step.facts:
        yield (
            "Above threshold we assumed that ρ has no structure narrower than "
            f"Δ = {span(step.facts['Delta'])} ({units})."
        )
    elif step.choices.get("above_threshold"):
        yield "Above threshold we guessed from the data how narrow a structure ρ may have."


def _continuum(step: Step, _: str) -> Sentences:
    spacings = (
        f" from the spacings {brief(step.facts['ensemble_a'])} fm"
        if "ensemble_a" in step.facts
        else ""
    )
    if terms := step.choices.get("terms_of"):
        yield f"We took a → 0{spacings}, by a fit to terms in {as_text(terms.replace(' ', ', '))}."
        yield "Where it was possible, we averaged it with the fit without the coarsest spacing."
        return
    powers = step.choices["a_powers"]
    yield f"We took a → 0{spacings}, with the powers {powers} of a."
    if len(step.facts.get("ensemble_a", ())) == len(powers.split()) + 1:
        yield "So few spacings cannot test that ansatz, and the error does not cover it."
    else:
        yield (
            "Fits with more and fewer terms and spacings were averaged by an information "
            r"criterion \cite{Jay:2020}, and their spread enters the error."
        )


def _joint(step: Step, units: str) -> Sentences:
    choices, spacings = step.choices, brief(step.facts["ensemble_a"])
    yield (
        f"We computed {_quantity(step, units)} at a = 0, with one set of coefficients over the "
        f"time slices of all ensembles, at the spacings {spacings} fm. This extends the "
        r"Hansen-Lupo-Tantalo method \cite{Hansen:2019}."
    )
    yield (
        "The density on each ensemble was modelled as the continuum's, plus artefacts of the "
        "orders a² and a⁴, plus a term for mistunings."
    )
    if "Delta" in choices:
        yield from _smooth_prior(step, units)
    else:
        yield (
            f"Each was a white noise with {_PROFILES[choices['profile']]}, and the systematic "
            "error is the bias that this expects."
        )
    yield _COVARIANCES[choices["covariance"]]
    if choices.get("constant"):
        yield "A term of each correlator that does not depend on time was left free."
    if choices["known"]:
        yield _KNOWN


def _inputs(step: Step) -> Sentences:
    if inputs := step.facts.get("inputs"):
        yield f"The inputs were {as_text('; '.join(inputs))}."


def _always(sentence: str) -> Callable[[Step, str], Sentences]:
    def words(step: Step, _: str) -> Sentences:
        yield sentence
        yield from _inputs(step)

    return words


_PROPAGATED = "propagated the samples and correlated draws of the systematic error"
_WORDS = dict.fromkeys(("smear", "density", "integral", "scan"), _reconstruction) | {
    "standard": _standard,
    "bounds": _bounds,
    "states": _states,
    "model": _model,
    "result": _own_samples,
    "extrapolation": _extrapolation,
    "continuum": _continuum,
    "ensembles": _joint,
    "sum": _always(f"We added such results, and {_PROPAGATED}."),
    "derived": _always(f"We took a function of such results, and {_PROPAGATED} through it."),
    "unrecorded": _always("[The archive does not say how its inputs were computed.]"),
}


def _checks(checks: xr.Dataset, points: int, before_limit: bool) -> list[str]:
    made, checked = checks.isel(check=checks["applies"].values), checks["flags"]
    count = checked.size // (checked.sizes.get("eps", 1) if before_limit else 1)
    extent = f" on {count} of the {points} points" if count < points else ""
    when = ", before the limit ε → 0" * before_limit
    failed = made["change"].values[made["failed"].values]
    passed = (
        "None failed there, and the other points were not checked." if extent else "None failed."
    )
    return [
        f"We made {made.sizes['check']} cross-checks{extent}{when}: "
        f"{as_text('; '.join(made['change'].values))}.",
        f"These failed: {as_text('; '.join(failed))}." if failed.size else passed,
    ]
