"""A folder of finished stretches of a sweep."""

import json
import os
import re
import uuid
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

_FORMAT = "jaxaffine sweep"
_VERSION = 1
_MANIFEST = "sweep.json"
_STRETCH = re.compile(r"points-(\d+)-(\d+)\.npz")


class Checkpoint:
    """Files are named by the points that they hold, so any chunk size can resume from them."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, str]) -> None:
        self._folder = Path(folder)
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self._folder} is a file.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
        if self._names:
            self._check(identity)
        else:
            manifest = json.dumps({"format": _FORMAT, "version": _VERSION, **identity}, indent=2)
            self._write(_MANIFEST, lambda file: file.write(manifest.encode()))

    def load(self, fields: int) -> Iterator[tuple[int, int, list[np.ndarray]]]:
        """Each intact stretch. A damaged one fails the archive's checksum, and is passed over."""
        for match in filter(None, map(_STRETCH.fullmatch, self._names)):
            start, stop = int(match[1]), int(match[2])
            try:
                with open(self._folder / match[0], "rb") as file, np.load(file) as archive:
                    arrays = [archive[f"arr_{field}"] for field in range(fields)]
            except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
                continue
            if all(len(array) == stop - start for array in arrays):
                yield start, stop, arrays

    def save(self, start: int, stop: int, arrays: Sequence[np.ndarray]) -> None:
        self._write(f"points-{start}-{stop}.npz", lambda file: np.savez(file, *arrays))

    def _write(self, name: str, write: Callable[[IO[bytes]], object]) -> None:
        partial = self._folder / f".{uuid.uuid4().hex}.partial"
        try:
            with open(partial, "wb") as file:
                write(file)
            partial.replace(self._folder / name)
        finally:
            partial.unlink(missing_ok=True)

    def _check(self, identity: dict[str, str]) -> None:
        remedy = "Give checkpoint a new or empty folder."
        try:
            manifest = json.loads((self._folder / _MANIFEST).read_bytes())
        except (OSError, ValueError):
            manifest = None
        if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
            raise ValueError(f"{self._folder} holds files that are not a sweep's. {remedy}")
        if manifest.get("version") != _VERSION:
            raise ValueError(
                f"{self._folder} is in version {manifest.get('version')} of the checkpoint format, "
                f"and this jaxaffine reads version {_VERSION}. {remedy}"
            )
        causes = {
            "grid": "its grid differs",
            "function": "its function, a number in it, the precision or the version of JAX differs",
        }
        for part, cause in causes.items():
            if manifest.get(part) != identity[part]:
                raise ValueError(f"{self._folder} is from a different sweep: {cause}. {remedy}")
