// Bounds on a transfer function over a whole region of the plane, with its round-off.
#pragma once

#include "base/dense.hpp"

namespace qef {

// A matrix whose entries each lie in a disc. A radius is infinite, or NaN, where there is no bound.
struct Discs {
  Discs(CMatrix centres, Matrix radii) : centre(std::move(centres)), radius(std::move(radii)) {}
  Discs(Index rows, Index cols) : centre(CMatrix::Zero(rows, cols)), radius(Matrix::Zero(rows, cols)) {}

  Matrix largest() const;
  bool bounded() const { return radius.allFinite(); }

  CMatrix centre;
  Matrix radius;
};

Discs operator*(const Discs& a, const Discs& b);
// The moduli of the entries. A guard against under- and overflow at each one would take most of a proof's
// time.
Matrix moduli(const CMatrix& a);
inline double modulus(Complex z) {
  const double squared = std::norm(z);
  return (squared > 1e-290 && squared < 1e290) || z == 0.0 ? std::sqrt(squared) : std::abs(z);
}

// Bounds the solution of x ≤ first + step(x), for a monotone linear `step`, by a geometric series.
template <class Step>
Matrix series_bound(const Matrix& first, const Step& step) {
  // An entry of `first` may vanish where that of the next term does not.
  const Matrix both = first + step(first), next = step(both);
  double ratio = 0;
  for (Index i = 0; i < both.size(); ++i)
    if (!(next(i) <= ratio * both(i))) ratio = next(i) < both(i) ? next(i) / both(i) : 1;
  return ratio < 1 ? Matrix(both / (1 - ratio)) : Matrix::Constant(first.rows(), first.cols(), kInfinity);
}

// D + C (s − T)⁻¹ B. The centre of T is upper triangular.
class Enclosure {
 public:
  Enclosure(Discs T, Discs B, Discs C, Discs D);

  // For all s within `reach` of the given one. The bound is exact to the first order in that.
  Discs around(Complex s, double reach) const;
  // For all s with this real part and |Im s| ≥ `frequency`.
  Discs beyond(double real, double frequency) const;

  double fastest() const { return T_.centre.size() ? moduli(T_.centre.diagonal()).maxCoeff() : 0; }
  Index order() const { return T_.centre.rows(); }
  Index inputs() const { return D_.centre.cols(); }
  Index outputs() const { return D_.centre.rows(); }

 private:
  CMatrix solve(Complex s, CMatrix right) const;
  // Bounds (s − T)⁻¹ x for |x| ≤ `right`, where s is no nearer to each pole than its `distance`.
  Matrix bound(const Vector& distance, const Matrix& right) const;

  Discs T_, B_, C_, D_;
  Matrix couplings_, C_largest_;  // the first is |T|, or empty if T is diagonal
};

}  // namespace qef
