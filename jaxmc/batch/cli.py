"""The `jaxmc` command. Each command imports what it needs, so that help and mistyped options do not wait for JAX."""

import importlib.metadata
import importlib.resources
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from jaxmc.batch.status import DONE, FAILED, status_of
from jaxmc.core.errors import JaxmcError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a run, finished or not.")]

_STARTER = {"config.toml": "config.toml", "model.py": "model.py.txt", "data.csv": "data.csv"}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxmc {importlib.metadata.version('jaxmc')}")
        raise typer.Exit


@app.callback()
def _jaxmc(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Markov chain Monte Carlo from a config file.

    Exit status: 0 done, 1 failed, 2 bad config or data, 3 done but with problems.
    """


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put them.")]) -> None:
    """Write a starter model, config and data file."""
    if folder.exists() and not folder.is_dir():
        raise JaxmcError(f"{folder} is a file; expected a folder. Choose another name.")
    if taken := [name for name in _STARTER if (folder / name).exists()]:
        raise JaxmcError(f"{folder / taken[0]} exists, and will not be replaced. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, source in _STARTER.items():
        (folder / name).write_bytes((importlib.resources.files("jaxmc.batch") / "starter" / source).read_bytes())
    print(f"Wrote {', '.join(_STARTER)}. Next: jaxmc run {folder / 'config.toml'}")


@app.command()
def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The model, the kernel and the run's size.")],
    data: Annotated[Path | None, typer.Option(metavar="FILE", help="The data, in place of the config's.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="For the results; by default under out/.")] = None,
    changes: Annotated[
        list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Change the config. Repeatable.")
    ] = None,
    coordinator: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where process 0 listens.")] = None,
    num_processes: Annotated[int | None, typer.Option(metavar="N", help="How many processes share the run.")] = None,
    process_id: Annotated[int | None, typer.Option(metavar="RANK", help="This one's number, from 0.")] = None,
) -> None:
    """Run a config. The same command again resumes it."""
    from jaxmc.batch.config import read_config
    from jaxmc.batch.execute import default_folder, execute
    from jaxmc.batch.processes import join_processes

    points = read_config(config, changes or (), data)
    if (coordinator, num_processes, process_id) != (None, None, None):
        join_processes(coordinator, num_processes, process_id)
    status = execute(points, config.parent, out.expanduser() if out else default_folder(config, changes or (), data))
    if coordinator is not None and status == FAILED:
        sys.stdout.flush()
        os._exit(status)  # an orderly exit would wait for processes that may be dead
    raise typer.Exit(status)


@app.command()
def summary(folder: Folder) -> None:
    """Print a result's verdict and table."""
    from jaxmc.batch.stored import open_result
    from jaxmc.report import outline

    print(outline.as_text(open_result(folder).record))


@app.command()
def report(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The page; by default DIR/report.html.")] = None,
    plot: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Plot this scalar or array. Repeatable.")
    ] = None,
) -> None:
    """Write one HTML page with a result's verdict, table and plots."""
    from jaxmc.batch.results import REPORT
    from jaxmc.batch.stored import open_result
    from jaxmc.report import outline
    from jaxmc.report.page import write_report

    path, result = out or folder / REPORT, open_result(folder)
    write_report(
        path, folder.resolve().name, result.record, result.draws, result.stats, plot or (), result.arrays, result.labels
    )
    print(f"{outline.verdict(result.record)}\nReport: {path}")


@app.command()
def selftest(
    device: Annotated[str | None, typer.Option(metavar="cpu|gpu|tpu", help="By default, JAX's own choice.")] = None,
    precision: Annotated[
        str | None, typer.Option(metavar="float32|float64", help="By default float64 on a CPU, and otherwise float32.")
    ] = None,
) -> None:
    """Check known answers, resuming, precision and speed on this machine, in about a minute."""
    from jaxmc.batch.config import Compute, validated
    from jaxmc.batch.selftest import run_selftest

    raise typer.Exit(DONE if run_selftest(validated(Compute, {"device": device, "precision": precision})) else FAILED)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the process's own, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a log's encoding may lack a name's letters
    try:
        app(arguments, prog_name="jaxmc")
    except SystemExit as ending:
        return int(ending.code or DONE)
    except (JaxmcError, OSError, MemoryError) as error:
        from jaxmc.batch.execute import complain

        complain(error)
        return status_of(error)
    return DONE
