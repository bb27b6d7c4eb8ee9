"""Sharpen a blurred, noisy picture by damped least squares, with no matrix assembled."""

import numpy as np

import krylane
from krylane.operators import Kronecker, Stencil

side = 256
y, x = np.indices((side, side)) / side
picture = ((np.hypot(x - 0.5, y - 0.5) < 0.4) & (np.sin(60 * x) * np.sin(40 * y) > 0)).ravel()

bell = np.exp(-(np.arange(-8, 9) ** 2) / 18)
along_a_line = Stencil(bell / bell.sum(), (side,))
blur = Kronecker([along_a_line, along_a_line])
seen = blur @ picture + 0.002 * np.random.default_rng(0).standard_normal(side**2)

result = krylane.lstsq(blur, seen, damp=0.01, rtol=1e-6)

before, after = (np.mean((each - picture) ** 2) for each in (seen, result.x))
print(result)
print(f"The mean squared error fell from {before:.4f} to {after:.4f}.")
assert result.converged and after < 0.6 * before
