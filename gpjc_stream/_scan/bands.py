"""Calibrates slices that are excited together: each from its own ACS, and then their CAIPI phase."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.caipi import measure_caipi, shifts_in_acs
from gpjc_stream._maths.calibrate.estimate import MissingAcsError
from gpjc_stream._maths.model.bands import together
from gpjc_stream._maths.model.calibration import Band
from gpjc_stream._maths.model.encoding import Complex, Real
from gpjc_stream._maths.thresholds import COHERENT
from gpjc_stream._scan.acs.choosing import Progress
from gpjc_stream._scan.acs.conform import conform_standard, fov_ratios
from gpjc_stream._scan.calibrator import SliceCalibration, SliceCalibrator
from gpjc_stream._scan.items import ImageComplete
from gpjc_stream._scan.lines.readouts import Acquired, Role, State, placement_of
from gpjc_stream._scan.store import LineStore

_REACH = 16
"""The CAIPI phase is measured on the lines up to this far from the centre of k-space."""


class BandLines:
    """A scan's latest ACS lines and central imaging lines, by their slice counter.

    is_mixed: whether an ACS has followed imaging lines, so that there is no telling when it is whole.
    """

    def __init__(self) -> None:
        self.acs: defaultdict[int, list[Acquired]] = defaultdict(list)
        self.centres: defaultdict[int, list[Acquired]] = defaultdict(list)
        self.is_mixed = False
        self._owners: dict[int, int] = {}

    def add(self, line: Acquired, standard_label: int) -> None:
        is_acs = line.role is Role.ACS
        lines = (self.acs if is_acs else self.centres)[line.key.slice]
        is_later = lines and line.key.repetition > lines[0].key.repetition
        if is_later and (not is_acs or line.label == standard_label):
            lines.clear()
        self.is_mixed |= is_acs and bool(self.centres)
        if is_acs or (abs(line.k[1]) <= _REACH and (not lines or line.key == lines[0].key)):
            lines.append(line)

    def group_of(self, index: int, n_bands: int) -> list[int]:
        """The slices that are excited with this one, in their order in space. They are evenly spread."""
        heads = {n: placement_of(lines[0].head) for n, lines in sorted(self.acs.items())}
        ordered = sorted(heads, key=lambda n: np.dot(heads[n].position, heads[n].slice_dir))
        if index not in ordered or len(ordered) % n_bands:
            lack = f"{len(ordered)} slices have one" if index in ordered else f"slice {index} has none"
            raise MissingAcsError(f"each of {n_bands} multiband slices needs a single-band ACS, but {lack}")
        group = ordered[ordered.index(index) % (n_groups := len(ordered) // n_bands) :: n_groups]
        if (owner := self._owners.setdefault(group[0], index)) != index:
            raise GpjcError(f"multiband excites slices {owner} and {index} at once, yet both have lines")
        return group


class BandCalibrator:
    """The source of calibrations for the imaging lines in ``store``. make: a single slice's calibrator."""

    def __init__(self, store: LineStore, lines: BandLines, make: Callable[..., SliceCalibrator]) -> None:
        self._store, self._lines, self._make = store, lines, make
        self._bands: dict[int, tuple[SliceCalibrator, float]] = {}
        self._turns: Complex | None = None
        self._has_failed = False

    def calibration(self, state: State) -> SliceCalibration | None:
        """Once the central lines are there. A failure counts only when no more ACS can come."""
        store, lines, over = self._store, self._lines, self._store.progress is Progress.SCAN_OVER
        if not (line := store.imaging):
            return None
        space, n_central = line.layout.space, len({each.k for each in lines.centres[line.key.slice]})
        has_centre = store.progress > Progress.ARRIVING or n_central * (space.acceleration or 1) >= 2 * _REACH
        has_acs = len(lines.acs) >= space.count("slice") and not (lines.is_mixed or self._has_failed)
        try:
            return self._calibration(state, line) if over or self._bands or (has_centre and has_acs) else None
        except GpjcError:
            self._bands, self._has_failed = {}, True
            if over:
                raise
            return None

    def _calibration(self, state: State, line: Acquired) -> SliceCalibration:
        self._bands = self._bands or self._separate(line)
        found: dict[int, SliceCalibration] = {}
        doubts: list[str] = []
        for index, (calibrator, _) in self._bands.items():
            try:
                each = calibrator.has_coils() and calibrator.calibration(state)
                assert each, "its store is at the scan's end"
                found[index] = each
                doubts += each.doubts
            except GpjcError as error:  # it may lie beyond the subject
                if not found:
                    raise
                doubts.append(Doubt(Code.INCOMPLETE, f"multiband slice {index} is left out, for {error}"))
        first = next(iter(found.values()))
        model = together(tuple(Band(each.calibration, self._bands[n][1]) for n, each in found.items()))
        return replace(
            first,
            calibration=model,
            fit=first.fit and replace(first.fit, field=model.field),
            placement=replace(first.placement, position=placement_of(line.head).position),
            doubts=tuple(doubts),
            unchecked=None,
            bands=tuple((n, each.placement.position) for n, each in found.items()),
            turns=self._turns,
        )

    def _separate(self, line: Acquired) -> dict[int, tuple[SliceCalibrator, float]]:
        """Each slice's calibrator and shift, the brightest slice's first."""
        group = self._lines.group_of(line.key.slice, self._store.settings.multiband or 1)
        stores = {index: self._store_of(index, 0) for index in group}
        blocks = {n: found.lines for n, store in stores.items() if (found := store.standard())}
        if lacking := [n for n in group if n not in blocks]:
            raise MissingAcsError(f"multiband slice {lacking[0]} has no whole standard ACS")
        order = sorted(group, key=lambda n: -np.linalg.norm(blocks[n].data))
        shifts, step = self._measure(line, [stores[n] for n in order]), line.layout.space.acceleration or 1
        stated = line.layout.space.band_shift
        own = shifts_in_acs(list(blocks.values()), stated, step, bool(stated and not shifts.any()))
        if own.any():
            stores = {index: self._store_of(index, shift) for index, shift in zip(group, own, strict=True)}
            shifts = self._measure(line, [stores[n] for n in order])
        made = {n: self._make(stores[n]) for n in order}
        for each in made.values():
            with suppress(GpjcError):  # it is raised again when the slice is calibrated
                each.has_coils()
        width = max(each.width for each in made.values())  # one grid holds them all
        made |= {n: self._make(stores[n], width=width) for n in order if made[n].width < width}
        return {n: (made[n], shift) for n, shift in zip(order, shifts.tolist(), strict=True)}

    def _store_of(self, index: int, shift: float) -> LineStore:
        """A slice's ACS without the shift that it carries, and none of the imaging lines' samples."""
        store = LineStore(self._store.settings, f"slice {index}")
        for line in self._lines.acs[index]:
            turn = np.complex64(np.exp(-2j * np.pi * shift * line.k[1]))
            store.add(replace(line, data=line.data * turn) if shift else line)
        store.imaging, store.first = self._store.imaging, self._store.first | store.first
        store.reach(Progress.SCAN_OVER)
        return store

    def _measure(self, line: Acquired, stores: list[LineStore]) -> Real:
        centre, layout = self._lines.centres[line.key.slice], line.layout
        rows: defaultdict[tuple[State, int], list[Complex]] = defaultdict(list)
        for store, state in product(stores, {each.state for each in centre}):
            if (standard := store.standard()) and fov_ratios(standard, layout)[1] == 1:
                pairs = sources.pairs if (sources := store.sources(state, standard)) else []
                block = conform_standard(pairs[0][1] if pairs else standard, layout)
                for ky, data in zip(block.k[:, 1].tolist(), block.data, strict=True):
                    rows[state, ky].append(data)
        centre = [each for each in centre if len(rows[each.state, each.k[1]]) == len(stores)]
        if len(set(ky := np.array([each.k[1] for each in centre]))) >= 3:
            summed = np.array([each.data for each in centre], complex)
            apart = np.array([rows[each.state, each.k[1]] for each in centre], complex)
            shifts, self._turns, coherence = measure_caipi(ky, summed, apart, layout.encoding.matrix[1])
            if coherence > COHERENT:
                return shifts
        raise GpjcError(
            f"the multiband lines of {self._store.name} show no steady CAIPI phase against their slices' "
            "ACS, which needs their field of view and their modulation, and three of their lines"
        )


def with_bands(end: ImageComplete, found: SliceCalibration) -> ImageComplete:
    """The end of an image of simultaneous slices. Each has the counter and the position of its ACS."""
    announced, bands = found.layout.space.count("slice"), []
    n_slices = announced if announced > max(found.bands)[0] else announced * len(found.bands)
    for index, position in found.bands:
        number = (end.number - 1) // announced * n_slices + index + 1
        placement = replace(end.placement, position=position)
        bands.append(replace(end, key=replace(end.key, slice=index), placement=placement, number=number))
    matrix, flipped = (len(bands), *end.frame.matrix[1:]), (False, *end.frame.flipped[1:])
    return replace(end, frame=replace(end.frame, matrix=matrix, flipped=flipped), bands=tuple(bands))
