"""Fuzz one of our parsers with atheris (``pip install atheris``).

    python -m fuzz.run TARGET CORPUS_FOLDER -max_total_time=600

TARGET is a module beside this one. Its ``parse`` may raise GpjcError and nothing else, and its ``seeds``
start the corpus. Further arguments go to libFuzzer.
"""

import hashlib
import importlib
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import atheris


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
    atheris.Setup([sys.argv[0], corpus, *limits, *flags], run_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
