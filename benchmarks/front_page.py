"""Draws docs/amplitude.png from the README's own example: python benchmarks/front_page.py"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    exec(re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"))[0])
    plt.savefig(ROOT / "docs/amplitude.png", dpi=85)
