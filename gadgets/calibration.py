"""The first stage: readouts in; calibrations, clean imaging lines and the ends of images out."""

from collections.abc import Iterator

from gpjc_stream._chain.gadget import Gadget, Property
from gpjc_stream._chain.kinds import BOOLEAN, TEXT, auto_or, choice, integer, number
from gpjc_stream._scan.interpreter import Interpreter
from gpjc_stream._scan.lines.layout import MAX_OVERSAMPLING
from gpjc_stream._scan.lines.readouts import Role
from gpjc_stream._scan.settings import COUNTERS, LENGTHS, MATRIX, SIGNS, ScanSettings


class CalibrationGadget(Gadget):
    """Interprets the scan, and calibrates noise, coils and field on each block as it completes."""

    period_samples = Property(
        auto_or(number(2, 65535)),
        "auto",
        "ADC samples per modulation cycle. auto: the header's ModulationPeriodSamples, else estimated.",
    )
    modulation = Property(
        choice("auto", "off"), "auto", "off declares the scan unmodulated: plain SENSE or compressed sensing."
    )
    acs_counter = Property(choice(*COUNTERS), "set", "The counter that tells the two ACS blocks apart.")
    acs_standard = Property(integer(0, 65535), "0", "The counter's value in the ACS without modulation.")
    acs_modulated = Property(integer(0, 65535), "1", "The counter's value in the modulated ACS.")
    state_counter = Property(
        choice("auto", "none", *COUNTERS),
        "auto",
        "The counter that tells the modulation's states apart. auto: the header's ModulationStateCounter.",
    )
    multiband = Property(
        auto_or(integer(1, 16)),
        "auto",
        "Slices that are excited at once. auto: the header's multiband_factor.",
    )
    matrix = Property(
        auto_or(MATRIX),
        "auto",
        "Replaces the header's encoded and recon matrix: read x phase [x partition], without oversampling.",
    )
    fov_mm = Property(
        auto_or(LENGTHS), "auto", "Replaces the header's recon field of view: read x phase [x slice], in mm."
    )
    readout_oversampling = Property(
        auto_or(number(1, MAX_OVERSAMPLING)), "auto", "Replaces the oversampling that the header implies."
    )
    axis_signs = Property(
        auto_or(SIGNS),
        "auto",
        "Read, phase and slice: - mirrors the axis. auto: from the sequence or the vendor.",
    )
    early_images = Property(
        BOOLEAN, "true", "Send each image once its lines are complete. false waits for the end of the scan."
    )
    save_calibration = Property(TEXT, "", "A file in which to save the calibration of every slice.")
    load_calibration = Property(
        TEXT, "", "A saved calibration to use in place of the ACS. Coils, geometry and timing must match."
    )
    coil_maps = Property(TEXT, "", "Your own maps, as a BART or NumPy array (x, y, z or slice, coil, set).")
    psf = Property(
        TEXT, "", "Your own PSF, as a BART or NumPy array (sample, y, z). No field is then fitted."
    )

    def run(self, items: Iterator[object]) -> Iterator[object]:
        settings = ScanSettings(**{name: getattr(self, name) for name in CalibrationGadget.properties()})
        if settings.unmodulated:
            self.warn_no_effect("with modulation=off", "period_samples")
        interpreter = Interpreter(self.context, settings)
        yield from interpreter.run(items)
        if not interpreter.roles:
            self.warn_no_effect("on a noise scan", *CalibrationGadget.properties())
        elif Role.BOTH not in interpreter.roles and (
            self.load_calibration or Role.ACS not in interpreter.roles
        ):
            reason = "with load_calibration" if self.load_calibration else "on a scan with no ACS lines"
            self.warn_no_effect(reason, "acs_counter", "acs_standard", "acs_modulated")
