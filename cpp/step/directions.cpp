#include "step/directions.hpp"

namespace qef {
namespace {

constexpr size_t kSecants = 30;

}  // namespace

void QuasiNewton::record(const Vector& move, const Vector& change) {
  const double curvature = move.dot(change);
  if (!(curvature > 0)) return;
  secants_.push_front({move, change, curvature});
  size = move.size();
  if (secants_.size() > kSecants) secants_.pop_back();
}

Vector QuasiNewton::step(Vector gradient, Slope& slope, double damping) {
  std::vector<double> shares;
  for (const auto& [move, change, curvature] : secants_) {
    shares.push_back(move.dot(gradient) / curvature);
    gradient -= shares.back() * change;
  }
  double scale = 0.5;
  if (!secants_.empty()) {
    const Secant& latest = secants_.front();
    const double expected = latest.change.dot(slope.precondition(latest.change, damping));
    scale = expected != 0 ? latest.curvature / expected : 0;
  }
  Vector result = scale * slope.precondition(gradient, damping);
  for (size_t j = secants_.size(); j-- > 0;)
    result += (shares[j] - secants_[j].change.dot(result) / secants_[j].curvature) * secants_[j].move;
  return result;
}

void Steepest::record(const Vector& move, const Vector& change) {
  const double curvature = move.dot(change);
  if (curvature <= 0) {
    length_ *= 2;
    return;
  }
  // Of the two lengths, the short one is taken where they differ much: the long one would be cut back.
  const double longer = move.squaredNorm() / curvature, shorter = curvature / change.squaredNorm();
  length_ = shorter < longer / 2 ? shorter : longer;
}

Vector Steepest::step(Vector gradient, Slope& slope, double damping) {
  if (length_ == 0 && gradient.squaredNorm() > 0)
    length_ = gradient.dot(slope.precondition(gradient, damping)) / gradient.squaredNorm();
  return length_ * gradient;
}

}  // namespace qef
