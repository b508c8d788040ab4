"""Runs a chain, or a part of one, as a module of Gadgetron."""

import itertools
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from gadgets.gadgetron._carrier import is_carrier, pack, unpack
from gadgets.gadgetron._connection import ModuleConnection
from gpjc_stream._chain.chain import Chain, Step
from gpjc_stream._chain.config import apply_parameters, parse_chain, read_property
from gpjc_stream._chain.context import Context
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import one_run
from gpjc_stream._mrd.protocol import Image, Readout, Text, Waveform
from gpjc_stream._mrd.xml import parse_xml
from gpjc_stream._peers.gadgetron_chains import MODULES, module_part
from gpjc_stream._scan.stores.noise_store import StoredNoise, default_noise_folder


@dataclass(frozen=True)
class _Parameters:
    """A client's JSON parameters, on their way to the later modules."""

    text: str


@dataclass(frozen=True)
class _NoImageDue:
    """An earlier module has failed and says so itself, or has stored a noise scan."""


class _ModuleContext(Context):
    no_image_due = False

    def observe(self, event: object) -> None:
        self.no_image_due |= isinstance(event, StoredNoise)
        super().observe(event)

    def noise_folder(self) -> Path:
        return default_noise_folder()


def run_module(link: ModuleConnection, target: str) -> None:
    """Pass what Gadgetron sends through the gadgets of ``target``, and send back what they make."""
    context = _ModuleContext(link.header_xml)
    if target == "share_noise":
        chain = Chain((Step("ShareNoise", "ShareNoiseGadget"),))
        for item in run_chain(chain, context, (each for each in link if not isinstance(each, Text))):
            _pass_on(link, item)
    elif target in MODULES[:-1]:
        _run_inner(link, target, context)
    else:
        _run_last(link, target, context)


def _run_inner(link: ModuleConnection, target: str, context: _ModuleContext) -> None:
    try:
        with closing(_results(link, target, context)) as results:
            for item in results:
                _pass_on(link, item)
    except Exception:
        with suppress(OSError):
            _pass_on(link, _NoImageDue())
        raise
    if context.no_image_due:
        _pass_on(link, _NoImageDue())


def _run_last(link: ModuleConnection, target: str, context: _ModuleContext) -> None:
    n_images = 0
    with closing(_results(link, target, context)) as results:
        for item in results:
            if isinstance(item, Image):
                link.send(item)
                n_images += 1
    if not (n_images or context.no_image_due):
        hint = "calibrate and compress must come before reconstruct" if target == "reconstruct" else ""
        cause = context._warnings[-1] if context._warnings else hint
        raise GpjcError(": ".join(filter(None, ["the chain made no image", cause])))


def _results(link: ModuleConnection, target: str, context: _ModuleContext) -> Generator[object, None, None]:
    chain = parse_chain(link.config_xml)
    _check_properties(link.config_xml, module_part(chain, target), target)
    # Only our own modules may hand over items: a client could otherwise feed any array to the kernels.
    is_first = target not in MODULES[1:]
    messages = (each for each in link if not is_carrier(each)) if is_first else unpack(link)
    for message in messages:
        if not isinstance(message, Text | _Parameters):
            messages = itertools.chain([message], messages)
            break
        chain = apply_parameters(chain, message.text, warn=context.warn if is_first else lambda _: None)
        yield _Parameters(message.text)
    with one_run():
        yield from run_chain(module_part(chain, target), context, _data(messages, context))


def _data(messages: Iterator[object], context: _ModuleContext) -> Iterator[object]:
    for message in messages:
        if isinstance(message, _NoImageDue):
            context.no_image_due = True
        elif not isinstance(message, Text):
            yield message


def _check_properties(config_xml: str, part: Chain, target: str) -> None:
    """A property of another module's gadget would otherwise be ignored without a word."""
    if "property" in config_xml:
        for element in parse_xml(config_xml, "the config").findall("property"):
            name = read_property(element)[0].partition("@")[0]
            if name not in ("chain", "peer", *part.values()):
                raise GpjcError(f"property {name} does not belong to the module {target}")


def _pass_on(link: ModuleConnection, item: object) -> None:
    for message in [item] if isinstance(item, Readout | Waveform | Image) else pack(item):
        link.send(message)
