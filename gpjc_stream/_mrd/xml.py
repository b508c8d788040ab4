"""XML from peers and files: any usual encoding in, a tree without namespaces out."""

import codecs
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from xml.etree.ElementTree import Element, SubElement, TreeBuilder, tostring
from xml.parsers import expat

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.limits import MAX_XML_TAGS

_WIDE_STARTS = (  # the UTF-32 marks begin like the UTF-16 ones, so they come first
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (b"<\0\0\0", "utf-32-le"),
    (b"\0\0\0<", "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (b"<\0", "utf-16-le"),
    (b"\0<", "utf-16-be"),
)
_DECLARED = re.compile(r"""(<\?xml[^>]{0,100}?encoding\s*=\s*["'])([\w.-]{1,40})""", re.ASCII)
_CODE_PAGES = ("iso8859", "cp", "shift_jis", "euc", "gb", "big5", "koi8", "mac")
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
"""Bytes that are not UTF-8 are read as Windows wrote them, one by one, so that they spoil nothing else."""
_STRAY = re.compile("[\udc80-\udcff]+")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def decode_xml(raw: bytes) -> str:
    """The text up to the first NUL, without a byte-order mark. Its declaration, if any, then says UTF-8."""
    if wide := next((encoding for start, encoding in _WIDE_STARTS if raw.startswith(start)), None):
        text = _trim((raw + bytes(4)).decode(wide, "replace"))  # completes a terminator of a single byte
    else:
        text = _trim(_decode_narrow(raw.partition(b"\0")[0]))
    declared = _DECLARED.match(text)
    if declared and declared[2].lower() != "utf-8":
        return f"{declared[1]}UTF-8{text[declared.end() :]}"
    return text


def _decode_narrow(raw: bytes) -> str:
    """UTF-8 wins over the declaration, which editors leave stale; a code page is hardly ever valid UTF-8."""
    with suppress(UnicodeError):
        return raw.decode()
    raw = raw.removeprefix(codecs.BOM_UTF8)
    if declared := _DECLARED.match(raw[:400].decode("latin-1").lstrip()):
        with suppress(LookupError, UnicodeError):
            if codecs.lookup(declared[2]).name.startswith(_CODE_PAGES):
                return raw.decode(declared[2])
    return decode_text(raw)


def decode_text(raw: bytes) -> str:
    """UTF-8 wherever the bytes are that, and Windows' western code page elsewhere."""
    return _STRAY.sub(lambda found: found[0].translate(_STRAY_BYTES), raw.decode(errors="surrogateescape"))


def _trim(text: str) -> str:
    return text.partition("\0")[0].lstrip("\ufeff \t\r\n")


def parse_xml(text: str, what: str) -> Element:
    """The root of a document, with local names only. ``what`` names it in errors, such as "the header".

    A document type declaration is refused, and with it every entity expansion and external reference.
    """
    if text.count("<") > MAX_XML_TAGS:
        raise GpjcError(f"{what} has more than {MAX_XML_TAGS} XML tags")

    def refuse_declaration(*_: object) -> None:
        raise GpjcError(f"{what} has a DOCTYPE declaration; XML entities are not accepted")

    builder = TreeBuilder()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse_declaration
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(_trim(text), True)
    except (expat.ExpatError, ValueError) as error:
        raise GpjcError(f"{what} is not well-formed XML: {error}") from None
    return builder.close()


def xml_text(text: str) -> str:
    """``text`` with each character that XML cannot hold replaced."""
    return _NOT_XML.sub("\ufffd", text)


def meta_to_xml(meta: Mapping[str, Sequence[str]]) -> str:
    """Meta attributes as ``ismrmrdMeta``. One with no value is left out, for Gadgetron fails on it."""
    root = Element("ismrmrdMeta")
    for name, values in meta.items():
        if values:
            entry = SubElement(root, "meta")
            SubElement(entry, "name").text = xml_text(name)
            for value in values:
                SubElement(entry, "value").text = xml_text(value)
    return '<?xml version="1.0" encoding="UTF-8"?>' + tostring(root, "unicode").replace("\r", "&#13;")


def meta_from_xml(text: str) -> dict[str, list[str]]:
    """The attributes of an ``ismrmrdMeta`` document; an empty text has none."""
    meta: dict[str, list[str]] = {}
    if text:
        for entry in parse_xml(text, "an image's meta data").findall("meta"):
            if values := [value.text or "" for value in entry.findall("value")]:
                meta.setdefault(entry.findtext("name", ""), []).extend(values)
    return meta
