"""The configs by which Gadgetron runs one of our chains, made from those in ``config_xml/gadgetron``."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import config_xml
from gpjc_stream._chain.chain import Chain
from gpjc_stream._chain.config import load_chain
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.xml import parse_xml

ROUTES = ("execute", "execute_split", "connect", "distributed")
MODULES = ("calibrate", "compress", "reconstruct")
"""The targets that share a chain among them."""


def module_part(chain: Chain, target: str) -> Chain:
    """The steps of ``chain`` that the module ``target`` runs."""
    if target not in MODULES:
        return chain
    classnames = [step.classname for step in chain.steps]
    try:
        cuts = [classnames.index(name) + 1 for name in ("CalibrationGadget", "CompressionGadget")]
    except ValueError:
        raise GpjcError("only a chain that calibrates and compresses can run as three modules") from None
    index = MODULES.index(target)
    return Chain(chain.steps[slice(*[0, *cuts, None][index : index + 2])])


def gadgetron_config(
    route: str, chain_name: str, settings: Mapping[str, str], server: tuple[str, int], compressed: bool
) -> str:
    """The config of one of the ROUTES; GpjcError if the chain cannot take it.

    server: the host and port for ``connect``.
    compressed: read readouts with the one reader that decodes NHLBI and ZFP, which a bare core lacks.
    """
    template = Path(config_xml.__file__).parent / "gadgetron" / f"gpjc_{route}.xml"
    root = parse_xml(template.read_text(), template.name)
    chain = load_chain(chain_name).with_settings(settings)
    if compressed:
        reader = root.findall("readers/reader[classname='AcquisitionReader']")[0]
        reader[0].text, reader[1].text = "gadgetron_mricore", "GadgetIsmrmrdAcquisitionMessageReader"
    for connect in root.iter("connect"):
        connect.attrib.update(address=server[0], port=str(server[1]))
    for stream in root.iterfind("stream/distributed/stream"):
        stream[:] = _worker_gadgets(chain)
    for external in root.iterfind("stream/external"):
        for configuration in external.iterfind("configuration[property]"):
            configuration[0].set("value", chain_name)
            declared = module_part(chain, external[0].get("target", "")).values()
            for name, value in settings.items():
                if name.partition("@")[0] in declared:
                    SubElement(configuration, "property", name=name, value=value)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'


def _worker_gadgets(chain: Chain) -> list[Element]:
    if chain.values().get("intensity_scale", 1) is None:
        raise GpjcError("each worker would choose its own intensity scale; set intensity_scale to a number")
    gadgets = parse_xml(chain.to_xml(), "the chain").findall("stream/gadget")
    SubElement(gadgets[0], "property", name="peer", value="gadgetron")
    return gadgets
