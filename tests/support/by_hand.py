"""Dot-and-bar arithmetic on an array with one axis for each subscript. Shares no code with errorstrata."""

import numpy as np
from trials import grid


def bar(values, *kept):
    """The mean over every subscript but those kept, at full size."""
    dotted = tuple(axis for axis in range(values.ndim) if axis not in kept)
    return np.broadcast_to(values.mean(axis=dotted, keepdims=True), values.shape)


def arrays(seed, **sizes):
    """Y and Z as arrays, and the same data as a table."""
    y, z = 10 + np.random.default_rng(seed).standard_normal((2, *sizes.values()))
    return y, z, grid(**sizes).assign(Y=y.ravel(), Z=z.ravel())


class Products:
    """The sums of products of a line whose deviations `effect` computes."""

    def __init__(self, effect, y, z, df):
        self.yy, self.yz, self.zz = ((effect(a) * effect(b)).sum() for a, b in [(y, y), (y, z), (z, z)])
        self.df = df

    @property
    def slope(self):
        return self.yz / self.zz

    @property
    def adjusted(self):
        return self.yy - self.yz**2 / self.zz

    @property
    def mean_square(self):
        return self.adjusted / (self.df - 1)

    def adjusted_by(self, error):
        return self.yy - (self.yz + error.yz) ** 2 / (self.zz + error.zz) + error.yz**2 / error.zz


def main_effect(i):
    return lambda v: bar(v, i) - bar(v)


def two_factor(i, j):
    return lambda v: bar(v, i, j) - bar(v, i) - bar(v, j) + bar(v)


def three_factor(i, j, k):
    return lambda v: (
        bar(v, i, j, k) - bar(v, i, j) - bar(v, i, k) - bar(v, j, k) + bar(v, i) + bar(v, j) + bar(v, k) - bar(v)
    )


def within(holder, treatments):
    """The error within units with the subscripts `holder`, after the cells of `treatments`."""
    shared = [axis for axis in holder if axis in treatments]
    return lambda v: bar(v, *holder, *treatments) - bar(v, *holder) - bar(v, *treatments) + bar(v, *shared)
