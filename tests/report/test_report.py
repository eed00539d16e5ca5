"""The page about a result stands alone, and says what was done."""

import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner
from support import EPS, E, channels, said, synthetic

import spectralx as sx
from spectralx.cli.main import main
from spectralx.report.doubts import doubts_of


def read(path):
    tags, text = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attrs: tags.append((tag, dict(attrs)))
    parser.handle_data = text.append
    parser.feed(path.read_text(encoding="utf-8"))
    return tags, "".join(text)


def page(result, folder):
    result.hlt.save(folder / "result.nc")
    run = CliRunner().invoke(main, ["report", str(folder / "result.nc")], catch_exceptions=False)
    assert run.exit_code == 0, run.output
    return read(folder / "result.html")


def at_spacing(a):
    corr = sx.mock.ensemble(sx.mock.pole(1.0), range(25), a=a, seed=int(1000 * a))
    return corr.hlt.standard([0.2, 0.4])


def smeared():
    return synthetic().hlt.smear(E, [0.05, 0.1, 0.15, 0.2])


KINDS = {
    "integral": (lambda: synthetic().hlt.integral(lambda w: np.exp(-w)), "against the weight"),
    "scan": (lambda: synthetic().hlt.scan(0.5, 0.2), "λ was scanned"),
    "bounds": (lambda: synthetic().hlt.bounds(E, 0.2, density=True), "Lawrence"),
    "states": (lambda: synthetic().hlt.states(1), "information criterion"),
    "standard": (lambda: synthetic().hlt.standard(0.2), "second time ordering"),
    "limit": (lambda: smeared().hlt.extrapolate(Delta=0.3), "narrower than Δ = 0.3"),
    "sum": (lambda: smeared().hlt.add(smeared()), "No cross-check was made"),
    "derived": (lambda: sx.derive(lambda H: abs(H).sum("E"), smeared()), "propagated"),
    "checks": (lambda: smeared().hlt.cross_check(), "None failed"),
    "model": (lambda: synthetic().hlt.ground_state().hlt.smear(E, EPS), "in a model"),
    "continuum": (
        lambda: said(
            sx.continuum_limit,
            {str(a): at_spacing(a) for a in (0.06, 0.08, 0.1)},
            dimension=0,
            powers=(1,),
        )[0],
        "spacings 0.06, 0.08, 0.1 fm",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_has_a_page_that_states_its_method(kind, tmp_path):
    make, words = KINDS[kind]
    tags, text = page(make(), tmp_path)
    assert words in text
    assert "Not shown" not in text
    assert any(tag == "img" for tag, _ in tags)
    for key in ",".join(re.findall(r"\\cite\{(.*?)\}", text)).split(","):
        assert f"{{{key}," in text


def test_text_stays_text_and_nothing_is_fetched(tmp_path):
    label, figures = '<script>alert("x")</script> $a_{$ {{ 1 }}', plt.get_fignums()
    result = channels((label, "b")).rename(label).hlt.density(E, EPS).assign_attrs(note=label)
    tags, text = page(result, tmp_path)
    assert text.count(label) >= 3
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert all(attrs["src"].startswith("data:") for _, attrs in tags if "src" in attrs)
    assert plt.get_fignums() == figures


def test_a_failed_check_comes_first_with_its_remedy(tmp_path):
    text = page(synthetic().hlt.smear(E, EPS, lam=1e6), tmp_path)[1]
    assert text.index("Do not quote") < text.index('Use lam="auto"') < text.index("The result\n")


def test_a_large_grid_gives_a_small_page(tmp_path):
    page(synthetic(n=30).hlt.density(np.linspace(0.2, 1, 300), np.linspace(0.1, 0.3, 30)), tmp_path)
    assert (tmp_path / "result.html").stat().st_size < 600_000


def test_every_flag_has_its_words():
    assert len(doubts_of(np.array([sum(sx.Flag)]))) == len(sx.Flag)


def methods(result, folder):
    result.hlt.report(folder / "page.html")
    return read(folder / "page.html")[1].partition("methods section")[2].partition("@")[0]


def test_the_paragraph_has_each_step_in_order_and_no_other(tmp_path):
    def limit(a):
        corr = sx.mock.ensemble(sx.mock.pole(1.0), range(25), a=a, seed=int(1000 * a))
        rho = corr.hlt.density([1.8, 1.9], [0.1, 0.2, 0.3]).hlt.extrapolate(Delta=0.437)
        return sx.derive(lambda x: x.sum("E"), rho)

    each = {str(a): limit(a) for a in (0.06, 0.08, 0.1)}
    text = methods(sx.continuum_limit(each, dimension=0), tmp_path)
    steps = ["Hansen-Lupo-Tantalo", "ε → 0", "Δ = 0.437", "a function", "a → 0"]
    assert sorted(steps, key=text.index) == steps
    assert "known part" not in text
    published = sx.correlator(synthetic().hlt.to_gvar())
    assert "shrunk" not in methods(published.hlt.density(0.8, 0.2, threshold=0.4), tmp_path)


@pytest.mark.slow
def test_the_paragraph_is_latex_and_says_which_points_were_checked(tmp_path):
    text = methods(synthetic().hlt.bounds(0.5, 0.2), tmp_path)
    assert r"95.5\%" in text or r"95.4\%" in text
    assert r"lattice\_cauchy" in text
    many = methods(channels([str(i) for i in range(20)], n=30).hlt.density(0.5, 0.2), tmp_path)
    assert "on 16 of the 20 points" in many
    assert "None failed." not in many


def test_a_function_before_and_after_a_limit_are_two_steps():
    from spectralx.report.paragraph import paragraph
    from spectralx.results.result import Result

    rho = synthetic(t=range(1, 25, 2)).hlt.density(0.2, [0.05, 0.1, 0.15, 0.2])
    limit = sx.derive(abs, sx.derive(np.negative, rho.isel(eps=[1, 2, 3])).hlt.extrapolate())
    words = paragraph(Result(limit).record, None, 1)
    assert (
        words.index("a function") < words.index("from ε = 0.1 to 0.2") < words.rindex("a function")
    )
    assert "12 of the time slices 1 to 23" in words


def test_a_lazy_result_is_computed_once(tmp_path):
    blocks = []

    def counted(values):
        blocks.append(values.shape)
        return values

    lazy = synthetic().hlt.smear(np.linspace(0.3, 0.9, 30), [0.1, 0.2], chunks={"E": 15})
    assert lazy.chunks["E"] == (15, 15)
    values = lazy["value"].data
    lazy["value"].data = values.map_blocks(counted, meta=values._meta)
    lazy.hlt.report(tmp_path / "page.html")
    assert len(blocks) == 2
