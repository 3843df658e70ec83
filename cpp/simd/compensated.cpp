#include "simd/compensated.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "base/lapack.hpp"
#include "base/parallel.hpp"
#include "simd/lanes.hpp"
#include "simd/twofold.hpp"

namespace qef {
namespace {

constexpr int kVectors = 4, kBand = kVectors * kLanes;

// The rounding error of product = a b.
inline Lane product_error(const Lane& a, double b, const Lane& product) {
#if defined(__FMA__) || defined(__aarch64__)
  Lane error;
  for (int l = 0; l < kLanes; ++l) error[l] = __builtin_fma(a[l], b, -product[l]);
  return error;
#else
  // Dekker's splitting into halves whose products are exact.
  constexpr double kSplit = 134217729;
  const Lane a_big = kSplit * a, a_high = a_big - (a_big - a), a_low = a - a_high;
  const double b_big = kSplit * b, b_high = b_big - (b_big - b), b_low = b - b_high;
  return ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low;
#endif
}

// The products are added to `result`. The rounded sum goes there, and its error to `rest` if that is wanted.
template <int Vectors>
void multiply_band(const Matrix& a, const Matrix& b, Index first, Matrix& result, Matrix* rest) {
  const Index rows = std::min<Index>(Vectors * kLanes, a.rows() - first);
  std::vector<Lane> band(a.cols() * Vectors, Lane{});
  // Of a plant with many separate modes, a band has few columns that are not zero.
  std::vector<Index> columns;
  columns.reserve(a.cols());
  for (Index k = 0; k < a.cols(); ++k) {
    if (!a.col(k).segment(first, rows).any()) continue;
    columns.push_back(k);
    for (Index i = 0; i < rows; ++i) band[k * Vectors + i / kLanes][i % kLanes] = a(first + i, k);
  }
  for (Index j = 0; j < b.cols(); ++j) {
    Lane high[Vectors] = {}, low[Vectors] = {};
    std::memcpy(high, &result(first, j), rows * sizeof(double));
    for (const Index k : columns) {
      const double factor = b(k, j);
      if (factor == 0) continue;
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; ++v) {
        const Lane x = band[k * Vectors + v], product = x * factor;
        // Knuth's error-free sum.
        const Lane total = high[v] + product, part = total - high[v];
        low[v] += ((high[v] - (total - part)) + (product - part)) + product_error(x, factor, product);
        high[v] = total;
      }
    }
    Lane rounded[Vectors];
    for (int v = 0; v < Vectors; ++v) rounded[v] = high[v] + low[v];
    for (Index i = 0; i < rows; ++i) result(first + i, j) = rounded[i / kLanes][i % kLanes];
    if (!rest) continue;
    for (int v = 0; v < Vectors; ++v) {
      const Lane part = rounded[v] - high[v];
      low[v] = (high[v] - (rounded[v] - part)) + (low[v] - part);
    }
    for (Index i = 0; i < rows; ++i) (*rest)(first + i, j) = low[i / kLanes][i % kLanes];
  }
}

Matrix multiply(const Matrix& a, const Matrix& b, int threads, Matrix* rest, const Matrix* addend = nullptr) {
  Matrix result = addend ? *addend : Matrix::Zero(a.rows(), b.cols());
  const Index bands = (a.rows() + kLanes - 1) / kBand;
  for_each_task({threads, nullptr}, bands, 10.0 * kBand * b.size(),
                [&](long band, int) { multiply_band<kVectors>(a, b, band * kBand, result, rest); });
  for (Index first = bands * kBand; first < a.rows(); first += kLanes)
    multiply_band<1>(a, b, first, result, rest);
  return result;
}

// The rounded sum and its exact error.
Twofold exact_sum(const Matrix& a, const Matrix& b) {
  Matrix total = a + b;
  Matrix error = (a - (total - (total - a))) + (b - (total - a));
  return {std::move(total), std::move(error)};
}

}  // namespace

Matrix accurate_product(const Matrix& a, const Matrix& b, int threads, const Matrix* addend) {
  return multiply(a, b, threads, nullptr, addend);
}

Twofold operator+(const Twofold& a, const Twofold& b) {
  const Twofold sum = exact_sum(a.high, b.high);
  return exact_sum(sum.high, sum.low + (a.low + b.low));
}

Twofold operator*(const Twofold& a, const Twofold& b) {
  Matrix rest(a.rows(), b.cols());
  const Matrix product = multiply(a.high, b.high, 1, &rest);
  if (a.low.any()) gemm(rest, a.low, kPlain, b.high, kPlain, 1);
  if (b.low.any()) gemm(rest, a.high, kPlain, b.low, kPlain, 1);
  return exact_sum(product, rest);
}

Twofold entrywise_product(const Twofold& a, const Twofold& b) {
  const Matrix product = a.high.cwiseProduct(b.high);
  Matrix rest = a.high.cwiseProduct(b.low) + a.low.cwiseProduct(b.high);
  for (Index k = 0; k < rest.size(); ++k) rest(k) += std::fma(a.high(k), b.high(k), -product(k));
  return exact_sum(product, rest);
}

Twofold entrywise_quotient(const Twofold& a, double divisor) {
  const Twofold quotient = a.high / divisor;
  return exact_sum(quotient.high, (a - entrywise_product(quotient, divisor)).high / divisor);
}

Twofold inverse(const Twofold& a) {
  const Twofold identity = twofold_identity(a.rows());
  Twofold found = real_solve(a.high, identity.high);
  // Newton's iteration squares the residual: three rounds take one of 1e-3 to 1e-24.
  for (int round = 0; round < 3; ++round) found = found - found * (a * found - identity);
  return found;
}

}  // namespace qef
