import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.xml import decode_xml, meta_from_xml, meta_to_xml, parse_xml


def document(declared, name="Müller"):
    return (f'<?xml version="1.0" encoding="{declared}"?>' if declared else "") + f"<a><b>{name}</b></a>"


@pytest.mark.parametrize(
    "raw",
    [
        document("UTF-8").encode("utf-8-sig"),
        document("UTF-8").encode() + b"\0\xff garbage",
        b"\r\n " + document("utf-8").encode(),
        document("UTF-16").encode("utf-16") + b"\0",
        document("UTF-16").encode("utf-16-be"),
        document("UTF-8").encode("utf-16-le"),
        document("UTF-32").encode("utf-32"),
        document("UTF-16").encode(),
        document("ISO-8859-1").encode("latin-1"),
        document("ISO-8859-1").encode(),
        document("IBM850").encode("cp850"),
        document("UTF-8").encode("cp1252"),
        document("punycode").encode("cp1252"),
        document(None).encode("cp1252"),
    ],
    ids=range(14),
)
def test_every_usual_encoding_gives_the_same_text(raw):
    text = decode_xml(raw)
    assert parse_xml(text, "the header").findtext("b") == "Müller"
    assert text.lower() in (document("UTF-8").lower(), document(None).lower())


def test_a_stray_byte_spoils_no_other_character():
    assert decode_xml("<a>Müller".encode() + b" 3\xb5s</a>") == "<a>Müller 3µs</a>"


def test_namespaces_are_stripped():
    root = parse_xml('<m:a xmlns:m="urn:m" xmlns="urn:d"><b><m:c>1</m:c></b></m:a>', "the header")
    assert (root.tag, root.findtext("b/c")) == ("a", "1")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("Dummy XML header", "not well-formed"),
        ("", "not well-formed"),
        ("<a>\ud800</a>", "not well-formed"),
        ("<a>&x;</a>", "not well-formed"),
        ('<!DOCTYPE a [<!ENTITY x "xx"><!ENTITY y "&x;&x;">]><a>&y;</a>', "entities"),
        ('<!DOCTYPE a SYSTEM "a.dtd"><a/>', "entities"),
        ("<a>" * 200_001, "more than 200000 XML tags"),
    ],
    ids=range(7),
)
def test_bad_xml_is_refused_by_name(text, reason):
    with pytest.raises(GpjcError, match=f"^the header .*{reason}"):
        parse_xml(text, "the header")


def test_text_stays_text_in_meta_attributes():
    meta = {"</name>": ["<b>&amp;", "bell\a"]}
    assert meta_from_xml(meta_to_xml(meta)) == {"</name>": ["<b>&amp;", "bell\ufffd"]}
