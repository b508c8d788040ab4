"""A study's output folder: which scan gets which file, and which files are already finished."""

import hashlib
import itertools
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gpjc_stream._chain.chain import Chain
from gpjc_stream._errors import GpjcError, failing_as
from gpjc_stream._files.atomic import atomic_output, check_output
from gpjc_stream._files.pulseq.library import Origin, sequences_at
from gpjc_stream._files.scans import header_of, holds_scan

RECORD_NAME = "gpjc-batch.json"
RECORD_VERSION = 1


class Study:
    """Scans and their outputs.

    The folder's record says, for each output, from which scan and chain it is made. It is written before
    the work, and outputs appear atomically, so however a run ends, the next one knows what is finished.

    outputs: the output of each distinct scan, both as absolute paths.
    """

    def __init__(
        self,
        scans: Sequence[Path],
        folder: Path,
        suffix: str,
        chain: Chain,
        companions: dict[str, Path] | None = None,
    ) -> None:
        self._companions = companions or {}
        self._sources: dict[Path, dict[str, object]] = {}
        if chain.values().get("save_calibration") and len({scan.resolve() for scan in scans}) > 1:
            raise GpjcError("every scan would save its calibration to one file; use gpjc recon for each")
        with failing_as(f"cannot make the folder {folder}"):
            folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder.resolve()
        self._chain = hashlib.sha256(chain.to_xml().encode()).hexdigest()
        self._entries = _load(self._folder / RECORD_NAME)
        self.outputs = self._name_outputs(
            list({scan.resolve(): scan.absolute() for scan in scans}.values()), suffix
        )

    def is_finished(self, scan: Path) -> bool:
        """Whether the scan's output is there, and was made from the scan as it is now by the same chain."""
        entry = self._entries.get(self.outputs[scan].name, {})
        is_made = _stamp(self.outputs[scan]) not in (None, entry.get("replaces"))
        return entry.get("source") == self._source(scan) and is_made

    def claim(self, scan: Path, overwrite: bool) -> None:
        """Enter a scan in the record, or raise GpjcError if its output cannot be written."""
        output = self.outputs[scan]
        if output.is_file() and not overwrite:
            raise GpjcError(f"{output} exists but is not from this scan with this chain; pass --overwrite")
        check_output(output, overwrite)
        self._entries[output.name] = {"source": self._source(scan), "replaces": _stamp(output)}

    def save(self) -> None:
        """Write the record."""
        with atomic_output(self._folder / RECORD_NAME, overwrite=True) as draft:
            draft.write_text(json.dumps({"version": RECORD_VERSION, "outputs": self._entries}, indent=1))

    def _source(self, scan: Path) -> dict[str, object]:
        """A scan that is read by itself has no entries for companions, in this record as in earlier ones."""
        if scan not in self._sources:
            self._sources[scan] = {
                name: _version(scan, name, path) for name, path in self._companions.items()
            }
        return {
            "scan": str(scan.resolve()),
            "stamp": _stamp(scan),
            "chain": self._chain,
            **self._sources[scan],
        }

    def _name_outputs(self, scans: Sequence[Path], suffix: str) -> dict[Path, Path]:
        """A scan keeps the name that an earlier run gave it. Names differ by more than letter case."""
        earlier = {
            each["source"]["scan"]: name for name, each in self._entries.items() if name.endswith(suffix)
        }
        inputs = {scan.resolve().name for scan in scans if scan.resolve().parent == self._folder}
        taken = {name.casefold() for name in (*self._entries, *inputs)}
        n_sharing = Counter(stem.casefold() for scan in scans for stem in _stems(scan))
        outputs = {}
        for scan in scans:
            if (name := earlier.get(str(scan.resolve()))) is None:
                telling = (stem for stem in _stems(scan) if n_sharing[stem.casefold()] == 1)
                if scan.resolve().parent == self._folder:
                    telling = (f"{stem}_images" for stem in telling)
                numbered = (f"{scan.stem}_{number}" for number in itertools.count(1))
                names = (stem + suffix for stem in itertools.chain(telling, numbered))
                name = next(name for name in names if name.casefold() not in taken)
                taken.add(name.casefold())
            outputs[scan] = self._folder / name
        return outputs


def find_scans(paths: Sequence[Path], calibration: Path | None) -> list[Path]:
    """The files that are named, and the scans within the folders, but for the calibration scan."""
    scans = []
    for path in paths:
        if not path.is_dir():
            scans.append(path)
            continue
        files = (each for each in sorted(path.rglob("*")) if each.is_file())
        shown = (each for each in files if not any(p.startswith(".") for p in each.relative_to(path).parts))
        found = [each for each in shown if holds_scan(each)]
        if not found:
            raise GpjcError(f"the folder {path} holds no scans")
        scans += [each for each in found if calibration is None or each.resolve() != calibration.resolve()]
    return scans


def _version(scan: Path, name: str, path: Path) -> object:
    """What changes with a companion. Sequences count by content, and of a folder only the scan's own."""
    if name == "calibration_scan":
        return [str(path.resolve()), _stamp(path)]
    sequences = sequences_at(path)
    if path.is_dir() and name == "sequence":
        sequences = [each for each in [Origin.of(header_of(scan)).find(sequences)] if each]
    return [hashlib.sha256(each.text().encode()).hexdigest() for each in sequences]


def _stems(scan: Path) -> Iterator[str]:
    """``scan``, ``visit_scan``, ``subject_visit_scan`` and so on."""
    folders = [part for part in scan.parent.parts[1:] if part != ".."]
    for depth in range(len(folders) + 1):
        yield "_".join([*folders[len(folders) - depth :], scan.stem])


def _stamp(path: Path) -> list[int] | None:
    """Size and time of change; None for what is absent."""
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def _load(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
        if record["version"] != RECORD_VERSION:
            raise GpjcError(f"{path} was written by a newer release")
        entries: dict[str, Any] = record["outputs"]
        if not all(
            Path(name).name == name and isinstance(each["source"]["scan"], str)
            for name, each in entries.items()
        ):
            raise ValueError
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise GpjcError(f"{path} is unreadable; remove it and pass --overwrite to start afresh") from None
    return entries
