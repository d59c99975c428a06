"""Versions of torchrel, each copied to a folder named by a digest of its source.

Studies import the copy, so the working tree may be edited while they run.
"""

import hashlib
import importlib.util
import io
import shutil
import subprocess
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Version:
    """``folder`` holds the package ``torchrel``, and the studies that were made with it."""

    label: str
    folder: Path


def source_digest(package):
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.relative_to(package).as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:12]


def from_package(package, results, label):
    results.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=results) as scratch:
        copy = shutil.copytree(package, Path(scratch, "torchrel"), ignore=shutil.ignore_patterns("__pycache__"))
        folder = results / source_digest(copy)
        folder.mkdir(exist_ok=True)
        if not (folder / "torchrel").exists():
            copy.rename(folder / "torchrel")
    return Version(label, folder)


def from_import_path(results):
    """The package that ``import torchrel`` finds, with any edits that are not yet committed."""
    return from_package(Path(importlib.util.find_spec("torchrel").origin).parent, results, "working tree")


def from_revision(revision, results, repository=ROOT):
    git = subprocess.run(
        ["git", "archive", "--end-of-options", revision, "torchrel"], cwd=repository, capture_output=True
    )
    if git.returncode:
        raise ValueError(f"cannot export torchrel at {revision!r}: {git.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(git.stdout)) as archive:
        archive.extractall(scratch, filter="data")
        return from_package(Path(scratch, "torchrel"), results, revision)
