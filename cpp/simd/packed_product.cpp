#include "simd/packed_product.hpp"

#include <algorithm>
#include <cstring>
#include <memory>

#include "simd/lanes.hpp"

namespace qef {
namespace {

// A tile of the result lives in registers, a packed panel of `b` in the first-level cache, and a group of
// panels with their part of `a` in the second.
constexpr int kRows = kLanes == 8 ? 6 : kLanes == 4 ? 4 : 3, kVectors = kLanes == 8 ? 4 : 3;
constexpr Index kColumns = kVectors * kLanes, kDepth = 128, kGroup = 128 / kColumns * kColumns;

struct Block {
  double* out;
  const double* a;
  Index out_stride, a_stride, rows, width, depth;
  bool add;
};

template <int Rows>
void multiply_panel(const Block p, const Lane* panel, Index row) {
  for (; row + Rows <= p.rows; row += Rows) {
    const double* a = p.a + row * p.a_stride;
    double* out = p.out + row * p.out_stride;
    Lane tile[Rows][kVectors] = {};
#pragma GCC unroll 8
    for (int i = 0; i < Rows; ++i)
      for (int j = 0; j < kColumns; j += 8) __builtin_prefetch(out + i * p.out_stride + j);
    for (Index k = 0; k < p.depth; ++k)
#pragma GCC unroll 8
      for (int i = 0; i < Rows; ++i)
#pragma GCC unroll 4
        for (int v = 0; v < kVectors; ++v) tile[i][v] += a[i * p.a_stride + k] * panel[k * kVectors + v];
#pragma GCC unroll 8
    for (int i = 0; i < Rows; ++i)
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) {
        double* target = out + i * p.out_stride + v * kLanes;
        Lane result = tile[i][v], before;
        if ((v + 1) * kLanes <= p.width) {
          if (p.add) std::memcpy(&before, target, sizeof(Lane)), result += before;
          std::memcpy(target, &result, sizeof(Lane));
        } else {
          for (Index j = 0; j < p.width - v * kLanes; ++j) target[j] = result[j] + (p.add ? target[j] : 0);
        }
      }
  }
  if constexpr (Rows > 1)
    if (row < p.rows) multiply_panel<Rows - 1>(p, panel, row);
}

// out (+)= a b, where b(k, j) is an entry of the right factor.
template <class Factor>
void multiply(RowView out, bool add, const ConstRowView& a, const Factor& b) {
  const Index slices = (a.cols() + kDepth - 1) / kDepth;
  const std::unique_ptr<Lane[]> panels(new Lane[kDepth * kGroup / kLanes]);
  for (Index group = 0; group < out.cols(); group += kGroup)
    for (Index slice = 0; slice < slices; ++slice) {
      const Index first = a.cols() * slice / slices, depth = a.cols() * (slice + 1) / slices - first;
      const Index end = std::min(out.cols(), group + kGroup);
      const auto panel = [&](Index column) { return &panels[(column - group) / kLanes * depth]; };
      for (Index k = 0; k < depth; ++k)
        for (Index column = group; column < end; column += kColumns) {
          double* target = reinterpret_cast<double*>(panel(column) + k * kVectors);
          if (column + kColumns <= end)
            for (Index j = 0; j < kColumns; ++j) target[j] = b(first + k, column + j);
          else
            for (Index j = 0; j < kColumns; ++j) target[j] = column + j < end ? b(first + k, column + j) : 0;
        }
      for (Index column = group; column < end; column += kColumns)
        multiply_panel<kRows>({out.data() + column, a.data() + first, out.outerStride(), a.outerStride(),
                               out.rows(), end - column, depth, add || slice > 0},
                              panel(column), 0);
    }
}

}  // namespace

void assign_product(RowView out, const ConstRowView& a, const ConstRowView& b) { multiply(out, false, a, b); }

void add_product_transposed(RowView out, const ConstRowView& a, const ConstRowView& b) {
  multiply(out, true, a, b.transpose());
}

}  // namespace qef
