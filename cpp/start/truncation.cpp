#include "start/truncation.hpp"

#include <algorithm>
#include <vector>

#include "base/lapack.hpp"

namespace qef {
namespace {

// An idle state is given this share of the largest deviation, and a direction at least this share of a
// state's variance.
constexpr double kIdleDeviation = 1e-6, kLeastVariance = 1e-12;

// A nonsingular L with L Lᵀ close to the Gramian, so that idle states can be kept too.
Matrix gramian_root(const Matrix& gramian) {
  Vector scale = gramian.diagonal().cwiseAbs().cwiseSqrt();
  const double idle = scale.maxCoeff() > 0 ? kIdleDeviation * scale.maxCoeff() : 1;
  scale = (scale.array() == 0).select(idle, scale);
  Matrix vectors = scale.cwiseInverse().asDiagonal() * gramian * scale.cwiseInverse().asDiagonal();
  const Vector values = symmetric_eigenvalues(vectors, true);
  return scale.asDiagonal() * vectors * values.cwiseMax(kLeastVariance).cwiseSqrt().asDiagonal();
}

// The controller whose state is `readers` times the old one, in the span of `states`.
Gains projected(const Gains& gains, const Matrix& readers, const Matrix& states) {
  return {product_of(product_of(readers, gains.a), states), product_of(readers, gains.b),
          product_of(gains.c, states)};
}

}  // namespace

std::optional<Gains> balanced_truncation(const Gains& gains, const Matrix& driven, const Matrix& seen,
                                         Index order) {
  if (!(driven.allFinite() && seen.allFinite())) return std::nullopt;
  const Matrix in = gramian_root(driven), out = gramian_root(seen);
  const Singular svd = singular(product_of(out, in, kAdjoint));
  if (!svd.values.allFinite()) return std::nullopt;
  const Vector unit = svd.values.head(order).cwiseMax(1e-300).cwiseSqrt().cwiseInverse();
  return projected(gains, unit.asDiagonal() * product_of(svd.U.leftCols(order), out, kAdjoint, kAdjoint),
                   product_of(in, svd.V_transposed.topRows(order), kPlain, kAdjoint) * unit.asDiagonal());
}

std::optional<Gains> strongest_modes(const Gains& gains, const Matrix& K, const Matrix& driven, Index order) {
  Matrix V;
  const CVector poles = real_eigenvalues(gains.a, &V);
  if (!poles.allFinite()) return std::nullopt;
  const Matrix W = real_solve(V, Matrix::Identity(V.rows(), V.rows()));
  const Vector variances = product_of(W, driven).cwiseProduct(W).rowwise().sum(),
               weights = product_of(product_of(K, gains.c), V).colwise().squaredNorm();
  if (!(variances.allFinite() && weights.allFinite())) return std::nullopt;

  struct Mode {
    Index first, states;
    double effort;
  };
  std::vector<Mode> modes;
  for (Index j = 0; j < poles.size(); j += modes.back().states) {
    // The left vector of a complex pole is half of its two real rows.
    const Index states = poles[j].imag() == 0 ? 1 : 2;
    const double variance = variances.segment(j, states).sum() / square(states);
    modes.push_back({j, states, weights.segment(j, states).sum() * variance});
  }
  std::stable_sort(modes.begin(), modes.end(),
                   [](const Mode& x, const Mode& y) { return x.effort > y.effort; });
  std::vector<Index> kept;
  for (const Mode& mode : modes)
    if (Index(kept.size()) + mode.states <= order)
      for (Index j = 0; j < mode.states; ++j) kept.push_back(mode.first + j);
  if (kept.empty()) return std::nullopt;
  const Gains cut = projected(gains, W(kept, Eigen::all), V(Eigen::all, kept));
  return cut.a.allFinite() && cut.b.allFinite() && cut.c.allFinite() ? std::optional(cut) : std::nullopt;
}

}  // namespace qef
