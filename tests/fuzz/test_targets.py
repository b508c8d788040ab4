import subprocess
import sys
from pathlib import Path

SCRIPT = """
from fuzz import config, header, stored, wire
for target in (config, header, stored, wire):
    print(len([target.parse(seed) for seed in target.seeds()]))
"""


def test_every_fuzzing_target_accepts_its_seeds():
    """In a process of its own, for the targets keep a temporary folder until they exit."""
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert min(map(int, done.stdout.split())) >= 4
