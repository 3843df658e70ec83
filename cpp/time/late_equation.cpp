#include "time/late_equation.hpp"

#include <stdexcept>

#include "base/lapack.hpp"

namespace qef {
namespace {

// What a stack passes on and what it sends back, which is the same from both ends.
struct Layers {
  Layers then(const Layers& later) const {
    const Twofold echoes =
        later.passed * inverse(twofold_identity(passed.rows()) - returned * later.returned);
    return {echoes * passed, later.returned + echoes * returned * later.passed};
  }

  Twofold passed, returned;
};

Layers stacked(const Layers& one, int count) {
  if (count == 1) return one;
  const Layers half = stacked(one, count / 2), even = half.then(half);
  return count % 2 ? even.then(one) : even;
}

// The matrix whose entry is entry(i, a, j, b) in the row of c(i, a) and the column of c(j, b).
template <class Entry>
Matrix on_correlations(Index states, Index commands, const Entry& entry) {
  return Matrix::NullaryExpr(states * commands, states * commands, [&](Index row, Index column) {
    return entry(row % states, row / states, column % states, column / states);
  });
}

}  // namespace

LateEquation::LateEquation(Twofold F, Twofold G, Matrix K, Twofold Q, int latency)
    : F_(std::move(F)), G_(std::move(G)), K_(std::move(K)), Q_(std::move(Q)) {
  const Index states = F_.rows(), commands = K_.rows(), size = states * commands;
  const Twofold identity = twofold_identity(size);
  // The two terms of the recursion.
  const Twofold own = F_.map([&](const Matrix& part) {
    return on_correlations(states, commands,
                           [&](Index i, Index a, Index j, Index b) { return a == b ? part(i, j) : 0; });
  });
  const Twofold driven = G_.map([&](const Matrix& part) {
    return on_correlations(states, commands, [&](Index i, Index, Index, Index b) { return part(i, b); });
  });
  const Twofold crossed = entrywise_product(
      driven, on_correlations(states, commands, [&](Index, Index a, Index j, Index) { return K_(a, j); }));
  const Twofold passed = inverse(identity - crossed * crossed) * own;
  const Layers stack = stacked({passed, crossed * passed}, latency);
  across_ = stack.passed + stack.returned;

  // With F₀ = F + G K, the equation reads X = F₀ X F₀ᵀ + e Gᵀ + G eᵀ + R, where e is `lag` of X Kᵀ. Cayley's
  // transform turns the first part into Lyapunov's equation, and keeps the digits of poles near 1. F₀ need
  // not be stable.
  const Matrix increment = (F_ + G_ * Twofold(K_) - twofold_identity(states)).high;
  const Matrix shrink =
      real_solve(increment + 2 * Matrix::Identity(states, states), Matrix::Identity(states, states));
  T_ = product_of(shrink, increment);
  if (real_schur(T_, basis_, false) < 0)
    throw std::range_error("The loop without its latency has no Schur form.");
  into_ = product_of(basis_, shrink, kAdjoint);
  // The rest has only as many unknowns as e.
  const Matrix lag = (own * (across_ - identity)).high;
  Matrix effects(size, size);
  for (Index k = 0; k < size; ++k)
    effects.col(k) =
        product_of(without_latency(source(Vector::Unit(size, k))), K_, kPlain, kAdjoint).reshaped();
  gain_ = real_solve(identity.high - product_of(lag, effects), lag);
}

Twofold LateEquation::joint(const Twofold& Sigma) const {
  const Index states = F_.rows(), commands = K_.rows();
  const Twofold now = Sigma * Twofold(K_.transpose()), own = Twofold(K_) * now;
  const Twofold late = across_ * now.map([](const Matrix& part) { return Matrix(part.reshaped()); });
  const auto assemble = [&](const Matrix Twofold::* part) {
    const Matrix cross = (late.*part).reshaped(states, commands);
    return Matrix(
        (Matrix(states + commands, states + commands) << Sigma.*part, cross, cross.transpose(), own.*part)
            .finished());
  };
  return {assemble(&Twofold::high), assemble(&Twofold::low)};
}

Matrix LateEquation::correction(const Twofold& Sigma) const {
  const auto beside = [](const Matrix& a, const Matrix& b) {
    return Matrix((Matrix(a.rows(), a.cols() + b.cols()) << a, b).finished());
  };
  const Twofold step{beside(F_.high, G_.high), beside(F_.low, G_.low)};
  const Matrix R = (step * joint(Sigma) * step.transpose() + Q_ - Sigma).high;
  return without_latency(
      R + source(product_of(gain_, product_of(without_latency(R), K_, kPlain, kAdjoint).reshaped())));
}

// Solves X = F₀ X F₀ᵀ + R.
Matrix LateEquation::without_latency(const Matrix& R) const {
  const Matrix X = quasi_triangular_lyapunov(T_, product_of(product_of(into_, R), into_, kPlain, kAdjoint));
  return -product_of(product_of(basis_, X + X.transpose()), basis_, kPlain, kAdjoint);
}

// e Gᵀ + G eᵀ.
Matrix LateEquation::source(const Matrix& e) const {
  const Matrix half = product_of(e.reshaped(G_.rows(), G_.cols()), G_.high, kPlain, kAdjoint);
  return half + half.transpose();
}

}  // namespace qef
