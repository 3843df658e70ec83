#include "step/curvature.hpp"

#include <array>
#include <vector>

namespace qef {
namespace {

constexpr int kMaxFractions = 8;
// The relative error that the fractions may leave in the Hessian. It sets the rate of convergence, not the
// limit.
constexpr double kAccuracy = 0.02;
// Up to this many entries of Q, one dense matrix is faster than the terms, and about as small.
constexpr Index kDenseEntries = 36;

struct Fraction {
  double alpha, beta;
};
using Fractions = std::vector<Fraction>;

// x coth x − 1 = u / (3 + u / (5 + …)) with u = x². Cut after 2 · count levels, that is (u/3) [(I + u
// J²)⁻¹]₁₁ for the tridiagonal J below, whose eigenvalues are ±α.
const Fractions& fractions(int count) {
  static const auto table = [] {
    std::array<Fractions, kMaxFractions + 1> all;
    for (int c = 1; c <= kMaxFractions; ++c) {
      CMatrix J = CMatrix::Zero(2 * c, 2 * c);
      for (int k = 1; k < 2 * c; ++k) J(k, k - 1) = J(k - 1, k) = 1 / std::sqrt((2 * k + 1.0) * (2 * k + 3));
      const auto [values, vectors] = hermitian_eigensystem(J);
      for (int k = c; k < 2 * c; ++k)
        all[c].push_back({values[k], std::norm(vectors(0, k)) / (3 * square(values[k]))});
    }
    return all;
  }();
  return table[count];
}

// An error in H coth H is magnified by the inverse of the margin, and by ‖H‖² where terms cancel in a pure
// state.
int fractions_needed(double radius, double inverse) {
  const double u = square(radius), exact = radius > 1e-4 ? radius / std::tanh(radius) : 1 + u / 3;
  int count = 1;
  for (; count < kMaxFractions; ++count) {
    double approximate = 1;
    for (const auto [alpha, beta] : fractions(count))
      approximate += 2 * beta * (1 - 1 / (1 + square(alpha) * u));
    if ((exact - approximate) * (1 + inverse) * (1 + u) < kAccuracy) break;
  }
  return count;
}

// Whether the terms in V = F σ T₃* are negligible beside those in T₃ T₃*, as they are at small θ.
bool is_classical(const View& V_adjoint, const View& T3, double radius, double inverse) {
  const double bound = 1e-3 / (1 + inverse);
  for (Index j = 0; j < T3.rows; ++j)
    if (largest(squared_norm(V_adjoint.middle_rows(j, 1)) - bound * squared_norm(T3.middle_rows(j, 1))) > 0)
      return false;
  return square(radius) < bound;
}

// out = a b*.
void times_adjoint(const View& out, const View& a, const View& b) {
  multiply(out, Update::kAssign, a, b, a.cols, Part::kAll);
}

void set_multiple(const View& out, Complex factor, const View& a) {
  const Entry z = broadcast(factor);
  fill(out, [&](Index i, Index j) { return z * a(i, j); });
}

void add_multiple(const View& out, double factor, const View& a) {
  fill(out, [&](Index i, Index j) { return out(i, j) + broadcast(factor) * a(i, j); });
}

// Overwrites the lower triangle of D with the whole of (I + D)⁻¹ − I.
void invert_excess(const View& D, const View& scratch) {
  LogSum<Lane> unused;
  invert_near_identity(D, scratch, unused);
}

}  // namespace

// Y = H coth H − F F* changes by Z + Z*, where Z = Σ κ A Q B* over the triples (κ, A, B): first (−1, T₂, F
// T₃*), and then (iαβ, R T₂, R* V) and (−iαβ, R* T₂, R V) for each fraction. With M = Y⁻¹, the products A* M
// A, A* M B and B* M B give all the terms but a few. Here the factors are held as their conjugate transposes.
Curvature::Curvature(const View& F, const View& T2_adjoint, const View& T3, double inverse)
    : commands(T2_adjoint.rows, T2_adjoint.rows), records(T3.rows, T3.rows) {
  const Index order = F.rows, half = F.cols / 2, d = commands.rows, r = records.rows;
  const LaneMatrix H(order, order), M(order, order), squared(order, order), Z(order, order),
      scratch(order, order);
  multiply(M, Update::kAssign, F.columns(0, half), F.columns(0, half), half, Part::kLower);
  multiply(Z, Update::kAssign, F.columns(half, half), F.columns(half, half), half, Part::kLower);
  fill_hermitian(H, [&](Index i, Index j) { return M(i, j) - Z(i, j); });
  fill_lower(M, [&](Index i, Index j) { return -M(i, j) - Z(i, j); });
  multiply(squared, Update::kAssign, H, H, order, Part::kLower);
  const double radius = std::sqrt(std::sqrt(largest(hermitian_product(squared, squared))));

  const LaneMatrix sources(d + r, order), even(d + r, order), odd(d + r, order);
  const View V_adjoint = sources.middle_rows(d, r);
  fill(sources.middle_rows(0, d), T2_adjoint);
  multiply(V_adjoint, Update::kAssign, T3, F, half, Part::kAll);
  const Fractions& parts =
      fractions(is_classical(V_adjoint, T3, radius, inverse) ? 0 : fractions_needed(radius, inverse));
  const Index count = 1 + 2 * parts.size();

  const LaneMatrix factors(count * (d + r), order);
  const auto A = [&](Index t) { return factors.middle_rows(t * d, d); };
  const auto B = [&](Index t) { return factors.middle_rows(count * d + t * r, r); };
  std::vector<Complex> kappa{-1};
  fill(A(0), T2_adjoint);
  times_adjoint(B(0), T3, F);
  for (const Fraction& part : parts) {
    // R = (I − iαH) (I + α² H²)⁻¹.
    fill_lower(Z, [&](Index i, Index j) { return broadcast(square(part.alpha)) * squared(i, j); });
    invert_excess(Z, scratch);
    fill_lower(M, [&](Index i, Index j) { return M(i, j) - broadcast(2 * part.beta) * Z(i, j); });
    fill(even, sources.middle_rows(0, d + r));
    multiply(even, Update::kAdd, sources, Z, order, Part::kAll);
    times_adjoint(odd, even, H);
    for (const double sign : {1, -1}) {
      const Entry turn = broadcast(Complex(0, sign * part.alpha));
      fill(A(kappa.size()), [&](Index i, Index j) { return even(i, j) + turn * odd(i, j); });
      fill(B(kappa.size()), [&](Index i, Index j) { return even(d + i, j) - turn * odd(d + i, j); });
      kappa.emplace_back(0, sign * part.alpha * part.beta);
    }
  }
  invert_excess(M, scratch);
  const LaneMatrix weighted(factors.rows, order), gram(factors.rows, factors.rows);
  fill(weighted, factors.middle_rows(0, factors.rows));
  multiply(weighted, Update::kAdd, factors, M, order, Part::kAll);
  multiply(gram, Update::kAssign, weighted, factors, order, Part::kLower);
  mirror(gram);
  const auto AA = [&](Index s, Index t) { return gram.block(s * d, t * d, d, d); };
  const auto AB = [&](Index s, Index t) { return gram.block(s * d, count * d + t * r, d, r); };
  const auto BB = [&](Index s, Index t) { return gram.block(count * d + s * r, count * d + t * r, r, r); };

  terms_ = count * count + count - 1;
  left_ = {d, terms_ * (d + r)}, right_ = {r, terms_ * (d + r)};
  Index next = 0;
  const auto add_terms = [&](Complex plain, const View& X, const View& Y, Complex crossed,
                             const View& X_crossed, const View& Y_crossed) {
    set_multiple(left_.columns(next * d, d), plain, X);
    adjoint(right_.columns(next * r, r), Y);
    set_multiple(left_.columns(terms_ * d + next * r, r), crossed, X_crossed);
    adjoint(right_.columns(terms_ * r + next * d, d), Y_crossed);
    ++next;
  };
  // The second derivatives of F F* and of each R complete squares with the products of first derivatives.
  multiply(BB(0, 0), Update::kAdd, T3, T3, T3.cols, Part::kAll);
  const LaneMatrix a(d, d), b(r, r), e(d, r);
  for (Index t = 1; t < count; ++t) {
    const Index partner = t % 2 ? t + 1 : t - 1;
    const auto [alpha, beta] = parts[(t - 1) / 2];
    times_adjoint(a, A(0), A(t));
    times_adjoint(b, B(t), V_adjoint);
    times_adjoint(e, A(partner), V_adjoint);
    add_multiple(AA(partner, t), 1 / beta, a);
    add_multiple(BB(t, partner), 1 / beta, b);
    add_multiple(AB(partner, partner), 1 / beta, e);
    const double rest = 2 * square(alpha) * (1 - beta);
    add_terms(rest, a, b, rest, e, e);
  }
  for (Index s = 0; s < count; ++s)
    for (Index t = 0; t < count; ++t)
      add_terms(2.0 * std::conj(kappa[s]) * kappa[t], AA(s, t), BB(t, s),
                2.0 * std::conj(kappa[s] * kappa[t]), AB(s, t), AB(t, s));
  set_factors(AA(0, 0), BB(0, 0));
  if (d * r <= kDenseEntries) make_dense();
}

// The first term, 2 A Q N, has the right shape but not the right size: in a pure state the others cancel most
// of it. It is scaled so that its diagonal is right on average.
void Curvature::set_factors(const View& A, const View& N) {
  const auto mean_ratio = [](const View& X, const View& reference) {
    Entry total{};
    for (Index i = 0; i < X.rows; ++i)
      total += (reference(i, i).re > 0 ? 1 / reference(i, i).re : Lane{}) * X(i, i);
    return broadcast(1.0 / X.rows) * total;
  };
  Lane ratio{};
  for (Index t = 0; t < terms_; ++t)
    ratio += (mean_ratio(left_.columns(t * A.rows, A.rows), A) *
              conj(mean_ratio(right_.columns(t * N.rows, N.rows), N)))
                 .re /
             2;
  const Lane scale = sqrt(sqrt(ratio * ratio + 1e-12));
  fill(commands, [&](Index i, Index j) { return scale * A(i, j); });
  fill(records, [&](Index i, Index j) { return scale * N(i, j); });
  if (terms_ > 1 && A.rows * N.rows > kDenseEntries) {
    leading_left_ = {A.rows, A.rows}, leading_right_ = {N.rows, N.rows};
    set_multiple(leading_left_, 2, commands), set_multiple(leading_right_, 1, records);
  }
  cholesky(commands, Lane{}, 1e-10);
  cholesky(records, Lane{}, 1e-10);
}

void Curvature::make_dense() {
  const Index d = commands.rows, r = records.rows;
  // Each entry of X, or of Y*, becomes a row that runs over the terms.
  const auto by_entries = [&](const View& side, Index first, Index width) {
    LaneMatrix rows(side.rows * width, terms_);
    fill(rows, [&](Index entry, Index t) { return side(entry / width, first + t * width + entry % width); });
    return rows;
  };
  const LaneMatrix plain(d * d, r * r), crossed(d * r, r * d);
  times_adjoint(plain, by_entries(left_, 0, d), by_entries(right_, 0, r));
  times_adjoint(crossed, by_entries(left_, terms_ * d, r), by_entries(right_, terms_ * r, d));
  left_ = {d * r, 2 * d * r}, right_ = {0, 0}, dense_ = true;
  for (Index i = 0; i < d; ++i)
    for (Index j = 0; j < r; ++j)
      for (Index k = 0; k < d; ++k)
        for (Index l = 0; l < r; ++l) {
          const Entry x = plain(i * d + k, j * r + l), y = crossed(i * r + l, j * d + k);
          left_(i * r + j, 2 * (k * r + l)) = x + y;
          left_(i * r + j, 2 * (k * r + l) + 1) = {y.im - x.im, x.re - y.re};
        }
}

void Curvature::apply(const View& out, const View& Q, LaneMatrix& scratch) const {
  const Index d = Q.rows, r = Q.cols;
  if (dense_) {
    fill(out, [&](Index i, Index j) {
      const Entry* row = left_.row(i * r + j);
      Entry of_real{}, of_imaginary{};
      for (Index k = 0; k < d; ++k)
        for (Index l = 0; l < r; ++l, row += 2)
          of_real += Q(k, l).re * row[0], of_imaginary += Q(k, l).im * row[1];
      return of_real + of_imaginary;
    });
    return;
  }
  if (scratch.cols < left_.cols + d) scratch = {r, left_.cols + d};
  const View Q_adjoint = scratch.columns(left_.cols, d);
  adjoint(Q_adjoint, Q);
  for (Index t = 0; t < terms_; ++t) {
    times_adjoint(scratch.columns(t * d, d), right_.columns(t * r, r), Q);
    times_adjoint(scratch.columns(terms_ * d + t * r, r), right_.columns(terms_ * r + t * d, d), Q_adjoint);
  }
  times_adjoint(out, left_, scratch.columns(0, left_.cols));
}

void Curvature::apply_roughly(const View& out, const View& Q, LaneMatrix& scratch) const {
  if (!has_many_terms()) return apply(out, Q, scratch);
  if (scratch.cols < Q.rows) scratch = {Q.cols, Q.rows};
  times_adjoint(scratch.columns(0, Q.rows), leading_right_, Q);
  times_adjoint(out, leading_left_, scratch.columns(0, Q.rows));
}

}  // namespace qef
