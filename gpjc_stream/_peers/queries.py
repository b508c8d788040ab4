"""Answers to what Gadgetron's client asks: QUERY messages, and the summary of a scan's noise dependency."""

from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil

from gpjc_stream._chain.config import read_property
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.xml import parse_xml
from gpjc_stream._scan.stores.noise_store import StoredNoise, load_noise

_GADGETRON_VERSION = "4.7.2"
"""The release whose protocol we speak."""
_FILE_PREFIX = "GadgetronNoiseCovarianceMatrix_"


def answer_query(query: str) -> str:
    """The text of the RESPONSE to a query."""
    build = f"gpjc-stream {version('gpjc-stream')}"
    memory_bytes = psutil.virtual_memory().total
    summary = {
        "Version": _GADGETRON_VERSION,
        "Git SHA1": build,
        "System Memory size": f"{memory_bytes >> 20} MB",
        **{f"{feature} Support": "NO" for feature in ("Python", "Julia", "Matlab", "CUDA")},
    }
    answers = {
        "ismrmrd::version": version("ismrmrd"),
        "gadgetron::version": _GADGETRON_VERSION,
        "gadgetron::build": build,
        "gadgetron::info": f"{build}, in place of Gadgetron\n"
        + "".join(f"  -- {name:<18} : {value}\n" for name, value in summary.items()),
        "gadgetron::info::memory": str(memory_bytes),
        # "python" asks whether a client's config may start Python modules, which we never allow.
        **{f"gadgetron::info::{feature}": "0" for feature in ("python", "matlab", "cuda")},
        **{f"gadgetron::cuda::{fact}": "0" for fact in ("devices", "driver", "runtime")},
        **{f"gadgetron::cuda::{fact}": "" for fact in ("memory", "capabilities")},
    }
    return answers.get(query, "Unknown query")


def summarise_noise(config_xml: str | None, noise_folder: Path | None) -> dict[str, list[str]] | None:
    """The attributes of the dependency reply that a config asks for, or None if it is any other config.

    Never raises: the client aborts its scan unless it gets a reply or a bare CLOSE.
    """
    if not config_xml or "NoiseSummaryGadget" not in config_xml:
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
