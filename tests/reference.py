"""The model and the algorithms written out again with dense matrices, to test against.

Images are flat NumPy vectors here, and nothing is shared with the package.
"""

from functools import reduce

import cvxpy as cp
import numpy as np
import torch
from scipy.fft import dct


def differences(shape, boundary, spacing=None):
    """The matrices of the forward differences across, down and deep."""

    def along(axis):
        factors = [np.eye(side) for side in shape]
        factors[axis] = np.roll(factors[axis], 1, axis=1) - factors[axis]
        if boundary == "reflect":
            factors[axis][-1] = 0
        return reduce(np.kron, factors) / (1 if spacing is None else spacing[axis])

    return [along(axis) for axis in reversed(range(len(shape)))]


def matrix_of(operator, shape):
    """The matrix of an operator on grey images of this shape."""
    pixels = int(np.prod(shape))
    if operator is None:
        return np.eye(pixels)
    basis = torch.eye(pixels, dtype=torch.float64).reshape(pixels, 1, *shape)
    return operator.A(basis).flatten(1).T.numpy()


class Model:
    """τ TV(u) + μ‖v‖_* + loss(Φ(u + v) - b) for one grey image or volume."""

    def __init__(
        self,
        observed,
        operator,
        tau,
        mu,
        c,
        *,
        boundary="reflect",
        shape=None,
        bounds=None,
        spacing=None,
    ):
        self.shape = shape or tuple(observed.shape)
        self.observed = observed.flatten().numpy()
        self.phi = matrix_of(operator, self.shape)
        self.gradient = differences(self.shape, boundary, spacing)
        self.tau, self.mu, self.c, self.bounds = tau, mu, c, bounds or (None, None)

    def misfit(self, image):
        residual = self.phi @ image - self.observed
        return cp.sum(cp.square(residual) if self.c is None else cp.huber(residual, self.c)) / 2

    def penalty(self, texture):
        slices = cp.reshape(texture, (-1, self.shape[-2] * self.shape[-1]), order="C")
        waves = dct(np.eye(slices.shape[0]), axis=0, norm="ortho")
        return sum(cp.normNuc(cp.reshape(w @ slices, self.shape[-2:], order="C")) for w in waves)

    def roughness(self, u):
        lengths = cp.norm(cp.vstack([matrix @ u for matrix in self.gradient]), axis=0)
        return cp.sum(cp.multiply(np.ravel(self.tau), lengths))

    def objective(self, u, v):
        return self.roughness(u) + self.mu * self.penalty(v) + self.misfit(u + v)

    def constraints(self, image):
        low, high = self.bounds
        return ([] if low is None else [image >= low]) + ([] if high is None else [image <= high])

    def optimum(self):
        u, v = (cp.Variable(self.phi.shape[1]) for _ in range(2))
        return cp.Problem(cp.Minimize(self.objective(u, v)), self.constraints(u + v)).solve(
            cp.CLARABEL
        )

    def value(self, parts):
        u, v = (cp.Constant(part.flatten().numpy()) for part in (parts.cartoon, parts.texture))
        return self.objective(u, v).value

    def _svt(self, image, threshold):
        left, values, right = np.linalg.svd(image.reshape(self.shape), full_matrices=False)
        return ((left * np.maximum(values - threshold, 0)) @ right).ravel()

    def pps(self, iterations, beta, gamma, r=1.0, s=2.01):
        """Algorithm 1 from the paper's start: u and v."""
        grad, b = np.vstack(self.gradient), self.observed
        v, z, lambda2 = (np.zeros_like(b) for _ in range(3))
        y, lambda1 = np.zeros(2 * len(b)), np.zeros(2 * len(b))
        d, t = beta / s, 1 / (r * beta)
        for _ in range(iterations):
            rhs = grad.T @ (y + lambda1 / d) + z - v + lambda2 / d
            u = np.linalg.solve(np.eye(len(b)) + grad.T @ grad, rhs)
            next1, next2 = lambda1 - d * (grad @ u - y), lambda2 - d * (u + v - z)
            point = y - t * (2 * next1 - lambda1)
            next_y = point - _cut(point, t * self.tau)
            next_v = self._svt(v + t * (2 * next2 - lambda2), t * self.mu)
            point = z - t * (2 * next2 - lambda2)
            next_z = point - t * np.clip((point - b) / (1 + t), -self.c, self.c)
            moves = (y, next_y), (v, next_v), (z, next_z), (lambda1, next1), (lambda2, next2)
            y, v, z, lambda1, lambda2 = (old + gamma * (new - old) for old, new in moves)
        return u, v

    def pdhg(self, iterations, sigma, eta):
        """Algorithm 2 from the paper's start: u and v."""
        grad, b = np.vstack(self.gradient), self.observed
        u = ahead_u = b
        v = ahead_v = q = np.zeros_like(b)
        p = np.zeros(2 * len(b))
        for _ in range(iterations):
            p = _cut(p + sigma * grad @ ahead_u, self.tau)
            q = (q + sigma * (self.phi @ (ahead_u + ahead_v) - b)) / (1 + sigma)
            q = np.clip(q, -self.c, self.c)
            next_u = u - eta * (grad.T @ p + self.phi.T @ q)
            next_v = self._svt(v - eta * self.phi.T @ q, eta * self.mu)
            ahead_u, ahead_v, u, v = 2 * next_u - u, 2 * next_v - v, next_u, next_v
        return u, v

    def admm(self, iterations, d1, d2, d3):
        """Two-block ADMM in its scaled form, from u = b: u and the low-rank copy of v."""
        grad, b, zero = np.vstack(self.gradient), self.observed, np.zeros_like(self.phi)
        split = np.block([[grad, 0 * grad], [self.phi, self.phi], [zero, np.eye(len(b))]])
        roots = np.sqrt(np.repeat([d1, d1, d2, d3], len(b)))
        x, scaled = np.concatenate([b, 0 * b]), np.zeros(4 * len(b))
        for _ in range(iterations):
            y, z, w = np.split(split @ x + scaled, [2 * len(b), 3 * len(b)])
            y, w = y - _cut(y, self.tau / d1), self._svt(w, self.mu / d3)
            z = z - np.clip((z - b) / (1 + 1 / d2), -self.c, self.c) / d2
            copies = np.concatenate([y, z, w])
            scaled = scaled + split @ x - copies
            x = np.linalg.lstsq(roots[:, None] * split, roots * (copies - scaled))[0]
        return x[: len(b)], w


def _cut(field, radius):
    vectors = field.reshape(2, -1)
    return (vectors * radius / np.maximum(np.hypot(*vectors), radius)).ravel()
