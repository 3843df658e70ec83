#include "edge/edge.hpp"

#include <algorithm>

#include "edge/grid.hpp"
#include "edge/late_poles.hpp"

namespace qef {
namespace {

// Between two nodes, each pole's term turns by at most about a third of a radian, and so does a latency's
// factor.
constexpr double kFineness = 0.8;
constexpr int kNodesPerPeriod = 8;
// Those even nodes resolve a pole that decays by more than this within the latency.
constexpr double kBroadPole = 2;
// Shares of the distance from an end to the nearest pole. A crossing that is nearer still has the end's
// value, to the square of the last.
constexpr double kBesideEnd[] = {2e-2, 3e-4};
// In continuous time the grid ends at this multiple of the fastest pole.
constexpr double kReach = 1e5;

}  // namespace

CVector in_s(const CVector& w, double dt) {
  if (!dt) return w;
  return w.unaryExpr([&](Complex each) {
    // A pole at z = 0 counts as decaying to round-off in one period.
    const Complex logarithm = log_of_one_plus(each);
    return Complex(std::max(logarithm.real(), std::log(kEpsilon)), logarithm.imag()) / dt;
  });
}

Edge::Edge(const ModalForm& form, const Vector& scale, double shift, Matrix into, Matrix out, double period,
           int late)
    : drive(std::move(into)),
      command(std::move(out)),
      dt(period),
      latency(late),
      V(scale.asDiagonal() * form.V()),
      W(form.W() * scale.cwiseInverse().asDiagonal()) {
  // The transfer function holds one block of each conjugate pair. The mirror images follow those it holds.
  const Transfer& half = form.transfer();
  const Index kept = half.modes(), mirrored = order() - kept;
  T_ = CMatrix::Zero(order(), order());
  T_.topLeftCorner(kept, kept) = half.T;
  T_.bottomRightCorner(mirrored, mirrored) = half.T.topLeftCorner(mirrored, mirrored).conjugate();
  T_.diagonal().array() += shift;
  detuning_.resize(order());
  detuning_ << half.detuning, -half.detuning.head(mirrored);
  poles = in_s(T_.diagonal(), dt);

  for (Index k = 0; k < order(); ++k) places.emplace_back(k, k);
  error = half.leftover;
  for (Index b = 0; b < half.blocks(); ++b) {
    const Index start = half.starts[b], size = half.starts[b + 1] - start;
    const double slowest = poles.segment(start, size).real().cwiseAbs().minCoeff() * (dt ? dt : 1);
    if (half.spread[b]) error = std::max(error, half.leftover + kEpsilon * half.spread[b] / slowest);
    for (Index copy = start; size > 1 && copy < order(); copy += kept) {
      blocks.push_back({copy, size, terms(), half.spread[b]});
      for (Index j = 1; j < size; ++j)
        for (Index i = 0; i < j; ++i) places.emplace_back(copy + i, copy + j);
    }
  }
  if (!latency) return;

  CMatrix T = T_;
  T.diagonal().imag() += detuning_;
  const LatePoles found =
      late_poles(T, times(command.cast<Complex>(), V), times(W, drive.cast<Complex>()), latency);
  poles = in_s(found.increments, dt);
  const Vector moved = (found.changes - 4 * kEpsilon * found.increments.cwiseAbs()).cwiseMax(0.0) / dt;
  growth_error = (poles.real() + moved).maxCoeff() - poles.real().maxCoeff();
}

void Edge::terms_at(const Frequency& frequency, Eigen::Ref<CVector> out) const {
  const double angle = dt * (frequency.anchor + frequency.offset);
  const double real = dt ? -2 * square(std::sin(angle / 2)) : 0;
  // Counted back from the Nyquist frequency, the sine vanishes there exactly.
  const double anchor =
      !dt ? frequency.anchor
          : std::sin(std::min(angle, dt * (kPi / dt - frequency.anchor - frequency.offset)));
  const double offset = dt ? 0 : frequency.offset;
  for (Index k = 0; k < order(); ++k)
    out[k] = 1.0 / Complex(real - T_(k, k).real(), anchor - T_(k, k).imag() + offset - detuning_[k]);
  for (const Block& block : blocks)
    for (Index j = 1, at = block.start; j < block.size; ++j) {
      // Back substitution in column j.
      auto column = out.segment(block.first_term + j * (j - 1) / 2, j);
      column = T_.col(at + j).segment(at, j) * out[at + j];
      for (Index i = j - 1; i >= 0; --i) {
        column[i] *= out[at + i];
        column.head(i) += T_.col(at + i).segment(at, i) * column[i];
      }
    }
}

CMatrix Edge::resolvent(const Block& block, const CVector& values) const {
  CMatrix R = values.segment(block.start, block.size).asDiagonal();
  for (Index j = 1; j < block.size; ++j)
    R.col(j).head(j) = values.segment(block.first_term + j * (j - 1) / 2, j);
  return R;
}

std::vector<double> Edge::grid() const {
  const double top = dt ? kPi / dt : kReach * poles.cwiseAbs().maxCoeff();
  CVector narrow = poles;
  const auto is_broad = [&](Complex s) { return -s.real() * dt * latency > kBroadPole; };
  narrow.conservativeResize(std::remove_if(narrow.begin(), narrow.end(), is_broad) - narrow.begin());
  std::vector<double> nodes = resolving_grid(narrow, 0, top, kFineness, 4 * kEpsilon);
  for (int k = 1; k < kNodesPerPeriod * latency; ++k) nodes.push_back(top * k / (kNodesPerPeriod * latency));
  // A response is real at each end, so only a node beside it shows on which side a locus leaves the axis.
  for (const double end : {0.0, dt ? top : 0.0}) {
    const double nearest = (poles.array() - Complex(0, end)).abs().minCoeff();
    for (const double share : kBesideEnd)
      nodes.push_back(std::abs(end - share * std::min(nearest, top / (1 + latency))));
  }
  sort_and_drop_repeats(nodes);
  return nodes;
}

}  // namespace qef
