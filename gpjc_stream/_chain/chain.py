"""A chain: gadgets in order, each with its settings."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from gpjc_stream._chain.gadget import Gadget
from gpjc_stream._chain.registry import find_gadget
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.cfl import file_of
from gpjc_stream._mrd.xml import xml_text


@dataclass(frozen=True)
class Step:
    """One gadget of a chain, checked when it is made.

    name: what the chain calls it. classname: its entry point. settings: the properties that are set.
    """

    name: str
    classname: str
    settings: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.gadget.parse_settings(self.settings)

    @property
    def gadget(self) -> type[Gadget]:
        """The gadget's class."""
        return find_gadget(self.classname)


@dataclass(frozen=True)
class Chain:
    """The steps that a scan goes through. It holds only text, so it can be sent to another process.

    noise_folder: noise scans that come with the chain, for a host that keeps none.
    """

    steps: tuple[Step, ...]
    noise_folder: Path | None = None

    def with_settings(self, settings: Mapping[str, str]) -> Chain:
        """This chain with properties overridden.

        A plain name sets the property in every gadget that has it; ``property@Gadget`` in that one only.
        """
        steps = list(self.steps)
        for key, value in sorted(settings.items(), key=lambda item: "@" in item[0]):
            name, _, owner = key.partition("@")
            found = [
                index
                for index, step in enumerate(steps)
                if name in step.gadget.properties() and owner in ("", step.name, step.classname)
            ]
            if not found:
                raise GpjcError(f"unknown property {key[:80]!r}; {self._suggest(name[:80])}")
            for index in found:
                steps[index] = replace(steps[index], settings={**steps[index].settings, name: value})
        return replace(self, steps=tuple(steps))

    def values(self) -> dict[str, object]:
        """The value of every property, set or not. Where gadgets share a name, the first one's."""
        parsed = (step.gadget.parse_settings(step.settings) for step in reversed(self.steps))
        return {name: value for values in parsed for name, value in values.items()}

    def through_calibration(self) -> Chain:
        """The steps up to and including the calibration gadget."""
        for count, step in enumerate(self.steps, 1):
            if step.classname == "CalibrationGadget":
                return replace(self, steps=self.steps[:count])
        raise GpjcError("the chain has no CalibrationGadget")

    def stored_files(self) -> dict[str, list[str]]:
        """The files that it reads, by property. The first of each is the one that the property names."""
        values = self.values()
        files = {name: [str(each)] for name in ("load_calibration",) if (each := values.get(name))}
        for name in filter(values.get, ("coil_maps", "psf", "mask")):
            path = file_of(str(values[name]))
            files[name] = [str(path), str(path.with_suffix(".hdr"))]
        return files

    def settings(self) -> dict[str, str]:
        """Every property, as ``--set`` takes it."""
        return {
            name: step.settings.get(name, declared.default)
            for step in self.steps
            for name, declared in step.gadget.properties().items()
        }

    def to_xml(self) -> str:
        """A version 2 config that ``parse_chain`` reads back as this chain."""
        root = Element("configuration")
        SubElement(root, "version").text = "2"
        stream = SubElement(root, "stream")
        for step in self.steps:
            gadget = SubElement(stream, "gadget")
            for tag, text in (("name", step.name), ("dll", "gpjc_stream"), ("classname", step.classname)):
                SubElement(gadget, tag).text = xml_text(text)
            for name, value in step.settings.items():
                SubElement(gadget, "property", name=name, value=xml_text(value))
        indent(root)
        return tostring(root, "unicode")

    def _suggest(self, name: str) -> str:
        owners = {each: step.name for step in self.steps for each in step.gadget.properties()}
        if name in owners:
            return f"did you mean {name}@{owners[name]}?"
        if close := difflib.get_close_matches(name.lower(), owners, 1):
            return f"did you mean {close[0]}?"
        return "`gpjc properties` lists them"
