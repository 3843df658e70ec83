#include "slide/lines.hpp"

#include <algorithm>

namespace qef {
namespace {

// The share of their energy that two lines may owe to each other.
constexpr double kOverlap = 0.3;
// Within so many half-widths, two lines are twins if their terms in T₄ cancel to this share.
constexpr double kTwinDistance = 5, kTwinRemainder = 0.5;
// From this load on, a line's wall is taken from the nodes. Below it, an error in the wall's place does no
// harm.
constexpr double kNearWall = 0.5;
// Far from a line, det Δ is about one at most. A parabola that says it is above this belongs to a narrower
// line.
constexpr double kMostBackground = 3;

Complex upper(Complex z) { return {z.real(), std::abs(z.imag())}; }

// Whether two modes cancel or add so much of each other's energy that neither has a cost of its own.
bool overlap(const Residues& first, const Residues& second, const Drive& drive) {
  const double apart = std::abs(std::conj(first.pole()) + second.pole());
  // By Cauchy–Schwarz, whatever their residues.
  if (2 * std::sqrt(first.decay * second.decay) <= kOverlap * apart) return false;
  const auto own = [](const Residues& a) { return a.l.squaredNorm() * a.r.squaredNorm() / (2 * a.decay); };
  const Complex shared = first.l.col(0).dot(second.l.col(0)) * drive(first).row(0).dot(drive(second).row(0));
  return 2 * std::abs(shared) > kOverlap * apart * (own(first) + own(second));
}

// A notch on a sharp mode leaves twins: the mode's own pole, and a wider one of its estimate. What moves the
// wider is then the controller's slope across it, which a line does not see.
bool twins(const Residues& a, const Residues& b) {
  if (std::abs(a.pole().imag() - b.pole().imag()) > kTwinDistance * std::max(a.decay, b.decay)) return false;
  const CMatrix own = times_adjoint(a.u, a.v.conjugate()), other = times_adjoint(b.u, b.v.conjugate());
  return (own + other).norm() < kTwinRemainder * own.norm();
}

}  // namespace

std::vector<Residues> choose_lines(std::vector<Residues> simple, const CVector& poles,
                                   const CVector& controller_poles, const Drive& drive) {
  std::vector<bool> is_line(poles.size(), false);
  const auto drop_others = [&] {
    simple.erase(std::remove_if(simple.begin(), simple.end(),
                                [&](const Residues& each) { return !is_line[each.mode]; }),
                 simple.end());
  };
  Index widest = 0;
  poles.real().minCoeff(&widest);
  for (Residues& each : simple) {
    is_line[each.mode] = each.mode != widest;
    each.distance = each.real ? kInfinity : 2 * each.pole().imag();
  }
  drop_others();
  std::sort(simple.begin(), simple.end(),
            [](const Residues& a, const Residues& b) { return a.pole().imag() < b.pole().imag(); });
  for (size_t i = 1; i < simple.size(); ++i) {
    const Residues &a = simple[i - 1], &b = simple[i];
    if (overlap(a, b, drive))
      is_line[a.mode] = is_line[b.mode] = false;
    else if (twins(a, b))
      is_line[a.decay > b.decay ? a.mode : b.mode] = false;
  }
  // A pole that proves to be no line may in turn be too near to others.
  std::vector<Complex> others;
  for (const Complex other : controller_poles) others.push_back(upper(other));
  for (Index j = 0; j < poles.size(); ++j)
    if (!is_line[j]) others.push_back(upper(poles[j]));
  for (size_t next = 0; next < others.size(); ++next)
    for (Residues& line : simple) {
      if (!is_line[line.mode]) continue;
      line.distance = std::min(line.distance, std::sqrt(std::norm(line.pole() - others[next])));
      is_line[line.mode] = line.decay < kNarrow * line.distance;
      if (!is_line[line.mode]) others.push_back(line.pole());
    }
  drop_others();
  return simple;
}

// At a distance x from the centre, in half-widths, det Δ · (1 + x²) is a parabola, a ((x − x₀)² + margin). A
// line that stands alone has x₀ = 0 and the margin 1 − load. On a background that is near the threshold
// itself, a far weaker one can reach the wall, and does so beside its centre.
Top top_of_line(const Trial& trial, const Frequency& centre, double decay) {
  const Index last = trial.nodes.rows() - 1;
  // The integrand is even, so the node before the first is the mirror image of the second.
  const auto x = [&](Index k) {
    const double sign = k < 0 ? -1 : 1;
    const auto node = trial.nodes.row(std::abs(k));
    return ((sign * node[0] - centre.anchor) + (sign * node[1] - centre.offset)) / decay;
  };
  const auto y = [&](Index k) { return std::exp(-trial.integrand[std::abs(k)]) * (1 + square(x(k))); };
  Index top = 0;
  for (Index count = last - 1; count > 0;) {
    const Index half = count / 2;
    x(top + half) < 0 ? (top += half + 1, count -= half + 1) : count = half;
  }
  while (top + 1 < last && y(top + 1) < y(top)) ++top;
  while (top > 0 && y(top - 1) < y(top)) --top;

  const double height = -std::expm1(-trial.integrand[top]);
  if (!(height > kNearWall)) return {height};
  const double before = x(top - 1) - x(top), after = x(top + 1) - x(top);
  const double left = (y(top - 1) - y(top)) / before, right = (y(top + 1) - y(top)) / after;
  const double a = (right - left) / (after - before), shift = -(right - a * after) / (2 * a);
  const double margin = y(top) / a - square(shift), offset = x(top) + shift;
  if (!(a > 0 && a < kMostBackground && margin > 0)) return {height};
  return {height, a, margin, offset};
}

bool Top::crowded() const { return background < 1 - kNearWall / 2; }

double Top::load(double estimate) const {
  if (crowded()) return estimate;
  if (margin > 0) return std::min(std::max(1 - margin + square(offset), kNearWall / 2), 2 * estimate);
  // The classical term overrates a cold line, and may even put it beyond the wall.
  return estimate > kNearWall ? std::min(estimate, std::clamp(height, kNearWall / 2, 0.9)) : estimate;
}

}  // namespace qef
