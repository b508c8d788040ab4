"""Tiny gadgets, so that chains and commands can be tested apart from the reconstruction."""

from importlib.metadata import EntryPoint

import numpy as np

from gpjc_stream._chain import kinds, registry
from gpjc_stream._chain.gadget import Gadget, Property
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.messages import Image, Readout, ismrmrd

AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


class Scale(Gadget):
    gain = Property(kinds.number(0), "1", "Multiplies the samples.")
    label = Property(kinds.TEXT, "", "Unused.")

    def run(self, items):
        for item in items:
            yield Readout(item.head, item.data * np.float32(self.gain)) if isinstance(item, Readout) else item


class Show(Gadget):
    gain = Property(kinds.number(0), "1", "Multiplies the pixels.")
    fail_at = Property(kinds.integer(-1, 99), "-1", "The readout to fail at.")

    def run(self, items):
        for index, item in enumerate(each for each in items if isinstance(each, Readout)):
            if index == self.fail_at:
                raise GpjcError(f"readout {index} is bad")
            head = ismrmrd.ImageHeader(image_type=1, field_of_view=(8, 3, 1), **AXIAL)
            yield Image(head, np.abs(item.data)[None, None] * self.gain)


def install(monkeypatch, module, *names):
    for name in names:
        entry = EntryPoint(name, f"{module}:{name}", registry.ENTRY_POINT_GROUP)
        monkeypatch.setitem(registry.installed_gadgets(), name, entry)


def version_2(*gadgets):
    return f"<configuration><version>2</version><stream>{''.join(gadgets)}</stream></configuration>"


def gadget(classname, **settings):
    properties = "".join(f'<property name="{name}" value="{value}"/>' for name, value in settings.items())
    return f"<gadget><classname>{classname}</classname>{properties}</gadget>"
