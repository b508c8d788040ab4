"""Gadgets for noise readouts that are needed by another scan, or by another worker."""

from collections.abc import Iterator
from dataclasses import replace

from gpjc_stream._chain.gadget import Gadget, Property
from gpjc_stream._chain.kinds import BOOLEAN, TEXT
from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.noise import noise_covariance
from gpjc_stream._maths.spikes import SpikeCount
from gpjc_stream._mrd.messages import Readout, ismrmrd
from gpjc_stream._scan.stores.noise_store import store_noise


class NoiseAdjustGadget(Gadget):
    """Stores a noise scan for the later scans that name it. It changes no readout: calibration whitens."""

    noise_dependency_prefix = Property(
        TEXT, "GadgetronNoiseCovarianceMatrix", "Has no effect; Gadgetron's own noise chain sets it."
    )
    pass_nonconformant_data = Property(BOOLEAN, "true", "Has no effect; Gadgetron's own noise chain sets it.")

    def run(self, items: Iterator[object]) -> Iterator[object]:
        self.warn_no_effect("in gpjc", "noise_dependency_prefix", "pass_nonconformant_data")
        noise: list[Readout] = []
        for item in items:
            if isinstance(item, Readout) and item.has(ismrmrd.ACQ_IS_NOISE_MEASUREMENT):
                noise.append(item)
            yield item
        if not noise:
            return
        if len({each.head.sample_time_us for each in noise}) > 1:
            raise GpjcError("the noise readouts differ in their dwell time")
        samples = [
            each.data[:, each.head.discard_pre : max(0, each.data.shape[1] - each.head.discard_post)]
            for each in noise
        ]
        spikes = SpikeCount("noise scan")
        cleaned = [spikes.clean(each, None) for each in samples]
        for warning in spikes.warnings:
            self.context.warn(warning)
        store_noise(self.context, noise_covariance(cleaned), noise[0].head.sample_time_us)


class ShareNoiseGadget(Gadget):
    """Gives each slice a copy of the noise readouts, for Gadgetron to split the scan among workers by slice.

    Otherwise only one worker gets them, and the others whiten and scale their slices differently.
    """

    def run(self, items: Iterator[object]) -> Iterator[object]:
        noise: list[Readout] = []
        slices: set[int] = set()
        complete = False  # a single server whitens with the first noise block alone, so all workers must
        for item in items:
            if not isinstance(item, Readout):
                yield item
            elif not item.has(ismrmrd.ACQ_IS_NOISE_MEASUREMENT):
                complete = bool(noise)
                if (index := item.head.idx.slice) not in slices:
                    slices.add(index)
                    yield from (_in_slice(each, index) for each in noise)
                yield item
            elif not complete:
                noise.append(item)
                yield from (_in_slice(item, index) for index in sorted(slices))
        if not slices:
            yield from (_in_slice(each, 0) for each in noise)


def _in_slice(readout: Readout, index: int) -> Readout:
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(readout.head)
    head.idx.slice = index
    return replace(readout, head=head)
