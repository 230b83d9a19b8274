"""Gauss-Newton matrices, held in forms that are cheap to apply and to invert."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

Solve = Callable[[np.ndarray], np.ndarray]


class Curvature(Protocol):
    def apply(self, vector: np.ndarray) -> np.ndarray: ...

    def diagonal(self) -> np.ndarray: ...

    def inverse(self, shift: np.ndarray, free: np.ndarray) -> Solve:
        """Roughly inverts the matrix plus `diag(shift)`, on the free unknowns."""


class Quadratic(NamedTuple):
    """A model of the loss near a point.

    Attributes:
        gradient: Of the loss.
        noise: Rows that are distributed as the gradient's Monte Carlo error.
        curvature: The Gauss-Newton matrix, or a stand-in for it.
        is_detour: Whether its step is to be taken even if the loss rises.
    """

    gradient: np.ndarray
    noise: np.ndarray
    curvature: Curvature
    is_detour: bool = False


class Gram(NamedTuple):
    """`rows.T @ rows + diag(ridge)`."""

    rows: np.ndarray
    ridge: np.ndarray

    def apply(self, vector: np.ndarray) -> np.ndarray:
        return (self.rows @ vector) @ self.rows + self.ridge * vector

    def diagonal(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self.rows, self.rows) + self.ridge

    def matrix(self) -> np.ndarray:
        return self.rows.T @ self.rows + np.diag(self.ridge)

    def inverse(self, shift: np.ndarray, free: np.ndarray) -> Solve:
        # Woodbury's identity, which needs only a matrix as small as the rows are few.
        root = free / np.sqrt(self.ridge + shift)
        rows = self.rows * root[None]
        core = np.linalg.inv(np.eye(len(rows)) + rows @ rows.T)

        def solve(vector: np.ndarray) -> np.ndarray:
            scaled = root * vector
            return root * (scaled - (core @ (rows @ scaled)) @ rows)

        return solve


class LocalJacobian(NamedTuple):
    """A Jacobian in which each cell's data depend on that cell's unknowns alone,
    but for a correction of low rank, `basis.T @ correction`. As a `Curvature` it
    stands for its own Gram matrix.

    Attributes:
        blocks: Shaped (data a cell, unknowns a cell, cells).
        data_index: Where each cell's data lie in their vector.
        unknown_index: Likewise for its unknowns.
    """

    blocks: np.ndarray
    data_index: np.ndarray
    unknown_index: np.ndarray
    basis: np.ndarray
    correction: np.ndarray

    def push(self, vector: np.ndarray) -> np.ndarray:
        result = (self.correction @ vector) @ self.basis
        local = np.einsum("abn,bn->an", self.blocks, vector[self.unknown_index])
        result[self.data_index] += local
        return result

    def pull(self, vector: np.ndarray) -> np.ndarray:
        result = (self.basis @ vector) @ self.correction
        local = np.einsum("abn,an->bn", self.blocks, vector[self.data_index])
        result[self.unknown_index] += local
        return result

    def apply(self, vector: np.ndarray) -> np.ndarray:
        return self.pull(self.push(vector))

    def diagonal(self) -> np.ndarray:
        result = np.sum(self.correction**2, axis=0)
        result[self.unknown_index] += np.sum(self.blocks**2, axis=0)
        return result

    def inverse(self, shift: np.ndarray, free: np.ndarray) -> Solve:
        index = self.unknown_index
        blocks = self.blocks * free[index][None]
        gram = np.einsum("abn,acn->nbc", blocks, blocks)
        own = np.arange(len(index))
        gram[:, own, own] += shift[index].T
        inverse = 1 / gram if len(index) == 1 else np.linalg.inv(gram)

        def solve(vector: np.ndarray) -> np.ndarray:
            result = np.empty_like(vector)
            result[index] = np.einsum("nbc,cn->bn", inverse, vector[index])
            return result * free

        return solve


def local_metric(diagonal: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Damps nearly independent cells each by its own curvature, above a floor."""
    felt = (diagonal * scale**2)[diagonal > 0]
    return diagonal + 0.1 * (np.median(felt) if felt.size else 1.0) / scale**2
