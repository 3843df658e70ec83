#include "step/subspace.hpp"

namespace qef {
namespace {

// The most directions for one plant: to show that no fall is left, and to find one that is plain to see.
// Later directions are weak ones, along which the model is far from its parabola.
constexpr Index kMaxDirections = 60, kEnoughDirections = 8;
// The share of the fall that may be left unfound.
constexpr double kSlack = 1e-2;

}  // namespace

// An active-set method. Plants with parallel gradients make `quadratic` singular, so a ridge draws the
// solution towards the start: that leaves no bias once the multipliers have settled.
Vector maximise_on_simplex(const Matrix& quadratic, const Vector& linear, Vector mu) {
  const Index size = mu.size();
  if (size == 1) return mu;
  const Vector relative = linear.array() - linear.maxCoeff();
  const double scale = quadratic.diagonal().maxCoeff() - 1e-3 * relative.minCoeff(), ridge = 1e-14;
  if (!(scale > 0 && scale < kInfinity)) return mu;
  const Matrix G = quadratic / scale + ridge * Matrix::Identity(size, size);
  const Vector f = relative / scale + ridge * mu;
  std::vector<Index> free;
  for (Index i = 0; i < size; ++i)
    if (mu[i] > 0) free.push_back(i);
  for (Index iteration = 0; iteration < 10 * size; ++iteration) {
    const Index n = free.size();
    Matrix system = Matrix::Ones(n + 1, n + 1), right = Matrix::Ones(n + 1, 1);
    system(n, n) = 0;
    for (Index i = 0; i < n; ++i) {
      right(i, 0) = f[free[i]];
      for (Index j = 0; j < n; ++j) system(i, j) = G(free[i], free[j]);
    }
    const Matrix target = real_solve(system, right);
    if (!target.allFinite()) break;
    double length = 1;
    Index blocking = -1;
    for (Index i = 0; i < n; ++i)
      if (target(i, 0) < 0 && mu[free[i]] / (mu[free[i]] - target(i, 0)) < length)
        length = mu[free[i]] / (mu[free[i]] - target(i, 0)), blocking = i;
    for (Index i = 0; i < n; ++i)
      mu[free[i]] = std::max(0.0, mu[free[i]] + length * (target(i, 0) - mu[free[i]]));
    if (blocking >= 0) {
      mu[free[blocking]] = 0;
      free.erase(free.begin() + blocking);
      continue;
    }
    Index entering = -1;
    double most = target(n, 0) + 4 * kEpsilon;
    for (Index i = 0; i < size; ++i)
      if (const double gain = f[i] - G.col(i).dot(mu);
          gain > most && std::find(free.begin(), free.end(), i) == free.end())
        most = gain, entering = i;
    if (entering < 0) break;
    free.push_back(entering);
  }
  return mu / mu.sum();
}

Subspace::Subspace(const Iterate& at, const Coordinates& coordinates, const Vector& shares, double stiffness,
                   double tolerance, bool rough)
    : multipliers(shares) {
  const Index plants = shares.size();
  const Frame frame = at.compose(coordinates.frame);
  const Vector &extra = coordinates.damping, &inverse = coordinates.preconditioner;
  std::vector<Vector> gradients, images;
  for (Index plant = 0; plant < plants; ++plant) gradients.push_back(at.gradient(frame, plant));
  direction.setZero(extra.size());
  slopes_.resize(0, plants);
  solve(at.values);
  for (double gain = 0; Index(basis_.size()) < kMaxDirections + 2 * (plants - 1);) {
    Vector residual = combine(images);
    for (Index plant = 0; plant < plants; ++plant) residual += multipliers[plant] * gradients[plant];
    Vector next = inverse.cwiseProduct(residual);
    // The dual value: it bounds the fall within the span, and for one plant it is that fall.
    const double previous = gain, left = next.dot(residual) / 2;
    gain = at.level() - multipliers.dot(at.values) + coefficients_.squaredNorm() / 2;
    if (!(left > square(kSlack) * gain) ||
        (left < kSlack * gain && basis_.size() * (gain - previous) < kSlack * gain))
      break;
    if (plants == 1 && Index(basis_.size()) >= kEnoughDirections && gain > tolerance) break;
    for (size_t j = 0; j < basis_.size(); ++j) next -= images[j].dot(next) * basis_[j];
    const Vector image = at.curve(frame, next, shares, stiffness, rough) + extra.cwiseProduct(next);
    const double size = image.dot(next);
    if (!(size > 0)) {
      convex = !basis_.empty();
      break;
    }
    basis_.push_back(next / std::sqrt(size));
    images.push_back(image / std::sqrt(size));
    slopes_.conservativeResize(basis_.size(), plants);
    for (Index plant = 0; plant < plants; ++plant)
      slopes_(basis_.size() - 1, plant) = basis_.back().dot(gradients[plant]);
    solve(at.values);
  }
  direction = combine(basis_);
  const Matrix linear = real_gemm(slopes_, kAdjoint, Matrix(coefficients_), kPlain);
  predicted = -((at.values.array() - at.level()) + linear.col(0).array()).maxCoeff() -
              (coefficients_.squaredNorm() - extra.dot(direction.cwiseAbs2())) / 2;
}

void Subspace::solve(const Vector& values) {
  multipliers = maximise_on_simplex(real_gemm(slopes_, kAdjoint, slopes_, kPlain), values, multipliers);
  coefficients_ = -real_gemm(slopes_, kPlain, Matrix(multipliers), kPlain);
}

Vector Subspace::combine(const std::vector<Vector>& vectors) const {
  Vector total = Vector::Zero(direction.size());
  for (size_t j = 0; j < vectors.size(); ++j) total += coefficients_[j] * vectors[j];
  return total;
}

void Subspace::correct(const Vector& reached) {
  solve(reached - real_gemm(slopes_, kAdjoint, Matrix(coefficients_), kPlain));
  direction = combine(basis_);
}

}  // namespace qef
