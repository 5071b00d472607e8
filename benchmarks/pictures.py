"""Redraw the pictures that the manual's own examples make: `python benchmarks/pictures.py`."""

import contextlib
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"

if __name__ == "__main__":
    for page in ("worst.md", "index.md"):
        with contextlib.chdir(DOCS):
            exec("\n".join(re.findall(r"```python\n(.*?)```", Path(page).read_text(), re.DOTALL)), {})
