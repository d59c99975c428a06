"""One run of an outside program: its folder, its process and its output. Workers need no torch for it."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from torchrel.errors import InputError, SimulatorError
from torchrel.simulators.tasks import TAIL, Outcome

# Fortran writes 1.5D+03, drops the letter from 1.5-300, and prints asterisks for what does not fit.
_MANTISSA = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_NUMBER = re.compile(
    rf"(?<![\w.])(?:[-+]?\d+\.\d+[-+]\d{{3}}|{_MANTISSA}(?:[ed][-+]?\d+)?|[-+]?(?:nan|inf(?:inity)?)\b)(?!\d)"
    r"|(?<=[=:])[ \t]*\*{4,}",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"(?<![\d.])\d+,$|\d\.\d{3},$")
_SEARCHED = 2**20  # bytes at the end of the output, in which the last number is looked for
_RUNNING: dict[subprocess.Popen[bytes], str] = {}


def _end(process: subprocess.Popen[bytes]) -> None:
    """End a program and all that it has started."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True, check=False)
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)


def _tail(path: Path, size: int) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - size) // 2 * 2)
        return file.read().replace(b"\0", b"").decode(errors="replace").replace("−", "-")  # UTF-16 too


def _number(text: str) -> float:
    try:
        return float(re.sub(r"[dD]|(?<=\d)(?=[-+]\d)", "e", text))
    except ValueError:
        return float("nan")


@dataclass(frozen=True)
class Program:
    """The task of a :class:`Command`. ``templates`` holds the content of each file by its name in the run's folder."""

    argv: tuple[str, ...]
    names: tuple[str, ...]
    templates: tuple[tuple[str, bytes], ...]
    output: str | None
    pattern: str | None
    timeout: float | None
    folder: Path | None
    keep: bool
    token: str

    def __call__(self, point: list[float], seed: int, run: int) -> Outcome:
        values = {b"{%s}" % name.encode(): repr(value).encode() for name, value in zip(self.names, point, strict=True)}
        values[b"{seed}"] = b"%d" % seed

        def filled(text: bytes) -> bytes:
            return re.sub(rb"\{[^{}\n]*\}", lambda found: values.get(found[0], found[0]), text)

        try:
            if self.folder:
                self.folder.mkdir(parents=True, exist_ok=True)
            # Each attempt has a new folder, since a program that a killed study left behind may still be writing.
            home = Path(tempfile.mkdtemp(prefix=f"run-{run:06d}-", dir=self.folder))
            for name, content in self.templates:
                (home / name).parent.mkdir(parents=True, exist_ok=True)
                (home / name).write_bytes(filled(content))
            fault = self._run([filled(word.encode()).decode() for word in self.argv], home)
            outcome = Outcome((), fault) if fault else self._read(home)
            if outcome.error:
                said = (_tail(home / "stderr.txt", TAIL) or _tail(home / "stdout.txt", TAIL)).strip()
                return Outcome(outcome.y, f"{outcome.error}; its files are in {home}\n{said}".rstrip())
        except OSError as error:  # a full disk is not the model's doing, so it must not count as one of its runs
            raise SimulatorError(f"cannot write or read a run's files ({error}); make room and run again") from None
        if not self.keep:
            shutil.rmtree(home, ignore_errors=True)
        return outcome

    def _run(self, argv: list[str], home: Path) -> str | None:
        with (home / "stdout.txt").open("wb") as out, (home / "stderr.txt").open("wb") as err:
            try:
                process = subprocess.Popen(
                    argv, cwd=home, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True
                )
            except OSError as error:
                raise InputError(
                    f"cannot start {argv[0]!r} ({error.strerror}); give its path, or put its interpreter first"
                ) from None
        is_late, _RUNNING[process] = threading.Event(), self.token

        def expire() -> None:
            is_late.set()
            _end(process)

        timer = threading.Timer(self.timeout or 0, expire)  # waiting with a time-out would poll, and add 50 ms
        try:
            if self.timeout:
                timer.start()
            code = process.wait()
        finally:
            timer.cancel()
            if process.returncode is None:
                _end(process)
                process.wait()
            del _RUNNING[process]
        if code and is_late.is_set():
            return f"timed out after {self.timeout:g} s"
        return f"was ended by signal {-code}" if code < 0 else f"exited with code {code}" if code else None

    def _read(self, home: Path) -> Outcome:
        path, where = home / (self.output or "stdout.txt"), self.output or "its standard output"
        if not path.is_file():
            return Outcome((), f"wrote no {self.output}")
        if self.pattern:
            matches = list(re.finditer(self.pattern, _tail(path, sys.maxsize).replace("\r\n", "\n"), re.MULTILINE))
            if not matches:
                return Outcome((), f"left nothing that matches the pattern in {where}")
            return Outcome.of(tuple(_number(text or "") for text in matches[-1].groups() or [matches[-1][0]]))
        text = _tail(path, _SEARCHED)
        for size in (256, _SEARCHED):
            if (numbers := list(_NUMBER.finditer(text, max(len(text) - size, 0)))) and (size > 256 or numbers[1:]):
                start = numbers[-1].start()
                if numbers[-1][0][0].isdigit() and _GROUPED.search(text[max(start - 30, 0) : start]):
                    shown = text[max(start - 20, 0) : numbers[-1].end()].split()[-1]
                    return Outcome((), f"ended {where} with {shown!r}, whose comma is ambiguous; give a pattern")
                return Outcome.of((_number(numbers[-1][0]),))
        return Outcome((), f"left no number in {where}")

    def interrupt(self) -> None:
        """End the runs that this process has in flight. They have process groups of their own, which miss Ctrl-C."""
        for process, token in list(_RUNNING.items()):
            if token == self.token:
                _end(process)
