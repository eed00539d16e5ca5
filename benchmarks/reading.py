"""100 MB of text in each layout, beside numpy.loadtxt: python benchmarks/reading.py"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import seconds

import spectralx as sx


def main() -> None:
    rng = np.random.default_rng(0)
    row = " ".join(["%.9e"] * 64) + "\n"
    matrix = "".join(row % tuple(x) for x in rng.random((98_000, 64)))
    values = rng.random((85_000, 64))
    blocks = "".join(f"{t} {x:.9e}\n" for config in values for t, x in enumerate(config))
    long = "".join(f"{c} {t} {x:.9e}\n" for c in range(64_000) for t, x in enumerate(values[c]))
    # Each with the plain form that loadtxt can read.
    files = {
        "matrix": (matrix, matrix),
        "gvar": ("".join(f"pion {line}" for line in matrix.splitlines(True)), matrix),
        "Fortran": (matrix.replace("e", "D"), matrix),
        "semicolons": (matrix.replace(" ", ";").replace(".", ",").replace("\n", ";\r\n"), matrix),
        "blocks": (blocks, blocks),
        "long table": ("config t re\n" + long, long),
    }
    with tempfile.TemporaryDirectory() as folder:
        ours, plain = Path(folder, "ours"), Path(folder, "plain")
        for name, (text, simple) in files.items():
            ours.write_text(text)
            plain.write_text(simple)
            time, base = seconds(partial(sx.read, ours), 3), seconds(partial(np.loadtxt, plain), 3)
            print(
                f"{name}: {len(text) / 1e6:.0f} MB in {time:.2f} s, {time / base:.1f} times loadtxt"
            )


if __name__ == "__main__":
    main()
