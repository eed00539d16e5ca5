"""The options that several commands share: how they are spelled, and what they lead to."""

import itertools
import json
import re
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click
import xarray as xr

import spectralx as sx
from spectralx.cli.running import require_writable, scheduler
from spectralx.interfaces.options import OPTIONS, Options

_LONGEST_GRID = 10_000_000
_TERMS = {"p_wave": ("M", "width", "mass", "weight"), "pole": ("energy", "weight")}
_WITH_ERROR = re.compile(r"(-?(?=\.?\d)\d*(?:\.(\d*))?)(?:\((\d+\.?\d*)\))?")
Command = Callable[..., None]
FILE = click.Path(dir_okay=False, path_type=Path)


class Spelled(click.ParamType):
    """A value that `parse` understands, or a message with an example."""

    def __init__(self, name: str, parse: Callable[[str], Any], example: str) -> None:
        self.name, self.parse, self.example = name, parse, example

    def get_metavar(self, *_: Any, **__: Any) -> str | None:
        """Show the words as they must be typed, and not in capitals."""
        return self.name if "|" in self.name else None

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not understood. Write {self.example}.", param, ctx)


def _grid(text: str) -> list[float]:
    values = []
    for piece in text.split(","):
        if ":" not in piece:
            values.append(float(piece))
            continue
        start, stop, count = piece.split(":")
        low, high, n = float(start), float(stop), int(count)
        if not 1 <= n <= _LONGEST_GRID or (n == 1 and low != high):
            raise ValueError
        # Rounded, so that .sel(E=0.35) finds what 0.3:0.5:5 made.
        values += [float(f"{low + (high - low) * i / max(n - 1, 1):.15g}") for i in range(n)]
    return values


def _pair(kind: type) -> Callable[[str], tuple]:
    def parse(text: str) -> tuple:
        first, second = text.strip("() ").replace(",", ":").split(":")
        return kind(first), kind(second)

    return parse


def _setting(text: str) -> tuple[str, str]:
    name, value = text.split("=", 1)
    return name, value


def value_of(text: str) -> Any:
    """A number or a list if it reads as one, and otherwise the text."""
    try:
        return json.loads(text)
    except ValueError:
        return text


def _names(text: str) -> tuple[str | None, ...]:
    """Split a list of names. Python's spelling is understood too, since messages use it."""
    names = [name.strip(" \"'") for name in text.strip(" ()[]").rstrip(",").split(",")]
    return tuple(None if name in ("", "-", "_", "None", "none") else name for name in names)


def word_or_number(kind: type, *words: str) -> Spelled:
    def parse(text: str) -> Any:
        return text if text in words else kind(text)

    number = "whole number" if kind is int else "number"
    return Spelled("|".join([*words, "NUMBER"]), parse, f"{', '.join(words)} or a {number}")


GRID = Spelled("grid", _grid, "a list such as 0.1,0.2, or start:stop:count such as 0.3:0.5:5")
T_RANGE = Spelled("first:last", _pair(int), "two time slices, such as 2:30")
RESONANCE = Spelled("M:Gamma", _pair(float), "a position and a half width, such as 1.04:0.005")
SETTING = Spelled("name=value", _setting, "name=value, such as channel=1s0.ll")
BIN_SIZE = word_or_number(int, "auto")
NAMES = Spelled("names", _names, "names with commas between them, such as t,re,-,config")
_SPELLINGS: dict[Any, Any] = {range: T_RANGE, Path: FILE}
force = click.option("--force", is_flag=True, help="Replace existing files.")


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def flag(name: str) -> Callable[[Command], Command]:
    """Return the flag for an option, with no default of its own so that Python's holds."""
    option, default = OPTIONS[name], getattr(Options, name)
    spelling = f"--{name.replace('_', '-')}", name
    if option.spelled_as is bool:
        return click.option(*spelling, is_flag=True, help=option.help)
    if option.spelled_as is list:
        return click.option(*spelling, multiple=True, metavar="TERM", help=option.help)
    kind = _SPELLINGS.get(option.spelled_as, option.spelled_as)
    if option.words:
        kind = word_or_number(kind, *option.words) if kind else click.Choice(option.words)
    default_text = "" if default is None else f" Default: {default}."
    return click.option(*spelling, type=kind, help=option.help + default_text)


def _requiring_points(command: Command) -> Command:
    """Make a command require --E and --eps, or else a --weight in their place."""

    @wraps(command)
    def run(**options: Any) -> None:
        if options.get("weight") is None:
            if missing := [name for name in ("E", "eps") if options[name] is None]:
                raise click.UsageError(f"Missing option '--{missing[0]}'.")
        elif options["E"] or options["eps"]:
            raise click.UsageError("--weight takes the place of --E and --eps. Leave those out.")
        command(**options)

    return run


def _requiring_writable(command: Command) -> Command:
    """Make a command check its `output` first, which uses up --force."""

    @wraps(command)
    def run(force: bool, **options: Any) -> None:
        require_writable(options["output"], force)
        command(**options)

    return run


def _on_scheduler(command: Command) -> Command:
    """Make a command run on Dask's scheduler, which uses up --scheduler and --workers."""

    @wraps(command)
    def run(scheduler_name: str, workers: int | None, **options: Any) -> None:
        with scheduler(scheduler_name, workers):
            command(**options)

    return run


_lattice = together(
    click.option("--period", type=int, help="The time extent, if the correlator is periodic."),
    click.option(
        "--a", "a", type=float, help="The lattice spacing in fm; energies are then in GeV."
    ),
    click.option("--a-error", type=float, help="The error of the lattice spacing, in fm."),
    click.option("--norm-error", type=float, help="The relative error of a factor in C."),
    click.option("--L", "L", type=int, help="The spatial extent in sites."),
)
files = together(
    click.argument("files", type=FILE, nargs=-1, required=True, metavar="FILE..."),
    click.option("--parity", type=int, help="-1 if C(period - t) = -C(t)."),
    click.option("--format", help="The file's format, if it is ambiguous."),
    click.option("--channel", multiple=True, help="A name or a quoted glob. May be repeated."),
    click.option(
        "--samples",
        type=click.Choice(["config", "jackknife", "bootstrap"]),
        help="What the rows are.",
    ),
    click.option("--dims", type=NAMES, help="The names of an array's axes: channel,t,config."),
    click.option("--columns", type=NAMES, help="Those of a table's columns; - skips one: t,re,-."),
    click.option(
        "--no-comments", "comments", flag_value=False, default=None, help="They label no rows."
    ),
    click.option("--t-start", type=int, help="The first time slice, if unlabelled. Default: 0."),
    click.option("--part", type=click.Choice(["real", "imag"]), help="Of a complex correlator."),
    click.option("--bin-size", type=BIN_SIZE, help="Configurations per jackknife bin, or auto."),
)
reading = together(_lattice, files)
_OF_LATTICE = ("period", "a", "a_error", "norm_error", "L")
_OF_FORMAT = ("parity", "format", "channel", "samples", "dims", "columns", "comments", "t_start")
#: The options of `files`, but for the files themselves.
OF_FILES = (*_OF_FORMAT, "part", "bin_size")
grid = together(
    click.option("--E", "E", type=GRID, help="Energies: 0.3,0.4 or start:stop:count."),
    click.option("--eps", type=GRID, help="Smearing widths, in the same way."),
    click.option("--kernel", help="See `spectralx plugins`. Default: lattice_cauchy."),
    click.option(
        "--density", is_flag=True, help="The smeared spectral density, by default Gaussian."
    ),
    _requiring_points,
)
WEIGHT_HELP = "The weight of an integral. See `spectralx plugins`."
grid_or_weight = together(
    grid, click.option("--weight", help=f"{WEIGHT_HELP} It takes the place of --E and --eps.")
)
parameters = click.option(
    "--parameter",
    "parameters",
    type=SETTING,
    multiple=True,
    help="Of the kernel or the weight, or a coordinate that it names. May be repeated.",
)
ansatz = together(*(flag(name) for name, option in OPTIONS.items() if option.in_bounds), parameters)
solving = together(*(flag(name) for name, x in OPTIONS.items() if x.help and not x.in_bounds))
output = together(
    click.option("-o", "--output", type=FILE, help="An archive, or a .csv table. Default: print."),
    force,
    _requiring_writable,
)
scheduling = together(
    click.option(
        "--scheduler",
        "scheduler_name",
        default="threads",
        help="threads (default), processes, synchronous, distributed, or tcp://host:port.",
    ),
    click.option(
        "--workers", type=click.IntRange(1), help="Dask's workers. Default: one per core."
    ),
    _on_scheduler,
)
archive = click.argument("archive", type=FILE)
point = click.option(
    "--at", "point", type=SETTING, multiple=True, help="The nearest label. May be repeated."
)


def given(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Pop these options, or all, and return those that were set, so Python's defaults hold."""
    return {k: x for k in names or list(options) if (x := options.pop(k)) not in (None, ())}


def correlator(options: dict[str, Any], to_stderr: bool = True) -> xr.DataArray:
    """Pop the options of `reading`, and read the correlator with them."""
    from spectralx.interfaces.notation import printable

    files, bin_size = options.pop("files"), options.pop("bin_size")
    chosen = given(options, *_OF_FORMAT, *_OF_LATTICE)
    if len(chosen.get("channel", ())) == 1:
        chosen["channel"] = chosen["channel"][0]
    corr = sx.read(files[0] if len(files) == 1 else files, **chosen)
    decided = corr.attrs["read"]
    corr = getattr(corr, part) if (part := options.pop("part")) else corr
    corr = corr if bin_size is None else corr.hlt.jackknife(bin_size)
    if bin_size == "auto":
        size, tau_int = corr["bin_size"].item(), corr["tau_int"].item()
        decided += f"; bins of {size}, for tau_int = {tau_int:.2g}"
    click.echo(f"Read {printable(decided)}.", err=to_stderr)
    return corr


def one_for_each(values: Any, count: int, name: str) -> list[Any]:
    if values and len(values) not in (1, count):
        hint = f"--{name.replace('_', '-')}"
        raise click.BadParameter("give one number, or one for each file.", param_hint=hint)
    return (list(values or [None]) * count)[:count]


def analysis(options: dict[str, Any]) -> tuple[xr.DataArray, dict[str, Any]]:
    """Return the correlator, and the arguments of its analysis."""
    corr = correlator(options)
    arguments, labels = arguments_of(options)
    return corr.assign_coords(labels), arguments


def arguments_of(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return an analysis's arguments, and the coordinates that its kernel or weight names."""
    from spectralx.interfaces import registry
    from spectralx.interfaces.kernels.parameters import named_by, with_parameters
    from spectralx.io.reading.spectrum_table import read_spectrum

    arguments, labels = given(options), {}
    if "known" in arguments:
        arguments["known"] = read_spectrum(arguments["known"])
    if "shape" in arguments:
        arguments["shape"] = sum(map(_term_of_shape, arguments["shape"], itertools.count(1)))
    if parameters := {name: value_of(text) for name, text in arguments.pop("parameters", ())}:
        kind, fixed = ("weight", 1) if "weight" in arguments else ("kernel", 3)
        if kind not in arguments:
            raise click.UsageError("--parameter needs the --kernel or --weight that has it.")
        plugin = registry.find(kind, arguments[kind])
        coordinates = parameters.keys() & named_by(plugin, fixed)
        labels = {name: parameters.pop(name) for name in coordinates}
        arguments[kind] = with_parameters(plugin, parameters)
    return arguments, labels


def _term_of_shape(text: str, position: int) -> Any:
    """Read p_wave:0.775(8),0.149(7),0.14 and the like, or else a file with a table."""
    from spectralx.io.reading.spectrum_table import read_spectrum

    kind, _, listed = text.partition(":")
    if kind not in _TERMS:
        return read_spectrum(text)
    names, numbers = _TERMS[kind], [_WITH_ERROR.fullmatch(x.strip()) for x in listed.split(",")]
    if not (len(names) - 1 <= len(numbers) <= len(names) and all(numbers)):
        spelling = f"{kind}:{','.join(names[:-1])}[,weight]"
        raise click.BadParameter(f"write {spelling}, not {text!r}.", param_hint="--shape")
    arguments = {}
    for name, (value, decimals, error) in zip(
        names, (x.groups() for x in numbers if x), strict=False
    ):
        arguments[name] = float(value)
        if error:  # in units of the last digit, unless it has a point of its own
            size = float(error) * (1 if "." in error else 10.0 ** -len(decimals or ""))
            line = name + f" of term {position}" * (position > 1)
            arguments[name] = sx.uncertain(line, float(value), size)  # type: ignore[assignment]
    return getattr(sx.spectra, kind)(**arguments)
