"""Pulseq files, from their text to the header and the labels that follow from them."""

from pathlib import Path

from fuzz.scanner_files import Shot, write_seq
from gpjc_stream._files.pulseq.applying import AppliedSequence, Labeller
from gpjc_stream._files.pulseq.library import SequenceFile
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._mrd.xml import parse_xml


def parse(data: bytes) -> None:
    class InMemory(SequenceFile):
        def text(self) -> str:
            return data.decode("latin-1")

    applied = AppliedSequence(InMemory(Path("fuzzed.seq"), ""), "<ismrmrdHeader/>", lambda message: None)
    parse_xml(applied.header_xml, "the header")
    labeller = Labeller(applied)
    for n_samples in applied.plan.trajectory.n_samples.tolist():
        labeller.take(ismrmrd.AcquisitionHeader(number_of_samples=n_samples))
    labeller.finish()


def seeds() -> list[bytes]:
    plain = [Shot(line, labels={"LIN": line + 2}) for line in range(-2, 2)]
    blocks = [Shot(line, waves=(swing, 0)) for swing in (0, 1, 1) for line in range(-1, 2)]
    slices = [Shot(line, slice_mm=place) for place in (-5, 5) for line in range(-1, 2)]
    return [
        write_seq(shots, 8, cycles=2, **options)[0].encode()
        for shots, options in (
            (plain, {"minor": 3}),
            (plain, {"minor": 4, "echoes": (1, -1), "spin_echo": True}),
            (blocks, {"axes": (2, 1, 0)}),
            (slices, {"pieces": 2}),
        )
    ]
