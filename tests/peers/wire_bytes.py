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


def legacy_config(classname, dll="gadgetron_mricore", **properties):
    settings = "".join(
        f"<property><name>{name}</name><value>{value}</value></property>"
        for name, value in properties.items()
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n  <gadgetronStreamConfiguration'
        ' xmlns="http://gadgetron.sf.net/gadgetron">'
        f"<writer><slot>1019</slot><dll>{dll}</dll><classname>DependencyQueryWriter</classname></writer>"
        f"<gadget><name>First</name><dll>{dll}</dll><classname>{classname}</classname>{settings}</gadget>"
        "</gadgetronStreamConfiguration>"
    )


def noise_question(measurement_id):
    return legacy_config("NoiseSummaryGadget", noise_file=f"GadgetronNoiseCovarianceMatrix_{measurement_id}")
