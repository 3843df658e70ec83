#include "start/outline.hpp"

#include <algorithm>

#include "base/lapack.hpp"

namespace qef {
namespace {

// A mode is sharp below this ratio of its half-width to its frequency.
constexpr double kSharpWidth = 0.01;
// An outline keeps so many sharp modes, unless they weigh less than this share of the heaviest mode.
constexpr size_t kOutlined = 24;
constexpr double kLeastOutlinedWeight = 1e-6;

std::vector<Index> outlined_modes(const OpenLoop& open) {
  // Once it is damped, a mode costs in proportion to how it is driven and weighted, whatever its own Q.
  const Vector weights =
      open.B_transposed.colwise().norm().cwiseProduct(open.C.topRows(open.weighted()).colwise().norm());
  const double least = kLeastOutlinedWeight * weights.maxCoeff();
  std::vector<Index> kept, sharp;
  for (Index j = 0; j < open.modes.size(); ++j) {
    const Complex pole = open.T(j, j);
    if (!(open.modes.places[j].simple && pole.real() < 0 && -pole.real() < kSharpWidth * pole.imag()))
      kept.push_back(j);
    else if (weights[j] > least)
      sharp.push_back(j);
  }
  std::stable_sort(sharp.begin(), sharp.end(), [&](Index i, Index j) { return weights[i] > weights[j]; });
  kept.insert(kept.end(), sharp.begin(), sharp.begin() + std::min(sharp.size(), kOutlined));
  std::sort(kept.begin(), kept.end());
  return kept;
}

}  // namespace

// The state is the real parts of the modes that are kept, and then their imaginary parts.
std::optional<Problem> outline(const Problem& problem, const OpenLoop& open) {
  // So a real mode is doubled, and one of the two is out of reach.
  for (Index j = open.modes.paired; j < open.modes.size(); ++j)
    if (open.T(j, j).real() >= 0) return std::nullopt;
  const std::vector<Index> kept = outlined_modes(open);
  const Index states = 2 * kept.size(), records = open.records();
  if (states == 0 || 2 * states > problem.A.rows()) return std::nullopt;

  const auto as_rows = [](const CMatrix& inputs) -> Matrix {
    return split(CMatrix(inputs.transpose())).transpose();
  };
  const CMatrix T = open.T(kept, kept);
  Matrix A(states, states), fields(open.fields(), states + records);
  A << as_rows(T), as_rows(Complex(0, 1) * T);
  // Only the covariance of the noises matters, so there need be no more of them than rows that they drive.
  fields << split(CMatrix(open.B_transposed(Eigen::all, kept))), problem.D.transpose();
  const Matrix noises = triangular_factor(fields).topRows(std::min(fields.rows(), fields.cols())).transpose(),
               outputs = 2 * split(CMatrix(open.C(Eigen::all, kept).conjugate()));
  return Problem{std::move(A),
                 noises.topRows(states),
                 open.record_scale.cwiseInverse().asDiagonal() * outputs.bottomRows(records),
                 noises.bottomRows(records),
                 as_rows(open.E(kept, Eigen::all)) * open.command_scale.cwiseInverse().asDiagonal(),
                 outputs.topRows(open.weighted()),
                 problem.K};
}

}  // namespace qef
