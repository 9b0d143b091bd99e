// The method of Pazner, Kolev and Vassilevski, which MFEM has as the miniapp hdiv-linear-solver
// and not in its library. The flux's DOFs are its flows through the faces of sub-cells, so the
// divergence D is an incidence matrix. The mass M is applied without a matrix, and BoomerAMG
// works on D diag(M)⁻¹ Dᵀ, which has seven entries a row at every degree.
#pragma once

#include <memory>

#include "problem.hpp"

// The inverse of the permeability, at all the points of a rule at once.
struct Resistance : SymmetricMatrixCoefficient {
  Resistance() : SymmetricMatrixCoefficient(3) {}

  using SymmetricMatrixCoefficient::Eval;
  void Eval(DenseSymmetricMatrix &, ElementTransformation &, const IntegrationPoint &) override {
    MFEM_ABORT("Partial assembly calls ProjectSymmetric.");
  }

  void ProjectSymmetric(QuadratureFunction &values) override {
    const Mesh &mesh = *values.GetSpace()->GetMesh();
    const IntegrationRule &rule = values.GetSpace()->GetIntRule(0);
    CellMaps maps(mesh, rule);
    DenseMatrix R(3);
    double *entry = values.HostWrite();
    for (int cell = 0; cell < mesh.GetNE(); cell++)
      for (int q = 0; q < rule.Size(); q++) {
        maps.move_to(cell, q);
        resistance(maps.at, R);
        for (int i = 0; i < 3; i++)
          for (int j = i; j < 3; j++) *entry++ = R(i, j);
      }
  }
};

// The inverse of [diag(M), Dᵀ; D, 0], with a V-cycle for its Schur complement.
class BlockFactorisation : public Solver {
  const SparseMatrix &D, &Dt;
  const Vector &inverse_diagonal;
  const Solver &cycle;
  mutable Vector residual;

 public:
  BlockFactorisation(const SparseMatrix &D, const SparseMatrix &Dt, const Vector &inverse_diagonal,
                     const Solver &cycle)
      : Solver(D.Width() + D.Height()), D(D), Dt(Dt), inverse_diagonal(inverse_diagonal),
        cycle(cycle), residual(D.Height()) {}

  void SetOperator(const Operator &) override {}

  void Mult(const Vector &b, Vector &x) const override {
    const int nu = D.Width(), np = D.Height();
    const Vector f(b.GetData(), nu), g(b.GetData() + nu, np);
    Vector u(x.GetData(), nu), p(x.GetData() + nu, np);
    for (int i = 0; i < nu; i++) u.GetData()[i] = inverse_diagonal.GetData()[i] * f.GetData()[i];
    D.Mult(u, residual);
    residual -= g;
    cycle.Mult(residual, p);
    Dt.Mult(p, u);
    subtract(f, u, u);
    u *= inverse_diagonal;
  }
};

inline int solve_saddle_point(Discretisation &d, const Settings &settings) {
  Mesh &mesh = *d.fluxes.GetMesh();
  const int nu = d.fluxes.GetNDofs(), np = d.pressures.GetNDofs(), cells = mesh.GetNE();
  const int per_cell = d.divergence.Height();

  // On a cell (div v, q) = T D, where T tests the sub-cells' densities against the pressures.
  L2_HexahedronElement densities(d.r - 1, BasisType::IntegratedGLL);
  densities.SetMapType(FiniteElement::INTEGRAL);
  DenseMatrix T, incidence(per_cell, d.divergence.Width());
  MassIntegrator().AssembleElementMatrix2(densities, *d.pressures.GetFE(0),
                                          *mesh.GetElementTransformation(0), T);
  T.Invert();
  Mult(T, d.divergence, incidence);

  SparseMatrix D(np, nu, 6);
  Array<int> dofs;
  for (int cell = 0, entry = 0; cell < cells; cell++) {
    d.fluxes.GetElementDofs(cell, dofs);
    for (int i = 0; i < per_cell; i++)
      for (int j = 0; j < dofs.Size(); j++) {
        if (std::abs(incidence(i, j)) < 0.5) continue;
        D.GetJ()[entry] = FiniteElementSpace::DecodeDof(dofs[j]);
        D.GetData()[entry++] = dofs[j] < 0 ? -incidence(i, j) : incidence(i, j);
      }
  }

  Resistance coefficient;
  BilinearForm M(&d.fluxes);
  M.AddDomainIntegrator(new VectorFEMassIntegrator(coefficient));
  (*M.GetDBFI())[0]->SetIntRule(&d.rule);
  M.SetAssemblyLevel(AssemblyLevel::PARTIAL);
  M.Assemble();
  Vector inverse_diagonal(nu);
  M.AssembleDiagonal(inverse_diagonal);
  inverse_diagonal.Reciprocal();

  const std::unique_ptr<SparseMatrix> Dt(Transpose(D)), S(Mult_AtDA(*Dt, inverse_diagonal));
  VCycle multigrid(*S, settings);

  const Array<int> offsets({0, nu, nu + np});
  BlockOperator A(offsets);
  A.SetBlock(0, 0, &M), A.SetBlock(0, 1, Dt.get()), A.SetBlock(1, 0, &D);
  BlockVector b(offsets), x(offsets);
  b = 0.0;
  for (int first = 0; first < np; first += per_cell) T.Mult(&d.load[first], &b[nu + first]);

  // The miniapp has MINRES with a block diagonal, which needs more V-cycles.
  BlockFactorisation preconditioner(D, *Dt, inverse_diagonal, multigrid.cycle);
  GMRESSolver gmres;
  const int iterations = iterate(gmres, A, preconditioner, b, x, settings);

  d.flux = x.GetBlock(0);
  for (int first = 0; first < np; first += per_cell)
    T.MultTranspose(&x[nu + first], &d.pressure[first]);
  d.pressure.Neg();
  return iterations;
}
