"""Answers to the QUERY messages that Gadgetron knows."""

from __future__ import annotations

from importlib.metadata import version

import psutil

_GADGETRON_VERSION = "4.7.2"
"""The release whose protocol we speak."""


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
