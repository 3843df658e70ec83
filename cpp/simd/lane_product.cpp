// The product with one frequency in each lane: every lane does the scalar algorithm.
#include <algorithm>

#include "simd/product.hpp"

namespace qef {
namespace {

using Product = ProductOf<Lane>;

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

}  // namespace

void run(const Product& p) {
  // A single entry has no operand to reuse, so it needs no blocking however long its sum.
  if (p.out.cols == 1 || (p.a.cols <= kDepth && p.a.cols * p.out.cols <= kPanelEntries))
    multiply_panel(p, 0, p.out.cols);
  else
    multiply_blocked(p);
}

}  // namespace qef
