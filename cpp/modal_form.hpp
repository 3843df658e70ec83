// The one factorisation of a system, from which its transfer function, Gramians and gradient follow.
//
// A Schur form knows each pole to ε ‖A‖, which is 1e-7 of the width of a line with Q = 1e9. Newton steps on a
// residual in twice the working precision bring each width, and each residue, to its own relative accuracy.
#pragma once

#include "decouple.hpp"
#include "transfer.hpp"

namespace qef {

class ModalForm {
 public:
  // A = Q S Qᵀ is a real Schur form; `limit` is that of `decouple`.
  ModalForm(const Matrix& A, const Matrix& B, const Matrix& C, const Matrix& S, const Matrix& Q,
            double limit);

  const Transfer& transfer() const { return transfer_; }
  CVector poles() const { return form_.T.diagonal(); }
  // For each pole, how far rounding the entries of A can move its real part.
  const Vector& uncertainty() const { return uncertainty_; }

  // A = V T W with W = V⁻¹; the modal input and output matrices are W B and C V.
  const CMatrix& V() const { return form_.V; }
  const CMatrix& W() const { return W_; }
  const CMatrix& inputs() const { return B_; }
  const CMatrix& outputs() const { return C_; }

  // Solves T X + X T* + R = 0 or, if `dual`, T* X + X T + R = 0.
  CMatrix lyapunov(CMatrix R, bool dual) const;

  // The squared H₂ norm of F, and the squared H₂ norm of its round-off.
  std::pair<double, double> energy() const;

  struct Gradient {
    Matrix A, B, C;
    double noise_A, noise_B, noise_C;  // the round-off that leaving the modal basis adds to each
  };
  // The gradient in A, B and C that belongs to a sum of adjoints, laid out as a TransferAdjoint.
  Gradient gradient(CVector adjoint) const;

 private:
  CMatrix residual(const Matrix& A) const;
  void set_ports(const Matrix& B, const Matrix& C, const CMatrix& correction);
  void settle_blocks(const CMatrix& E);
  void solve_between_blocks(CMatrix& X) const;
  Complex gap(Index i, Index j) const;
  double multiplicity(Index mode) const { return mode < form_.paired ? 2 : 1; }

  BlockForm form_;
  std::vector<Index> begin_, end_;  // the block of each mode
  CMatrix W_, B_, C_;
  Vector detuning_, uncertainty_;
  Transfer transfer_;
};

}  // namespace qef
