#include "time/steps.hpp"

#include <cmath>
#include <vector>

#include "base/lapack.hpp"

namespace qef {
namespace {

// Taylor series are summed where ‖A t‖ ≤ 2^−kHalvedTimes. Their last terms are then below 1e-28.
constexpr int kHalvedTimes = 5, kTaylorTerms = 14;
// A power of F that is this small has forgotten the start: it enters the covariance squared.
constexpr double kForgotten = 1e-20;
constexpr int kMostDoublings = 96;
// An error in the power 2ᵏ counts 2⁻ᵏ times in a radius, so later squarings than this need no extra digits.
constexpr int kExactSquarings = 28;
// A variance this far below that of its variables is the round-off of twofold precision.
constexpr double kLeastPivot = 1e-26;

int exponent_of(double x) {
  int exponent;
  std::frexp(x, &exponent);
  return exponent;
}

Twofold times_power_of_two(const Twofold& a, int exponent) {
  return a.map([&](const Matrix& part) { return Matrix(part * std::ldexp(1.0, exponent)); });
}

}  // namespace

std::pair<Twofold, Twofold> exact_step(const Twofold& A, const Twofold& B, double dt, double pace) {
  // A chain of integrators has no pace, but needs a term for each link unless its step is halved too.
  const int halvings = std::max(exponent_of(pace * dt), 0) + kHalvedTimes;
  const double time = std::ldexp(dt, -halvings);
  const Twofold small = entrywise_product(A, time), source = entrywise_product(B * B.transpose(), time);
  Twofold increment = small, Q = source;
  for (int k = kTaylorTerms; k > 1; --k) increment = small + entrywise_quotient(increment * small, k);
  for (int k = kTaylorTerms + 1; k > 1 && B.cols(); --k) {
    const Twofold half = Q * small.transpose();
    Q = source + entrywise_quotient(half + half.transpose(), k);
  }
  for (int k = 0; k < halvings; ++k) {
    // F − I is carried instead of F, or each squaring would double the error of a stiff system's slow modes.
    if (B.cols()) {
      const Twofold moved = Q + increment * Q;
      Q = Q + moved + moved * increment.transpose();
    }
    increment = increment + increment + increment * increment;
  }
  return {increment + twofold_identity(A.rows()), Q};
}

double log_radius(Twofold F) {
  double exponent = 0, estimate = 0;
  for (int k = 0; k < kMostDoublings; ++k) {
    const double size = F.high.cwiseAbs().maxCoeff();
    if (size == 0) return -kInfinity;
    estimate = std::ldexp(exponent * std::log(2.0) + std::log(size), -k);
    // By then the size no longer bears on the estimate.
    if (std::abs(exponent) > 0x1p56) break;
    F = times_power_of_two(F, -exponent_of(size));
    exponent = 2 * (exponent + exponent_of(size));
    F = k < kExactSquarings ? F * F : Twofold(product_of(F.high, F.high));
  }
  return estimate;
}

std::pair<Twofold, Matrix> stationary(const Twofold& F, const Twofold& Q) {
  Twofold power = F, X = Q;
  std::vector<Matrix> powers;
  while (power.high.cwiseAbs().maxCoeff() > kForgotten && powers.size() < kMostDoublings) {
    powers.push_back(power.high);
    X = power * X * power.transpose() + X;
    power = power * power;
  }
  X = times_power_of_two(X + X.transpose(), -1);
  // The error solves the same equation, with the residual in place of Q.
  Matrix error = (F * X * F.transpose() + Q - X).high;
  for (const Matrix& each : powers) error += product_of(product_of(each, error), each, kPlain, kAdjoint);
  return {X, error};
}

// Cholesky's method, with the largest pivot first.
Twofold covariance_root(const Twofold& Q) {
  const Index order = Q.rows();
  const Vector unit = Q.high.diagonal().unaryExpr(
      [](double x) { return std::ldexp(1.0, -int(std::floor(exponent_of(x) / 2.0))); });
  const Twofold scaled =
      Q.map([&](const Matrix& part) { return Matrix(unit.asDiagonal() * part * unit.asDiagonal()); });
  Twofold root = Matrix::Zero(order, order),
          left = scaled.map([](const Matrix& part) { return Matrix(part.diagonal()); });
  Vector open = Vector::Ones(order);
  Index rank = 0;
  for (Index pivot = 0; rank < order && left.high.col(0).cwiseProduct(open).maxCoeff(&pivot) > kLeastPivot;
       ++rank) {
    const Twofold done = root.map([&](const Matrix& part) { return Matrix(part.leftCols(rank)); });
    const auto row = [&](const Matrix& part) { return Matrix(part.row(pivot)); };
    Twofold column = scaled.map(row).transpose() - done * done.map(row).transpose();
    // One step of Newton's method gives the reciprocal root of the pivot its second half of the digits.
    const double guess = 1 / std::sqrt(column.high(pivot, 0));
    if (!std::isfinite(guess)) break;
    const double excess =
        (entrywise_product(entrywise_product(column.map(row), guess), guess) - twofold_identity(1))
            .high(0, 0);
    column = entrywise_product(column, Twofold(guess * open, -guess * excess / 2 * open));
    root.high.col(rank) = column.high;
    root.low.col(rank) = column.low;
    left = left - entrywise_product(column, column);
    open[pivot] = 0;
  }
  return root.map(
      [&](const Matrix& part) { return Matrix(unit.cwiseInverse().asDiagonal() * part.leftCols(rank)); });
}

std::pair<Twofold, Twofold> turn(const Twofold& angles) {
  const int halvings =
      angles.high.size() ? std::max(exponent_of(angles.high.cwiseAbs().maxCoeff()) + kHalvedTimes, 0) : 0;
  const Twofold small = times_power_of_two(angles, -halvings),
                one = Matrix::Ones(angles.rows(), angles.cols());
  Twofold real = Matrix::Zero(angles.rows(), angles.cols()), imaginary = real;
  for (int k = kTaylorTerms; k > 0; --k) {
    const Twofold part = entrywise_quotient(small, k);
    real = -entrywise_product(std::exchange(imaginary, entrywise_product(real + one, part)), part);
  }
  for (int k = 0; k < halvings; ++k) {
    const Twofold cosine = real + one, half = entrywise_product(imaginary, cosine);
    real = entrywise_product(real, cosine + one) - entrywise_product(imaginary, imaginary);
    imaginary = half + half;
  }
  return {real, imaginary};
}

Matrix run_steps(const std::vector<Matrix>& F, const std::vector<Matrix>& roots, const Matrix& start,
                 const Matrix& noises) {
  const Index paths = start.cols();
  Matrix states(start.rows(), noises.cols());
  for (Index column = 0, k = 0; column < noises.cols(); column += paths, ++k) {
    const Matrix& root = roots[size_t(k) % F.size()];
    const Panel next = Panel(states).columns(column, paths);
    gemm(next, root, kPlain, Panel(noises).block(0, column, root.cols(), paths), kPlain);
    gemm(next, F[size_t(k) % F.size()], kPlain,
         column ? Panel(states).columns(column - paths, paths) : Panel(start), kPlain, 1);
  }
  return states;
}

}  // namespace qef
