#include "power_series.hpp"

#include <algorithm>
#include <cmath>

namespace qef {
namespace {

// The lower triangle of Σ c[k] terms[k], in one pass.
template <int Count>
void weighted_sum(const View& out, const double* c, const LaneMatrix* terms, Index corner, bool add) {
  for (Index i = 0; i < out.rows; ++i) {
    Entry* row = out.row(i);
    const Entry* sources[Count + 1];
    double weights[Count + 1];
    for (int k = 0; k < Count; ++k) sources[k] = &terms[k](corner + i, corner), weights[k] = c[k];
    for (Index j = 0; j <= i; ++j) {
      Lane re = add ? row[j].re : Lane{}, im = add ? row[j].im : Lane{};
      for (int k = 0; k < Count; ++k)
        re += weights[k] * sources[k][j].re, im += weights[k] * sources[k][j].im;
      row[j].re = re, row[j].im = im;
    }
  }
}

}  // namespace

PowerSeries::PowerSeries(Index order, Index positive, const Coefficients& c, Weight weight)
    : order_(order), positive_(positive), c_(c), weight_(weight) {}

// The terms of the inner sum before `skip` vanish.
inline void PowerSeries::product(const View& out, Update update, const View& a, const View& b, Index skip) {
  const Index depth = order_ - skip;
  flops +=
      multiply(out, update, a.columns(skip, depth), b.columns(skip, depth), positive_ - skip, Part::kLower);
}

Lane PowerSeries::prepare(double tolerance, double limit) {
  Lane radius = broadcast(kInfinity);
  double size = 0;
  for (step_ = 1;; ++step_) {
    // The trace of an even power bounds the eigenvalues. Only a power of two has a cheap root.
    if ((step_ & (step_ - 1)) == 0 || order_ > 4) {
      const View& power = powers_[step_ - 1];
      const View plus = power.block(0, 0, positive_, positive_), minus = power.trailing(positive_);
      const Lane same = hermitian_product(plus, plus) + hermitian_product(minus, minus);
      const Lane mixed = 2 * squared_norm(power.block(positive_, 0, order_ - positive_, positive_));
      if (step_ == 1) size = std::sqrt(largest(same + mixed));
      radius = same - mixed;
      for (int l = 0; l < kLanes; ++l) radius[l] = std::abs(radius[l]);
      int exponent = 2 * step_;
      for (; exponent % 2 == 0; exponent /= 2) radius = sqrt(radius);
      if (exponent > 1)
        for (int l = 0; l < kLanes; ++l) radius[l] = std::pow(radius[l], 1.0 / exponent);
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
    const View next = buffer(powers_, step_);
    product(next, Update::kAssign, powers_[step_ / 2], powers_[(step_ - 1) / 2]);
    mirror(next);
  }
}

// The lower triangle of one block of the scheme, without its constant term.
void PowerSeries::combine(const View& out, const Coefficients& c, const Stack& terms, int block,
                          Index corner) const {
  const int count = block == blocks_ - 1 ? step_ : step_ - 1;
  for (int k = 0; k == 0 || k < count; k += 4) {
    constexpr std::array sums{weighted_sum<0>, weighted_sum<1>, weighted_sum<2>, weighted_sum<3>,
                              weighted_sum<4>};
    sums[std::min(4, count - k)](out, &c[block * step_ + k + 1], terms.data() + k, corner, k > 0);
  }
}

// Horner's rule in K^step, from the highest block down to block `last`, whose sum goes to `out`.
void PowerSeries::horner(const Coefficients& c, Stack& sums, int last, const View& out, Index corner) {
  for (int block = blocks_ - 1; block >= last; --block) {
    const Index first = block > last ? 0 : corner, rows = order_ - first;
    const View sum = block > last ? buffer(sums, block - 1) : out;
    combine(sum, c, powers_, block, first);
    if (block > 0)
      for (Index i = 0; i < rows; ++i) sum(i, i).re += (first + i < positive_ ? 1 : -1) * c[block * step_];
    if (block < blocks_ - 1)
      product(sum, Update::kAdd, sums[block].block(first, 0, rows, order_),
              powers_[step_ - 1].block(first, 0, rows, order_));
    if (block > last) mirror(sum);
  }
}

Lane PowerSeries::trace_other(const Coefficients& c) {
  Lane total{};
  for (int k = 1; k < step_ + (blocks_ == 1); ++k) total += c[k] * trace(powers_[k - 1]);
  if (blocks_ == 1) return total;
  const View sum = buffer(scratch_, 0);
  horner(c, scratch_, 1, sum, 0);
  return total + hermitian_product(sum, powers_[step_ - 1]);
}

void PowerSeries::differentiate(const View& out, Index corner) {
  // The lower triangle of sum += dA Σ B + A Σ dB, where B is powers_[power].
  const auto add_rule = [&](const View& sum, const View& a, const View& da, int power) {
    const View &b = powers_[power], &db = power_derivatives_[power];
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
    const View next = buffer(power_derivatives_, k);
    weighted_sum<0>(next, nullptr, nullptr, 0, false);
    add_rule(next, powers_[(k - 1) / 2], power_derivatives_[(k - 1) / 2], k / 2);
    mirror(next);
  }
  for (int block = blocks_ - 1; block >= 0; --block) {
    const View sum = block ? buffer(scratch_, block % 2) : out;
    combine(sum, c_, power_derivatives_, block, 0);
    if (block < blocks_ - 1) add_rule(sum, partial_sums_[block], scratch_[(block + 1) % 2], step_ - 1);
    if (block) mirror(sum);
  }
}

}  // namespace qef
