"""The ``torchrel`` command. It imports the library only when a command needs it."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from torchrel._version import __version__
from torchrel.errors import InputError, SimulatorError, TorchrelError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Failure probabilities from simulators and tables of their runs, with intervals."""
    if version:
        print(__version__)
        raise typer.Exit


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep what a model prints, from Python or from compiled code, out of the JSON."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


@app.command()
def run(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="CONFIG|KEY=VALUE", help="A YAML config, then overrides such as method.n=500."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write a run folder, or resume one.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print only the result, as JSON.")] = False,
) -> None:
    """Run a study and print its failure probability.

    Try: torchrel run problem=beam method.n=1000

    Exit codes: 0 done, 1 simulator error, 2 bad input, 3 finished without converging.
    """
    try:
        if not arguments:
            raise InputError("nothing to run; give a config file, or try: torchrel run problem=beam method.n=1000")
        from torchrel.config.study import Study
        from torchrel.report.summary import summary

        has_file = "=" not in arguments[0] or os.path.isfile(arguments[0])
        with _stdout_to_stderr() if as_json else nullcontext():
            study = Study.prepare(Path(arguments[0]) if has_file else None, arguments[has_file:], out)
            result = study.run(progress=True)
    except TorchrelError as error:
        print("error:", *str(error).splitlines(), file=sys.stderr)
        raise typer.Exit(1 if isinstance(error, SimulatorError) else 2) from None
    notes = [("Seed", str(study.config["seed"])), *([("Run folder", str(out))] if out else [])]
    print(json.dumps(result.to_dict(), allow_nan=False) if as_json else summary(result, study.problem, notes))
    raise typer.Exit(0 if result.converged else 3)


def main() -> None:
    app(prog_name="torchrel")
