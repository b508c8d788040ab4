"""The facts of an MRD header that several readers need."""

from xml.etree.ElementTree import Element


def coil_labels(header: Element) -> tuple[str, ...]:
    """The names that it gives the channels."""
    labels = header.iterfind("acquisitionSystemInformation/coilLabel")
    return tuple(label.findtext("coilName", "").strip() for label in labels)


def measurement_id(header: Element) -> str:
    """Empty if it has none."""
    return header.findtext("measurementInformation/measurementID", "").strip()


def dependencies(header: Element, kind: str | None = None) -> list[str]:
    """The ids of the measurements that it depends on, or of those of one kind, such as ``noise``."""
    return [
        each.findtext("measurementID", "").strip()
        for each in header.iterfind("measurementInformation/measurementDependency")
        if kind in (None, each.findtext("dependencyType", "").strip().lower())
    ]
