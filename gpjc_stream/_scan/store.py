"""The one place where a slice's raw lines wait, and where it is decided that a source is complete."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import TypeAlias

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.evidence import N_SAMPLE_LINES
from gpjc_stream._maths.model.encoding import Lines
from gpjc_stream._scan.acs import choosing
from gpjc_stream._scan.acs.blocks import LineBlock, as_lines, middle_of, wide_enough
from gpjc_stream._scan.acs.choosing import AcsLines, Progress
from gpjc_stream._scan.lines.coverage import Extent, central_extent, sizes_of
from gpjc_stream._scan.lines.readouts import Acquired, Role, State
from gpjc_stream._scan.lines.waiting import WaitingLines
from gpjc_stream._scan.settings import ScanSettings

_PULSEQ_Z_WAVE, _PULSEQ_ACS = 3, 4
_MOST_LABELS = _MOST_STATES = 64
_Owner: TypeAlias = State | int | None
"""Whose a block is: a state's, a later echo's, or the whole slice's."""


@dataclass(frozen=True, eq=False)
class Sources:
    """A state's complete sources, as they were acquired; see `Evidence`. pairs: one, or two projections."""

    standard: AcsLines
    pairs: list[tuple[AcsLines, AcsLines]]
    sample: Lines | None
    centre: AcsLines | None
    lattice: Lines | None


class LineStore:
    """A slice's ACS blocks and central imaging lines, and the imaging lines that have not gone on.

    name: the slice's, for messages.
    imaging: its first imaging line, once that has come.
    first: the line that began each state.
    in_acs: whether the latest line was of an ACS.
    """

    def __init__(self, settings: ScanSettings, name: str) -> None:
        self.settings, self.name, self.in_acs, self.progress = settings, name, False, Progress.ARRIVING
        self.imaging: Acquired | None = None
        self.first: dict[State, Acquired] = {}
        self.waiting: dict[State, WaitingLines] = {}
        self._blocks: defaultdict[_Owner, dict[int, LineBlock]] = defaultdict(dict)
        self._centres: dict[_Owner, LineBlock] = {}
        self._full: set[_Owner] = set()
        self._pairs: dict[State, list[tuple[AcsLines, AcsLines]]] = {}
        self._given: dict[State, object] = {}
        self._spans: tuple[range, range] | None = None
        self._needs_acs = True

    @property
    def n_bytes(self) -> int:
        """Of the imaging lines that wait."""
        return sum(lines.n_bytes for lines in self.waiting.values())

    @property
    def blocks(self) -> dict[int, LineBlock]:
        """The first echo's ACS blocks by their label, whatever their state."""
        return self._blocks[None]

    def add(self, line: Acquired) -> bool:
        """Take in a line. True if that may have completed something."""
        self.in_acs, n_states, central = line.role is Role.ACS, len(self.first), False
        if not self.in_acs:
            self.imaging = self.imaging or _without_samples(line)
            along_z, along_y = self._spans = self._spans or choosing.central_spans(line.layout)
            central = line.k[0] in along_z and line.k[1] in along_y
            self.waiting.setdefault(line.state, WaitingLines()).add(line, exact=central)
        elif not self._needs_acs:
            return False
        owners = self._owners(line)
        rested = [block.let_pass(line.k) for blocks in self._blocks.values() for block in blocks.values()]
        for owner in owners:
            if self.in_acs:
                if line.label not in (blocks := self._blocks[owner]) and len(blocks) >= _MOST_LABELS:
                    raise GpjcError(f"the ACS lines have over {_MOST_LABELS} labels; see acs_counter")
                blocks.setdefault(line.label, LineBlock(line)).add(line)
            elif central and (owner not in self._full or owner in self._given):
                (centre := self._centres.setdefault(owner, LineBlock(line))).add(line)
                if owner is not None and owner not in self._full and choosing.fills_lattice(centre):
                    self._full.add(owner)
        return self.in_acs or central or any(rested) or len(self.first) > n_states

    def _owners(self, line: Acquired) -> list[_Owner]:
        settings = self.settings
        is_z_wave = line.label == _PULSEQ_Z_WAVE and settings.acs_counter == "set"
        if self.in_acs and line.label != settings.acs_modulated and not is_z_wave:
            first = self.blocks[line.label].first if line.label in self.blocks else line
            matters = line.state.reversed != first.state.reversed or settings.state_counter == "contrast"
            return (
                [None, line.key.contrast] if matters and line.key.contrast != first.key.contrast else [None]
            )
        if line.state not in self.first and len(self.first) >= _MOST_STATES:
            raise GpjcError(f"{self.name} has over {_MOST_STATES} states; see state_counter")
        if line.state not in self.first:
            self.first[line.state] = _without_samples(line)
        return [None, line.state]

    def reach(self, progress: Progress) -> None:
        """Note how far the slice has got. At its end, refuse an ACS line outside the matrix."""
        self.progress = progress
        if progress is Progress.SCAN_OVER and self.blocks:
            self.first = self.first or {State(): next(iter(self.blocks.values())).first}
            for block in () if self.has_projections() else self.blocks.values():
                block.check_counters()

    def forget_acs(self, state: State | None = None) -> None:
        """Free a calibrated state's blocks, or everyone's."""
        for held in (self._blocks, self._pairs, self._given):
            for owner in [owner for owner in held if state in (None, owner)]:
                del held[owner]  # type: ignore[arg-type]
        if state is None:
            self._needs_acs = False
            self.forget_centre(None)

    def forget_centre(self, owner: State | None) -> None:
        """Free central imaging lines, and keep no more."""
        self._centres.pop(owner, None)
        self._full.add(owner)

    def has_projections(self) -> bool:
        """Whether this is the layout of the public Pulseq wave sequences, whose set 0 is a projection."""
        block = self.blocks.get(0) or self.blocks.get(1)
        if self.settings.acs_counter != "set" or block is None or max(self.blocks) < 2:
            return False
        n_z, n_y = sizes_of(block.extent)
        return block.layout.encoding.matrix[0] > 1 and 4 * n_z <= n_y

    def standard(self) -> AcsLines | None:
        """The unmodulated centre of k-space, once there is no reason to wait for more of it."""
        progress, centre = self.progress, self._centres.get(None)
        if self.has_projections():
            block = self.blocks.get(_PULSEQ_ACS)
            if block and (block.resting or progress is Progress.SCAN_OVER) and block.is_solid():
                return choosing.alone(block, middle_of(block.extent))
            return None
        block, other = (self.blocks.get(n) for n in (self.settings.acs_standard, self.settings.acs_modulated))
        if block is None:
            if self.blocks or centre is None or progress is Progress.ARRIVING:
                return None
            half = 16 if centre.layout.encoding.matrix[0] == 1 else 12
            return choosing.joined(centre, None, ((-half, half - 1),) * 2)
        if progress is Progress.ARRIVING and not block.resting:
            return None
        placed = progress > Progress.ARRIVING and ((0, 0) in block or block.starts_at_zero())
        if block.is_whole() or (placed and block.is_solid()):
            return choosing.alone(block, block.own_shift())
        fills = centre and choosing.fills_holes(centre, block) and not (other and other.is_solid())
        return choosing.of_incomplete(block, centre if fills else None, progress)

    def labelled_modulated(self, state: State) -> LineBlock | None:
        """The block that carries the modulated ACS's label, complete or not."""
        return self._blocks[state].get(self.settings.acs_modulated)

    def sources(self, state: State, standard: AcsLines) -> Sources | None:
        """What the field can be estimated from, or None if that is no more than when last asked."""
        over, centre = self.progress is Progress.SCAN_OVER, self._centres.get(state)
        own, pairs = self._unmodulated(state, self.settings.acs_standard), self._pairs.get(state)
        if pairs is None:
            if own and own is not self.blocks.get(own.first.label) and not self.has_projections():
                # That of the state's own echo, so that the field takes up no off-resonance.
                standard = (
                    choosing.alone(own, own.own_shift()) if own.resting and own.is_solid() else standard
                )
            if (pairs := self._complete_pairs(state, standard)) is None:
                return None
            if pairs:
                self._pairs[state] = pairs
        is_plain = self.settings.needs_no_field or standard.borrowed
        full = self._full_centre(centre, standard.lines) if centre and not is_plain else None
        has_lattice = state in self._full or self.progress > Progress.ARRIVING
        has_sample = centre and (has_lattice or full or choosing.surrounds_centre(centre))
        stage = bool(pairs), bool(self.imaging), bool(has_sample), full, has_lattice, self.progress
        if self._given.get(state) == stage and not over:
            return None
        self._given[state] = stage
        standard = pairs[0][0] if len(pairs) == 1 else standard
        if not (centre and has_sample) or is_plain:
            return Sources(standard, pairs, None, None, None)
        nearest = sorted(centre.k, key=lambda k: (k[0] ** 2 + k[1] ** 2, k))[:N_SAMPLE_LINES]
        sample = as_lines(centre.rows(only=nearest), nearest)
        block = full and choosing.joined(centre, None, full)
        return Sources(
            standard, pairs, sample, block, self.central_lines(state, True) if has_lattice else None
        )

    def central_lines(self, state: State, anyhow: bool) -> Lines | None:
        """A state's central imaging lines, with repeats averaged, once more of them are of no use."""
        centre = self._centres.get(state)
        if centre and (anyhow or state in self._full or choosing.is_irregular(centre)):
            return as_lines(centre.rows(), centre.k)
        return None

    def _unmodulated(self, state: State, label: int) -> LineBlock | None:
        return self._blocks[self.first[state].key.contrast].get(label) or self.blocks.get(label)

    def _complete_pairs(self, state: State, standard: AcsLines) -> list[tuple[AcsLines, AcsLines]] | None:
        """None while they are under way."""
        progress, over = self.progress, self.progress is Progress.SCAN_OVER
        if self.settings.needs_no_field or standard.borrowed:
            return []
        if self.has_projections():
            blocks = [self._blocks[state].get(n) if n % 2 else self._unmodulated(state, n) for n in range(4)]
            return choosing.projection_pairs(blocks) if self.imaging or over else None
        if (block := self.labelled_modulated(state)) is None:
            return [] if self.imaging or over else None
        plain = self._unmodulated(state, self.settings.acs_standard)
        twin = plain if plain and block.n_readouts == plain.n_readouts and block.k == plain.k else None
        if progress is Progress.ARRIVING and not (block.resting or twin):
            return None
        if block.is_whole() or ((twin or progress > Progress.ARRIVING) and block.is_solid()):
            return [(standard, choosing.alone(block, (twin or block).own_shift()))]
        modulated = choosing.of_incomplete(block, self._centres.get(state), progress)
        return [(standard, modulated)] if modulated else [] if over else None

    def _full_centre(self, centre: LineBlock, standard: Lines) -> Extent | None:
        """Where the imaging lines are fully sampled, once that is as far as the standard ACS or ample."""
        along_z, along_y = (
            (max(int(k.min()), span.start), min(int(k.max()), span.stop - 1))
            for k, span in zip(standard.k.T, choosing.central_spans(centre.layout), strict=True)
        )
        extent, encoding = central_extent(centre, (along_z, along_y)), centre.layout.encoding
        ample = self.progress is Progress.IMAGE_WHOLE and wide_enough(extent, encoding, choosing.AMPLE_LINES)
        return (
            extent if extent == (along_z, along_y) or ample or self.progress is Progress.SCAN_OVER else None
        )


def _without_samples(line: Acquired) -> Acquired:
    return replace(line, data=line.data[:, :0].copy())
