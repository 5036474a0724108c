"""Runs benchmarks/speed.py, under the name that released manuals give it."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).with_name("benchmarks")))

from speed import main

if __name__ == "__main__":
    main()
