"""The commands. Each imports what it needs of spectralx only once it runs."""

from pathlib import Path
from typing import Any

import click

import spectralx as sx
from spectralx.cli import options as shared
from spectralx.cli.ensembles import ensembles
from spectralx.cli.options import GRID, RESONANCE, SETTING, T_RANGE, value_of
from spectralx.cli.running import PlainCommand, deliver, names_for, opened, require_writable


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="spectralx")
def main() -> None:
    """Amplitudes and spectral densities from lattice correlators, by the HLT method.

    \b
    Examples:
      spectralx demo
      spectralx smear etas.data --period 64 --threshold 0.416 --E 0.3:0.5:5 --eps 0.1,0.2 -o out.nc
      spectralx plot out.nc -o out.png
    """


main.command_class = PlainCommand
main.add_command(ensembles)


@main.command()
@shared.grid
@shared.ansatz
@shared.reading
@shared.solving
@shared.output
@shared.scheduling
def smear(density: bool, output: Path | None, **options: Any) -> None:
    """Compute H(E; eps) from the correlator in FILE.

    start:stop:count includes both ends.

    \b
    Examples:
      spectralx smear etas.data --period 64 --threshold 0.416 --E 0.3:0.5:5 --eps 0.1,0.2 -o out.nc
      spectralx smear etab.h5 --channel '1s0.*' --t-start 1 --threshold 0.256 \\
          --E 0.1:1:46 --eps 0.1 --density -o etab.nc
    """
    corr, arguments = shared.analysis(options)
    method = corr.hlt.density if density else corr.hlt.smear
    deliver(method(chunks="auto", **arguments), output)


@main.command()
@click.option("--weight", required=True, help=shared.WEIGHT_HELP)
@shared.ansatz
@shared.reading
@shared.solving
@shared.output
@shared.scheduling
def integral(output: Path | None, **options: Any) -> None:
    """Integrate the spectrum of the correlator in FILE against a weight.

    \b
    Example:
      spectralx integral vector.dat --period 128 --a 0.08 --threshold 0.28 \\
          --weight tau_rate_transverse --known partons.txt -o tau.nc
    """
    corr, arguments = shared.analysis(options)
    deliver(corr.hlt.integral(chunks="auto", **arguments), output)


@main.command()
@shared.grid_or_weight
@shared.ansatz
@shared.reading
@click.option("--confidence", type=float, help="Default: 0.9545, which is 2 sigma.")
@click.option("--simultaneous", is_flag=True, help="Hold for all points at once.")
@shared.output
@shared.scheduling
def bounds(output: Path | None, **options: Any) -> None:
    """Bound H(E; eps), the smeared density or an integral, by positivity alone.

    \b
    Example:
      spectralx bounds etas.data --period 64 --threshold 0.416 --t-range 2:32 \\
          --E 0.3:1.2:19 --eps 0.2 --density -o bounds.nc
    """
    corr, arguments = shared.analysis(options)
    if "weight" in arguments:
        arguments["E"] = arguments.pop("weight")
    deliver(corr.hlt.bounds(chunks="auto", **arguments), output)


@main.command()
@click.option("-n", "--n", "n", type=int, default=1, help="How many states. Default: 1.")
@click.option("--basis", help="staggered, exponential or auto (default).")
@click.option("--constant/--no-constant", default=None, help="Default: if the data ask for it.")
@click.option("--shared", help="A dimension, such as channel, along which the energies are equal.")
@click.option("--t-range", type=T_RANGE, help="The time slices within which the windows lie.")
@shared.reading
@shared.output
@shared.scheduling
def states(output: Path | None, **options: Any) -> None:
    """Fit the lowest energies and their weights to the correlator in FILE.

    \b
    Examples:
      spectralx states etas.data --period 64
      spectralx states etab.h5 --channel '1s0.*' --t-start 1 -n 2 --shared channel -o etab.nc
    """
    corr = shared.correlator(options)
    deliver(corr.hlt.states(chunks="auto", **shared.given(options)), output)


@main.command()
@shared.archive
@click.option(
    "--method", default="auto", help="auto (default), polynomial, breit_wigner, or a plugin."
)
@click.option(
    "--resonance", "resonances", type=RESONANCE, multiple=True, help="For auto. May be repeated."
)
@click.option("--Delta", "Delta", type=float, help="The width of the narrowest structure in rho.")
@click.option("--degree", type=int, help="For polynomial: 0 to 4.")
@click.option("--eps-max", type=float, help="The largest width in the fit.")
@click.option("--parity", is_flag=True, help="For polynomial: full parity below threshold.")
@click.option("--M", "M", type=float, help="For breit_wigner: the position.")
@click.option("--Gamma", "Gamma", type=float, help="For breit_wigner: the half width.")
@click.option(
    "--option", "extra", type=SETTING, multiple=True, help="For a plugin. May be repeated."
)
@shared.output
@shared.scheduling
def extrapolate(
    archive: Path,
    method: str,
    parity: bool,
    extra: tuple[tuple[str, str], ...],
    output: Path | None,
    **options: Any,
) -> None:
    """Take the result in ARCHIVE to eps = 0.

    \b
    Examples:
      spectralx extrapolate out.nc --Delta 0.1 -o limit.nc
      spectralx extrapolate out.nc --method polynomial --degree 2 --eps-max 0.1
    """
    options = shared.given(options) | ({"parity": True} if parity else {})
    options |= {name: value_of(text) for name, text in extra}
    deliver(opened(archive).hlt.extrapolate(method, **options), output)


@main.command()
@click.argument("archives", type=shared.FILE, nargs=-1, required=True)
@click.option("--dimension", type=float, required=True, help="The result's mass dimension.")
@click.option("--powers", type=GRID, help="The powers of a in the ansatz, such as 2,4. Default: 2.")
@click.option("--shared", help="A dimension whose entries have one limit.")
@click.option(
    "--a-error", type=GRID, help="The spacings' error in fm: one, or one for each archive."
)
@shared.output
def continuum(archives: tuple[Path, ...], output: Path | None, **options: Any) -> None:
    """Take the results in ARCHIVES, one for each ensemble, to a = 0.

    \b
    Example:
      spectralx continuum A.nc B.nc C.nc --dimension 2 -o limit.nc
    """
    names = names_for(archives)
    if errors := options.pop("a_error"):
        options["a_error"] = dict(
            zip(names, shared.one_for_each(errors, len(names), "a_error"), strict=True)
        )
    results = dict(zip(names, map(sx.load, archives), strict=True))
    deliver(sx.continuum_limit(results, **shared.given(options)), output)


@main.command()
@shared.archive
@click.option(
    "-o", "--output", type=shared.FILE, help="A .png, .pdf or .svg file. Default: ARCHIVE.png."
)
@click.option(
    "--kind",
    type=click.Choice(
        [
            "result",
            "stability",
            "kernel",
            "profile",
            "shape",
            "continuum",
            "extrapolation",
            "correlator",
            "budget",
        ]
    ),
    default="result",
    help="Default: the result against E.",
)
@shared.point
@click.option("--bounds", type=shared.FILE, help="An archive of bounds, to draw behind the result.")
@shared.force
def plot(
    archive: Path, output: Path | None, kind: str, point: tuple, bounds: Path | None, force: bool
) -> None:
    """Draw the result in ARCHIVE.

    \b
    Examples:
      spectralx plot out.nc -o out.png
      spectralx plot out.nc --kind stability --at E=0.4 --at eps=0.1 -o stability.pdf
    """
    from spectralx.cli.showing import draw, save

    output = output or archive.with_suffix(".png")
    require_writable(output, force)
    save(draw(opened(archive), kind, dict(point), bounds and sx.load(bounds)), output)
    click.echo(f"Wrote {output}")


@main.command("cross-check")
@shared.archive
@shared.output
@shared.scheduling
def cross_check(archive: Path, output: Path | None) -> None:
    """Analyse the correlator in ARCHIVE in other ways, and compare. The status is 3 if one fails.

    \b
    Example:
      spectralx cross-check out.nc
    """
    checks = opened(archive).hlt.cross_check()
    deliver(checks, output)
    if checks["failed"].any():
        raise SystemExit(3)


@main.command()
@shared.archive
@click.argument("made_from", type=shared.FILE, nargs=-1)
@click.option("-o", "--output", type=shared.FILE, help="The page. Default: ARCHIVE.html.")
@shared.force
def report(archive: Path, made_from: tuple[Path, ...], output: Path | None, force: bool) -> None:
    """Write one self-contained page about the result in ARCHIVE.

    It also has the cross-checks of any further archives, from which that result was made.

    \b
    Examples:
      spectralx report out.nc
      spectralx report limit.nc A.nc B.nc C.nc
    """
    output = output or archive.with_suffix(".html")
    require_writable(output, force)
    opened(archive).hlt.report(output, made_from={str(path): sx.load(path) for path in made_from})
    click.echo(f"Wrote {output}")


@main.command()
@shared.archive
@shared.point
@click.option("--latex", is_flag=True, help="As a table for a paper.")
def budget(archive: Path, point: tuple, latex: bool) -> None:
    """Show where the error of the result in ARCHIVE comes from.

    \b
    Examples:
      spectralx budget out.nc
      spectralx budget out.nc --at E=0.4 --latex
    """
    from spectralx.cli.showing import describe_budget

    click.echo(describe_budget(opened(archive), dict(point), latex))


@main.command()
@click.option("--table", is_flag=True, help="Print every point of an archive as well.")
@shared.reading
def info(table: bool, **options: Any) -> None:
    """Show an archive's settings and flags, or how the correlator in FILE is read.

    \b
    Examples:
      spectralx info out.nc
      spectralx info 'kaon.*.dat' --period 64
    """
    from spectralx.cli.showing import describe_archive, describe_correlator
    from spectralx.io.archive import is_archive

    files = options["files"]
    if len(files) > 1 or not is_archive(files[0]):
        click.echo("\n".join(describe_correlator(shared.correlator(options, to_stderr=False))))
        return
    result = opened(files[0])
    click.echo("\n".join(describe_archive(result)))
    if table:
        deliver(result, None)


@main.command()
def plugins() -> None:
    """List the kernels, weights, bases, extrapolators and readers that are installed.

    \b
    Example:
      spectralx plugins
    """
    from spectralx.cli.showing import describe_plugins

    click.echo("\n".join(describe_plugins()))


@main.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="demo-output",
    help="The folder to write to. Default: demo-output.",
)
@shared.force
def demo(output: Path, force: bool) -> None:
    """Run the paper's analysis of Ds -> l nu gamma* on synthetic data.

    \b
    Example:
      spectralx demo -o demo-output
    """
    from spectralx.cli import demo

    output.mkdir(parents=True, exist_ok=True)
    for name in demo.FILES:
        require_writable(output / name, force)
    demo.run(output)
