"""XML in any encoding, chain configs and names, and JSON parameters."""

from pathlib import Path

import config_xml
from gpjc_stream._chain.config import apply_parameters, is_from_gadgetron, load_chain, parse_chain
from gpjc_stream._mrd.xml import decode_xml


def parse(data: bytes) -> None:
    text = decode_xml(data)
    assert "\0" not in text
    is_from_gadgetron(text)
    if text.startswith("{"):
        chain = apply_parameters(load_chain("default"), text)
    else:
        chain = parse_chain(text) if "<" in text else load_chain(text)
    assert len(chain.to_xml().encode()) > len(chain.values())


def seeds() -> list[bytes]:
    legacy = (
        '<?xml version="1.0" encoding="ISO-8859-1"?><gadgetronStreamConfiguration xmlns="urn:a">'
        "<gadget><name>Ré</name><classname>ReconstructionGadget</classname>"
        "<property><name>lambda_tv</name><value>lambda_wavelet@Ré</value></property>"
        '<property name="peer" value="gadgetron"/></gadget></gadgetronStreamConfiguration>'
    )
    bare = '<configuration><property name="chain" value="gpjc_lsqr"/><property name="iterations" value="3"/>'
    defaults = ", ".join(
        f'"{name}": "{each.default}"'
        for step in load_chain("default").steps
        for name, each in step.gadget.properties().items()
    )
    return [
        *(path.read_bytes() for path in sorted(Path(config_xml.__file__).parent.glob("*.xml"))),
        *(legacy.encode(encoding) for encoding in ("latin-1", "utf-8-sig", "utf-16", "utf-32")),
        f"{bare}</configuration>".encode(),
        b'<?xml version="1.0"?>',
        b"gpjc_fista.xml",
        b'{"parameters": {"config": "gpjc_fista", "iterations@Reconstruction": 4.0, "lambda_tv": 1e-3}}',
        f'{{"parameters": {{{defaults}}}}}'.encode(),
    ]
