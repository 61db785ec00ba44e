"""A study's finished chunks on disk: ``study.json``, and one NumPy archive for each chunk."""

import hashlib
import importlib.metadata
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel._core.record import quoted
from jaxrel._core.status import warn
from jaxrel._studies.checkpoint.identity import Identity
from jaxrel._studies.files import PARTIAL, atomically
from jaxrel._studies.tally import KEPT, Tally
from jaxrel._version import __version__

FORMAT = 2
Manifest = dict[str, Any]


class StoredChunks:
    """The chunks in a folder that belong to the study of its manifest."""

    def __init__(self, folder: Path, record: Manifest) -> None:
        self.folder, self._format = folder, record["format"]
        named = record["study"] if self._format == 1 else [record["study"], record["probes"]]
        self._digest = hashlib.sha256(json.dumps(named, sort_keys=True).encode()).hexdigest()

    @staticmethod
    def of(folder: Path) -> "StoredChunks":
        return StoredChunks(folder, json.loads((folder / "study.json").read_bytes()))

    def _path(self, cell: int, start: int, stop: int) -> Path:
        return self.folder / f"cell{cell}_{start}_{stop}.npz"

    def _label(self, cell: int, start: int, stop: int) -> str:
        return f"{self._format} {self._digest} {cell} {start} {stop}"

    def stored(self) -> list[tuple[int, int, int]]:
        """The (cell, start, stop) of each chunk, in order."""
        names = (re.fullmatch(r"cell(\d+)_(\d+)_(\d+)\.npz", path.name) for path in self.folder.iterdir())
        return sorted((int(name[1]), int(name[2]), int(name[3])) for name in names if name)

    def load(self, cell: int, start: int, stop: int, keep: bool) -> Tally | None:
        """None if the chunk is damaged, is another study's, or lacks estimates that are wanted."""
        try:
            with open(self._path(cell, start, stop), "rb") as file, np.load(file, allow_pickle=False) as archive:
                intact = archive.zip.testzip() is None
                sums = dict(archive)
            label = str(sums.pop("label"))
        except Exception:  # Damage surfaces as many kinds of error, from zipfile, zlib and NumPy's parser.
            return None
        if not intact or label != f"{self._label(cell, start, stop)} {' '.join(sorted(sums))}":
            return None
        if keep:
            return sums if KEPT[0] in sums else None
        return {name: value for name, value in sums.items() if name not in KEPT}


class Checkpoint(StoredChunks):
    """A folder in format 1 stays so. When it is extended, a manifest in format 2 is put beside its own."""

    def __init__(
        self, folder: str | os.PathLike[str], identity: Identity, compare_format_1: Callable[[Manifest], str | None]
    ) -> None:
        self.folder, self._identity, self._compare_format_1 = Path(folder), identity, compare_format_1
        self.has_saved = False
        manifest, self._addition = self.folder / "study.json", self.folder / "extended.json"
        if not manifest.exists():
            if self.folder.exists() and (
                not self.folder.is_dir() or any(path.suffix != PARTIAL for path in self.folder.iterdir())
            ):
                raise ValueError(f"{self.folder} is neither empty nor a checkpoint: choose another folder")
            self.folder.mkdir(parents=True, exist_ok=True)
            self._write(manifest)
        record = self._verified(manifest)
        if self._addition.exists():
            self._verified(self._addition)
        super().__init__(self.folder, record)
        if (version := record["versions"]["jaxrel"]) != __version__:
            limit = " Its format cannot show an edited loss, or a function edited away from the first truth."
            warn(
                f"the checkpoint {self.folder} was made by jaxrel {quoted(version)}, and this is {__version__}."
                " Its sums are kept, so a result corrected since then stays wrong in them."
                f"{limit * (self._format == 1)} To compute them again, choose another folder."
            )

    def _write(self, path: Path) -> None:
        versions = {"jaxrel": __version__} | {name: importlib.metadata.version(name) for name in ("jax", "numpyro")}
        record = {
            "format": FORMAT,
            "versions": versions,
            "study": self._identity.words,
            "probes": self._identity.probes,
        }
        with atomically(path) as file:
            file.write(json.dumps(record, indent=1).encode() + b"\n")

    def _verified(self, path: Path) -> Manifest:
        try:
            record = json.loads(path.read_bytes())
            if record["format"] not in (1, FORMAT):
                problem = f"is in format {quoted(record['format'])}, and this jaxrel reads up to {FORMAT}: upgrade it"
            elif changed := self._difference(record):
                problem = f"holds another study (it differs in {changed}): choose another folder"
            else:
                return record | {"versions": {"jaxrel": record["versions"]["jaxrel"]}}
        except (ValueError, KeyError, TypeError, AttributeError):
            problem = f"has a {path.name} that cannot be read: restore it, or choose another folder"
        raise ValueError(f"{self.folder} {problem}. Nothing was changed.")

    def _difference(self, record: Manifest) -> str | None:
        if record["format"] == 1:
            return self._compare_format_1(record)
        return self._identity.difference(Identity(record["study"], record["probes"]))

    def save(self, cell: int, start: int, stop: int, sums: Tally) -> None:
        if self._format != FORMAT and not self._addition.exists():
            self._write(self._addition)
        label = f"{self._label(cell, start, stop)} {' '.join(sorted(sums))}"
        with atomically(self._path(cell, start, stop)) as file:
            np.savez(file, label=label, **sums)
        self.has_saved = True
