// The product for a single frequency: the SIMD lanes run along a row of the result.
#include <algorithm>
#include <cstring>

#include "simd/product.hpp"

namespace qef {
namespace {

using Scalar = EntryOf<double>;
using Product = ProductOf<double>;

// A tile of the result lives in registers, two for each vector of entries, and a packed panel of `b` in the
// first-level cache.
constexpr int kRows = kLanes == 8 ? 4 : 3, kVectors = kLanes == 8 ? 3 : 2, kPerVector = kLanes / 2;
constexpr Index kDepth = 20000 / (kVectors * sizeof(Lane));

// i z, for a vector of real and imaginary parts in turn.
inline Lane times_i(const Lane& z) {
  Lane swapped, signs;
  for (int l = 0; l < kLanes; ++l) swapped[l] = z[l ^ 1], signs[l] = l % 2 ? 1 : -1;
  return signs * swapped;
}

template <int Rows, int Vectors>
void multiply_rows(const Product& p, const Lane* panel, Index row, Index column, Index width) {
  const Index depth = p.a.cols, stride = p.a.stride;
  for (; row + Rows <= p.out.rows; row += Rows) {
    const Scalar* a = p.a.row(row);
    Lane by_re[Rows][Vectors] = {}, by_im[Rows][Vectors] = {};
    for (Index k = 0; k < depth; ++k)
#pragma GCC unroll 4
      for (int i = 0; i < Rows; ++i) {
        const Lane re = broadcast(a[i * stride + k].re);
#pragma GCC unroll 4
        for (int v = 0; v < Vectors; ++v) by_re[i][v] += re * panel[k * Vectors + v];
        const Lane im = broadcast(a[i * stride + k].im);
#pragma GCC unroll 4
        for (int v = 0; v < Vectors; ++v) by_im[i][v] += im * panel[k * Vectors + v];
      }
#pragma GCC unroll 4
    for (int i = 0; i < Rows; ++i)
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; ++v) {
        Lane result = by_re[i][v] + times_i(by_im[i][v]), before;
        Scalar* out = &p.out(row + i, column + v * kPerVector);
        if (v < Vectors - 1 || width == Vectors * kPerVector) {
          if (p.add) std::memcpy(&before, out, sizeof(Lane)), result += before;
          std::memcpy(&out->re, &result, sizeof(Lane));
        } else {
          for (Index j = 0; j < width - v * kPerVector; ++j)
            out[j] = Scalar{result[2 * j], result[2 * j + 1]} + (p.add ? out[j] : Scalar{});
        }
      }
  }
  if constexpr (Rows > 1)
    if (row < p.out.rows) multiply_rows<Rows - 1, Vectors>(p, panel, row, column, width);
}

// The columns of the result from `column` on, in panels as wide as will fit.
template <int Vectors>
void multiply_panels(const Product& p, Index column) {
  constexpr Index kWide = Vectors * kPerVector;
  Lane panel[kDepth * Vectors];
  double* packed = reinterpret_cast<double*>(panel);
  for (; column + kWide - kPerVector < p.out.cols; column += kWide) {
    const Index width = std::min(kWide, p.out.cols - column);
    for (Index k = 0; k < p.a.cols; ++k) {
      const double sign = k < p.positive ? 1 : -1;
      for (Index j = 0; j < kWide; ++j) {
        const Scalar& z = p.b(column + std::min(j, width - 1), k);
        packed[2 * (k * kWide + j)] = sign * z.re;
        packed[2 * (k * kWide + j) + 1] = -sign * z.im;
      }
    }
    multiply_rows<kRows, Vectors>(p, panel, p.lower ? column : 0, column, width);
  }
  if constexpr (Vectors > 1)
    if (column < p.out.cols) multiply_panels<Vectors - 1>(p, column);
}

}  // namespace

void run(const Product& p) {
  const Index slices = std::max<Index>(1, (p.a.cols + kDepth - 1) / kDepth);
  for (Index slice = 0; slice < slices; ++slice) {
    const Index k = p.a.cols * slice / slices, size = p.a.cols * (slice + 1) / slices - k;
    multiply_panels<kVectors>(
        {p.out, p.a.columns(k, size), p.b.columns(k, size), p.positive - k, p.add || k > 0, p.lower}, 0);
  }
}

}  // namespace qef
