// The Darcy problem of problems.py, and what both of MFEM's routes share.
#pragma once

#include <cmath>
#include <map>
#include <string>
#include <vector>

#include <mfem.hpp>

using namespace mfem;

// The name=value pairs of the command line. mfem_darcy.py says what each means.
using Settings = std::map<std::string, double>;

struct Permeability {
  double xx, yy, zz, xz, yz;

  explicit Permeability(const Vector &at) {
    const double x = at[0], y = at[1], z = at[2];
    xx = x * x + (y + 2) * (y + 2), yy = z * z + 2, zz = (y + 1) * (y + 1);
    xz = std::cos(x * y), yz = std::sin(x * y);
  }
};

// The pressure is X(x) Y(y) Z(z). Each array holds a factor and its first two derivatives.
struct Pressure {
  double X[3], Y[3], Z[3];

  explicit Pressure(const Vector &at) {
    fill(X, at[0], 1), fill(Y, at[1], 1), fill(Z, at[2], 0);
  }

  static void fill(double *f, double t, double growth) {
    const double e = growth ? std::exp(t) : 1, s = e * std::sin(M_PI * t);
    const double c = e * M_PI * std::cos(M_PI * t);
    f[0] = s, f[1] = c + growth * s, f[2] = (growth - M_PI * M_PI) * s + 2 * growth * c;
  }

  double derivative(int i, int j, int k) const { return X[i] * Y[j] * Z[k]; }
};

inline double exact_pressure(const Vector &at) { return Pressure(at).derivative(0, 0, 0); }

inline void exact_flux(const Vector &at, Vector &u) {
  const Permeability K(at);
  const Pressure p(at);
  const double px = p.derivative(1, 0, 0), py = p.derivative(0, 1, 0), pz = p.derivative(0, 0, 1);
  u[0] = -K.xx * px - K.xz * pz;
  u[1] = -K.yy * py - K.yz * pz;
  u[2] = -K.xz * px - K.yz * py - K.zz * pz;
}

inline double source(const Vector &at) {
  const Permeability K(at);
  const Pressure p(at);
  return -(K.xx * p.derivative(2, 0, 0) + K.yy * p.derivative(0, 2, 0) +
           K.zz * p.derivative(0, 0, 2) + 2 * K.xz * p.derivative(1, 0, 1) +
           2 * K.yz * p.derivative(0, 1, 1) + 2 * at[0] * p.derivative(1, 0, 0) +
           (at[0] * K.xz - at[1] * K.yz) * p.derivative(0, 0, 1));
}

// The inverse of the permeability.
inline void resistance(const Vector &at, DenseMatrix &R) {
  const Permeability K(at);
  const double scale = 1 / (K.xx * (K.yy * K.zz - K.yz * K.yz) - K.yy * K.xz * K.xz);
  R(0, 0) = scale * (K.yy * K.zz - K.yz * K.yz);
  R(1, 1) = scale * (K.xx * K.zz - K.xz * K.xz);
  R(2, 2) = scale * K.xx * K.yy;
  R(0, 1) = R(1, 0) = scale * K.xz * K.yz;
  R(0, 2) = R(2, 0) = -scale * K.yy * K.xz;
  R(1, 2) = R(2, 1) = -scale * K.xx * K.yz;
}

// The trilinear maps of the cells at the points of one rule. The shape functions are tabulated
// once, where MFEM's ElementTransformation evaluates them again at each point of each cell.
class CellMaps {
  const Mesh &mesh;
  std::vector<Vector> values;       // for each point, (8)
  std::vector<DenseMatrix> slopes;  // for each point, (8, 3)

 public:
  Vector at{3};
  DenseMatrix jacobian{3};

  CellMaps(const Mesh &mesh, const IntegrationRule &rule)
      : mesh(mesh), values(rule.Size(), Vector(8)), slopes(rule.Size(), DenseMatrix(8, 3)) {
    const TriLinear3DFiniteElement element;
    for (int q = 0; q < rule.Size(); q++)
      element.CalcShape(rule[q], values[q]), element.CalcDShape(rule[q], slopes[q]);
  }

  void move_to(int cell, int q) {
    const int *corners = const_cast<Element *>(mesh.GetElement(cell))->GetVertices();
    const double *value = values[q].GetData(), *slope = slopes[q].Data();
    double x[3] = {}, J[9] = {};
    for (int v = 0; v < 8; v++) {
      const double *corner = mesh.GetVertex(corners[v]);
      for (int i = 0; i < 3; i++) {
        x[i] += value[v] * corner[i];
        for (int j = 0; j < 3; j++) J[i + 3 * j] += slope[v + 8 * j] * corner[i];
      }
    }
    std::copy(x, x + 3, at.GetData()), std::copy(J, J + 9, jacobian.Data());
  }
};

// Raviart–Thomas fluxes of degree r, their pressures, and the load on those.
struct Discretisation {
  int r;
  RT_FECollection flux_elements;
  L2_FECollection pressure_elements;
  FiniteElementSpace fluxes, pressures;
  GridFunction flux, pressure;
  IntegrationRules lobatto_rules{0, Quadrature1D::GaussLobatto};
  const IntegrationRule &rule;  // of the mass, with r + 1 points a direction
  Vector load;             // the DOFs of a cell's pressure are consecutive
  DenseMatrix divergence;  // (div v, q) on a cell, which the Piola map makes the same on all

  Discretisation(Mesh &mesh, int r, int open_basis, bool lobatto)
      : r(r),
        flux_elements(r - 1, 3, BasisType::GaussLobatto, open_basis),
        pressure_elements(r - 1, 3),
        fluxes(&mesh, &flux_elements),
        pressures(&mesh, &pressure_elements),
        flux(&fluxes),
        pressure(&pressures),
        rule(lobatto ? lobatto_rules.Get(Geometry::CUBE, 2 * r - 1)
                     : IntRules.Get(Geometry::CUBE, 2 * r + 1)),
        load(pressures.GetNDofs()) {
    VectorFEDivergenceIntegrator().AssembleElementMatrix2(
        *fluxes.GetFE(0), *pressures.GetFE(0), *mesh.GetElementTransformation(0), divergence);

    // The pressure's nodes are Gauss points, so their rule gives the load with one term each.
    const IntegrationRule &nodes = IntRules.Get(Geometry::CUBE, 2 * r - 1);
    CellMaps maps(mesh, nodes);
    for (int cell = 0, dof = 0; cell < mesh.GetNE(); cell++)
      for (int q = 0; q < nodes.Size(); q++) {
        maps.move_to(cell, q);
        load[dof++] = nodes[q].weight * maps.jacobian.Det() * source(maps.at);
      }
  }
};

// One V-cycle of BoomerAMG on a serial matrix, which must outlive it.
struct VCycle {
  HYPRE_BigInt rows[2];
  HypreParMatrix matrix;
  HypreBoomerAMG cycle;

  VCycle(SparseMatrix &A, const Settings &settings)
      : rows{0, A.Height()}, matrix(MPI_COMM_WORLD, A.Height(), rows, &A), cycle(matrix) {
    cycle.SetPrintLevel(0);  // HMIS, ext+i and four entries a row are MFEM's defaults
    cycle.SetAggressiveCoarsening(settings.at("aggressive_levels"));
    HYPRE_BoomerAMGSetCycleRelaxType(cycle, 13, 1);  // forward Gauss–Seidel on the way down
    HYPRE_BoomerAMGSetCycleRelaxType(cycle, 14, 2);  // and backward on the way up
    HYPRE_BoomerAMGSetCycleRelaxType(cycle, 9, 3);   // elimination on the coarsest level
  }
};

// Solves from a zero guess, and returns the number of iterations.
inline int iterate(IterativeSolver &solver, const Operator &A, Solver &preconditioner,
                   const Vector &b, Vector &x, const Settings &settings) {
  solver.SetOperator(A);  // first, or the preconditioner is set up again for A
  solver.SetPreconditioner(preconditioner);
  solver.SetRelTol(settings.at("tolerance"));
  solver.SetMaxIter(2000);
  solver.iterative_mode = false;
  solver.Mult(b, x);
  MFEM_VERIFY(solver.GetConverged(), "The solver did not converge.");
  return solver.GetNumIterations();
}
