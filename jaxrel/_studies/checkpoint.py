"""A study's finished chunks on disk: ``study.json``, and one NumPy archive for each chunk."""

import contextlib
import hashlib
import importlib.metadata
import json
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxrel._studies.tally import KEPT, Tally
from jaxrel._version import __version__

FORMAT = 1
_PARTIAL = ".partial"


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears whole or not at all."""
    handle, name = tempfile.mkstemp(_PARTIAL, ".", path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.chmod(name, path.parent.stat().st_mode & 0o666)
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)


class Checkpoint:
    """``study`` describes the study in words; ``probes`` are values of its functions, which words cannot pin down."""

    def __init__(self, folder: str | os.PathLike[str], study: dict[str, Any], probes: Any, tolerance: float) -> None:
        self.folder = Path(folder)
        self.digest = hashlib.sha256(json.dumps(study, sort_keys=True).encode()).hexdigest()
        manifest = self.folder / "study.json"
        if manifest.exists():
            self._verify(manifest, json.loads(json.dumps(study)), probes, tolerance)
            return
        if self.folder.exists() and (
            not self.folder.is_dir() or any(p.suffix != _PARTIAL for p in self.folder.iterdir())
        ):
            raise ValueError(f"{self.folder} is neither empty nor a checkpoint: choose another folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        versions = {"jaxrel": __version__} | {name: importlib.metadata.version(name) for name in ("jax", "numpyro")}
        record = {"format": FORMAT, "versions": versions, "study": study, "probes": [repr(float(x)) for x in probes]}
        with atomically(manifest) as file:
            file.write(json.dumps(record, indent=1).encode() + b"\n")

    def _verify(self, manifest: Path, study: dict[str, Any], probes: Any, tolerance: float) -> None:
        try:
            record = json.loads(manifest.read_bytes())
            if record["format"] != FORMAT:
                problem = f"is in format {record['format']}, and this jaxrel reads format {FORMAT}: upgrade it"
            elif changed := [part for part in study if record["study"].get(part) != study[part]]:
                problem = f"holds another study (it differs in {', '.join(changed)}): choose another folder"
            elif not np.allclose(np.array(record["probes"], float), probes, rtol=tolerance, atol=0, equal_nan=True):
                problem = "holds another study (a family, prior or target function differs): choose another folder"
            else:
                return
        except (ValueError, KeyError, TypeError, AttributeError):
            problem = "has a study.json that cannot be read: restore it, or choose another folder"
        raise ValueError(f"{self.folder} {problem}. Nothing was changed.")

    def _path(self, cell: int, start: int, stop: int) -> Path:
        return self.folder / f"cell{cell}_{start}_{stop}.npz"

    def _label(self, cell: int, start: int, stop: int) -> str:
        return f"{FORMAT} {self.digest} {cell} {start} {stop}"

    def save(self, cell: int, start: int, stop: int, sums: Tally) -> None:
        label = f"{self._label(cell, start, stop)} {' '.join(sorted(sums))}"
        with atomically(self._path(cell, start, stop)) as file:
            np.savez(file, label=label, **sums)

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
