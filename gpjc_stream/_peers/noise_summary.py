"""The question that Gadgetron's client asks, on a connection of its own, about a scan's noise dependency."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.xml import parse_xml
from gpjc_stream._scan.stores.noise_store import load_noise

_FILE_PREFIX = "GadgetronNoiseCovarianceMatrix_"


def summarise_noise(config_xml: str, noise_folder: Path | None) -> dict[str, list[str]] | None:
    """The attributes of the dependency reply that a config asks for, or None if it is any other config.

    Never raises: the client aborts its scan unless it gets a reply or a bare CLOSE.
    """
    measurement_id = _measurement_asked_for(config_xml)
    if measurement_id is None:
        return None
    try:
        noise = load_noise(noise_folder, measurement_id)
    except GpjcError:
        return {"status": ["failed"]}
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


def _measurement_asked_for(config_xml: str) -> str | None:
    if "NoiseSummaryGadget" not in config_xml:
        return None
    try:
        root = parse_xml(config_xml, "the config")
    except GpjcError:  # the client pastes the id in unescaped, so an "&" in it breaks the XML
        return ""
    for gadget in root.iter("gadget"):
        if gadget.findtext("classname", "").strip() == "NoiseSummaryGadget":
            for setting in gadget.iter("property"):
                if setting.findtext("name", setting.get("name", "")).strip() == "noise_file":
                    name = setting.findtext("value", setting.get("value", ""))
                    return name.strip().removeprefix(_FILE_PREFIX)
            return ""
    return None
