#include "lane_algebra.hpp"

#include <algorithm>
#include <cmath>

namespace qef {
namespace {

// A tile of the result lives in registers, its rows of `a` in the first-level cache, and a panel of `b` in
// the second.
constexpr int kTileRows = 3;
// AVX-512, with its eight lanes, and AArch64 have 32 vector registers, and the others 16.
#ifdef __aarch64__
constexpr int kTileColumns = 4;
#else
constexpr int kTileColumns = kLanes == 8 ? 4 : 2;
#endif
constexpr Index kDepth = 16384 / (kTileRows * sizeof(Entry));
constexpr Index kPanelEntries = 200000 / sizeof(Entry);

template <int Rows, int Columns, bool Subtract>
[[gnu::always_inline]] inline void accumulate(Entry (&tile)[Rows][Columns], const Entry* a, Index a_stride,
                                              const Entry* b, Index b_stride, Index begin, Index end) {
  for (Index k = begin; k < end; ++k) {
    // Real and imaginary parts of `a` take turns, so that the operands fit beside the tile.
#pragma GCC unroll 2
    for (int part = 0; part < 2; ++part) {
      Lane x[Rows];
#pragma GCC unroll 4
      for (int i = 0; i < Rows; ++i) x[i] = part ? a[i * a_stride + k].im : a[i * a_stride + k].re;
#pragma GCC unroll 4
      for (int j = 0; j < Columns; ++j) {
        const Lane re = Subtract ? -b[j * b_stride + k].re : b[j * b_stride + k].re;
#pragma GCC unroll 4
        for (int i = 0; i < Rows; ++i) (part ? tile[i][j].im : tile[i][j].re) += x[i] * re;
        const Lane im = Subtract == (part == 0) ? b[j * b_stride + k].im : -b[j * b_stride + k].im;
#pragma GCC unroll 4
        for (int i = 0; i < Rows; ++i) (part ? tile[i][j].re : tile[i][j].im) += x[i] * im;
      }
      // Stops the compiler from keeping `b` in registers for the second part, which would spill the tile.
      asm volatile("" : "+r"(b));
    }
  }
}

template <int Rows, int Columns>
void multiply_tiles(const Product& p, Index row, Index begin, Index end) {
  const Entry* a = p.a.row(row);
  const Index depth = p.a.cols, positive = p.positive, a_stride = p.a.stride, b_stride = p.b.stride;
  const Index stride = p.out.stride;
  const bool add = p.add;
  Index column = begin;
  for (; column + Columns <= end; column += Columns) {
    Entry* out = &p.out(row, column);
    Entry tile[Rows][Columns];
#pragma GCC unroll 4
    for (int i = 0; i < Rows; ++i)
#pragma GCC unroll 4
      for (int j = 0; j < Columns; ++j) {
        tile[i][j].re = add ? out[i * stride + j].re : Lane{};
        tile[i][j].im = add ? out[i * stride + j].im : Lane{};
        __builtin_prefetch(out + i * stride + j + Columns);
      }
    accumulate<Rows, Columns, false>(tile, a, a_stride, p.b.row(column), b_stride, 0, positive);
    accumulate<Rows, Columns, true>(tile, a, a_stride, p.b.row(column), b_stride, positive, depth);
#pragma GCC unroll 4
    for (int i = 0; i < Rows; ++i)
#pragma GCC unroll 4
      for (int j = 0; j < Columns; ++j) {
        out[i * stride + j].re = tile[i][j].re;
        out[i * stride + j].im = tile[i][j].im;
      }
  }
  if constexpr (Columns > 1)
    if (column < end) multiply_tiles<Rows, Columns / 2>(p, row, column, end);
}

[[gnu::always_inline]] inline void multiply_panel(const Product& p, Index begin, Index end) {
  for (Index row = p.lower ? begin : 0; row < p.out.rows;) {
    const Index left = p.out.rows - row;
    const Index rows = left == kTileRows + 1 ? 2 : std::min<Index>(left, kTileRows);
    const Index last = p.lower ? std::min(end, row + rows) : end;
    if (rows == 3) multiply_tiles<3, kTileColumns>(p, row, begin, last);
    if (rows == 2) multiply_tiles<2, kTileColumns>(p, row, begin, last);
    if (rows == 1) multiply_tiles<1, kTileColumns>(p, row, begin, last);
    row += rows;
  }
}

[[gnu::noinline]] void multiply_blocked(const Product& p) {
  const Index slices = (p.a.cols + kDepth - 1) / kDepth, depth = (p.a.cols + slices - 1) / slices;
  const Index width = kPanelEntries / depth / 12 * 12;
  for (Index k = 0; k < p.a.cols; k += depth) {
    const Index size = std::min(depth, p.a.cols - k), positive = std::clamp<Index>(p.positive - k, 0, size);
    const Product slice{p.out, p.a.columns(k, size), p.b.columns(k, size), positive, p.add || k > 0, p.lower};
    for (Index j = 0; j < p.out.cols; j += width) multiply_panel(slice, j, std::min(p.out.cols, j + width));
  }
}

// Gauss–Jordan elimination of I + D, for orders too small to be worth splitting. After step k, the leading
// block holds its inverse less the identity, and the trailing one its Schur complement less the identity.
constexpr Index kSweepOrder = 6;

void sweep(const View d, LogSum& logarithm) {
  for (Index k = 0; k < d.rows; ++k) {
    const Lane excess = d(k, k).re, pivot = 1 / (1 + excess);
    logarithm.add(excess);
    Entry column[kSweepOrder];
    for (Index i = 0; i < d.rows; ++i) column[i] = i < k ? conj(d(k, i)) : d(i, k);
    for (Index i = 0; i < d.rows; ++i) {
      if (i == k) continue;
      const Entry ratio = pivot * column[i], factor = i < k ? ratio : -ratio;
      for (Index j = 0; j <= i; ++j)
        if (j != k) add_product(d(i, j), factor, conj(column[j]));
      (i < k ? d(k, i) : d(i, k)) = i < k ? -conj(ratio) : ratio;
    }
    d(k, k) = {-excess * pivot, Lane{}};
  }
  mirror(d);
}

}  // namespace

void Product::run() const {
  // A single entry has no operand to reuse, so it needs no blocking however long its sum.
  if (out.cols == 1 || (a.cols <= kDepth && a.cols * out.cols <= kPanelEntries))
    multiply_panel(*this, 0, out.cols);
  else
    multiply_blocked(*this);
}

void adjoint(const View out, const View a) {
  for (Index band = 0; band < a.rows; band += kTransposeBand)
    for (Index j = 0; j < a.cols; ++j)
      for (Index i = band; i < std::min(a.rows, band + kTransposeBand); ++i) out(j, i) = conj(a(i, j));
}

Lane squared_norm(const View& a) {
  Lane total{};
  for (Index i = 0; i < a.rows; ++i) {
    Lane re{}, im{};
    for (Index j = 0; j < a.cols; ++j) {
      re += a(i, j).re * a(i, j).re;
      im += a(i, j).im * a(i, j).im;
    }
    total += re + im;
  }
  return total;
}

void LogSum::add(const Lane& x) {
  for (int l = 0; l < kLanes; ++l)
    if (!(x[l] > -1)) total_[l] = std::nan("");
  pending_ += x + pending_ * x;
  for (int l = 0; l < kLanes; ++l)
    if (pending_[l] < -0.75 || pending_[l] > 3) flush(l);
}

void LogSum::flush(int lane) {
  total_[lane] += std::log1p(pending_[lane]);
  pending_[lane] = 0;
}

Lane LogSum::total() {
  for (int l = 0; l < kLanes; ++l) flush(l);
  return total_;
}

double invert_near_identity(const View& d, const View& scratch, LogSum& logarithm) {
  if (d.rows <= kSweepOrder) {
    sweep(d, logarithm);
    return 4 * d.rows * d.rows * d.rows;
  }
  // With M = I + D, T = M₂₁ M₁₁⁻¹ and the Schur complement S = M₂₂ − T M₁₂, the inverse has the blocks
  // Z₂₂ = S⁻¹, Z₁₂ = −T* Z₂₂ and Z₁₁ = M₁₁⁻¹ − Z₁₂ T.
  const Index h = d.rows / 2, g = d.rows - h;
  const View d11 = d.block(0, 0, h, h), d12 = d.block(0, h, h, g);
  const View d21 = d.block(h, 0, g, h), d22 = d.block(h, h, g, g);
  const View t = scratch.block(h, 0, g, h), t_adjoint = scratch.block(0, h, h, g);
  double flops = invert_near_identity(d11, scratch, logarithm);
  fill(t, [&](Index i, Index j) { return d21(i, j); });
  flops += multiply(t, Update::kAdd, d21, d11, h, Part::kAll);
  flops += multiply(d22, Update::kAdd, t, d21, 0, Part::kLower);
  adjoint(t_adjoint, t);
  flops += invert_near_identity(d22, scratch.block(h, h, g, g), logarithm);
  fill(d12, [&](Index i, Index j) { return -t_adjoint(i, j); });
  flops += multiply(d12, Update::kAdd, t_adjoint, d22, 0, Part::kAll);
  flops += multiply(d11, Update::kAdd, d12, t_adjoint, 0, Part::kLower);
  mirror(d11);
  adjoint(d21, d12);
  return flops;
}

}  // namespace qef
