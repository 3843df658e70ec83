#include "slide/linear_part.hpp"

#include <algorithm>
#include <array>
#include <numeric>

namespace qef {
namespace {

// A panel spans this share of its distance to the poles, and has so many points. The gradient then keeps
// about ten digits.
constexpr double kSpan = 0.075;
constexpr int kPoints = 6;

// Lagrange's polynomials on the Chebyshev points of an interval.
class Interpolation {
 public:
  Interpolation(double low, double span) : span_(span) {
    for (int k = 0; k < kPoints; ++k)
      points[k] = low + span * square(std::sin(kPi * (k + 0.5) / (2 * kPoints)));
    for (int k = 0; k < kPoints; ++k) weights_[k] = 1 / others(k, points[k]);
  }

  double operator()(int k, double frequency) const { return weights_[k] * others(k, frequency); }

  std::array<double, kPoints> points;

 private:
  double others(int k, double frequency) const {
    double product = 1;
    for (int j = 0; j < kPoints; ++j) product *= j == k ? 1 : (frequency - points[j]) * (1 / span_);
    return product;
  }

  double span_;
  std::array<double, kPoints> weights_;
};

}  // namespace

LinearPart condensed(const LinearPart& given, const CVector& poles) {
  const Index count = given.frequencies.size();
  std::vector<Index> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](Index a, Index b) { return given.frequencies[a] < given.frequencies[b]; });
  const auto frequency = [&](Index k) { return given.frequencies[order[k]]; };
  const Eigen::ArrayXd widths = poles.real().array().square(), centres = poles.imag().cwiseAbs();

  LinearPart result{{}, CMatrix::Zero(given.slopes.rows(), count)};
  for (Index first = 0, end = 0; first < count; first = end) {
    const double low = frequency(first),
                 span = kSpan * std::sqrt((widths + (centres - low).square()).minCoeff());
    while (end < count && frequency(end) <= low + span) ++end;
    const Index next = result.frequencies.size();
    if (end - first <= kPoints || !(low + span / 1e3 > low)) {
      end = first + 1;
      result.frequencies.push_back(low), result.slopes.col(next) = given.slopes.col(order[first]);
      continue;
    }
    const Interpolation basis(low, span);
    result.frequencies.insert(result.frequencies.end(), basis.points.begin(), basis.points.end());
    for (Index k = first; k < end; ++k)
      for (int j = 0; j < kPoints; ++j)
        result.slopes.col(next + j) += basis(j, frequency(k)) * given.slopes.col(order[k]);
  }
  result.slopes.conservativeResize(Eigen::NoChange, result.frequencies.size());
  return result;
}

}  // namespace qef
