#include "proof/enclosure.hpp"

namespace qef {

Matrix moduli(const CMatrix& a) {
  return a.unaryExpr([](Complex z) { return modulus(z); });
}

Matrix Discs::largest() const { return moduli(centre) + radius; }

Discs operator*(const Discs& a, const Discs& b) {
  const Matrix size = moduli(a.centre), other = b.largest();
  const Matrix own = a.radius + (a.centre.cols() + 4) * kEpsilon * size;
  return {a.centre.lazyProduct(b.centre), own.lazyProduct(other) + size.lazyProduct(b.radius)};
}

Enclosure::Enclosure(Discs T, Discs B, Discs C, Discs D)
    : T_(std::move(T)), B_(std::move(B)), C_(std::move(C)), D_(std::move(D)) {
  // The round-off of a substitution, and of a product, counts as an error of the matrices.
  const Matrix size = moduli(T_.centre);
  if ((size.array() != 0).count() > (size.diagonal().array() != 0).count()) couplings_ = size;
  T_.radius += (couplings_.size() ? order() + 8 : 8) * kEpsilon * size;
  C_.radius += (order() + 4) * kEpsilon * moduli(C_.centre);
  D_.radius += kEpsilon * moduli(D_.centre);
  C_largest_ = C_.largest();
}

CMatrix Enclosure::solve(Complex s, CMatrix right) const {
  for (Index i = order() - 1; i >= 0; --i) {
    const Complex gap = s - T_.centre(i, i);
    right.row(i) *= std::conj(gap) / std::norm(gap);
    for (Index j = 0; couplings_.size() && j < right.cols(); ++j)
      right.col(j).head(i) += right(i, j) * T_.centre.col(i).head(i);
  }
  return right;
}

Matrix Enclosure::bound(const Vector& distance, const Matrix& right) const {
  if (!(distance.array() > 0).all()) return Matrix::Constant(right.rows(), right.cols(), kInfinity);
  const auto substitute = [&](Matrix x) {
    for (Index i = order() - 1; i >= 0; --i) {
      x.row(i) /= distance[i];
      for (Index j = 0; couplings_.size() && j < x.cols(); ++j)
        x.col(j).head(i) += x(i, j) * couplings_.col(i).head(i);
    }
    return x;
  };
  return series_bound(substitute(right),
                      [&](const Matrix& x) { return substitute(real_times(T_.radius, x)); });
}

// With R = (s − T)⁻¹, the state at s + δ is R B − δ R² B + e, and (s + δ − T) e = δ² R² B.
Discs Enclosure::around(Complex s, double reach) const {
  reach += 8 * kEpsilon * modulus(s);
  const CMatrix state = solve(s, B_.centre), slope = solve(s, state);
  const Matrix change = reach * moduli(slope), size = moduli(state) + change;
  const Vector distance = moduli(s - T_.centre.diagonal().array()).array() - reach;
  const Matrix rest = bound(distance, reach * change + B_.radius + real_times(T_.radius, size));
  return {D_.centre + times(C_.centre, state), D_.radius + reach * moduli(times(C_.centre, slope)) +
                                                   real_times(C_largest_, rest) +
                                                   real_times(C_.radius, size)};
}

Discs Enclosure::beyond(double real, double frequency) const {
  const Vector distance = T_.centre.diagonal().unaryExpr([&](Complex pole) {
    return modulus({real - pole.real(), std::max(0.0, frequency - std::abs(pole.imag()))});
  });
  return {D_.centre, D_.radius + real_times(C_largest_, bound(distance, B_.largest()))};
}

}  // namespace qef
