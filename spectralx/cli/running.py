"""What surrounds a command: messages, output files and the Dask scheduler."""

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import xarray as xr

import spectralx as sx


class PlainCommand(click.Command):
    """A command that shows a user's mistake as one line with exit status 1, and a warning too."""

    def invoke(self, ctx: click.Context) -> Any:
        def show(message: Any, *_: Any, **__: Any) -> None:
            click.echo(f"Warning: {message}", err=True)

        os.environ.setdefault("MPLBACKEND", "agg")
        with warnings.catch_warnings(action="always", category=sx.SpectralWarning):
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (sx.InputError, OSError, ImportError, MemoryError) as error:
                raise click.ClickException(str(error) or type(error).__name__) from None


def opened(archive: Path) -> xr.Dataset:
    """Load an archive lazily, and close it when the command ends."""
    return click.get_current_context().with_resource(sx.load(archive, chunks={}))


def require_writable(path: Path | None, force: bool) -> None:
    """Refuse an output file that cannot be written, before any work is done."""
    if path is not None and os.path.lexists(path) and not force:
        raise click.ClickException(
            f"{path} exists. Pass --force to replace it, or choose another name."
        )
    if path is not None and not path.parent.is_dir():
        raise click.ClickException(f"The folder {path.parent} does not exist. Create it first.")


def names_for(paths: Sequence[Path]) -> list[str]:
    """Name the ensembles in these files."""
    stems = [path.stem for path in paths]
    return stems if len(set(stems)) == len(stems) else [f"{i}: {x}" for i, x in enumerate(paths, 1)]


def deliver(result: xr.Dataset, path: Path | None) -> None:
    """Print a result, or write it as a table or an archive."""
    if path is None:
        click.echo(_for_a_table(result).hlt.summary())
        return
    if path.suffix.lower() == ".csv":
        _for_a_table(result).hlt.to_csv(path)
    else:
        result.hlt.save(path)
    click.echo(f"Wrote {path}")


def _for_a_table(result: xr.Dataset) -> xr.Dataset:
    """Compute a result with its budget, but without the large arrays that no table shows."""
    from spectralx.results.budget import with_budget
    from spectralx.results.result import Result
    from spectralx.results.variables import HOLDING_ERRORS

    result = with_budget(Result.open(result)).dataset
    large = [x for x in map(str, result) if x in ("samples", "g") or x.startswith(HOLDING_ERRORS)]
    return result.drop_vars(large).compute()


@contextmanager
def scheduler(name: str, workers: int | None) -> Iterator[None]:
    import dask

    from spectralx.io.files import require

    if name in ("threads", "processes", "synchronous", "sync"):
        with dask.config.set(scheduler=name, num_workers=workers):
            yield
        return
    if name != "distributed" and "://" not in name:
        raise click.BadParameter(
            f"{name!r} is not threads, processes, synchronous, distributed or tcp://host:port.",
            param_hint="--scheduler",
        )
    distributed = require("distributed", "This scheduler")
    if name == "distributed":
        local = {
            "threads_per_worker": 1,
            "dashboard_address": None,
            "silence_logs": logging.CRITICAL,
        }
        # Dask's default makes glibc hand every temporary array back to the system.
        with dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}):
            client = distributed.Client(n_workers=workers, **local)
    elif workers is not None:
        raise click.UsageError("--workers cannot resize a running cluster. Leave it out.")
    else:
        client = distributed.Client(name, timeout=10)
    with client:
        yield
