"""What all of a server's connections and scans share."""

import threading

from gpjc_stream._host.limits import GB, default_budget
from gpjc_stream._scan.stores.noise_store import default_noise_folder
from gpjc_stream._server.fork_client import ForkClient
from gpjc_stream._server.memory import Ledger
from gpjc_stream._server.metrics import Metrics
from gpjc_stream._server.settings import Settings
from gpjc_stream._server.spool import Spool


class Services:
    """Starts the fork server; ``workers.close()`` ends it.

    draining: set when the server takes no new scan. stopping: set when it gives up on those that run.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.spool = Spool(settings.spool, settings.keep_days, settings.keep_gb) if settings.spool else None
        default_storage = settings.spool / "storage" if settings.spool else None
        self.storage = (settings.storage or default_storage or default_noise_folder().parent).absolute()
        self.ledger = Ledger(int(settings.memory_gb * GB) if settings.memory_gb else default_budget())
        self.metrics = Metrics(self.ledger)
        self.draining, self.stopping = threading.Event(), threading.Event()
        self.workers = ForkClient()
