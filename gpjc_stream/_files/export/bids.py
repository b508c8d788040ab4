"""A NIfTI file and a sidecar for each echo and part, under the names that BIDS gives them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import atomic_output, check_output
from gpjc_stream._files.export.nifti import write_nifti
from gpjc_stream._files.export.sidecar import RunNotes, timing_of, write_sidecar
from gpjc_stream._files.export.stacks import Stack, group_by_series, real_parts
from gpjc_stream._host.log import log

_ORDER = "sub ses task acq ce rec dir run echo flip inv mt part chunk"
_OURS = ("echo", "part", "chunk")
_NAME = re.compile(r"((?:[a-z]+-[A-Za-z0-9+]+_)+)([A-Za-z0-9]+)(\.nii|\.nii\.gz|\.json)")
_PARTS = {"magnitude": "mag", "phase": "phase", "real": "real", "imaginary": "imag"}
_OF_ECHOES = ("MEGRE", "MESE")
_OF_TIME = ("bold", "cbv", "asl", "dwi")
"""The suffixes whose files have a fourth axis. Under any other, each frame is a run."""


def _parsed(name: str) -> tuple[dict[str, str], str, str]:
    """The entities, the suffix and the extension; all empty for a name of another form."""
    start, suffix, extension = found.groups() if (found := _NAME.fullmatch(name)) else ("", "", "")
    return dict(re.findall("([a-z]+)-([^_]+)_", start)), suffix, extension


def check_name(path: Path, overwrite: bool) -> None:
    """Refuse, before any work, a name that BIDS does not allow or whose files could not be written."""
    entities, suffix, _ = _parsed(path.name)
    if "sub" not in entities or not entities.keys() <= {*_ORDER.split()} - {*_OURS}:
        raise GpjcError(
            "--bids needs a name such as sub-01_MEGRE.nii.gz or sub-01_task-rest_bold.nii.gz, "
            f"not {path.name}; it adds echo, part and chunk itself"
        )
    if suffix in ("bold", "cbv") and "task" not in entities:
        raise GpjcError(f"BIDS needs a task in the name of a {suffix} file, as in sub-01_task-rest_{suffix}")
    for other in path.parent.iterdir():
        theirs, their_suffix, _ = _parsed(other.name)
        added = theirs.keys() - entities.keys()
        if their_suffix == suffix and theirs.items() >= entities.items() and added <= {*_OURS, "run"}:
            check_output(other, overwrite)


def write_bids(
    path: Path, stacks: Sequence[Stack], header_xml: str, overwrite: bool, notes: RunNotes
) -> list[Path]:
    """Write the files that ``path`` stands for, and return the images."""
    entities, suffix, extension = _parsed(path.name)
    paths, gaps = [], set()
    for added, stack in _files(stacks, suffix, "run" in entities):
        named, is_map = entities | added, stack.series.label == "gfactor"
        stem = "".join(f"{key}-{named[key]}_" for key in _ORDER.split() if key in named)
        stem += suffix + "_gfactor" * is_map
        paths.append(path.with_name(stem + extension))
        with atomic_output(paths[-1], overwrite) as draft:
            write_nifti(draft, stack, suffix in _OF_TIME)
        with atomic_output(path.with_name(f"{stem}.json"), overwrite) as draft:
            write_sidecar(draft, stack, header_xml, notes, entities.get("task"))
        if is_map:
            gaps.add("BIDS has no name for a g-factor: add *_gfactor.* to the dataset's .bidsignore")
        if "echo" in named and "EchoTime" not in timing_of(stack, header_xml):
            gaps.add("BIDS needs each EchoTime, which the scan does not give: add it to the sidecars")
        if suffix in ("bold", "cbv") and not stack.repetition_s:
            gaps.add("BIDS needs the time between frames, which the scan's time stamps do not give")
    for gap in sorted(gaps):
        log.warning("%s", gap)
    return paths


def _files(stacks: Sequence[Stack], suffix: str, has_run: bool) -> Iterator[tuple[dict[str, str], Stack]]:
    """Each file's further entities, and its frames. Slices that share no grid are chunks."""
    echoes = sorted({frame[0].head.contrast for stack in stacks for frame in stack.sources})
    for grids in (part for series in group_by_series(stacks) for part in real_parts(series)):
        by_echo: defaultdict[int, list[Stack]] = defaultdict(list)
        for stack in grids:
            own = [frame[0].head.contrast for frame in stack.sources]
            for echo in sorted(set(own)):
                by_echo[echo].append(stack.only([n for n, each in enumerate(own) if each == echo]))
        for echo, chunks in by_echo.items():
            for number, chunk in enumerate(chunks, 1):
                entities = {
                    "echo": f"{echoes.index(echo) + 1}" * (len(echoes) > 1 or suffix in _OF_ECHOES),
                    "part": _PARTS.get(chunk.series.label, ""),
                    "chunk": f"{number}" * (len(chunks) > 1),
                }
                entities = {key: value for key, value in entities.items() if value}
                if suffix in _OF_TIME or has_run or len(chunk.frames) == 1:
                    yield entities, chunk
                else:
                    for run in range(len(chunk.frames)):
                        yield entities | {"run": f"{run + 1}"}, chunk.only([run])
