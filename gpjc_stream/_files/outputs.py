"""The image files of a command: checked before the work, and not lost if it fails half-way."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import claim_output, is_free
from gpjc_stream._files.export import EXPORT_SUFFIXES, NIFTI_SUFFIXES, export_images
from gpjc_stream._files.export.sidecar import RunNotes
from gpjc_stream._files.scans import write_images
from gpjc_stream._host.log import log
from gpjc_stream._mrd.messages import Image
from gpjc_stream._mrd.notices import describe_failure

_HDF5_SUFFIXES = (".h5", ".hdf5", ".mrd")


@dataclass(frozen=True)
class ImageFiles:
    """Where a command's images go, and how."""

    paths: Sequence[Path]
    overwrite: bool = False
    notes: RunNotes | None = None
    bids: bool = False

    def claim(self) -> None:
        """Refuse whatever would keep the images from being written."""
        for path in self.paths:
            if path.suffix and not path.name.lower().endswith(_HDF5_SUFFIXES + EXPORT_SUFFIXES):
                raise GpjcError(
                    f"cannot tell the format of {path}: use .h5, {', '.join(EXPORT_SUFFIXES)}, "
                    "or no suffix for a DICOM folder"
                )
            claim_output(path, self.overwrite)
        if self.bids:
            from gpjc_stream._files.export.bids import check_name

            niftis = [each for each in self.paths if each.name.lower().endswith(NIFTI_SUFFIXES)]
            for path in niftis or self.paths:
                check_name(path, self.overwrite)

    def write(
        self, results: Iterable[object], header_xml: str, is_preparation: Callable[[], bool] = lambda: False
    ) -> None:
        """Write the images among ``results`` to every path.

        No image is a failure, unless the scan ``is_preparation`` for others, as a stored noise scan is.
        If a failure comes before any file is written, the images so far go to a file whose name says so.
        """
        images: list[Image] = []
        written = False
        try:
            images.extend(result for result in results if isinstance(result, Image))
            if not images and is_preparation():
                log.warning("this scan only prepares for later ones: it gives no image, so none is written")
                return
            if not images:
                raise GpjcError("the scan gave no image: it has no imaging readouts, or the chain makes none")
            for path in sorted(self.paths, key=lambda path: path.suffix.lower() not in _HDF5_SUFFIXES):
                files = self._write_to(path, images, header_xml)
                written = True
                more = f" and {len(files) - 4} more files" * (len(files) > 4)
                log.info("wrote %s to %s%s", _count(images), ", ".join(map(str, files[:4])), more)
        except (Exception, KeyboardInterrupt) as error:
            if written or not images or (kept := _rescue(images, self.paths[0], header_xml)) is None:
                raise
            note = f"kept {_count(images)} in {kept}"
            if isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt(f"interrupted; {note}") from error
            raise GpjcError(f"{describe_failure(error)}; {note}") from error

    def _write_to(self, path: Path, images: Sequence[Image], header_xml: str) -> list[Path]:
        """Write images in the format that the suffix names, and return the files that this takes."""
        if path.suffix.lower() in _HDF5_SUFFIXES:
            # Echoes may end out of turn.
            frame = attrgetter("head.repetition", "head.phase", "head.set", "head.contrast")
            write_images(path, sorted(images, key=frame), header_xml, self.overwrite)
            return [path]
        return export_images(path, images, header_xml, self.overwrite, self.notes, self.bids)


def _rescue(images: Sequence[Image], beside: Path, header_xml: str) -> Path | None:
    stem = Path(beside.name.removesuffix(".gz")).stem
    names = (beside.parent / f"{stem}.incomplete{n if n > 1 else ''}.h5" for n in itertools.count(1))
    path = next(name for name in names if is_free(name))
    with suppress(GpjcError):
        write_images(path, images, header_xml)
        return path
    return None


def _count(images: Sequence[Image]) -> str:
    return f"{len(images)} image{'' if len(images) == 1 else 's'}"
