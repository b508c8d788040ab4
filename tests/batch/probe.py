"""A gadget that does what a scan's header says, and leaves a trace of where it ran."""

import json
import os
import time
from pathlib import Path

from gpjc_stream._chain.gadget import Gadget
from gpjc_stream._mrd.messages import Readout
from tests.mrd.samples import image


class Probe(Gadget):
    def run(self, items):
        orders = json.loads(self.context.header_xml)
        self.context.reserve_memory(orders.get("memory", 0))
        folder = Path(orders["folder"])
        (folder / f"{orders['name']}.{os.getpid()}.started").touch()
        if orders.get("crash"):
            os._exit(1)
        while (folder / f"{orders['name']}.hold").exists():
            time.sleep(0.02)
        self.context.warn(f"{orders['name']} is doubtful")
        yield image(sum(isinstance(item, Readout) for item in items))
