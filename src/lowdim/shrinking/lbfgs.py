"""Limited-memory BFGS directions (Nocedal, 1980), in the arrays' own type and shape.

SciPy's L-BFGS-B would copy millions of float32 weights to float64 on every step, and cannot use
that a trial step along one direction needs no new matrix product.
"""

from collections import deque

import numpy as np

from lowdim._core.arrays.rows import Array


class Lbfgs:
    """Remembers a few steps and what they did to the gradient. ``scales`` preconditions."""

    def __init__(self, scales: Array, size: int) -> None:
        self._scales = scales
        self._history: deque[tuple[Array, Array, float]] = deque(maxlen=size)

    def record(self, step: Array, change: Array) -> None:
        if (product := float(np.vdot(step, change))) > 0:
            self._history.append((step, change, product))

    def direction(self, gradient: Array, loss: float) -> Array:
        out = -gradient
        shares = []
        for step, change, product in reversed(self._history):
            shares.append(float(np.vdot(step, out)) / product)
            out -= shares[-1] * change
        out *= self._scales
        if self._history:
            _, change, product = self._history[-1]
            out *= product / float(np.vdot(change, change * self._scales))
        elif slope := float(np.vdot(gradient, out)):
            out *= -loss / slope  # The step at which a linear model reaches zero.
        for (step, change, product), share in zip(self._history, reversed(shares), strict=True):
            out += (share - float(np.vdot(change, out)) / product) * step
        return out
