"""A folder of finished stretches of a sweep."""

import json
import os
import re
import uuid
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

_FORMAT = "jaxaffine sweep"
_VERSION = 1
_MANIFEST = "sweep.json"
_REMEDY = "Give checkpoint a new or empty folder."
_STRETCH = re.compile(r"points-(\d+)-(\d+)\.npz")


class Checkpoint:
    """Files are named by the points that they hold, so any chunk size can resume from them.

    A folder `is_foreign` if other software wrote it, and traced its function differently.
    """

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, str]) -> None:
        self.path = Path(folder)
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self.path} is a file.")
        self.path.mkdir(parents=True, exist_ok=True)
        self._names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
        self.is_foreign = False
        if self._names:
            self._check(identity)
        else:
            manifest = json.dumps({"format": _FORMAT, "version": _VERSION, **identity}, indent=2)
            self._write(_MANIFEST, lambda file: file.write(manifest.encode()))

    def load(self, fields: Sequence[Any]) -> Iterator[tuple[int, int, list[np.ndarray]]]:
        """Each intact stretch. A damaged one fails the archive's checksum, and is passed over."""
        for match in filter(None, map(_STRETCH.fullmatch, self._names)):
            start, stop = int(match[1]), int(match[2])
            try:
                with open(self.path / match[0], "rb") as file, np.load(file) as archive:
                    arrays = [archive[f"arr_{field}"] for field in range(len(archive))]
            except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
                continue
            kinds = [(array.shape, array.dtype) for array in arrays]
            if kinds == [((stop - start, *field.shape), field.dtype) for field in fields]:
                yield start, stop, arrays
            elif self.is_foreign:
                raise self._different("its results have other shapes or another precision")

    def save(self, start: int, stop: int, arrays: Sequence[np.ndarray]) -> None:
        self._write(f"points-{start}-{stop}.npz", lambda file: np.savez(file, *arrays))

    def _write(self, name: str, write: Callable[[IO[bytes]], object]) -> None:
        partial = self.path / f".{uuid.uuid4().hex}.partial"
        try:
            with open(partial, "wb") as file:
                write(file)
            partial.replace(self.path / name)
        finally:
            partial.unlink(missing_ok=True)

    def _check(self, identity: dict[str, str]) -> None:
        try:
            manifest = json.loads((self.path / _MANIFEST).read_bytes())
        except (OSError, ValueError):
            manifest = None
        if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
            raise ValueError(f"{self.path} holds files that are not a sweep's. {_REMEDY}")
        if manifest.get("version") != _VERSION:
            raise ValueError(
                f"{self.path} is in version {manifest.get('version')} of the checkpoint format, "
                f"and this jaxaffine reads version {_VERSION}. {_REMEDY}"
            )
        if manifest.get("grid") != identity["grid"]:
            raise self._different("its grid differs")
        self.is_foreign = manifest.get("function") != identity["function"]
        if self.is_foreign and manifest.get("software") == identity["software"]:
            raise self._different("its function, a number in it or the precision differs")

    def _different(self, cause: str) -> ValueError:
        return ValueError(f"{self.path} is from a different sweep: {cause}. {_REMEDY}")
