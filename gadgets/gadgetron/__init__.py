"""Targets for Gadgetron's ``<external><execute type="python" name="gadgets.gadgetron" target="..."/>``.

Each takes the ``Connection`` of the ``gadgetron`` package. In the ``<configuration>`` beside ``<execute>``,
the property ``chain`` names the chain, and any others override the properties of the target's gadgets.
"""

from typing import Any

from gadgets.gadgetron._connection import ModuleConnection

__all__ = ["calibrate", "compress", "reconstruct", "run_chain", "share_noise"]


def run_chain(connection: Any) -> None:
    """The whole chain: readouts in, images out."""
    _serve(connection, "run_chain")


def calibrate(connection: Any) -> None:
    """The chain up to and including its calibration gadget. ``compress`` must follow."""
    _serve(connection, "calibrate")


def compress(connection: Any) -> None:
    """The chain from there up to and including its compression gadget. ``reconstruct`` must follow."""
    _serve(connection, "compress")


def reconstruct(connection: Any) -> None:
    """The rest of the chain."""
    _serve(connection, "reconstruct")


def share_noise(connection: Any) -> None:
    """Copy the noise readouts to every slice, ahead of a ``<distributed>`` that splits by slice."""
    _serve(connection, "share_noise")


def _serve(connection: Any, target: str) -> None:
    with ModuleConnection(connection) as link:
        # Imported here because the package reports a failed import to Gadgetron as a success.
        from gadgets.gadgetron._module import run_module

        run_module(link, target)
