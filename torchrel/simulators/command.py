"""An outside program as a simulator."""

import hashlib
import os
import re
import uuid
from concurrent.futures import Executor
from pathlib import Path, PurePath

from torchrel.arguments import Count, Natural, Positive, checked
from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs
from torchrel.inputs.marginal import Constant
from torchrel.simulators.function import OnError, Simulator
from torchrel.simulators.program import Program
from torchrel.simulators.tasks import Task


def anchored(argv: list[str], home: Path, local: list[str]) -> list[str]:
    """The arguments, with those that name a file in ``home`` made absolute, unless the run has its own such file."""
    return [
        os.path.abspath(home / word) if word not in local and os.path.isfile(home / word) else word for word in argv
    ]


def _inside(name: str, what: str) -> str:
    if PurePath(name).is_absolute() or ".." in PurePath(name).parts or not PurePath(name).name:
        raise InputError(f"{what} {name!r} must be a file inside the run's folder; give a relative name")
    return name


class Command(Simulator):
    """A program that is run once for each point, without a shell, in a folder of its own.

    ``{name}`` in an argument or a template becomes that input's value at full precision, and ``{seed}`` the run's
    seed, a positive 31-bit integer. Other braces stay as they are.

    Args:
        argv: The program and its arguments. One that names an existing file is made absolute.
        templates: Files to fill in and put in each run's folder: paths, or paths by the names that they get there.
        output: The file, in the run's folder, that holds the response. The default is standard output.
        pattern: A regular expression whose last match gives the response, with a group for each output. The default
            is the last number.
        timeout: Seconds after which the program and all that it has started are ended.
        folder: Where the runs' folders go. The default is the system's temporary folder.
        keep: Whether the folders of good runs stay. By default they do if there is a ``folder``.
        retries, on_error, executor, journal: As for :class:`Simulator`.

    >>> import sys, torch, torchrel as tr
    >>> double = tr.Command([sys.executable, "-c", "print(2 * {x})"], tr.Inputs({"x": tr.Normal(mean=0, std=1)}))
    >>> double(torch.tensor([[1.5]])).tolist()
    [3.0]
    """

    @checked
    def __init__(
        self,
        argv: list[str | Path],
        inputs: Inputs,
        *,
        templates: list[Path] | dict[str, Path] | None = None,
        output: str | None = None,
        pattern: str | None = None,
        timeout: Positive | None = None,
        folder: Path | None = None,
        keep: bool | None = None,
        retries: Natural = 0,
        on_error: OnError = "stop",
        executor: Executor | Count | None = None,
        journal: Path | None = None,
    ) -> None:
        sources = templates if isinstance(templates, dict) else {path.name: path for path in templates or ()}
        if len(sources) < len(templates or ()):
            raise InputError("two templates have the same name; give them as a mapping from new names to paths")
        try:
            contents = tuple((_inside(name, "template"), path.read_bytes()) for name, path in sources.items())
            re.compile(pattern or "")
        except OSError as error:
            raise InputError(f"cannot read the template {error.filename} ({error.strerror}); check the path") from None
        except re.error as error:
            raise InputError(f"pattern is no regular expression ({error}); repair it") from None
        words = anchored(list(map(str, argv)), Path.cwd(), [*sources, _inside(output or "stdout.txt", "output")])
        text = b"\n".join([*map(str.encode, words), *(content for _, content in contents)])
        if not words or "seed" in inputs.names:
            raise InputError("give the program to run, and call no input 'seed', which stands for the run's seed")
        for name in inputs:
            if b"{%s}" % name.encode() not in text and not isinstance(inputs[name], Constant):
                raise InputError(f"input {name!r} never reaches the program; put {{{name}}} in an argument or template")
        home, keep = folder and folder.absolute(), bool(folder) if keep is None else keep
        program = Program(tuple(words), inputs.names, contents, output, pattern, timeout, home, keep, uuid.uuid4().hex)
        super().__init__(program, takes="point", retries=retries, on_error=on_error, executor=executor, journal=journal)
        self.is_seeded, self._program = b"{seed}" in text, program
        self._digest = hashlib.sha256(repr(contents).encode()).hexdigest() if contents else None

    def _task(self) -> Task:
        return self._program
