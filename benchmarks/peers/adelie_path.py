"""Answers commands from process.py: load FILE N P 0, or path RATIO."""

import sys
import time

import adelie
import numpy as np

print("adelie", adelie.__version__, flush=True)
for line in sys.stdin:
    command, *words = line.split()
    start = time.perf_counter()
    if command == "load":
        n, p = int(words[1]), int(words[2])
        codes = np.fromfile(words[0], "i4", n)
        x = np.fromfile(words[0], "f8", offset=4 * n).reshape(p, n).T
    else:
        standardised = np.asfortranarray((x - x.mean(axis=0)) / x.std(axis=0))
        k = codes.max() + 1
        binary = k == 2
        glm = (
            adelie.glm.binomial(1.0 * codes) if binary else adelie.glm.multinomial(np.eye(k)[codes])
        )
        ratio = float(words[0])
        adelie.grpnet(standardised, glm, min_ratio=ratio, early_exit=False, progress_bar=False)
    print(time.perf_counter() - start, flush=True)
