"""BART's arrays, and NumPy's in their place. BART's first axis is our last."""

import math
import mmap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import atomic_output, protect_input


def file_of(name: str | Path) -> Path:
    """The file with the values, for a name with or without its suffix."""
    text = str(name)
    return Path(text if text.endswith(".npy") else text.removesuffix(".hdr").removesuffix(".cfl") + ".cfl")


def read_array(name: str | Path, n_axes: int, what: str, kinds: str = "fc") -> NDArray[Any]:
    """A view of the file with this many axes, the reverse of BART's. Nothing is read until it is used."""
    path = file_of(name)
    try:
        protect_input(path)
        array = np.load(path, "r").T if path.suffix == ".npy" else _mapped(path)
    except (OSError, ValueError, EOFError, AttributeError) as error:
        raise GpjcError(
            f"cannot read {what} {path.name}: {getattr(error, 'strerror', None) or error}"
        ) from None
    return with_axes(array, n_axes, what, kinds)


def with_axes(array: NDArray[Any], n_axes: int, what: str, kinds: str = "fc") -> NDArray[Any]:
    """The array with leading axes of length 1 added or dropped. kinds: NumPy's, of its numbers."""
    if array.dtype.kind not in kinds or not array.size:
        raise GpjcError(f"{what} must hold real or complex numbers, not {array.size} of {array.dtype}")
    if math.prod(array.shape[:-n_axes]) > 1:
        shape = " x ".join(map(str, array.shape[np.argmax(np.array(array.shape) > 1) :][::-1]))
        raise GpjcError(f"{what} must have at most {n_axes} dimensions, not {shape}")
    return np.asanyarray(array[(0,) * (array.ndim - n_axes) + (None,) * (n_axes - array.ndim)])


def _mapped(path: Path) -> NDArray[np.complex64]:
    with path.with_suffix(".hdr").open(errors="replace") as file:
        _, found, rest = file.read(2**16).partition("# Dimensions")
    if not found or min(shape := [int(n) for n in rest.strip().partition("\n")[0].split()], default=0) < 1:
        raise ValueError("its .hdr gives no dimensions")
    if (size := path.stat().st_size) != (wanted := 8 * math.prod(shape)):
        raise ValueError(
            f"it has {size} bytes where its .hdr calls for {wanted}{'; it is cut' * (size < wanted)}"
        )
    return np.memmap(path, "<c8", "r", shape=tuple(shape[::-1]))


def release(array: NDArray[Any]) -> None:
    """Give back the pages of a file that have been read through this view."""
    if isinstance(array, np.memmap) and array.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        array._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]


def write_array(
    path: Path, shape: tuple[int, ...], part: Callable[[int], NDArray[Any]], overwrite: bool
) -> None:
    """Write a ``.cfl`` and its ``.hdr``, or a ``.npy`` of BART's shape.

    part: each index of the first axis.
    """
    with atomic_output(path, overwrite) as draft, draft.open("wb") as file:
        if path.suffix == ".npy":
            header = {"descr": "<c8", "fortran_order": True, "shape": shape[::-1]}
            np.lib.format.write_array_header_1_0(file, header)
        for index in range(shape[0]):
            file.write(np.ascontiguousarray(part(index), "<c8").data)
    if path.suffix != ".npy":
        with atomic_output(path.with_suffix(".hdr"), overwrite) as draft:
            draft.write_text(f"# Dimensions\n{' '.join(map(str, shape[::-1]))}\n")
