"""What the real peers put on the wire, written out without the product's encoder."""

import struct

import numpy as np


def nhlbi(data, bits):
    """The body of an NHLBI-compressed readout, and the size of its rounding step."""
    values = np.ascontiguousarray(data, np.complex64).view(np.float32).ravel()
    scale = np.float32(0.999 * (2 ** (bits - 1) - 1) / np.abs(values).max())
    integers = np.rint(values.astype(float) * scale).astype(np.int64)
    packed = np.packbits((integers[:, None] >> np.arange(bits)) & 1, bitorder="little")
    return struct.pack("<QfB", len(values), scale, bits) + packed.tobytes(), 1 / scale


def zfp(data, **mode):
    import zfpy

    return zfpy.compress_numpy(np.ascontiguousarray(data, np.complex64).view(np.float32), **mode)


def legacy_config(**gadgets):
    """A legacy config, from the properties of each class."""
    dll = "<dll>gadgetron_mricore</dll>"
    body = f"<writer><slot>1019</slot>{dll}<classname>DependencyQueryWriter</classname></writer>"
    for classname, properties in gadgets.items():
        body += f"<gadget><name>{classname[:-6]}</name>{dll}<classname>{classname}</classname>"
        for name, value in properties.items():
            body += f"<property><name>{name}</name><value>{value}</value></property>"
        body += "</gadget>"
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n  <gadgetronStreamConfiguration'
        f' xmlns="http://gadgetron.sf.net/gadgetron">{body}</gadgetronStreamConfiguration>'
    )


def noise_question(measurement_id):
    return legacy_config(
        NoiseSummaryGadget={"noise_file": f"GadgetronNoiseCovarianceMatrix_{measurement_id}"}
    )


LEGACY_CHAIN = legacy_config(
    CalibrationGadget={}, CompressionGadget={"compression": "rf"}, ReconstructionGadget={}
)
STOCK_NOISE_CHAIN = legacy_config(
    NoiseAdjustGadget={
        "noise_dependency_prefix": "GadgetronNoiseCovarianceMatrix",
        "pass_nonconformant_data": "true",
    }
)


def external_config(**properties):
    """What Gadgetron sends to an ``<external>``: the inner element alone."""
    settings = "".join(
        f'\t<property name="{name}" value="{value}" />\n' for name, value in properties.items()
    )
    return f'<?xml version="1.0"?>\n<configuration>\n{settings}</configuration>\n'


WORKER_CONFIG = (
    '<?xml version="1.0"?>\n<configuration><version>2</version>'
    "<readers><reader><dll>gadgetron_core_readers</dll><classname>ImageReader</classname></reader></readers>"
    "<writers><writer><dll>gadgetron_core_writers</dll><classname>AcquisitionWriter</classname></writer></writers>"
    '<stream key="">'
    + "".join(
        f"<gadget><dll>gpjc_stream</dll><classname>{name}Gadget</classname><name>{name}</name>{extra}</gadget>"
        for name, extra in {
            "Calibration": '<property name="peer" value="gadgetron" />',
            "Compression": "",
            "Reconstruction": "",
        }.items()
    )
    + "</stream></configuration>"
)


def text_message(message_id, text, nul=False):
    """A config (2), a header (3) or a text (5). python-ismrmrd-server's client ends each with a NUL."""
    body = text.encode() + b"\0" * nul
    return struct.pack("<HI", message_id, len(body)) + body


def name_message(name):
    return struct.pack("<H1024s", 1, name.encode())


def data_message(item, flag=None, body=None):
    """A waveform, or a readout; with ``flag``, one whose samples are replaced by ``body``."""
    head = type(item.head).from_buffer_copy(item.head)
    if item.data.dtype == np.uint32:
        head.channels, head.number_of_samples = item.data.shape
        return struct.pack("<H", 1026) + bytes(head) + item.data.tobytes()
    if flag is None:
        return struct.pack("<H", 1008) + bytes(head) + item.data.tobytes()
    head.flags |= 1 << (flag - 1)
    return struct.pack("<H", 1008) + bytes(head) + struct.pack("<I", len(body)) + body


CLOSE = struct.pack("<H", 4)
