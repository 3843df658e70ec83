#include "simd/real_products.hpp"

#include "simd/packed_product.hpp"

namespace qef {
namespace {

// Up to this many bytes of operands, or rows of the result, packing them costs more than it saves.
constexpr Index kUnpackedBytes = 100000, kUnpackedRows = 3;

bool unpacked(const View& a, const View& b) {
  return a.rows <= kUnpackedRows || (a.rows + b.rows) * a.cols * Index{sizeof(Entry)} <= kUnpackedBytes;
}

template <int Rows>
void product_rows(const View out, Index row, const RowMatrix& matrix, const View x) {
  const double* c = matrix.data();
  for (; row + Rows <= out.rows; row += Rows)
    for (Index j = 0; j < out.cols; j += 2) {
      Lane tile[Rows][4] = {};
      for (Index k = 0; k < x.rows; ++k) {
        const Lane* source = x.lanes(k) + 2 * j;
#pragma GCC unroll 4
        for (int v = 0; v < 4; ++v)
#pragma GCC unroll 4
          for (int i = 0; i < Rows; ++i) tile[i][v] += c[(row + i) * x.rows + k] * source[v];
      }
#pragma GCC unroll 4
      for (int i = 0; i < Rows; ++i) {
        out(row + i, j) = {tile[i][0], tile[i][1]};
        out(row + i, j + 1) = {tile[i][2], tile[i][3]};
      }
    }
  if constexpr (Rows > 1) product_rows<Rows - 1>(out, row, matrix, x);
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

void real_product(const View& out, const RowMatrix& c, const View& x) {
  if (unpacked(out, x))
    product_rows<3>(out, 0, c, x);
  else
    assign_product(out.real(), c, x.real());
}

void add_real_outer(RowMatrix& sum, const View& a, const View& b) {
  if (unpacked(a, b))
    outer_rows<5>(sum, 0, a, b);
  else
    add_product_transposed(sum, a.real(), b.real());
}

}  // namespace qef
