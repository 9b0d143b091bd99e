// Times one Darcy solve in MFEM, and prints the result as JSON. mfem_darcy.py runs this.
// The standard input may hold the mesh's vertices, with x running fastest.

#include <sys/resource.h>

#include <chrono>
#include <cstdio>
#include <iostream>

#include "hybridised.hpp"
#include "saddle_point.hpp"

static void measure(Mesh &mesh, const Settings &settings, bool report) {
  const int r = settings.at("r");
  const bool hybridised = settings.at("hybridised");

  if (!hybridised) mesh.EnsureNodes();  // partial assembly takes the geometry as a field
  const auto start = std::chrono::steady_clock::now();
  const int basis = hybridised ? BasisType::GaussLegendre : BasisType::IntegratedGLL;
  Discretisation d(mesh, r, basis, settings.at("lobatto"));
  const int iterations = (hybridised ? solve_hybridised : solve_saddle_point)(d, settings);
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  rusage usage;
  getrusage(RUSAGE_SELF, &usage);
  if (!report) return;

  const IntegrationRule *rules[Geometry::NumGeom] = {};
  rules[Geometry::CUBE] = &IntRules.Get(Geometry::CUBE, 2 * r + 3);
  VectorFunctionCoefficient flux(3, exact_flux);
  FunctionCoefficient pressure(exact_pressure);
  std::printf(
      "{\"seconds\": %.6f, \"bytes\": %ld, \"unknowns\": %d, \"iterations\": %d, "
      "\"errors\": [%.9e, %.9e]}\n",
      elapsed.count(), usage.ru_maxrss * 1024, d.pressure.Size(), iterations,
      d.flux.ComputeL2Error(flux, rules), d.pressure.ComputeL2Error(pressure, rules));
}

int main(int count, char *arguments[]) {
  Mpi::Init();
  Hypre::Init();
  Settings settings;
  for (int i = 1; i < count; i++) {
    const std::string pair = arguments[i];
    settings[pair.substr(0, pair.find('='))] = std::stod(pair.substr(pair.find('=') + 1));
  }

  Mesh warm_up = Mesh::MakeCartesian3D(2, 2, 2, Element::HEXAHEDRON);
  measure(warm_up, settings, false);

  const int cells = settings.at("cells");
  // Cells in lexicographic order take fewer iterations than along a space-filling curve.
  Mesh mesh = Mesh::MakeCartesian3D(cells, cells, cells, Element::HEXAHEDRON, 1, 1, 1, false);
  double x[3];
  for (int vertex = 0; std::cin >> x[0] >> x[1] >> x[2]; vertex++)
    std::copy(x, x + 3, mesh.GetVertex(vertex));
  measure(mesh, settings, true);
}
