"""The installed gadgets. Entry points are the only way to one, so a config can never name other code."""

import sys
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from gpjc_stream._chain.gadget import Gadget
from gpjc_stream._errors import GpjcError

ENTRY_POINT_GROUP = "gpjc_stream.gadgets"


@cache
def installed_gadgets() -> dict[str, EntryPoint]:
    """Each gadget's entry point, by the class name that chains use."""
    return {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}


def find_gadget(classname: str) -> type[Gadget]:
    """Import the installed gadget of this name."""
    installed = installed_gadgets()
    if classname not in installed:
        raise GpjcError(f"unknown gadget {classname[:80]!r}; installed are {', '.join(sorted(installed))}")
    try:
        gadget = installed[classname].load()
    except (ImportError, AttributeError) as error:
        package = sys.modules.get(installed[classname].module.partition(".")[0])
        found = f" ({package.__name__} is {package.__file__})" if package else ""
        raise GpjcError(f"gadget {classname} is installed but cannot be loaded: {error}{found}") from error
    if not (isinstance(gadget, type) and issubclass(gadget, Gadget)):
        raise GpjcError(f"the entry point {classname} is not a subclass of gpjc_stream.Gadget")
    return gadget
