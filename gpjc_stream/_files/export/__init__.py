"""Images as PNG, NIfTI, DICOM and BART files."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import atomic_output, check_output, is_free
from gpjc_stream._files.cfl import write_array
from gpjc_stream._files.export.nifti import write_nifti
from gpjc_stream._files.export.sidecar import RunNotes, is_sidecar, write_sidecar
from gpjc_stream._files.export.stacks import group_by_series, make_stacks
from gpjc_stream._host.log import log
from gpjc_stream._mrd.messages import Image

NIFTI_SUFFIXES = (".nii", ".nii.gz")
EXPORT_SUFFIXES = (".png", *NIFTI_SUFFIXES, ".dcm", ".cfl")


def export_images(
    path: str | Path,
    images: Sequence[Image],
    header_xml: str,
    overwrite: bool = False,
    notes: RunNotes | None = None,
    bids: bool = False,
) -> list[Path]:
    """Write images in the format that the name asks for, and return the image files.

    A name with no suffix is a DICOM folder, and so is a ``.dcm`` with more than one plane to hold. In PNG and
    NIfTI the lowest series takes the name, and the others go beside it, as in ``name_phase.nii``. Each PNG
    gets a ``name_view.png`` to look at, and each NIfTI file a JSON sidecar, with the ``notes``. With
    ``bids``, each echo and part gets a NIfTI file.
    """
    path = Path(path)
    suffix = _suffix(path)
    check_output(path, overwrite)
    if not images:
        raise GpjcError(f"there are no images to write to {path}")
    stacks = make_stacks(images)
    if suffix in ("", ".dcm"):
        from gpjc_stream._files.export.dicom import write_dicom

        with atomic_output(path, overwrite) as draft:
            write_dicom(draft, stacks, header_xml, as_folder=not suffix or path.is_dir())
        return [path]
    if bids and suffix in NIFTI_SUFFIXES:
        from gpjc_stream._files.export.bids import write_bids

        return write_bids(path, stacks, header_xml, overwrite, notes or RunNotes())

    if suffix == ".png":
        from gpjc_stream._files.export.png import write_png

        groups = group_by_series(stacks)
    else:
        groups = [[stack] for stack in stacks]
        if len(groups) > len(group_by_series(stacks)):
            log.warning("the images do not share one evenly spaced grid, so each grid gets a file")
    paths = [path]
    for group in groups[1:]:
        label = "part" if group[0].series is stacks[0].series else group[0].series.label
        paths.append(_beside(path, suffix, label, paths, overwrite))
    for target, group in zip(list(paths), groups, strict=True):
        if suffix == ".cfl":  # BART keeps time in its dimension 10
            frames = group[0].frames
            write_array(target, (len(frames), *[1] * 7, *frames[0].shape), frames.__getitem__, overwrite)
            continue
        with atomic_output(target, overwrite) as draft:
            if suffix == ".png":
                write_png(draft, group)
            else:
                write_nifti(draft, group[0])
        if suffix == ".png":
            paths.append(_beside(target, suffix, "view", paths, overwrite))
            with atomic_output(paths[-1], overwrite) as draft:
                write_png(draft, group, is_view=True)
        else:
            with atomic_output(_sidecar_path(target, suffix, overwrite), overwrite) as draft:
                write_sidecar(draft, group[0], header_xml, notes or RunNotes())
    return paths


def _suffix(path: Path) -> str:
    suffix = next((suffix for suffix in EXPORT_SUFFIXES if path.name.lower().endswith(suffix)), "")
    if path.suffix and not suffix:
        raise GpjcError(f"cannot tell the format of {path}: end it in {', '.join(EXPORT_SUFFIXES)}")
    return suffix


def _sidecar_path(image: Path, suffix: str, overwrite: bool) -> Path:
    """The image's name with ``.json``, unless that would replace a file that is not an earlier sidecar."""
    stem = image.name[: -len(suffix)]
    names = (image.with_name(f"{stem}{f'_{n}' * (n > 1)}.json") for n in itertools.count(1))
    path = next(name for name in names if is_free(name, overwrite and is_sidecar(name)))
    if path.stem != stem:
        log.warning("%s.json is taken, so the sidecar is %s", stem, path.name)
    return path


def _beside(path: Path, suffix: str, label: str, taken: Sequence[Path], overwrite: bool) -> Path:
    """A free name. Its need is known only after the reconstruction, too late to refuse and lose that."""
    stem, numbers = f"{path.name[: -len(suffix)]}_{label}", itertools.count(2 if label == "part" else 1)
    names = (path.with_name(f"{stem}{n if n > 1 else ''}{suffix}") for n in numbers)
    return next(name for name in names if name not in taken and is_free(name, overwrite))
