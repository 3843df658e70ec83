// The product of large real matrices in row-major order. It packs only the right factor, and so is faster
// than Eigen's where one of the three dimensions is short.
#pragma once

#include "base/dense.hpp"

namespace qef {

using RowView = Eigen::Ref<RowMatrix, 0, Eigen::OuterStride<>>;
using ConstRowView = Eigen::Ref<const RowMatrix, 0, Eigen::OuterStride<>>;

// out = a b.
void assign_product(RowView out, const ConstRowView& a, const ConstRowView& b);

// out += a bᵀ.
void add_product_transposed(RowView out, const ConstRowView& a, const ConstRowView& b);

}  // namespace qef
