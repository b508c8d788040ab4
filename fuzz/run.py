"""Fuzz one of our parsers with atheris (``pip install atheris``).

    python -m fuzz.run TARGET CORPUS_FOLDER -max_total_time=600

TARGET is a module beside this one. Its ``parse`` may raise GpjcError and nothing else, and its ``seeds``
start the corpus. Further arguments go to libFuzzer.
"""

import hashlib
import importlib
import random
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

_VALUE = re.compile(rb"-?\d[\d.e+-]*|null|true|false|auto|\[\]")
_EXTREMES = [
    *b"0 -1 1 2 3 0.5 4096 65535 65536 4294967296 1e11 1e30 1e308 1e999 1e-9 1e-320 5e-324".split(),
    *(b"NaN", b"-Infinity", b"null", b"true", b"[]", b"{}", b'"a"', b"", b"9" * 400, b"[" * 1100),
]


def mutate(data: bytes, max_size: int, seed: int) -> bytes:
    """Half of the changes put an extreme in place of a written value, which random bytes hardly ever do."""
    choose = random.Random(seed).choice
    if seed % 2 and (values := list(_VALUE.finditer(data))):
        start, end = choose(values).span()
        return (data[:start] + choose(_EXTREMES) + data[end:])[:max_size]
    return atheris.Mutate(data, max_size)


def main() -> None:
    name, corpus, *flags = sys.argv[1:]
    with atheris.instrument_imports(include=["gpjc_stream", "gadgets"], exclude=["gpjc_stream._simulation"]):
        from gpjc_stream._errors import GpjcError

        target = importlib.import_module(f"fuzz.{name}")
        Path(corpus).mkdir(parents=True, exist_ok=True)
        for seed in target.seeds():
            Path(corpus, hashlib.sha1(seed).hexdigest()).write_bytes(seed)
            target.parse(seed)  # so that what is imported on first use is instrumented too

    def run_one(data: bytes) -> None:
        with suppress(GpjcError):
            target.parse(data)

    warnings.simplefilter("error")
    limits = ["-timeout=20", "-rss_limit_mb=3000", f"-artifact_prefix={Path(corpus)}-"]
    atheris.Setup([sys.argv[0], corpus, *limits, *flags], run_one, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
