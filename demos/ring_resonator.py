"""The resonances of a dielectric ring in open space, from the record of some probes.

The ring has index 3.4 between the radii 1 and 2, with E normal to its plane. The solver's E lies in
the plane, so ε and μ change places, and its B stands for that E. A dipole rings the ring, and a
perfectly matched layer takes what it radiates. The exact modes are roots of Bessel functions.
"""

from mpi4py import MPI

import numpy as np
from tqdm import tqdm

import basix_qtilde as qt
import common
import ring
import ring_mesh
from common import say

COMM = MPI.COMM_WORLD
LAYER, FRAMES = 3.0, 20


def main():
    parser = common.parser(__doc__)
    parser.add_argument("-r", "--r", type=int, default=4, help="the polynomial degree")
    parser.add_argument("--cells", type=int, default=6, help="to a quarter turn")
    parser.add_argument("--duration", type=float, default=120.0, help="of the record")
    args = parser.parse_args()
    mesh, index_squared = ring_mesh.create(COMM, ring, args.cells, LAYER)
    solver = qt.MaxwellSolver(
        mesh,
        args.r,
        permeability=index_squared,
        pml=LAYER,
        dipoles=[((1.2, 0.0), (0.0, 1.0))],
        waveform=ring.pulse,
    )
    dt = solver.stable_dt
    solver.step(dt, int(ring.PULSE / dt) + 1)
    probe = solver.probe(ring.PROBES)
    for _ in tqdm(range(FRAMES), unit="frame", disable=COMM.rank > 0):
        solver.step(dt, int(args.duration / dt / FRAMES))

    modes = ring.modes_of(probe.B, dt)
    if not modes:
        raise ValueError("The record is too short to tell the modes apart. Raise --duration.")
    say("order   frequency       exact         Q     exact")
    for order in ring.GUESSES:
        frequency, quality = ring.exact_mode(order)
        found = modes[np.argmin([abs(mode[0] - frequency) for mode in modes])]
        say(f"{order:5d}{found[0]:12.8f}{frequency:12.8f}{found[1]:10.2f}{quality:10.2f}")
    say(f"Wrote {qt.write(args.output / 'ring_resonator.pvd', solver.E, solver.B)}, for ParaView")

    samples = common.sample(mesh, solver.B / index_squared, 7)
    if COMM.rank == 0:
        figure, (field, spectrum) = common.panels(2, 4.2, 3.6)
        inside = np.abs(samples[0]).max(axis=1) < ring.HALF_WIDTH
        top, title = 0.8 * np.abs(samples[2][inside]).max(), f"The field at t = {solver.t:.0f}"
        common.paint(field, samples, title, cmap="RdBu_r", vmin=-top, vmax=top)
        for radius in ring.RADII:
            outline = radius * np.exp(2j * np.pi * np.linspace(0, 1, 200))
            field.plot(outline.real, outline.imag, "k", linewidth=0.5)
        limits = -ring.HALF_WIDTH, ring.HALF_WIDTH  # in the layer the fields are not physical
        field.set(xlim=limits, ylim=limits)
        record = probe.B[:, 0] * np.hanning(len(probe.t))
        frequencies = np.fft.rfftfreq(16 * len(record), dt)
        shown = (frequencies > 0.07) & (frequencies < 0.22)
        spectrum.plot(frequencies[shown], dt * np.abs(np.fft.rfft(record, 16 * len(record)))[shown])
        for frequency, quality in modes:
            spectrum.axvline(frequency, color="0.5", linewidth=0.5)
            spectrum.text(frequency, 0, f" Q = {quality:.0f}", rotation=90, va="bottom")
        spectrum.set(title="A probe's spectrum, and the modes found", xlabel="frequency")
        common.save(figure, args.output / "ring_resonator.png")


if __name__ == "__main__":
    common.run(main)
