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

}  // namespace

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

}  // namespace qef
