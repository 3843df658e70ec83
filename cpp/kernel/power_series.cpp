#include "kernel/power_series.hpp"

#include <algorithm>
#include <cmath>

namespace qef {
namespace {

// The lower triangle of Σ c[k] terms[k], in one pass.
template <int Count, class L>
void weighted_sum(const ViewOf<L>& out, const double* c, const MatrixOf<L>* terms, Index corner, bool add) {
  for (Index i = 0; i < out.rows; ++i) {
    EntryOf<L>* row = out.row(i);
    const EntryOf<L>* sources[Count + 1];
    double weights[Count + 1];
    for (int k = 0; k < Count; ++k) sources[k] = &terms[k](corner + i, corner), weights[k] = c[k];
    for (Index j = 0; j <= i; ++j) {
      L re = add ? row[j].re : L{}, im = add ? row[j].im : L{};
      for (int k = 0; k < Count; ++k)
        re += weights[k] * sources[k][j].re, im += weights[k] * sources[k][j].im;
      row[j].re = re, row[j].im = im;
    }
  }
}

}  // namespace

template <class L>
PowerSeries<L>::PowerSeries(Index order, Index positive, const Coefficients& c, Weight weight)
    : order_(order), positive_(positive), c_(c), weight_(weight) {}

// The terms of the inner sum before `skip` vanish.
template <class L>
inline void PowerSeries<L>::product(const ViewOf<L>& out, Update update, const ViewOf<L>& a,
                                    const ViewOf<L>& b, Index skip) {
  const Index depth = order_ - skip;
  flops +=
      multiply(out, update, a.columns(skip, depth), b.columns(skip, depth), positive_ - skip, Part::kLower);
}

template <class L>
L PowerSeries<L>::prepare(double tolerance, double limit) {
  L radius = kInfinity - L{};
  double size = 0;
  for (step_ = 1;; ++step_) {
    // The trace of an even power bounds the eigenvalues. Only a power of two has a cheap root.
    if ((step_ & (step_ - 1)) == 0 || order_ > 4) {
      const ViewOf<L>& power = powers_[step_ - 1];
      const ViewOf<L> plus = power.block(0, 0, positive_, positive_), minus = power.trailing(positive_);
      const L same = hermitian_product(plus, plus) + hermitian_product(minus, minus);
      const L mixed = 2 * squared_norm(power.block(positive_, 0, order_ - positive_, positive_));
      if (step_ == 1) size = std::sqrt(largest(same + mixed));
      radius = same - mixed;
      for (int l = 0; l < kWidth<L>; ++l) at(radius, l) = std::abs(at(radius, l));
      int exponent = 2 * step_;
      for (; exponent % 2 == 0; exponent /= 2) radius = sqrt(radius);
      if (exponent > 1)
        for (int l = 0; l < kWidth<L>; ++l) at(radius, l) = std::pow(at(radius, l), 1.0 / exponent);
    }
    const double r = std::min(largest(radius), limit);
    double scale = weight_(r, size);
    int degree = 2;
    const auto remainder = [&] { return scale * (degree + 1) * std::abs(c_[degree + 1]); };
    for (; degree < kMaxDegree && remainder() > tolerance; ++degree) scale *= r;
    if (step_ * (step_ + 1) >= degree) {
      blocks_ = (degree + step_ - 1) / step_;
      for (; degree < blocks_ * step_; ++degree) scale *= r;
      truncation_ = remainder();
      return radius;
    }
    const ViewOf<L> next = buffer(powers_, step_);
    product(next, Update::kAssign, powers_[step_ / 2], powers_[(step_ - 1) / 2]);
    mirror(next);
  }
}

// The lower triangle of one block of the scheme, without its constant term.
template <class L>
void PowerSeries<L>::combine(const ViewOf<L>& out, const Coefficients& c, const Stack& terms, int block,
                             Index corner) const {
  const int count = block == blocks_ - 1 ? step_ : step_ - 1;
  for (int k = 0; k == 0 || k < count; k += 4) {
    constexpr std::array sums{weighted_sum<0, L>, weighted_sum<1, L>, weighted_sum<2, L>, weighted_sum<3, L>,
                              weighted_sum<4, L>};
    sums[std::min(4, count - k)](out, &c[block * step_ + k + 1], terms.data() + k, corner, k > 0);
  }
}

// Horner's rule in K^step, from the highest block down to block `last`, whose sum goes to `out`.
template <class L>
void PowerSeries<L>::horner(const Coefficients& c, Stack& sums, int last, const ViewOf<L>& out,
                            Index corner) {
  for (int block = blocks_ - 1; block >= last; --block) {
    const Index first = block > last ? 0 : corner, rows = order_ - first;
    const ViewOf<L> sum = block > last ? buffer(sums, block - 1) : out;
    combine(sum, c, powers_, block, first);
    if (block > 0)
      for (Index i = 0; i < rows; ++i) sum(i, i).re += (first + i < positive_ ? 1 : -1) * c[block * step_];
    if (block < blocks_ - 1)
      product(sum, Update::kAdd, sums[block].block(first, 0, rows, order_),
              powers_[step_ - 1].block(first, 0, rows, order_));
    if (block > last) mirror(sum);
  }
}

template <class L>
L PowerSeries<L>::trace_other(const Coefficients& c) {
  L total{};
  for (int k = 1; k < step_ + (blocks_ == 1); ++k) total += c[k] * trace(powers_[k - 1]);
  if (blocks_ == 1) return total;
  const ViewOf<L> sum = buffer(scratch_, 0);
  horner(c, scratch_, 1, sum, 0);
  return total + hermitian_product(sum, powers_[step_ - 1]);
}

template <class L>
void PowerSeries<L>::differentiate(const ViewOf<L>& out, Index corner) {
  // The lower triangle of sum += dA Σ B + A Σ dB, where B is powers_[power].
  const auto add_rule = [&](const ViewOf<L>& sum, const ViewOf<L>& a, const ViewOf<L>& da, int power) {
    const ViewOf<L>&b = powers_[power], &db = power_derivatives_[power];
    const Index rest = order_ - corner;
    if (corner && da.data == power_derivatives_[0].data) {
      flops += multiply(sum.block(corner, 0, rest, corner), Update::kAdd, da.trailing(corner),
                        b.columns(corner, rest), 0, Part::kAll);
      product(sum.trailing(corner), Update::kAdd, da.block(corner, 0, rest, order_),
              b.block(corner, 0, rest, order_), corner);
    } else {
      product(sum, Update::kAdd, da, b);
    }
    const Index skip = power == 0 ? corner : 0, rows = order_ - skip;
    product(sum.trailing(skip), Update::kAdd, a.block(skip, 0, rows, order_), db.block(skip, 0, rows, order_),
            skip);
  };
  for (int k = 1; k < step_; ++k) {
    const ViewOf<L> next = buffer(power_derivatives_, k);
    weighted_sum<0, L>(next, nullptr, nullptr, 0, false);
    add_rule(next, powers_[(k - 1) / 2], power_derivatives_[(k - 1) / 2], k / 2);
    mirror(next);
  }
  for (int block = blocks_ - 1; block >= 0; --block) {
    const ViewOf<L> sum = block ? buffer(scratch_, block % 2) : out;
    combine(sum, c_, power_derivatives_, block, 0);
    if (block < blocks_ - 1) add_rule(sum, partial_sums_[block], scratch_[(block + 1) % 2], step_ - 1);
    if (block) mirror(sum);
  }
}

template class PowerSeries<Lane>;
template class PowerSeries<double>;

}  // namespace qef
