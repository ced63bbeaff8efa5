"""Anderson acceleration: from the last few steps of an iteration, a guess at where it will end."""

import numpy as np

from ems.horizon import Array

_MEMORY = 10
_REGULARISATION = 1e-4
_RELAXATION = 1.3
_SAFE = 1.5


class Anderson:
    """An extrapolation of a fixed-point iteration from its last ten steps."""

    def __init__(self) -> None:
        self._moves: list[Array] = []
        self._changes: list[Array] = []
        self._last: tuple[Array, Array] | None = None

    def next(self, point: Array, image: Array) -> Array:
        """The point to try next, given that a plain step leads from `point` to `image`."""
        residual = image - point
        image = point + _RELAXATION * residual
        last, self._last = self._last, (image, residual)
        if last is None or not _MEMORY:
            return image
        if self._moves and residual @ residual > _SAFE**2 * (last[1] @ last[1]):
            # The guess made things worse: take the plain step that it replaced.
            self._moves, self._changes, self._last = [], [], None
            return last[0]
        self._moves = [*self._moves, image - last[0]][-_MEMORY:]
        self._changes = [*self._changes, residual - last[1]][-_MEMORY:]
        moves, changes = np.array(self._moves), np.array(self._changes)
        gram = changes @ changes.T
        # Damping by the moves keeps the guess short while the iteration only drifts.
        damping = _REGULARISATION * (np.einsum("ij,ij->i", moves, moves) + gram.diagonal())
        weights = np.linalg.solve(gram + np.diag(damping + 1e-300), changes @ residual)
        return np.asarray(image - weights @ moves)
