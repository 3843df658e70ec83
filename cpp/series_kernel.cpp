#include "series_kernel.hpp"

#include <algorithm>
#include <cmath>

namespace qef {
namespace {

constexpr int kMaxDegree = 72;
// Block elimination loses the square of the condition number, so worse nodes go to the spectral kernel.
constexpr double kMaxInverse = 300;

constexpr auto kInverseFactorials = [] {
  std::array<double, kMaxDegree + 16> table{1};
  for (size_t k = 1; k < table.size(); ++k) table[k] = table[k - 1] / k;
  return table;
}();

Lane trace(const View& a) {
  Lane total{};
  for (Index i = 0; i < a.rows; ++i) total += a(i, i).re;
  return total;
}

// The squared Frobenius norm of a Hermitian matrix, from its lower triangle.
Lane hermitian_norm(const View& a) {
  Lane total{};
  for (Index i = 0; i < a.rows; ++i) total += 2 * squared_norm(a.block(i, 0, 1, i)) + a(i, i).re * a(i, i).re;
  return total;
}

View trailing(const View& a, Index corner) {
  return a.block(corner, corner, a.rows - corner, a.cols - corner);
}

// x^(1/2p).
double even_root(double x, int p) {
  return p == 1 ? std::sqrt(x) : p == 2 ? std::sqrt(std::sqrt(x)) : std::pow(x, 0.5 / p);
}

}  // namespace

PowerSeries::PowerSeries(Index order, Index positive, int shift)
    : order_(order), positive_(positive), shift_(shift) {}

const View& PowerSeries::buffer(Stack& stack, size_t index) {
  while (stack.size() <= index) stack.emplace_back(order_, order_);
  return stack[index];
}

// The terms of the inner sum before `skip` vanish.
void PowerSeries::product(const View& out, Update update, const View& a, const View& b, Index skip) {
  const Index depth = order_ - skip;
  flops +=
      multiply(out, update, a.columns(skip, depth), b.columns(skip, depth), positive_ - skip, Part::kLower);
}

Lane PowerSeries::prepare(double tolerance, double limit) {
  Lane radius{};
  double size = 0;
  for (step_ = 1;; ++step_) {
    // The eigenvalues of K are real, so the trace of an even power bounds them.
    const View& power = powers_[step_ - 1];
    const Lane same =
        hermitian_norm(power.block(0, 0, positive_, positive_)) + hermitian_norm(trailing(power, positive_));
    const Lane mixed = 2 * squared_norm(power.block(positive_, 0, order_ - positive_, positive_));
    double largest = 0;
    for (int l = 0; l < kLanes; ++l) {
      radius[l] = even_root(std::abs(same[l] - mixed[l]), step_);
      largest = std::max(largest, std::min(radius[l], limit));
      if (step_ == 1) size = std::max(size, std::sqrt(same[l] + mixed[l]));
    }
    // In an indefinite metric K is not normal, and two factors of each term of the derivative have its norm.
    const double factor = positive_ == order_ ? largest : std::max(largest, std::min(size, 2 + largest));
    const auto remainder = [&](int degree, double power_of_radius) {
      return 2 * square(factor) * power_of_radius * (degree + 1) * kInverseFactorials[degree + 1 + shift_];
    };
    int degree = 2;
    double radius_power = 1;
    for (; degree < kMaxDegree && remainder(degree, radius_power) > tolerance; ++degree)
      radius_power *= largest;
    if (step_ * (step_ + 1) >= degree) {
      blocks_ = (degree + step_ - 1) / step_;
      for (; degree < blocks_ * step_; ++degree) radius_power *= largest;
      truncation_ = remainder(degree, radius_power);
      return radius;
    }
    // Even powers are squares, which give a tighter scheme for the derivative.
    const View& next = buffer(powers_, step_);
    product(next, Update::kAssign, powers_[step_ / 2], powers_[(step_ - 1) / 2]);
    mirror(next);
  }
}

// The lower triangle of one block of the scheme: Σᵢ c[block · step + i] · terms[i − 1].
void PowerSeries::combine(const View& out, const Stack& terms, int block, Index corner, bool constant) const {
  const double* c = &kInverseFactorials[block * step_ + shift_];
  const int count = block == blocks_ - 1 ? step_ : step_ - 1;
  for (Index i = 0; i < out.rows; ++i) {
    Entry* row = out.row(i);
    if (count == 0) std::fill(row, row + i + 1, Entry{});
    for (int k = 0; k < count; ++k) {
      const Entry* term = &terms[k](corner + i, corner);
      const double weight = c[k + 1];
      if (k == 0)
        for (Index j = 0; j <= i; ++j) row[j] = weight * term[j];
      else
        for (Index j = 0; j <= i; ++j) row[j] += weight * term[j];
    }
    if (constant && block > 0) row[i].re += corner + i < positive_ ? c[0] : -c[0];
  }
}

void PowerSeries::evaluate(const View& out, Index corner) {
  for (int block = blocks_ - 1; block >= 0; --block) {
    const Index first = block ? 0 : corner, rows = order_ - first;
    const View& sum = block ? buffer(partial_sums_, block - 1) : out;
    combine(sum, powers_, block, first, true);
    if (block < blocks_ - 1)
      product(sum, Update::kAdd, partial_sums_[block].block(first, 0, rows, order_),
              powers_[step_ - 1].block(first, 0, rows, order_));
    if (block) mirror(sum);
  }
}

void PowerSeries::differentiate(const View& out, Index corner) {
  // The lower triangle of out (+)= dA Σ B + A Σ dB. The direction's rows and columns before `corner` vanish.
  const auto add_rule = [&](const View& sum, const View& a, const View& da, int power) {
    const View &b = powers_[power], &db = power_derivatives_[power];
    const Index rest = order_ - corner;
    if (corner && da.data == direction().data) {
      const View rows = da.block(corner, corner, rest, rest), others = b.columns(corner, rest);
      flops += multiply(sum.block(corner, 0, rest, corner), Update::kAdd, rows, others, 0, Part::kAll);
      product(trailing(sum, corner), Update::kAdd, da.block(corner, 0, rest, order_),
              b.block(corner, 0, rest, order_), corner);
    } else {
      product(sum, Update::kAdd, da, b);
    }
    const Index skip = power == 0 ? corner : 0, rows = order_ - skip;
    product(trailing(sum, skip), Update::kAdd, a.block(skip, 0, rows, order_),
            db.block(skip, 0, rows, order_), skip);
  };
  for (int k = 1; k < step_; ++k) {
    const View& next = buffer(power_derivatives_, k);
    fill_lower(next, [](Index, Index) { return Entry{}; });
    add_rule(next, powers_[(k - 1) / 2], power_derivatives_[(k - 1) / 2], k / 2);
    mirror(next);
  }
  for (int block = blocks_ - 1; block >= 0; --block) {
    const View& sum = block ? buffer(scratch_, block % 2) : out;
    combine(sum, power_derivatives_, block, 0, false);
    if (block < blocks_ - 1) add_rule(sum, partial_sums_[block], scratch_[(block + 1) % 2], step_ - 1);
    if (block) mirror(sum);
  }
}

SeriesKernel::SeriesKernel(Index outputs, Index fields, double tolerance, double radius)
    // The form in the outputs needs two more inverses and products, so it must be the smaller by a margin.
    : by_fields_(fields <= 1.15 * outputs + 1),
      order_(by_fields_ ? fields : outputs),
      half_(fields / 2),
      tolerance_(tolerance),
      limit_(2 * radius),
      series_(order_, by_fields_ ? half_ : order_, by_fields_ ? 0 : 1),
      transposed_(fields, outputs),
      first_(order_, order_),
      second_(order_, order_),
      third_(by_fields_ ? 0 : order_, order_) {}

SeriesKernel::Outcome SeriesKernel::by_fields(const View& F, const View* F_bar) {
  const View& K = series_.argument();
  adjoint(transposed_, F);
  flops_ += multiply(K, Update::kAssign, transposed_, transposed_, F.rows, Part::kLower);
  const Lane plus = trace(K.block(0, 0, half_, half_)), minus = trace(trailing(K, half_));
  fill_lower(K, [&](Index i, Index j) { return 2 * K(i, j); });
  mirror(K);
  const Lane radius = series_.prepare(tolerance_, limit_);

  const View Z = first_.block(0, 0, half_, half_);
  series_.evaluate(Z, half_);
  fill_lower(Z, [&](Index i, Index j) { return -Z(i, j); });
  LogSum logarithm;
  flops_ += invert_near_identity(Z, second_, logarithm);
  const Outcome outcome{plus - minus - logarithm.total(), plus + minus, radius, hermitian_norm(Z)};
  if (!F_bar) return outcome;

  // F̄ = 2 F (I − 2L) σ, where L is the derivative of exp at 2σG in the direction diag(0, [exp 2σG]₋₋⁻¹).
  const View& E = series_.direction();
  fill(E, [&](Index i, Index j) { return i < half_ || j < half_ ? Entry{} : -Z(i - half_, j - half_); });
  for (Index i = half_; i < order_; ++i) E(i, i).re -= 1;
  const View& L = first_;
  series_.differentiate(L, half_);
  fill_lower(L, [&](Index i, Index j) { return ((i < half_) == (j < half_) ? -4.0 : 4.0) * L(i, j); });
  for (Index i = 0; i < order_; ++i) L(i, i).re += i < half_ ? 2 : -2;
  mirror(L);
  flops_ += multiply(*F_bar, Update::kAssign, F, L, order_, Part::kAll);
  return outcome;
}

SeriesKernel::Outcome SeriesKernel::by_outputs(const View& F, const View* F_bar) {
  // Ψ₁ = φ₁(2H)⁻¹ and Y = Ψ₁ − 2 F₋ F₋* give f = Tr H − ln det φ₁ − ln det Y. All are kept less I.
  const View &K = series_.argument(), &Psi = first_, &Y = second_;
  const View F_plus = F.columns(0, half_), F_minus = F.columns(half_, half_);
  flops_ += multiply(K, Update::kAssign, F_plus, F_plus, half_, Part::kLower);
  flops_ += multiply(Y, Update::kAssign, F_minus, F_minus, half_, Part::kLower);
  const Lane plus = trace(K), minus = trace(Y);
  fill_lower(K, [&](Index i, Index j) { return 2 * (K(i, j) - Y(i, j)); });
  mirror(K);
  const Lane radius = series_.prepare(tolerance_, limit_);

  series_.evaluate(Psi, 0);
  LogSum logarithm;
  flops_ += invert_near_identity(Psi, third_, logarithm);
  fill_lower(Y, [&](Index i, Index j) { return Psi(i, j) - 2 * Y(i, j); });
  flops_ += invert_near_identity(Y, third_, logarithm);
  const Outcome outcome{plus - minus - logarithm.total(), plus + minus, radius, hermitian_norm(Y)};
  if (!F_bar) return outcome;

  // The adjoint of φ₁ is Ψ₁ Y⁻¹ Ψ₁ − Ψ₁ = T Ψ₁, with T = Ψ₁ Y⁻¹ − I.
  const View &T = third_, &E = series_.direction();
  fill(T, [&](Index i, Index j) { return Psi(i, j) + Y(i, j); });
  flops_ += multiply(T, Update::kAdd, Psi, Y, order_, Part::kAll);
  fill_lower(E, [&](Index i, Index j) { return T(i, j); });
  flops_ += multiply(E, Update::kAdd, T, Psi, order_, Part::kLower);
  mirror(E);

  // F̄₊ = 2 H̄ F₊ and F̄₋ = 2 (2 Y⁻¹ − H̄) F₋, with H̄ = I + 2 K̄.
  const View& H = first_;
  series_.differentiate(H, 0);
  fill_lower(H, [&](Index i, Index j) { return 4 * H(i, j); });
  fill_lower(Y, [&](Index i, Index j) { return 4 * Y(i, j) - H(i, j); });
  adjoint(transposed_, F);
  for (const Index side : {0, 1}) {
    const View& factor = side ? Y : H;
    for (Index i = 0; i < order_; ++i) factor(i, i).re += 2;
    mirror(factor);
    flops_ += multiply(F_bar->columns(side * half_, half_), Update::kAssign, factor,
                       transposed_.block(side * half_, 0, half_, order_), order_, Part::kAll);
  }
  return outcome;
}

SeriesKernel::Results SeriesKernel::operator()(const View& F, const View* F_bar) {
  const Outcome outcome = by_fields_ ? by_fields(F, F_bar) : by_outputs(F, F_bar);
  Results results;
  for (int l = 0; l < kLanes; ++l) {
    const double inverse = std::sqrt(outcome.inverse_size[l]), radius = outcome.radius[l];
    if (!(radius <= limit_ && inverse < kMaxInverse && std::isfinite(outcome.value[l]))) continue;
    const double size = std::sqrt(outcome.size[l]), largest = 1 + inverse;
    // The terms of the series, and with them its round-off, reach exp(radius).
    const double growth = 1 + radius * (1 + radius * (0.5 + radius * radius / 8));
    const double noise = 4 * kEpsilon * (radius < 4 ? growth : std::exp(radius)) + series_.truncation();
    NodeResult& result = results[l].emplace();
    result.value = outcome.value[l];
    result.inverse = inverse;
    result.slope = 2 * (size + inverse * std::min(size, 1 + radius));
    result.curvature = 2 * largest * (1 + 2 * largest * std::min(outcome.size[l], 1 + radius));
    result.value_noise = noise * size * result.slope;
    result.adjoint_noise = noise * largest * result.slope;
  }
  return results;
}

}  // namespace qef
