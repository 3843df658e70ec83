#include "factor/schur.hpp"

#include <stdexcept>

#include "factor/balance.hpp"

namespace qef {

BalancedSystem::BalancedSystem(const Matrix& given_A, const Matrix& given_B, const Matrix& given_C,
                               const Vector& scaling)
    : scale(scaling),
      A(scaled(given_A, scale)),
      B(scale.cwiseInverse().asDiagonal() * given_B),
      C(given_C * scale.asDiagonal()),
      S(A) {
  // Fourth powers of the rates must not leave the range of a double.
  const double size = A.cwiseAbs().maxCoeff();
  if (!(size < 1e60 && (size > 1e-60 || size == 0)) || real_schur(S, Q, false) < 0)
    throw std::range_error(
        "A has no Schur form with rates between 1e-60 and 1e60. Choose another unit of time.");
}

}  // namespace qef
