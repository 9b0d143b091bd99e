"""A dielectric ring: its exact modes, and the modes in a record of its field."""

import math

import numpy as np
import scipy.linalg
from scipy import optimize, special

INDEX, RADII = 3.4, (1.0, 2.0)
HALF_WIDTH = 3.0  # of the square inside the absorbing layer
BAND = 0.1, 0.19  # of frequencies, with the angular orders 3, 4 and 5
GUESSES = {3: 0.118, 4: 0.147, 5: 0.176}
PULSE = 48.0  # its duration
PROBES = [(1.5, 0.1), (0.3, 1.3), (-1.0, 1.2), (1.2, 1.3), (-1.7, 0.4), (-0.3, 1.8)]


def pulse(t):
    """A wave packet in the band. It has no mean, so it leaves no charge."""
    return math.sin(0.94 * (t - PULSE / 2)) * math.exp(-((8 * t / PULSE - 4) ** 2))


def exact_mode(order):
    """Its frequency and quality factor, from the determinant of Bessel functions."""

    def determinant(frequency):
        k, matrix = 2 * np.pi * frequency, np.zeros((4, 4), complex)
        vacuum = (special.jv, special.jvp), (special.hankel1, special.h1vp)
        for side, radius in enumerate(RADII):
            rows = slice(2 * side, 2 * side + 2)
            matrix[rows, side] = [f(order, k * radius) for f in vacuum[side]]
            for column, (f, slope) in enumerate([vacuum[0], (special.yv, special.yvp)], 2):
                x = INDEX * k * radius
                matrix[rows, column] = f(order, x), INDEX * slope(order, x)
        return np.linalg.det(matrix)

    root = optimize.newton(determinant, GUESSES[order] * (1 - 1e-3j), tol=1e-12)
    return root.real, -root.real / (2 * root.imag)


def modes_of(record, dt, band=BAND):
    """The frequencies in the band and their quality factors, by Hua and Sarkar's matrix pencil.

    ``record`` has a row for each time, and a column for each probe.
    """
    stride = max(1, int(1 / (6 * band[1] * dt)))
    samples = record[::stride] / np.abs(record).max()
    windows = np.lib.stride_tricks.sliding_window_view(samples, len(samples) // 2, axis=0)
    _, sizes, rows = scipy.linalg.svd(windows.reshape(-1, windows.shape[2]), full_matrices=False)
    signal = rows[sizes > 1e-7 * sizes[0]][: 2 * len(sizes) // 3].T
    roots = np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:])[0])
    roots = roots[np.abs(roots) < 1.01]  # the others fit noise
    amplitudes = np.linalg.lstsq(np.vander(roots, len(samples), increasing=True).T, samples)[0]
    strengths = np.abs(amplitudes).max(axis=1)
    frequencies = np.log(roots) / (2j * np.pi * stride * dt)
    qualities = frequencies.real / (2 * frequencies.imag)
    found = (band[0] < frequencies.real) & (frequencies.real < band[1]) & (qualities > 20)
    found &= strengths > 1e-3
    return sorted(zip(frequencies.real[found], qualities[found], strict=True))
