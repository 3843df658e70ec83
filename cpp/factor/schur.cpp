#include "factor/schur.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <stdexcept>
#include <vector>

#include "factor/balance.hpp"

namespace qef {
namespace {

// SciPy's LAPACK has integers of 32 or 64 bits. No integer array is read here, so the wider type serves both.
static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "qefcontrol needs a little-endian processor.");
using Int = std::int64_t;
using Select = Int (*)(double*, double*);
using Dgees = void (*)(char*, char*, Select, Int*, double*, Int*, Int*, double*, double*, double*, Int*,
                       double*, Int*, Int*, Int*);
Dgees dgees = nullptr;

// Overwrites S with its Schur form. If `sorted`, stable eigenvalues come first. Returns their number, or −1.
Index real_schur(Matrix& S, Matrix& Q, bool sorted) {
  if (!S.allFinite()) return -1;
  char vectors = 'V', sort = sorted ? 'S' : 'N';
  Int n = S.rows(), stable = 0, size = 64 * n, info = 0;
  std::vector<double> real(n), imag(n), work(size);
  std::vector<Int> flags(n);
  // Columns an odd number of cache lines apart spread a row over the cache's sets.
  Int stride = (n + 7) / 8 * 8 | 8;
  Matrix form(stride, n), basis(stride, n);
  form.topRows(n) = S;
  const Select is_stable = [](double* re, double*) -> Int { return *re < 0; };
  dgees(&vectors, &sort, is_stable, &n, form.data(), &stride, &stable, real.data(), imag.data(), basis.data(),
        &stride, work.data(), &size, flags.data(), &info);
  S = form.topRows(n), Q = basis.topRows(n);
  return info ? -1 : stable;
}

Matrix scaled(const Matrix& A, const Vector& scale) {
  return scale.cwiseInverse().asDiagonal() * A * scale.asDiagonal();
}

}  // namespace

void set_dgees(void* address) { dgees = reinterpret_cast<Dgees>(address); }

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

std::optional<Matrix> riccati_estimate(const Matrix& A, const Matrix& B, const Vector& signs, const Matrix& C,
                                       bool alternative, double inflation, double shift) {
  const Index n = A.rows();
  const Vector scale = balance(A, B, C, alternative);
  const Matrix inputs = scale.cwiseInverse().asDiagonal() * B, outputs = C * scale.asDiagonal();
  Matrix drift = scaled(A, scale), Q = real_times(outputs.transpose(), outputs);
  const Matrix G = real_times(inputs * signs.asDiagonal(), inputs.transpose());
  const auto size = [](const Matrix& a, double otherwise) {
    const double largest = a.cwiseAbs().maxCoeff();
    return largest > 0 ? largest : otherwise;
  };
  const double rate = size(drift, 1), g = size(G, square(rate) / size(Q, rate));
  drift.diagonal().array() -= shift * rate;
  Q.diagonal().array() += inflation * std::max(size(Q, 0), inflation * square(rate) / g);

  // X is `unit` times the solution of an equation whose G and Q are of one size.
  const double unit = std::sqrt(size(Q, square(rate) / g) / g);
  Matrix H(2 * n, 2 * n), U;
  H << drift, -unit * G, Q / -unit, -drift.transpose();
  if (!H.allFinite()) return std::nullopt;
  const Vector inner = balance(H);
  H = scaled(H, inner);
  if (real_schur(H, U, true) != n) return std::nullopt;
  const Matrix transposed =
      real_solve(U.topLeftCorner(n, n).transpose(), U.bottomLeftCorner(n, n).transpose());
  if (!(transposed.cwiseAbs().maxCoeff<Eigen::PropagateNaN>() < 1e15)) return std::nullopt;
  // Eigenvalues on the axis can pass for stable ones by round-off, but then the subspace is not Lagrangian.
  const Matrix skew =
      real_times((inner.head(n).cwiseProduct(inner.tail(n)).asDiagonal() * U.topLeftCorner(n, n)).transpose(),
                 U.bottomLeftCorner(n, n));
  if ((skew - skew.transpose()).norm() > 1e-4 * skew.norm() + 1e-10 * inner.head(n).dot(inner.tail(n)))
    return std::nullopt;
  const Matrix half = inner.head(n).cwiseProduct(scale).cwiseInverse().asDiagonal() * transposed *
                      (unit / 2 * inner.tail(n).cwiseQuotient(scale)).asDiagonal();
  return half + half.transpose();
}

}  // namespace qef
