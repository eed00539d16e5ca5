import math
import subprocess
import sys
from importlib import metadata

import numpy as np
import pytest
from scipy.special import expit
from support import ENERGIES, KERNELS, WEIGHTS, synthetic

import spectralx as sx
from spectralx.interfaces.kernels.builtin import spectralx_kernels

pytestmark = pytest.mark.usefixtures("fresh_registry")


class Step(sx.Kernel):
    name = "step"

    def __call__(self, omega, E, eps):
        return expit((E - omega) / eps)


class Offering:
    def __init__(self, *kernels):
        self.kernels = list(kernels)

    @sx.hookimpl
    def spectralx_kernels(self):
        return self.kernels


def named(name):
    return type("Named", (Step,), {"name": name})()


@pytest.mark.parametrize("kernel", spectralx_kernels(), ids=lambda kernel: kernel.name)
def test_built_in_kernels_match_their_formula_and_never_overflow(kernel):
    omega = np.linspace(-3, 3, 60)
    if kernel.name != "sinh":  # which has no formula but its Hilbert transform: see test_bases.py
        np.testing.assert_allclose(kernel(omega, 0.2, 0.3), KERNELS[kernel.name](omega - 0.2, 0.3))
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        assert np.isfinite(kernel(np.array([-1e4, 0.2, 1e4, 1e30]), 0.2, 1e-6)).all()
    sx.testing.check_kernel(kernel)


def test_a_registered_real_kernel_works_by_name():
    sx.register(Offering(Step()))
    found = synthetic().hlt.smear(0.6, 0.1, kernel="step").squeeze()
    assert abs(found.value[0] - expit((0.6 - ENERGIES) / 0.1) @ WEIGHTS) < 3 * found.error[0]
    assert (found.value[1], found.error[1], found.flags[1]) == (0, 0, 0)


def test_a_name_clash_is_an_error_and_registers_nothing():
    with pytest.raises(sx.InputError, match="'cauchy' is claimed by both"):
        sx.register(Offering(Step(), named("cauchy")))
    with pytest.raises(sx.InputError, match="Unknown kernel 'step'"):
        synthetic().hlt.smear(0.6, 0.1, kernel="step")
    sx.register(Step())


@pytest.mark.parametrize(
    ("plugin", "message"), [(object(), "no hook"), (Offering(Step), "instances")]
)
def test_a_malformed_plugin_is_explained(plugin, message):
    with pytest.raises(sx.InputError, match=message):
        sx.register(plugin)


def test_a_broken_entry_point_does_not_take_the_others_down(tmp_path, monkeypatch):
    (tmp_path / "broken_plugin.py").write_text("raise RuntimeError('boom')")
    (tmp_path / "good_plugin.py").write_text(
        "import spectralx as sx\n"
        "class K(sx.Kernel):\n"
        "    def __init__(self, name): self.name = name\n"
        "    def __call__(self, omega, E, eps): return 1 / (omega + eps) ** 2\n"
        "@sx.hookimpl\n"
        "def spectralx_kernels(): return [K('good'), K('gaussian')]\n"
    )
    info = tmp_path / "some-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: some\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[spectralx]\na = broken_plugin\nb = good_plugin\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(sx.SpectralWarning, match="broken_plugin.*boom"):
        assert synthetic().hlt.smear(0.6, 0.1, kernel="good").kernel == "good"
    with pytest.raises(sx.InputError, match="claimed by both"):
        synthetic().hlt.smear(0.6, 0.1, kernel="gaussian")


def test_a_reader_plugin_is_detected(tmp_path):
    class Raw(sx.Reader):
        name = "raw"

        def detect(self, path, head):
            return head.startswith(b"RAW!")

        def read(self, path):
            return np.frombuffer(path.read_bytes()[4:]).reshape(2, 3)

    sx.register(Raw())
    (tmp_path / "x").write_bytes(b"RAW!" + np.arange(6.0).tobytes())
    assert sx.read(tmp_path / "x", t_start=1).sel(t=3).values.tolist() == [2, 5]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"__call__": lambda self, w, E, eps: 1 / (1 + np.exp(w / eps)) * np.exp(w)}, "NaN or inf"),
        ({"__call__": lambda self, w, E, eps: expit((E - w) / eps.max())}, "other points|misses"),
        ({"mp": lambda self, ctx, w, E, eps: ctx.exp(-w)}, "differ"),
        (
            {"mp": lambda self, ctx, w, E, eps: 1 / (1 + math.exp((w - E) / eps))},
            "functions of `ctx`",
        ),
        ({"analytic": True}, "conjugate"),
        ({"name": None}, "name"),
    ],
)
def test_the_kernel_check_catches_faults(fault, message):
    with pytest.raises(AssertionError, match=message):
        sx.testing.check_kernel(type("Faulty", (Step,), fault)())


@pytest.mark.parametrize(
    ("factor", "syst", "message"), [(2, 1.0, "derivative"), (1, 0.0, "misses")]
)
def test_the_extrapolator_check_catches_faults(factor, syst, message):
    class Smallest(sx.Extrapolator):
        name = "smallest"

        def __call__(self, data):
            weights = np.zeros((2, *data.value.shape))
            weights[..., 0] = factor * np.eye(2)
            return sx.Fit(data.value[:, 0], weights, syst)

    with pytest.raises(AssertionError, match=message):
        sx.testing.check_extrapolator(Smallest())


def test_the_example_packages_are_found_through_their_entry_points():
    assert {"inclusive", "pade"} <= metadata.entry_points(group="spectralx").names


def test_importing_loads_nothing_heavy_that_is_optional():
    script = (
        "import sys, spectralx; print({'matplotlib', 'h5py', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_reader_plugin_keeps_its_own_helpers(tmp_path):
    class Helped(sx.Reader):
        name = "helped"

        def _read(self, path):
            return np.frombuffer(path.read_bytes())

        def read(self, path):
            return self._read(path).reshape(2, 3)

    sx.register(Helped())
    (tmp_path / "x").write_bytes(np.arange(6.0).tobytes())
    assert sx.read(tmp_path / "x", format="helped").values.tolist() == [[0, 1, 2], [3, 4, 5]]


class WithoutRealPart(sx.Kernel):
    name = "without_real_part"

    def __call__(self, omega, E, eps):
        raise AssertionError("a density has no use for Re K")

    def imaginary_part(self, omega, E, eps):
        return np.sqrt(np.pi / 2) / eps * np.exp(-((omega - E) ** 2) / (2 * eps**2))


def test_a_density_takes_the_imaginary_part_alone_unless_a_subclass_has_outdated_it():
    class Lorentzian(WithoutRealPart):
        def __call__(self, omega, E, eps):
            return 1 / (omega - E - 1j * eps)

    corr = sx.mock.ensemble(sx.mock.pole(0.4), range(25), seed=0)
    for kernel, name in ((WithoutRealPart(), "gaussian"), (Lorentzian(), "cauchy")):
        ours, built_in = (corr.hlt.density(0.5, 0.2, kernel=x) for x in (kernel, name))
        assert abs(ours.value - built_in.value) < 1e-3 * built_in.error
