"""Messages to test with, and their comparison."""

import ctypes

import numpy as np
from hypothesis import strategies as st

from gpjc_stream._mrd import protocol
from gpjc_stream._mrd.heads import NHLBI_BIT, PIXEL_TYPES, ZFP_BIT, image_head, readout_head, waveform_head
from gpjc_stream._mrd.messages import Image, Readout, Waveform, ismrmrd

HEADER = '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><note>Müller</note></ismrmrdHeader>'


def readout(seed=0, n_coils=3, n_samples=8, n_dimensions=0, stamp=0, flags=0):
    rng = np.random.default_rng(seed)
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(rng.integers(0, 64, 340, np.uint8))
    head.flags, head.acquisition_time_stamp = flags & ~(ZFP_BIT | NHLBI_BIT), stamp
    data = rng.normal(size=(n_coils, 2 * n_samples)).astype(np.float32).view(np.complex64)
    trajectory = rng.normal(size=(n_samples, n_dimensions)).astype(np.float32) if n_dimensions else None
    return Readout(readout_head(Readout(head, data, trajectory)), data, trajectory)


def waveform(seed=0, n_channels=2, n_samples=5, stamp=0):
    head = ismrmrd.WaveformHeader(time_stamp=stamp, waveform_id=seed % 5, sample_time_us=2500)
    data = np.random.default_rng(seed).integers(0, 2**32, (n_channels, n_samples), np.uint32)
    return Waveform(waveform_head(Waveform(head, data)), data)


def image(seed=0, shape=(1, 2, 3, 4), dtype=np.float32, meta=None, series=1):
    rng = np.random.default_rng(seed)
    head = ismrmrd.ImageHeader.from_buffer_copy(rng.integers(0, 64, 198, np.uint8))
    head.image_series_index = series
    data = rng.uniform(0, 1000, shape) * (1 + 2j if np.dtype(dtype).kind == "c" else 1)
    return Image(head, data.astype(dtype), meta or {})


def contents(event):
    """A value that is equal for equal events."""
    if not isinstance(event, Readout | Waveform | Image):
        return event
    head = image_head(event, "") if isinstance(event, Image) else event.head
    fields = [getattr(head, name) for name, _ in head._fields_]
    fields = [bytes(each) if isinstance(each, ctypes.Array | ctypes.Structure) else each for each in fields]
    arrays = [each for each in (event.data, getattr(event, "trajectory", None)) if each is not None]
    return type(event), fields, [(a.shape, a.dtype, a.tobytes()) for a in arrays], getattr(event, "meta", 0)


def same(first, second):
    return [contents(each) for each in first] == [contents(each) for each in second]


_seeds, _sizes, _ids = st.integers(0, 99), st.integers(0, 4), st.integers(0, 2**64 - 1)
_texts = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=20)
_words = st.text("ab <>&\"'é\n\r\t", max_size=6)
_metas = st.dictionaries(_words, st.lists(_words, min_size=1, max_size=3), max_size=3)
_documents = _texts.map("<a>{}</a>".format)

EVENTS = st.one_of(
    st.builds(protocol.ConfigName, _texts),
    st.builds(protocol.ConfigText, _documents),
    st.builds(protocol.Header, _documents),
    st.builds(protocol.Close),
    st.builds(protocol.Text, _texts),
    st.builds(protocol.Query, _ids, _texts),
    st.builds(protocol.Response, _ids, _texts),
    st.builds(protocol.Error, _texts),
    st.builds(protocol.DependencyReply, _metas),
    st.builds(readout, _seeds, _sizes, st.sampled_from([0, 1, 7, 1500]), _sizes, flags=_ids),
    st.builds(waveform, _seeds, _sizes, _sizes),
    st.builds(image, _seeds, st.tuples(*[_sizes] * 4), st.sampled_from(list(PIXEL_TYPES.values())), _metas),
)
