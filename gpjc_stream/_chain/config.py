"""Chains from Gadgetron-style XML, from the config folders, and from a client's JSON parameters."""

import difflib
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import config_xml
from gpjc_stream._chain.chain import Chain, Step
from gpjc_stream._chain.registry import find_gadget
from gpjc_stream._errors import GpjcError, failing_as
from gpjc_stream._files.atomic import protect_input
from gpjc_stream._host.log import log
from gpjc_stream._mrd.limits import MAX_TEXT_BYTES, check_size
from gpjc_stream._mrd.xml import decode_xml, parse_xml

DEFAULT_CHAIN = "default.xml"
MAX_GADGETS = 32

_CHAIN_NAME = re.compile(r"\w[\w .+-]{0,199}")
_REFERENCE = re.compile(r"(\w+)@([\w -]+)")
_ONLY_A_DECLARATION = re.compile(r"\s*(<\?xml[^>]*>\s*)?")
_MEANS_DEFAULT = ("", "openrecon")
"""What a console sends for a chain's name when it has none of its own."""
_MAX_NAMED_KEYS = 20


def load_chain(name: str, folders: Sequence[Path] = ()) -> Chain:
    """The chain of this name, with or without ``.xml``, from ``folders`` or else the packaged ones.

    The name may come from a client: it is never a path.
    """
    return _parse(read_chain_file(_locate(name, folders)), f"chain {name}", folders, may_name_chain=False)


def load_chain_or_file(name: str) -> Chain:
    """The chain in the file ``name`` if there is one, else that of this name. Never for a client's name."""
    if os.path.isfile(name):
        chain = _parse(read_chain_file(Path(name)), f"chain {name}", (), may_name_chain=True)
        return _with_spooled_files(chain, Path(name).resolve())
    if Path(name).name != name:
        raise GpjcError(f"unknown chain: there is no file {name}")
    return load_chain(name)


def _with_spooled_files(chain: Chain, path: Path) -> Chain:
    """A spool's ``ID.chain.xml`` reads its calibration and noise from the copies in ``ID.storage``."""
    if not path.name.endswith(".chain.xml"):
        return chain
    storage = path.with_name(path.name.removesuffix("chain.xml") + "storage")
    for setting, (name, *_) in chain.stored_files().items():
        places = (folder / "files" / name for folder in (storage, path.with_name("storage")))
        for place in [each for each in places if os.path.isfile(each)][:1]:
            chain = chain.with_settings({setting: str(place)})
    return replace(chain, noise_folder=storage / "noise") if (storage / "noise").is_dir() else chain


def parse_chain(xml: str, folders: Sequence[Path] = ()) -> Chain:
    """The chain of a legacy or version 2 config, or of the bare ``<configuration>`` of an ``<external>``.

    In the last, the property ``chain`` names the chain, and the others override its properties.
    """
    if _ONLY_A_DECLARATION.fullmatch(xml):  # what Gadgetron sends for an <external> with no <configuration>
        return load_chain(DEFAULT_CHAIN, folders)
    return _parse(xml, "the config", folders, may_name_chain=True)


def is_from_gadgetron(xml: str) -> bool:
    """Whether a config's sender is Gadgetron, which takes ERROR messages and no TEXT. Never raises.

    An ``<external>`` is known by its bare configuration. A worker's config looks like a client's, so one of
    its gadgets has to carry the property ``peer`` = ``gadgetron``.
    """
    if _ONLY_A_DECLARATION.fullmatch(xml):
        return bool(xml.strip())
    try:
        root = parse_xml(xml, "the config")
        return _is_bare(root) or ("peer", "gadgetron") in map(read_property, root.iter("property"))
    except GpjcError:
        return False


def may_be_parameters(text: str) -> bool:
    """Whether a client's TEXT is more than a remark."""
    return text.lstrip("\ufeff \t\r\n").startswith("{") or '"parameters"' in text


def apply_parameters(
    chain: Chain, text: str, folders: Sequence[Path] = (), warn: Callable[[str], None] = log.warning
) -> Chain:
    """``chain`` as changed by a client's TEXT ``{"parameters": {...}}``; any other text changes nothing.

    The keys ``customconfig`` and ``config`` name another chain; the rest are properties. A console can send
    no underscore, and sends blank fields and keys of its own. So underscores and case do not count, a blank
    is unset, and an unknown key only warns. With ``"strict": true`` beside them, all count as for ``--set``.
    """
    text = text.lstrip("\ufeff \t\r\n")
    if not text.startswith("{"):
        if may_be_parameters(text):
            warn('a text that holds "parameters" is ignored: JSON must start with {')
        return chain
    try:
        message = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise GpjcError(f"the client's parameters are not valid JSON: {error}") from None
    given = {_fold(key): value for key, value in message.items()}
    parameters = {} if _is_blank(given.get("parameters")) else given["parameters"]
    if not isinstance(parameters, dict):
        raise GpjcError('the JSON key "parameters" must hold an object')
    is_strict = given.get("strict") is True
    parameters = {
        key: value
        for key, value in parameters.items()
        if not _is_blank(value) or (is_strict and value is not None)
    }
    keys = [key for wanted in ("customconfig", "config") for key in parameters if _fold(key) == wanted]
    for name in [*filter(None, [_setting(key, parameters.pop(key)).strip() for key in keys])][:1]:
        chain = load_chain(name, folders)
    if is_strict:
        return chain.with_settings({key: _setting(key, value) for key, value in parameters.items()})
    spellings = _spellings(chain)
    if stray := [key for key in message if _fold(key) in spellings]:
        warn(f'the JSON key {stray[0][:80]!r} is ignored: it belongs inside "parameters"')
    return chain.with_settings(_known_settings(parameters, spellings, warn))


def _fold(name: str) -> str:
    return name.replace("_", "").strip().lower()


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def _spellings(chain: Chain) -> dict[str, str]:
    """Each way to name a property of the chain, by its folded form."""
    return {
        _fold(name + owner): name + owner
        for step in chain.steps
        for name in step.gadget.properties()
        for owner in ("", f"@{step.name}", f"@{step.classname}")
    }


def _known_settings(
    parameters: Mapping[str, object], spellings: Mapping[str, str], warn: Callable[[str], None]
) -> dict[str, str]:
    settings: dict[str, str] = {}
    unknown = []
    for key, value in parameters.items():
        if (name := key if key in spellings.values() else spellings.get(_fold(key))) is None:
            unknown.append(key[:80])
        elif settings.setdefault(name, text := _setting(key, value)) != text:
            raise GpjcError(f"property {name!r} is set twice, to different values")
    for key in unknown[:_MAX_NAMED_KEYS]:
        alike = [each for each in spellings if ("@" in each) == ("@" in key)]
        nearest = difflib.get_close_matches(_fold(key), alike, 1, 0)
        hint = f"; the nearest is {spellings[nearest[0]]}" if nearest else ""
        warn(f"the JSON key {key!r} is ignored: this chain has no such property{hint}")
    if len(unknown) > _MAX_NAMED_KEYS:
        warn(f"{len(unknown) - _MAX_NAMED_KEYS} more unknown JSON keys are ignored")
    return settings


def _setting(name: str, value: object) -> str:
    if isinstance(value, dict | list):
        raise GpjcError(f"JSON parameter {name[:80]!r} must be a text, a number, true or false")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value)


def _locate(name: str, folders: Sequence[Path]) -> Path:
    folders = [*folders, Path(config_xml.__file__).parent]
    if name.strip() and not _CHAIN_NAME.fullmatch(name):
        raise GpjcError(f"unknown chain {name[:80]!r}: a chain's name is a plain file name, with no folder")
    for folder in folders:
        if os.path.isfile(path := folder / f"{name.removesuffix('.xml')}.xml"):
            return path
    if name.strip().lower().removesuffix(".xml") in _MEANS_DEFAULT:
        return _locate(DEFAULT_CHAIN, folders)
    known = sorted({path.name for folder in folders for path in folder.glob("*.xml")})
    raise GpjcError(f"unknown chain {name!r}; there are {', '.join(known)}")


def read_chain_file(path: Path) -> str:
    """The text of a config file, in whichever encoding."""
    protect_input(path)
    with failing_as(f"cannot read chain {path.name}"):
        check_size(f"chain {path.name}", path.stat().st_size, MAX_TEXT_BYTES)
        return decode_xml(path.read_bytes())


def _is_bare(root: Element) -> bool:
    return root.tag == "configuration" and root.find("version") is None and root.find("stream") is None


def _parse(xml: str, what: str, folders: Sequence[Path], may_name_chain: bool) -> Chain:
    root = parse_xml(xml, what)
    if _is_bare(root) and may_name_chain:
        _only(root, ("property",), what)
        settings = _properties(root)
        return load_chain(settings.pop("chain", DEFAULT_CHAIN), folders).with_settings(settings)
    if root.tag == "gadgetronStreamConfiguration":
        _only(root, ("reader", "writer", "gadget"), what)
        gadgets = root.findall("gadget")
    elif root.tag == "configuration":
        _only(root, ("version", "readers", "writers", "stream"), what)
        if (version := root.findtext("version", "2").strip()) != "2":
            raise GpjcError(f"{what} has version {version[:20]!r}; only version 2 is known")
        for stream in root.findall("stream"):
            _only(stream, ("gadget",), what)
        gadgets = root.findall("stream/gadget")
    else:
        raise GpjcError(
            f"{what} starts with <{root.tag[:80]}>, not <configuration> or <gadgetronStreamConfiguration>"
        )
    if not 1 <= len(gadgets) <= MAX_GADGETS:
        raise GpjcError(f"{what} has {len(gadgets)} gadgets; a chain has from 1 to {MAX_GADGETS}")
    return _chain(gadgets, what)


def _only(parent: Element, tags: Sequence[str], what: str) -> None:
    """A misspelt element would otherwise drop a setting without a word."""
    for child in parent:
        if child.tag not in tags:
            known = ", ".join(f"<{tag}>" for tag in tags)
            raise GpjcError(f"{what} has <{child.tag[:80]}> in <{parent.tag}>, where gpjc reads only {known}")


def _chain(gadgets: Sequence[Element], what: str) -> Chain:
    written = []
    for gadget in gadgets:
        _only(gadget, ("name", "dll", "classname", "property"), what)
        if not (classname := gadget.findtext("classname", "").strip()):
            raise GpjcError(f"{what} has a <gadget> with no <classname>")
        written.append((gadget.findtext("name", "").strip() or classname, classname, _properties(gadget)))
    known = {
        name: {each.name: each.default for each in find_gadget(classname).properties().values()} | settings
        for name, classname, settings in written
    }
    return Chain(
        tuple(
            Step(name, classname, {key: _resolve(value, known) for key, value in settings.items()})
            for name, classname, settings in written
        )
    )


def _resolve(value: str, known: Mapping[str, Mapping[str, str]]) -> str:
    """Follow ``property@Gadget`` references to a value."""
    for _ in range(MAX_GADGETS):
        if not (reference := _REFERENCE.fullmatch(value)):
            return value
        if reference[1] not in known.get(reference[2], {}):
            raise GpjcError(f"the reference {value[:80]!r} names no property of a gadget in the chain")
        value = known[reference[2]][reference[1]]
    raise GpjcError(f"the reference {value[:80]!r} leads back to itself")


def _properties(parent: Element) -> dict[str, str]:
    settings: dict[str, str] = {}
    for name, value in map(read_property, parent.findall("property")):
        if settings.setdefault(name, value) != value:
            raise GpjcError(f"property {name[:80]!r} is set twice, to different values")
    if (peer := settings.pop("peer", "client")) not in ("client", "gadgetron"):
        raise GpjcError(f"property peer must be client | gadgetron, not {peer[:80]!r}")
    return settings


def read_property(element: Element) -> tuple[str, str]:
    """The name and the value of a ``<property>``."""
    names, values = _fields(element, "name"), _fields(element, "value")
    if len(names) != 1 or len(values) != 1:
        which = f"property {names[0][:80]!r}" if names else "a property"
        raise GpjcError(f"{which} needs one name and one value, as attributes or as elements")
    return names[0].strip(), values[0].strip()


def _fields(element: Element, key: str) -> list[str]:
    children = [child.text or "" for child in element.findall(key)]
    return [*children, element.attrib[key]] if key in element.attrib else children
