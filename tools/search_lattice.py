"""Print the generating vector in em_shared/kernels/lattice.py.

One vector serves every power of two up to SIZE. It is built component by component, each time
taking the candidate whose worst ratio to the best error at any size is smallest (Cools, Kuo and
Nuyens 2006). The error is that of the weighted Korobov space of smoothness one.
"""

import numpy as np

SIZE = 4096
SMALLEST = 8
DIMENSIONS = 257


def search() -> list[int]:
    index = np.arange(SIZE)
    candidates = np.arange(1, SIZE // 2, 2)
    position = np.outer(candidates, index) % SIZE / SIZE
    bernoulli = 2 * np.pi**2 * (position**2 - position + 1 / 6)
    strides = 2 ** np.arange(int(np.log2(SIZE // SMALLEST)) + 1)
    product = np.ones(SIZE)
    vector = []
    for axis in range(DIMENSIONS):
        # Coordinates are ordered least likely first, so the early ones matter most.
        factors = 1 + 0.25 / (1 + axis) ** 1.5 * bernoulli
        errors = np.array([factors[:, ::s] @ product[::s] * s / SIZE - 1 for s in strides])
        ratio = (errors / errors.min(axis=1, keepdims=True)).max(axis=0)
        ratio[np.isin(candidates, vector)] = np.inf
        best = int(np.argmin(ratio.round(9)))
        vector.append(int(candidates[best]))
        product *= factors[best]
    return vector


if __name__ == "__main__":
    print(*search())
