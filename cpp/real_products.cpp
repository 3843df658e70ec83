#include "real_products.hpp"

namespace qef {
namespace {

// Up to this many bytes of operands, packing them for Eigen's product costs more than it saves.
constexpr Index kUnpackedBytes = 200000;

bool unpacked(const View& a, const View& b) {
  return (a.rows + b.rows) * a.cols * Index{sizeof(Entry)} <= kUnpackedBytes;
}

template <int Rows>
void product_rows(const View out, Index row, const double* c, Index row_step, Index depth_step,
                  const View x) {
  for (; row + Rows <= out.rows; row += Rows)
    for (Index j = 0; j < out.cols; j += 2) {
      Lane tile[Rows][4] = {};
      for (Index k = 0; k < x.rows; ++k) {
        const Lane* source = x.lanes(k) + 2 * j;
#pragma GCC unroll 4
        for (int v = 0; v < 4; ++v)
#pragma GCC unroll 4
          for (int i = 0; i < Rows; ++i) tile[i][v] += c[(row + i) * row_step + k * depth_step] * source[v];
      }
#pragma GCC unroll 4
      for (int i = 0; i < Rows; ++i) {
        out(row + i, j) = {tile[i][0], tile[i][1]};
        out(row + i, j + 1) = {tile[i][2], tile[i][3]};
      }
    }
  if constexpr (Rows > 1) product_rows<Rows - 1>(out, row, c, row_step, depth_step, x);
}

template <int Rows>
void outer_rows(RowMatrix& total, Index row, const View a, const View b) {
  for (; row + Rows <= a.rows; row += Rows)
    for (Index j = 0; j < b.rows; j += 2) {
      Lane tile[Rows][2] = {};
      const Lane *first = b.lanes(j), *second = b.lanes(j + 1);
      for (Index k = 0; k < 2 * a.cols; ++k)
#pragma GCC unroll 8
        for (int i = 0; i < Rows; ++i) {
          const Lane x = a.lanes(row + i)[k];
          tile[i][0] += x * first[k];
          tile[i][1] += x * second[k];
        }
#pragma GCC unroll 8
      for (int i = 0; i < Rows; ++i) {
        total(row + i, j) += sum(tile[i][0]);
        total(row + i, j + 1) += sum(tile[i][1]);
      }
    }
  if constexpr (Rows > 1) outer_rows<Rows - 1>(total, row, a, b);
}

}  // namespace

void real_product(const View& out, const RowMatrix& c, bool transpose, const View& x) {
  if (unpacked(out, x))
    product_rows<3>(out, 0, c.data(), transpose ? 1 : c.cols(), transpose ? c.cols() : 1, x);
  else if (transpose)
    out.real().noalias() = c.transpose() * x.real();
  else
    out.real().noalias() = c * x.real();
}

void add_real_outer(RowMatrix& sum, const View& a, const View& b) {
  if (unpacked(a, b))
    outer_rows<5>(sum, 0, a, b);
  else
    sum.noalias() += a.real() * b.real().transpose();
}

}  // namespace qef
