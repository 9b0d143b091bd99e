// Hybridised Raviart–Thomas: each cell's flux and pressure are eliminated, and CG under BoomerAMG
// finds the pressure's trace λ on the inner faces.
//
// On a cell, M u - Bᵀp + Cᵀλ = 0 and B u = f, and the sum of C u over the cells is zero.
// MFEM's class Hybridization takes a form on one space, so this file does the elimination. It calls
// LAPACK, which conda-forge's MFEM does not.
#pragma once

#include "problem.hpp"

#include <mfem/linalg/kernels.hpp>

extern "C" {
void dsyrk_(const char *, const char *, const int *, const int *, const double *, const double *,
            const int *, const double *, double *, const int *);
void dpotrf_(const char *, const int *, double *, const int *, int *);
void dtrsm_(const char *, const char *, const char *, const char *, const int *, const int *,
            const double *, const double *, const int *, double *, const int *);
}

// The lower triangle of G = A Aᵀ.
inline void gram(const DenseMatrix &A, DenseMatrix &G) {
  const int rows = A.Height(), columns = A.Width();
  const double one = 1, zero = 0;
  dsyrk_("L", "N", &rows, &columns, &one, A.Data(), &rows, &zero, G.Data(), &rows);
}

// Factors the leading n × n block of A as L Lᵀ, in its lower triangle.
inline void factor(int n, DenseMatrix &A) {
  const int stride = A.Height();
  int failure;
  dpotrf_("L", &n, A.Data(), &stride, &failure);
  MFEM_VERIFY(!failure, "A cell's matrix is not positive definite.");
}

// X becomes X L⁻ᵀ for "T", or X L⁻¹ for "N", where L is the leading n × n block of a factor.
inline void divide(double *X, int rows, int stride, int n, const DenseMatrix &L, const char *how) {
  const int height = L.Height();
  const double one = 1;
  dtrsm_("R", "L", how, "N", &rows, &n, &one, L.Data(), &height, X, &stride);
}

// The flux's mass matrix on any cell, from basis functions that are tabulated once.
class CellMass {
  const IntegrationRule &rule;
  std::vector<DenseMatrix> shapes;  // for each point, (DOFs, 3)
  DenseMatrix weighted, R{3}, G{3};
  CellMaps maps;

 public:
  CellMass(const Mesh &mesh, const FiniteElement &element, const IntegrationRule &rule)
      : rule(rule),
        shapes(rule.Size(), DenseMatrix(element.GetDof(), 3)),
        weighted(element.GetDof(), 3 * rule.Size()),
        maps(mesh, rule) {
    for (int q = 0; q < rule.Size(); q++) element.CalcVShape(rule[q], shapes[q]);
  }

  void assemble(int cell, DenseMatrix &M) {
    for (int q = 0; q < rule.Size(); q++) {
      maps.move_to(cell, q);
      resistance(maps.at, R);
      double RJ[9];
      kernels::Mult(3, 3, 3, R.Data(), maps.jacobian.Data(), RJ);
      kernels::MultAtB(3, 3, 3, maps.jacobian.Data(), RJ, G.Data());
      G *= rule[q].weight / maps.jacobian.Det();
      CholeskyFactors(G.Data()).Factor(3);
      const DenseMatrix &shape = shapes[q];
      for (int i = 0; i < shape.Height(); i++) {
        weighted(i, 3 * q) = shape(i, 0) * G(0, 0) + shape(i, 1) * G(1, 0) + shape(i, 2) * G(2, 0);
        weighted(i, 3 * q + 1) = shape(i, 1) * G(1, 1) + shape(i, 2) * G(2, 1);
        weighted(i, 3 * q + 2) = shape(i, 2) * G(2, 2);
      }
    }
    gram(weighted, M);
  }
};

inline int solve_hybridised(Discretisation &d, const Settings &settings) {
  Mesh &mesh = *d.fluxes.GetMesh();
  const int nu = d.divergence.Width(), np = d.divergence.Height(), per_face = d.r * d.r;
  const int nt = 6 * per_face, n = np + nt, cells = mesh.GetNE();

  // The rows of B, then those of C. A face's DOFs come first, and C holds their outflows.
  DenseMatrix constraints(n, nu);
  for (int i = 0; i < np; i++) {
    for (int j = 0; j < nu; j++) constraints(i, j) = d.divergence(i, j);
    for (int j = 0; j < nt; j++) constraints(np + j, j) += d.divergence(i, j);
  }

  // λ takes the numbers of the flux's DOFs on inner faces, and is zero on the boundary.
  std::vector<int> numbers(mesh.GetNumFaces() * per_face, -1);
  Array<int> dofs;
  int size = 0;
  for (int face = 0; face < mesh.GetNumFaces(); face++)
    for (int j = 0; j < per_face && mesh.FaceIsInterior(face); j++)
      numbers[face * per_face + j] = size++;
  const auto number = [&](int j) { return numbers[FiniteElementSpace::DecodeDof(dofs[j])]; };

  // A row couples the faces of two cells. Its own face's columns come first, then each cell's.
  const int width = 11 * per_face;
  SparseMatrix H(size, size, width);
  std::vector<int> filled(size, per_face);
  Vector g(size), trace(size);
  g = 0.0;

  // For each cell, the maps from (p, -λ) to u, and from λ to p.
  DenseTensor to_flux(n, nu, cells), to_pressure(nt, np, cells);
  CellMass mass(mesh, *d.fluxes.GetFE(0), d.rule);
  DenseMatrix M(nu), G(n);
  for (int cell = 0; cell < cells; cell++) {
    mass.assemble(cell, M);
    factor(nu, M);
    DenseMatrix &X = to_flux(cell) = constraints;
    divide(X.Data(), n, n, nu, M, "T");
    gram(X, G);  // [B; C] M⁻¹ [B; C]ᵀ
    divide(X.Data(), n, n, nu, M, "N");

    const double one = 1, minus_one = -1;
    double *coupling = &G(np, 0), *f = &d.load[cell * np], *p = &d.pressure[cell * np];
    factor(np, G);
    divide(coupling, nt, n, np, G, "T");
    dsyrk_("L", "N", &nt, &np, &minus_one, coupling, &n, &one, &G(np, np), &n);
    divide(coupling, nt, n, np, G, "N");
    to_pressure(cell).CopyMN(G, nt, np, np, 0);
    std::copy(f, f + np, p);  // becomes the pressure for λ = 0
    divide(p, 1, 1, np, G, "T");
    divide(p, 1, 1, np, G, "N");

    d.fluxes.GetElementDofs(cell, dofs);
    for (int i = 0; i < nt; i++) {
      const int row = number(i);
      if (row < 0) continue;
      for (int k = 0; k < np; k++) g[row] += G(np + i, k) * f[k];
      for (int j = 0; j < nt; j++) {
        const int column = number(j);
        if (column < 0) continue;
        const int place = i / per_face == j / per_face ? column % per_face : filled[row]++;
        H.GetJ()[row * width + place] = column;
        H.GetData()[row * width + place] += G(np + std::max(i, j), np + std::min(i, j));
      }
    }
  }
  int *starts = H.GetI();  // close the gaps that the boundary's faces have left
  for (int row = 0; row < size; row++) {
    starts[row + 1] = starts[row] + filled[row];
    for (int j = 0; j < filled[row]; j++) {
      H.GetJ()[starts[row] + j] = H.GetJ()[row * width + j];
      H.GetData()[starts[row] + j] = H.GetData()[row * width + j];
    }
  }

  VCycle multigrid(H, settings);
  CGSolver cg;
  const int iterations = iterate(cg, multigrid.matrix, multigrid.cycle, g, trace, settings);

  Vector known(n), local(nt), u(nu);
  for (int cell = 0; cell < cells; cell++) {
    d.fluxes.GetElementDofs(cell, dofs);
    for (int j = 0; j < nt; j++) local[j] = number(j) < 0 ? 0 : trace[number(j)];
    Vector p(d.pressure, cell * np, np);
    to_pressure(cell).AddMultTranspose(local, p);
    local.Neg();
    known.SetVector(p, 0), known.SetVector(local, np);
    to_flux(cell).MultTranspose(known, u);
    d.flux.SetSubVector(dofs, u);
  }
  return iterations;
}
