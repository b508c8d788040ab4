"""The question that Gadgetron's client asks, on a connection of its own, about a scan's noise dependency."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gpjc_stream._chain.config import read_property
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.xml import parse_xml
from gpjc_stream._scan.stores.noise_store import StoredNoise, load_noise

_FILE_PREFIX = "GadgetronNoiseCovarianceMatrix_"


def summarise_noise(config_xml: str, noise_folder: Path | None) -> dict[str, list[str]] | None:
    """The attributes of the dependency reply that a config asks for, or None if it is any other config.

    Never raises: the client aborts its scan unless it gets a reply or a bare CLOSE.
    """
    if "NoiseSummaryGadget" not in config_xml:
        return None
    try:  # the client pastes the id in unescaped, so an "&" in it breaks the XML
        for gadget in parse_xml(config_xml, "the config").iter("gadget"):
            if gadget.findtext("classname", "").strip() == "NoiseSummaryGadget":
                name = dict(map(read_property, gadget.iter("property"))).get("noise_file", "")
                return _summary(load_noise(noise_folder, name.removeprefix(_FILE_PREFIX)))
    except GpjcError:
        return {"status": ["failed"]}
    return None


def _summary(noise: StoredNoise) -> dict[str, list[str]]:
    sigma = np.sqrt(np.abs(noise.covariance.diagonal()))
    summary = {
        "status": "success",
        "channels": len(sigma),
        "min_sigma": sigma.min(),
        "max_sigma": sigma.max(),
        "mean_sigma": sigma.mean(),
        "noise_dwell_time_us": noise.dwell_us,
    }
    return {name: [str(value)] for name, value in summary.items()}
