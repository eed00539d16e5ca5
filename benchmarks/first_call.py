"""The first call in a fresh process: python benchmarks/first_call.py [etas.data]"""

import sys
import tempfile
import time

from timing import EPS, ETAS, E, seconds

import spectralx as sx

start = time.perf_counter()
corr = sx.read(sys.argv[1] if sys.argv[1:] else ETAS, period=64)
amp = corr.hlt.smear(E=E, eps=EPS, threshold=0.416)
print(f"read and smear: {time.perf_counter() - start:.3f} s")
with tempfile.TemporaryDirectory() as folder:
    print(f"save: {seconds(lambda: amp.hlt.save(f'{folder}/etas.nc')):.3f} s")
