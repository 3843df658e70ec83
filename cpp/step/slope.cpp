#include "step/slope.hpp"

namespace qef {

Slope::Slope(Trials trials, const Gains& gains, int threads)
    : trials_(std::move(trials)),
      execution_{threads, nullptr},
      at_(trials_, gains, execution_),
      own_(at_.frame) {
  at_.linearise();
}

std::pair<Gains, Vector> Slope::moved(const Vector& direction) const {
  const auto& [a, b, c] = at_.gains;
  const Index k = a.rows();
  const Eigen::Map<const Matrix> change(direction.data(), k + c.rows(), k + b.cols());
  return {{a + change.topLeftCorner(k, k), b + change.topRightCorner(k, b.cols()),
           c + change.bottomLeftCorner(c.rows(), k)},
          direction.tail(at_.angles.size())};
}

Matrix Slope::curve(Index plant, const Matrix& directions) const {
  Matrix images(directions.rows(), directions.cols());
  for (Index j = 0; j < directions.cols(); ++j)
    images.col(j) = at_.curve(own_, directions.col(j), Vector::Unit(plants(), plant), 0);
  return images;
}

Vector Slope::precondition(const Vector& gradient, double damping) {
  if (!metric_) metric_.emplace(at_, Vector::Constant(plants(), 1.0 / plants()), 0);
  const Index rows = own_.left.cols(), cols = own_.right.rows(), angles = at_.angles.size();
  const Coordinates coordinates = metric_->coordinates(damping, damping);
  const Vector& inverse = coordinates.preconditioner;
  Matrix y =
      coordinates.frame.lower(Eigen::Map<const Matrix>(gradient.data(), rows, cols), execution_.threads);
  y.array() *= Eigen::Map<const Matrix>(inverse.data(), y.rows(), y.cols()).array();
  Vector result(size());
  Eigen::Map<Matrix>(result.data(), rows, cols) = coordinates.frame.lift(y, execution_.threads);
  result.tail(angles) = inverse.tail(angles).cwiseProduct(gradient.tail(angles));
  return result;
}

}  // namespace qef
