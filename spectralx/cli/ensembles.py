"""The command that reconstructs at a = 0 from the files of several ensembles."""

from pathlib import Path
from typing import Any

import click

import spectralx as sx
from spectralx.cli import options as shared
from spectralx.cli.running import PlainCommand, deliver, names_for

#: What may differ between the ensembles.
_EACH = {
    "a": "The lattice spacings in fm",
    "a_error": "Their errors in fm",
    "norm_error": "The relative errors of a factor in C",
    "period": "The time extents, if the correlators are periodic",
    "L": "The spatial extents in sites",
    "factor": "What to multiply C by, such as Z squared",
}
_for_each = shared.together(
    *(
        click.option(
            f"--{name.replace('_', '-')}",
            name,
            type=shared.GRID,
            help=f"{words}: one, or one for each FILE.",
        )
        for name, words in _EACH.items()
    )
)
_SOLVING = (
    *("threshold", "covariance", "E_th", "E_max", "t_range"),
    *("known", "Delta", "shape", "box", "profile", "constant"),
    *("ordering", "basis", "oscillating"),
)


@click.command(cls=PlainCommand)
@click.option("--dimension", type=float, required=True, help="The mass dimension of C.")
@click.option("--shared", "shared_dim", help="A dimension whose entries have one limit.")
@_for_each
@shared.grid_or_weight
@shared.together(*map(shared.flag, _SOLVING))
@shared.parameters
@shared.files
@shared.output
@shared.scheduling
def ensembles(
    dimension: float, shared_dim: str | None, density: bool, output: Path | None, **options: Any
) -> None:
    """Reconstruct at a = 0 from all ensembles at once. Each FILE, or quoted pattern, is one.

    \b
    Example:
      spectralx ensembles A.dat B.dat C.dat --a 0.08,0.068,0.057 --dimension 3 \\
          --threshold 0.28 --E 0.5:1.5:11 --eps 0.3 --density -o rho.nc
    """
    files = options.pop("files")
    each = {name: shared.one_for_each(options.pop(name), len(files), name) for name in _EACH}
    reading = {name: options.pop(name) for name in shared.OF_FILES}
    arguments, labels = shared.arguments_of(options)
    correlators = {}
    for i, name in enumerate(names_for(files)):
        facts = {fact: values[i] for fact, values in each.items()}
        factor = facts.pop("factor")
        corr = shared.correlator(reading | facts | {"files": files[i : i + 1]})
        correlators[name] = (corr if factor is None else corr * factor).assign_coords(labels)
    together = sx.ensembles(correlators, dimension=dimension, shared=shared_dim).hlt
    method = "integral" if "weight" in arguments else "density" if density else "smear"
    deliver(getattr(together, method)(chunks="auto", **arguments), output)
