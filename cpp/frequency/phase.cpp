#include "frequency/phase.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <vector>

namespace qef {

Phase::Phase(const CVector& poles) : poles_(poles) {
  if (poles.size() == 0 || !poles.allFinite() || !(poles.real().maxCoeff() < 0))
    throw std::invalid_argument("A phase needs finite, stable poles.");
  std::sort(poles_.begin(), poles_.end(),
            [](Complex a, Complex b) { return std::abs(a.imag()) < std::abs(b.imag()); });
  // A power of two, so that scaling is exact.
  unit_ = std::exp2(std::ilogb(poles_.cwiseAbs().maxCoeff()));
  decay_ = -poles_.real() / unit_;
  centre_ = poles_.imag().cwiseAbs() / unit_;
  borders_.resize(size() - 1);
  for (Index j = 0; j + 1 < size(); ++j) {
    const Value value = evaluate(centre_[j], (centre_[j + 1] - centre_[j]) / 2);
    borders_[j] = value.turns + value.rest / kPi;
  }
}

CVector Phase::cover(const CVector& poles, double level) {
  const Index count = poles.size();
  const CVector scaled = poles / poles.cwiseAbs().maxCoeff();
  // Ties go to the narrowest line: it is the hardest to cover from elsewhere.
  Vector squared_modulus =
      (1 + 1e-6 * (scaled.real().array() / scaled.real().minCoeff()).unaryExpr(kLog)).inverse();
  std::vector<Complex> chosen;
  for (Index worst = 0; squared_modulus.maxCoeff(&worst) > square(level) && Index(chosen.size()) < count;) {
    chosen.push_back(poles[worst]);
    const Complex p = scaled[worst];
    for (Index j = 0; j < count; ++j) {
      const Complex z = scaled[j];
      squared_modulus[j] *= std::norm(z - p) / std::norm(z + std::conj(p));
      squared_modulus[j] *= std::norm(z - std::conj(p)) / std::norm(z + p);
    }
  }
  return Eigen::Map<CVector>(chosen.data(), chosen.size());
}

// The two angles of a pole are the argument of γ² − (λ − ω)(λ + ω) + 2iγλ. Multiplying these numbers takes
// one arctangent in all, and keeps the relative accuracy of a phase that is close to a multiple of π.
Phase::Value Phase::evaluate(double anchor, double offset) const {
  Value value{0, 0, 0, 0, kInfinity};
  const double frequency = anchor + offset;
  double re = 1, im = 0;
  for (Index j = 0; j < size(); ++j) {
    const double g = decay_[j], below = (anchor - centre_[j]) + offset, above = frequency + centre_[j];
    const double near = g * g + below * below, far = g * g + above * above, both = 1 / (near * far);
    const double u = far * both, v = near * both, scale = std::sqrt(both);
    value.slope += g * (u + v);
    value.bend -= 2 * g * (below * u * u + above * v * v);
    value.distance = std::min(value.distance, near);
    const double x = (g * g - below * above) * scale, y = 2 * g * frequency * scale;
    const double next_re = re * x - im * y, next_im = re * y + im * x;
    // The product is kept in the upper half plane, and each crossing is a turn.
    const double sign = next_im < 0 ? -1 : 1;
    value.turns += next_im < 0;
    re = sign * next_re;
    im = sign * next_im;
  }
  value.turns += re < 0;
  value.rest = std::atan(im / re);
  value.distance = std::sqrt(value.distance);
  return value;
}

Eigen::RowVector3d Phase::solve(double position, const Eigen::RowVector3d* previous, double step) const {
  const Index last = size() - 1;
  if (position <= 0 || position >= size()) {
    // The weighted integrand is even in 1/λ, so at 1e9 times the fastest pole it has reached its limit.
    const double frequency = position <= 0 ? 0 : 1e9;
    return {0, frequency, kPi / evaluate(0, frequency).slope};
  }
  const Index cell = std::lower_bound(borders_.begin(), borders_.end(), position) - borders_.begin();
  const double anchor = centre_[cell], width = decay_[cell];
  // The bracket is wider than the cell, since the borders are rounded.
  double low = cell ? centre_[cell - 1] - anchor : -anchor;
  double high = cell < last ? centre_[cell + 1] - anchor : 4 + 4 * decay_.sum() / (size() - position);
  if (cell && position <= borders_[cell - 1] + 1e-9) low = -anchor;
  double offset = previous && (*previous)[0] == anchor ? (*previous)[1] + step * (*previous)[2] : 0;
  if (!(offset > low && offset < high)) offset = std::max(0.0, low);

  const double turns = std::round(position), rest = kPi * (position - turns);
  Value value{};
  for (int iteration = 0; iteration < 200; ++iteration) {
    value = evaluate(anchor, offset);
    const double excess = kPi * (value.turns - turns) + (value.rest - rest);
    (excess > 0 ? high : low) = offset;
    // Halley's step for tan(excess), which is exact when one pole dominates.
    const double t = std::abs(excess) < 1e-5 || std::abs(excess) > 1.5 ? excess : std::tan(excess);
    const double change = -t / (value.slope - t * value.bend / (2 * value.slope));
    if (std::abs(t) < 1e-8 * value.distance * value.slope) {
      value.slope += value.bend * change;
      offset += change;
      break;
    }
    const double next = offset + change;
    if (next > low && next < high && (iteration < 8 || iteration % 2))
      offset = next;
    else
      offset = width * std::sinh((std::asinh(low / width) + std::asinh(high / width)) / 2);
  }
  return {anchor, offset, kPi / value.slope};
}

Eigen::RowVector3d Phase::node(double position) const {
  return unit_ * solve(std::abs(std::remainder(position, 2.0 * size())), nullptr, 0);
}

Nodes Phase::rule(double first, double step) const {
  if (!(first >= 0 && first <= size() && step * 1e9 > size()))
    throw std::invalid_argument("A rule needs a start within the phase and a positive step.");
  Nodes nodes(static_cast<Index>((size() - first) / step) + 1, 3);
  Eigen::RowVector3d current;
  for (Index k = 0; k < nodes.rows(); ++k) {
    const double position = first + k * step;
    current = solve(position, k ? &current : nullptr, step);
    nodes.row(k) = unit_ * current;
    nodes(k, 2) *= (position <= 0 || position >= size() ? 0.25 : 0.5) * step / kPi;
  }
  return nodes;
}

}  // namespace qef
