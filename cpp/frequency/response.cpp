#include "frequency/response.hpp"

#include <algorithm>
#include <cmath>

#include "simd/real_products.hpp"

namespace qef {
namespace {

Index largest_block(const Transfer& transfer) {
  Index largest = 0;
  for (Index b = 0; b < transfer.blocks(); ++b)
    largest = std::max(largest, transfer.starts[b + 1] - transfer.starts[b]);
  return largest;
}

[[gnu::always_inline]] inline void add_multiple(const Entry& t, const Entry* x, Entry& a, Entry& b, Entry& c,
                                                Entry& d) {
  add_product(a, t, x[0]);
  add_product(b, t, x[1]);
  add_product(c, t, x[2]);
  add_product(d, t, x[3]);
}

}  // namespace

ScaledTransfer::ScaledTransfer(const Transfer& source, double theta, bool with_adjoint)
    : transfer(source),
      adjoint_wanted(with_adjoint),
      root(std::sqrt(theta / 2)),
      T(source.T),
      B(source.modes(), source.fields()),
      C(source.outputs(), 2 * source.modes()),
      input_norms(source.blocks()),
      output_norms(source.blocks()) {
  // The eigenvectors of iJ are (1, ∓i) / √2.
  const Index half = source.fields() / 2;
  const Complex i(0, 1);
  B.leftCols(half) = root * (source.B.leftCols(half) - i * source.B.rightCols(half));
  B.rightCols(half) = root * (source.B.leftCols(half) + i * source.B.rightCols(half));
  for (Index k = 0; k < source.modes(); ++k) {
    C.col(2 * k) = source.C.col(k).real();
    C.col(2 * k + 1) = source.C.col(k).imag();
  }
  if (with_adjoint) C_transposed = C.transpose();
  for (Index b = 0; b < source.blocks(); ++b) {
    const Index begin = source.starts[b], order = source.starts[b + 1] - begin;
    input_norms[b] = B.middleRows(begin, order).squaredNorm();
    output_norms[b] = source.C.middleCols(begin, order).squaredNorm() / order;
  }
}

Response::Response(const ScaledTransfer& scaled)
    : F(scaled.transfer.outputs(), scaled.transfer.fields()),
      F_bar(scaled.adjoint_wanted ? F.rows : 0, F.cols),
      scaled_(scaled),
      transfer_(scaled.transfer),
      fields_(F.cols),
      resolvents_(transfer_.modes(), 2),
      states_(transfer_.blocks() < transfer_.modes() ? transfer_.modes() : 0, 2 * fields_),
      real_states_(2 * transfer_.modes(), fields_),
      block_adjoint_(scaled.adjoint_wanted ? largest_block(transfer_) : 0, 2 * fields_),
      B_sum_(scaled.adjoint_wanted ? transfer_.modes() : 0, fields_) {
  if (!scaled.adjoint_wanted) return;
  T_sums_.reserve(transfer_.blocks());
  for (Index b = 0; b < transfer_.blocks(); ++b) {
    const Index order = transfer_.starts[b + 1] - transfer_.starts[b];
    T_sums_.emplace_back(order, order);
  }
  clear_sums();
}

void Response::clear_sums() {
  set_zero(B_sum_);
  C_sum_.setZero(scaled_.C.rows(), scaled_.C.cols());
  for (LaneMatrix& block : T_sums_) set_zero(block);
}

// Back substitution, for field j and its opposite at once. Conjugation swaps the ± halves of the fields, so
// the conjugate system's state for one is the conjugate of the state at −λ for the other.
template <bool Single>
void Response::solve_block(Index begin, Index end) {
  if (Single) end = begin + 1;
  const View states = states_, real_states = real_states_, resolvents = resolvents_;
  const Index half = fields_ / 2, modes = scaled_.T.cols(), stride = scaled_.B.cols();
  const Complex *T = scaled_.T.data(), *B = scaled_.B.data();
  for (Index p = 0, q = half; p < half; ++p, ++q) {
    for (Index i = end - 1; i >= begin; --i) {
      Entry up_p = broadcast(B[i * stride + p]), up_q = broadcast(B[i * stride + q]), down_p = up_p,
            down_q = up_q;
      for (Index k = i + 1; k < end; ++k)
        add_multiple(broadcast(T[i * modes + k]), &states(k, 4 * p), up_p, up_q, down_p, down_q);
      const auto store = [&](Index j, Index first, Index second, const Entry& x, const Entry& y) {
        if (!Single) states(i, 4 * p + first) = x, states(i, 4 * p + second) = y;
        real_states(2 * i, j) = x + conj(y);
        real_states(2 * i + 1, j) = {-x.im - y.im, x.re - y.re};
      };
      store(p, 0, 3, resolvents(i, 0) * up_p, resolvents(i, 1) * down_q);
      store(q, 1, 2, resolvents(i, 0) * up_q, resolvents(i, 1) * down_p);
    }
  }
  flops += 8 * (end - begin) * (end - begin - 1) * fields_;
}

void Response::evaluate(const Frequency* frequencies) {
  const LaneFrequencies lanes(frequencies);
  Lane variance{};
  for (Index b = 0; b < transfer_.blocks(); ++b) {
    const Index begin = transfer_.starts[b], end = transfer_.starts[b + 1];
    Lane gain{};
    for (Index i = begin; i < end; ++i) {
      resolvents_(i, 0) = lanes.resolvent(transfer_, i, 1, &gain);
      resolvents_(i, 1) = lanes.resolvent(transfer_, i, -1, &gain);
    }
    end - begin == 1 ? solve_block<true>(begin, end) : solve_block<false>(begin, end);
    // Each term of the sum over blocks carries a relative error ε, and a triangularised block one of ε
    // spread.
    Lane state = gain * scaled_.input_norms[b];
    if (end - begin > 1) {
      state = squared_norm(states_.block(begin, 0, end - begin, 2 * fields_));
      if (scaled_.input_norms[b] > 0) gain += state / scaled_.input_norms[b];
      state *= 1 + square(transfer_.spread[b]) * gain;
    }
    variance += scaled_.output_norms[b] * state;
  }
  noise = (2 * kEpsilon + transfer_.leftover) * sqrt(variance);
  real_product(F, scaled_.C, real_states_);
  flops += 4.0 * scaled_.C.size() * fields_;
}

// A single mode keeps no states: they are its resolvents times its row of B.
template <bool Single>
void Response::pull_back_block(Index block) {
  const Index begin = transfer_.starts[block], order = Single ? 1 : transfer_.starts[block + 1] - begin;
  const Index m = fields_, half = m / 2, modes = transfer_.modes();
  const View adjoint = block_adjoint_.block(0, 0, order, 2 * m), real_adjoint = real_states_;
  const View total = B_sum_, resolvents = resolvents_;
  const Complex *T = transfer_.T.data() + begin, *input = &scaled_.B(begin, 0);
  Entry up_sum{}, down_sum{};
  for (Index p = 0, q = half; p < half; ++p, ++q) {
    for (Index row = 0, i = begin; row < order; ++row, ++i) {
      const Entry *even = real_adjoint.row(2 * i), *odd = real_adjoint.row(2 * i + 1);
      const auto upper = [&](Index j) { return Entry{even[j].re + odd[j].im, even[j].im - odd[j].re}; };
      const auto lower = [&](Index j) { return Entry{even[j].re - odd[j].im, -even[j].im - odd[j].re}; };
      Entry up_p = upper(p), up_q = upper(q), down_p = lower(q), down_q = lower(p);
      for (Index k = 0; k < row; ++k)
        add_multiple(broadcast(std::conj(T[i * modes + k])), &adjoint(k, 4 * p), up_p, up_q, down_p, down_q);
      const auto store = [&](Index j, Index place, const Entry& x, const Entry& y) {
        if (Single) {
          const Entry b = broadcast(std::conj(input[j]));
          add_product(up_sum, x, b);
          add_product(down_sum, y, b);
        } else {
          adjoint(row, 4 * p + place) = x;
          adjoint(row, 4 * p + place + 2) = y;
        }
        total(i, j) += x + y;
      };
      const Entry up = conj(resolvents(i, 0)), down = conj(resolvents(i, 1));
      store(p, 0, up * up_p, down * down_p);
      store(q, 1, up * up_q, down * down_q);
    }
  }
  if (Single) {
    T_sums_[block](0, 0) += conj(resolvents(begin, 0)) * up_sum + conj(resolvents(begin, 1)) * down_sum;
    return;
  }
  flops += multiply(T_sums_[block], Update::kAdd, adjoint, states_.block(begin, 0, order, 2 * m), 2 * m,
                    Part::kAll);
  flops += 8 * order * (order - 1) * m;
}

void Response::pull_back() {
  add_real_outer(C_sum_, F_bar, real_states_);
  real_product(real_states_, scaled_.C_transposed, F_bar);
  flops += 8.0 * scaled_.C.size() * fields_;
  for (Index b = 0; b < transfer_.blocks(); ++b)
    transfer_.starts[b + 1] - transfer_.starts[b] == 1 ? pull_back_block<true>(b) : pull_back_block<false>(b);
}

void Response::move_sums_to(TransferAdjoint& total) {
  const Index half = fields_ / 2;
  for (Index i = 0; i < transfer_.modes(); ++i) {
    for (Index j = 0; j < half; ++j) {
      const Complex plus = scaled_.root * sum(B_sum_(i, j)), minus = scaled_.root * sum(B_sum_(i, half + j));
      total.B(i, j) += plus + minus;
      total.B(i, half + j) += Complex(0, 1) * (plus - minus);
    }
    for (Index j = 0; j < C_sum_.rows(); ++j)
      total.C(j, i) += Complex(C_sum_(j, 2 * i), C_sum_(j, 2 * i + 1));
  }
  for (Index b = 0; b < transfer_.blocks(); ++b) {
    auto block = total.block(b);
    for (Index i = 0; i < block.rows(); ++i)
      for (Index j = 0; j < block.cols(); ++j) block(i, j) += sum(T_sums_[b](i, j));
  }
  clear_sums();
}

}  // namespace qef
