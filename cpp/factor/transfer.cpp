#include "factor/transfer.hpp"

#include <algorithm>

namespace qef {

double Transfer::node_flops(Index inputs) const {
  const double order = std::min(outputs(), inputs);
  return 2000 + inputs * (24.0 * modes() * (outputs() + 3) + 12 * order * outputs()) +
         50 * order * square(order);
}

TransferAdjoint::TransferAdjoint(const Transfer& transfer, Complex* data)
    : B(data, transfer.modes(), transfer.fields()), C(data + B.size(), transfer.outputs(), transfer.modes()) {
  data += B.size() + C.size();
  for (Index b = 0; b < transfer.blocks(); ++b) {
    const Index order = transfer.starts[b + 1] - transfer.starts[b];
    blocks_.emplace_back(data, order, order);
    data += order * order;
  }
}

Index TransferAdjoint::size(const Transfer& transfer) {
  Index size = transfer.B.size() + transfer.C.size();
  for (Index b = 0; b < transfer.blocks(); ++b) {
    const Index order = transfer.starts[b + 1] - transfer.starts[b];
    size += order * order;
  }
  return size;
}

Eigen::Map<CMatrix> TransferAdjoint::block(Index b) const { return blocks_[b]; }

CMatrix modal_lyapunov(const CMatrix& T, const Vector& detuning, const std::vector<Index>& starts, CMatrix R,
                       bool dual) {
  const Index n = T.rows();
  std::vector<Index> begin, end;
  for (size_t b = 0; b + 1 < starts.size(); ++b) {
    begin.resize(starts[b + 1], starts[b]);
    end.resize(starts[b + 1], starts[b + 1]);
  }
  const auto rate = [&](Index i, Index j) {
    return -(T(i, i) + std::conj(T(j, j)) + Complex(0, detuning[i] - detuning[j]));
  };
  if (dual) {
    for (Index j = 0; j < n; ++j) {
      for (Index k = begin[j]; k < j; ++k) R.col(j) += T(k, j) * R.col(k);
      for (Index i = 0; i < n; ++i) {
        const Index first = begin[i];
        if (i > first) R(i, j) += T.col(i).segment(first, i - first).dot(R.col(j).segment(first, i - first));
        R(i, j) /= rate(j, i);
      }
    }
    return R;
  }
  for (Index j = n - 1; j >= 0; --j) {
    for (Index k = j + 1; k < end[j]; ++k) R.col(j) += std::conj(T(j, k)) * R.col(k);
    for (Index i = n - 1; i >= 0; --i) {
      const Index first = begin[i];
      R(i, j) /= rate(i, j);
      if (i > first) R.col(j).segment(first, i - first) += R(i, j) * T.col(i).segment(first, i - first);
    }
  }
  return R;
}

}  // namespace qef
