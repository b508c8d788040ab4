"""Sequence files, and which of them made a scan."""

from __future__ import annotations

import base64
import codecs
import hashlib
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath

from gpjc_stream._errors import GpjcError, failing_as
from gpjc_stream._files.atomic import protect_input
from gpjc_stream._files.encoding_xml import APPLIED, SEQUENCE_FILE, SEQUENCE_HASH, parameter
from gpjc_stream._mrd.xml import parse_xml

SPOOLED = "sequence"
_MAX_BYTES = 1 << 30
_HASHES = {32: "md5", 40: "sha1", 64: "sha256"}
_HASH = re.compile(r"\b[0-9a-f]{32}\b")


@dataclass(frozen=True)
class SequenceFile:
    """A ``.seq`` file. signature: the hash that it states, or nothing."""

    path: Path
    signature: str

    @classmethod
    def at(cls, path: Path) -> SequenceFile:
        """Reads no more than the file's end."""
        found = re.search(r"\[SIGNATURE\].*^Hash\s+(\w+)", _read(path, 4096), re.MULTILINE | re.DOTALL)
        return cls(path, found[1].lower() if found else "")

    def text(self) -> str:
        """The whole file."""
        protect_input(self.path)
        return _read(self.path)

    @cached_property
    def is_edited(self) -> bool:
        """Whether it states a hash that its text has not, whichever its line ends."""
        if not (method := _HASHES.get(len(self.signature))):
            return False
        signed = self.text().encode("latin-1").rpartition(b"\n[SIGNATURE]")[0]
        forms = (signed, signed + b"\n", signed.replace(b"\n", b"\r\n"))
        return all(hashlib.new(method, e, usedforsecurity=False).hexdigest() != self.signature for e in forms)


def _read(path: Path, n_last: int = _MAX_BYTES) -> str:
    """Without a byte-order mark, with line feeds, and with a character for each byte that it has in UTF-8."""
    with failing_as(f"cannot read the sequence {path}"):
        if path.exists() and not path.is_file():
            raise GpjcError(f"cannot read the sequence {path}: it is not a regular file")
        with path.open("rb") as file:
            if (size := path.stat().st_size) > _MAX_BYTES:
                raise GpjcError(f"{path} is too large for a Pulseq sequence")
            start = file.read(4)
            file.seek(max(0, size - n_last))
            raw = file.read()
    if b"\0" in start:
        raw = raw.decode("utf-16-be" if start[2:3] == b"\0" else "utf-16-le", "replace").encode()
    return raw.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n").decode("latin-1")


def sequences_at(path: Path, pattern: str = "**/*") -> list[SequenceFile]:
    """The file itself, or the sequences in a folder, by default with those in the folders within it.

    One in a folder that cannot be read fails only the scan that names it.
    """
    if not path.is_dir():
        return [SequenceFile.at(path)]
    found = []
    for each in sorted(path.glob(pattern + ".[sS][eE][qQ]")):
        try:
            found.append(SequenceFile.at(each))
        except GpjcError:
            found += [SequenceFile(each, "")] * os.path.isfile(each)
    return found


def spooled_sequences(storage: Path) -> Path | None:
    """The folder with a scan's sequence in its ``ID.storage``, if the server applied one."""
    return storage / SPOOLED if os.path.isdir(storage / SPOOLED) else None


@dataclass(frozen=True)
class Origin:
    """What a header says about its sequence.

    signature: the hash of a Pulseq file, if it is known that there was one.
    hashes: whatever else looks like a hash, for a converter's own stylesheet may put it anywhere.
    names: of the file, without the suffix, and last that of the protocol.
    applied: whether the header and the readouts already follow the sequence.
    """

    signature: str
    hashes: frozenset[str]
    names: tuple[str, ...]
    applied: bool

    @classmethod
    def of(cls, header_xml: str) -> Origin:
        """Also looks into the scanner's own header, which siemens_to_ismrmrd can append."""
        root = parse_xml(header_xml, "the header")
        texts = [(each.text or "").strip() for each in root.iter()]
        signature, files = parameter(root, SEQUENCE_HASH).lower(), [parameter(root, SEQUENCE_FILE)]
        for value in root.iterfind("userParameters/userParameterBase64/value"):
            with suppress(ValueError):
                text = base64.b64decode(value.text or "").decode("latin-1")
                found = re.search(r'tSequenceVariant">\s*\{\s*"([0-9a-f]{32})"', text)
                signature = signature or (found[1] if found else "")
        files += [text for text in texts if text.lower().endswith(".seq")]
        names = [PureWindowsPath(name).stem for name in files if name]
        names.append(root.findtext("measurementInformation/protocolName", "").strip())
        hashes = frozenset(_HASH.findall(" ".join(text[:1000] for text in texts).lower()))
        return cls(
            signature, hashes, tuple(name.casefold() for name in names), bool(parameter(root, APPLIED))
        )

    @property
    def is_pulseq(self) -> bool:
        """Whether anything points to a Pulseq sequence."""
        return bool(self.signature) or any("pulseq" in name for name in self.names)

    def proves(self, sequence: SequenceFile) -> bool:
        """Whether the header has the sequence's hash."""
        return bool(sequence.signature) and sequence.signature in (self.signature, *self.hashes)

    def check(self, sequence: SequenceFile) -> None:
        """Refuse a sequence with another hash."""
        if self.signature and sequence.signature and self.signature != sequence.signature:
            raise GpjcError(
                f"{sequence.path.name} is not the sequence that made the scan: its hash is "
                f"{sequence.signature[:64]}, and the scanner recorded {self.signature[:64]}"
            )

    def find(self, sequences: list[SequenceFile]) -> SequenceFile | None:
        """The sequence with the header's hash, or else the one with its name. An intact one comes first."""
        if proven := [each for each in sequences if self.proves(each)]:
            return min(proven, key=lambda each: each.is_edited)
        for name in self.names:
            if named := [each for each in sequences if each.path.stem.casefold() == name]:
                if len({each.signature or each.path for each in named}) > 1:
                    raise GpjcError(f"several different sequences are named {named[0].path.name}")
                self.check(named[0])
                return min(named, key=lambda each: each.is_edited)
        return None
