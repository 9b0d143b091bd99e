"""The open-space problems in Meep. This runs in the Python that has it, without DOLFINx."""

import math

import meep as mp
import numpy as np

from benchmarks.worker import Stopwatch, serve

mp.verbosity(0)


def ring(resolution, layer, half_width, probes, pulse, duration, interval):
    """With its mirror symmetry, smoothed pixels, and the largest stable step."""
    with Stopwatch() as watch:
        envelope = mp.GaussianSource(0.15, width=pulse / 8 / math.sqrt(2), cutoff=4 * math.sqrt(2))
        simulation = mp.Simulation(
            cell_size=mp.Vector3(1, 1) * 2 * (half_width + layer),
            resolution=resolution,
            geometry=[mp.Cylinder(2, material=mp.Medium(index=3.4)), mp.Cylinder(1)],
            sources=[mp.Source(envelope, mp.Ez, mp.Vector3(1.2))],
            boundary_layers=[mp.PML(layer, R_asymptotic=1e-8)],
            symmetries=[mp.Mirror(mp.Y)],
            Courant=0.7,
        )
        simulation.init_sim()
        fields, record = simulation.fields, []
        stride, steps = int(interval / fields.dt), int((pulse + duration) / fields.dt)
        for step in range(steps):
            fields.step()
            if step * fields.dt > pulse and step % stride == 0:
                record.append(
                    [simulation.get_field_point(mp.Ez, mp.Vector3(*x)).real for x in probes]
                )
    unknowns = round(3 * (2 * (half_width + layer) * resolution) ** 2 / 2)
    return {
        **watch.result,
        "record": record,
        "dt": stride * fields.dt,
        "steps": steps,
        "unknowns": unknowns,
    }


def cavity(resolution, sides):
    """Only its steps are timed, and its error is taken at its own grid points."""
    k = np.pi / np.array(sides)
    omega = np.linalg.norm(k)
    simulation = mp.Simulation(cell_size=mp.Vector3(*sides), resolution=resolution, Courant=0.577)
    simulation.init_sim()
    fields = simulation.fields
    fields.require_component(mp.Ex)
    kx, ky, kz = k.tolist()
    # The origin is the centre. B is zero half a step before the start, so E then had its peak.
    start = math.cos(omega * fields.dt / 2)
    modes = {
        mp.Dx: lambda p: -ky * math.sin(kx * p.x) * math.cos(ky * p.y) * math.cos(kz * p.z),
        mp.Dy: lambda p: kx * math.cos(kx * p.x) * math.sin(ky * p.y) * math.cos(kz * p.z),
    }
    for component, mode in modes.items():
        simulation.initialize_field(component, lambda p, mode=mode: start * mode(p))
    nodes = np.rint(np.random.default_rng(0).uniform(-0.45, 0.45, (200, 3)) * sides * resolution)
    points = [mp.Vector3(*(node + np.array([0.5, 0, 0])) / resolution) for node in nodes]
    shape = np.array([modes[mp.Dx](point) for point in points])

    def error():
        found = np.array([simulation.get_field_point(mp.Ex, point).real for point in points])
        exact = shape * math.cos(omega * (fields.time() + fields.dt / 2))
        return np.linalg.norm(found - exact) / np.linalg.norm(shape)

    steps = round(20 * np.pi / omega / fields.dt)
    with Stopwatch() as watch:
        for _ in range(steps):
            fields.step()
    # An error of phase is in B at that time, and in E a quarter of a period later.
    errors = [error()]
    for _ in range(steps // 40):
        fields.step()
    unknowns = round(6 * math.prod(sides) * resolution**3)
    return {**watch.result, "error": max(*errors, error()), "steps": steps, "unknowns": unknowns}


if __name__ == "__main__":
    serve(globals())
