"""What a user sees of a result at first sight."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from support import synthetic

from spectralx.cli.main import main
from spectralx.interfaces.notation import with_error

WIDTHS = np.linspace(0.05, 0.3, 6)
AMP = synthetic().assign_coords(norm_error=0.01).hlt.smear(np.linspace(0.1, 0.8, 30), WIDTHS)


def test_a_result_prints_in_a_few_lines_with_its_errors():
    first = AMP.isel(E=0, eps=0, part=0)
    assert with_error(first["value"].item(), first["error"].item()) in repr(AMP)
    assert "360 points" in repr(AMP)
    assert len(repr(AMP).splitlines()) <= 10
    assert "lazy" in repr(synthetic().hlt.smear(0.1, 0.2, chunks="auto"))


@pytest.mark.parametrize(
    "other", [xr.Dataset({"value": 1}), AMP[["value"]], 2 * AMP, AMP.isel(E=[]), AMP.mean("E")]
)
def test_any_other_dataset_prints_as_in_xarray(other):
    assert repr(other).startswith("<xarray.Dataset>")


def test_the_band_of_a_limit_ends_in_its_error_bar():
    point = AMP.isel(E=-1, eps=[0, 1, 2, 2, 3, 4, 5])  # one width twice, as after a join
    limit = point.hlt.extrapolate(Delta=0.3)
    axes = point.hlt.plot_extrapolation(fits=[{"Delta": 0.3}])
    for ax, error in zip(axes, limit["error"].values, strict=True):
        band = next(x for x in ax.collections if x.get_alpha() == 0.3).get_paths()[0].vertices
        assert np.ptp(band[band[:, 0] == 0, 1]) == pytest.approx(2 * error)
    plt.close("all")


def test_many_assumptions_are_summed_up():
    terms = [synthetic().hlt.smear(1, 0, Delta=Delta) for Delta in (0.1, 0.2, 0.3)]
    summary = terms[0].hlt.add(terms[1]).hlt.add(terms[2]).hlt.summary()
    assert summary.count("Assumed") == 1
    assert "Δ = 0.1 to 0.3" in summary


def test_info_states_Delta(tmp_path):
    results = AMP.isel(E=-1).hlt.extrapolate(Delta=0.31), synthetic().hlt.smear(1, 0, Delta=0.31)
    for i, result in enumerate(results):
        result.hlt.save(path := tmp_path / f"{i}.nc")
        assert "Δ = 0.31" in CliRunner().invoke(main, ["info", str(path)]).output


def test_a_term_at_zero_width_is_added_to_any_widths():
    at_zero = synthetic().hlt.smear(AMP["E"].values / 4, 0).assign_coords(E=AMP["E"])
    total = AMP.hlt.add(at_zero)
    xr.testing.assert_allclose(
        total["value"].variable, AMP["value"].variable + at_zero["value"].variable.squeeze()
    )


def test_a_result_whose_eps_was_dropped_can_still_be_checked():
    dropped = synthetic().hlt.smear(0.1, 0).squeeze("eps", drop=True)
    assert dropped.hlt.cross_check()["applies"].any()
