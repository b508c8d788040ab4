"""Vector arithmetic for the compiled kernels."""

import os
from importlib.util import find_spec

N_LANES = 16
"""Maps are stored, and transformed, in blocks of this many: one vector register's worth."""


def has_jit() -> bool:
    """Whether kernels can be compiled. If not, NumPy does their work, several times slower."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0") and find_spec("numba") is not None
