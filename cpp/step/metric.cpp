#include "step/metric.hpp"

namespace qef {
namespace {

// Below these, a Hankel singular value relative to the largest, and an importance, are round-off.
constexpr double kLeastValue = 1e-13, kLeastImportance = 1e-13;

// For the integral over all frequencies, positive and negative, with θ taken out.
Lane node_weight(const Iterate& at, const Slab& slab, Index batch, const Vector& shares, double stiffness) {
  return 2 * shares[slab.plant] * at.trials[slab.plant]->scale *
         stiffened(slab.batches[batch].curved_weight, stiffness);
}

// The weighted signals of the states, in the basis of the slabs, and then of the ports.
Matrix signals_of(const Iterate& at, const Vector& shares, double stiffness, Index batches, bool outputs) {
  const Index rows = (outputs ? at.slabs[0].outputs : at.slabs[0].inputs).rows,
              ports = rows - at.gains.a.rows();
  Matrix signals(2 * kLanes * ports * batches, rows);
  const LaneMatrix weighted(rows, ports), root(ports, ports);
  Index first = 0;
  for (const Slab& slab : at.slabs)
    for (Index b = 0; slab.curved() && b < slab.count; ++b, first += 2 * kLanes * ports) {
      const Curvature& curvature = *slab.batches[b].curvature;
      const Lane scale = sqrt(node_weight(at, slab, b, shares, stiffness));
      fill(root, [&](Index i, Index j) {
        return scale * (outputs ? curvature.commands : curvature.records)(i, j);
      });
      small_product<false, false>(weighted, slab(outputs ? slab.outputs : slab.inputs, b), root);
      const Panel source = panel(weighted);
      for (Index j = 0; j < rows; ++j)
        std::copy_n(source.data + j * source.stride, source.rows, &signals(first, j));
    }
  return signals;
}

Matrix chosen_columns(const Matrix& a, const std::vector<Index>& chosen) {
  Matrix result(a.rows(), chosen.size());
  for (Index j = 0; j < result.cols(); ++j) std::copy_n(&a(0, chosen[j]), a.rows(), &result(0, j));
  return result;
}

}  // namespace

// The power that each column has at each node.
Matrix Metric::Side::powers(const Panel& columns) const {
  const Index parts = 2 * ports.cols(), batches = columns.rows / (kLanes * parts);
  Matrix power = Matrix::Zero(batches * kLanes, columns.cols);
  for (Index j = 0; j < columns.cols; ++j) {
    const double* x = columns.data + j * columns.stride;
    for (Index b = 0; b < batches; ++b)
      for (Index part = 0; part < parts; ++part, x += kLanes)
        for (int l = 0; l < kLanes; ++l) power(b * kLanes + l, j) += square(x[l]);
  }
  return power;
}

std::pair<Matrix, Matrix> Metric::Side::innovation(const Vector& fading, Index count) const {
  const Matrix shear = -(fading.asDiagonal() * regression.leftCols(count));
  Matrix rest = ports.leftCols(count);
  gemm(rest, balanced, kPlain, shear, kPlain, 1);
  return {shear, powers(rest)};
}

Metric::Metric(Iterate& at, const Vector& shares, double stiffness)
    : records_(at.gains.b.cols()), cost_(at.level()) {
  at.add_signals();
  const Index k = at.gains.a.rows();
  std::vector<double> reciprocals;
  for (const Slab& slab : at.slabs)
    for (Index b = 0; slab.curved() && b < slab.count; ++b) {
      const Lane weight = node_weight(at, slab, b, shares, stiffness);
      for (int l = 0; l < kLanes; ++l) reciprocals.push_back(weight[l] > 0 ? 1 / weight[l] : 0);
    }
  const Eigen::Map<Vector> per_weight(reciprocals.data(), reciprocals.size());
  const auto on_both_sides = [&](const std::function<void(Side&, long)>& work) {
    for_each_task(at.execution, 2, 8.0 * per_weight.size() * records_ * k * k,
                  [&](long side, int) { work(side ? out_ : in_, side); });
  };

  // The Gramians themselves would lose the states whose importance is below √ε, so their factors are found
  // instead.
  Matrix signals[2], factors[2];
  on_both_sides([&](Side&, long side) {
    signals[side] = signals_of(at, shares, stiffness, per_weight.size() / kLanes, side);
    factors[side] = triangular_factor(Panel(signals[side]).columns(0, k));
  });
  factors[1].rowwise().reverseInPlace();
  const Singular svd = singular(real_gemm(factors[1], kPlain, factors[0], kAdjoint, at.execution.threads));
  Index rank = 0;
  while (rank < k && svd.values[rank] > kLeastValue * svd.values[0]) ++rank;
  const Vector sigma = svd.values.head(rank), root = sigma.cwiseSqrt().cwiseInverse();

  // What takes the inputs of the slabs to the balanced states' signals, and what takes their outputs to
  // those.
  Matrix maps[2];
  Vector memories[2];
  on_both_sides([&](Side& own, long side) {
    maps[side] = side
                     ? real_gemm(factors[0], kAdjoint, Panel(svd.V_transposed).block(0, 0, rank, k), kAdjoint)
                     : real_gemm(factors[1], kAdjoint, Panel(svd.U).columns(0, rank), kPlain);
    maps[side] *= root.asDiagonal();
    if (side) maps[side].colwise().reverseInPlace();
    own.balanced = real_gemm(Panel(signals[side]).columns(0, k), kPlain, maps[side], kPlain);
    own.ports = signals[side].rightCols(signals[side].cols() - k);
    const Matrix power = own.powers(own.balanced);
    own.density = per_weight.asDiagonal() * power;
    // A state's memory is the reciprocal of its bandwidth: the integral of its squared spectrum over its
    // squared power.
    memories[side].resize(rank);
    for (Index i = 0; i < rank; ++i)
      memories[side][i] = (power.col(i) / sigma[i]).dot(own.density.col(i)) / sigma[i];
  });

  std::vector<Index> kept;
  Vector all(rank);
  for (Index i = 0; i < rank; ++i) {
    all[i] = (sigma[i] / std::sqrt(memories[0][i])) * (sigma[i] / std::sqrt(memories[1][i])) / cost_;
    if (all[i] > kLeastImportance) kept.push_back(i);
  }
  std::stable_sort(kept.begin(), kept.end(), [&](Index i, Index j) { return all[i] > all[j]; });
  const Index count = kept.size();
  importance.resize(count);
  for (Index i = 0; i < count; ++i) importance[i] = all[kept[i]];
  on_both_sides([&](Side& own, long side) {
    own.balanced = chosen_columns(own.balanced, kept), own.density = chosen_columns(own.density, kept);
    own.regression = real_gemm(own.balanced, kAdjoint, own.ports, kPlain);
    own.scales.resize(count);
    for (Index i = 0; i < count; ++i) {
      own.regression.row(i) /= sigma[kept[i]];
      own.scales[i] = sigma[kept[i]] * std::sqrt(memories[side][kept[i]]);
    }
    const Matrix map = chosen_columns(maps[side], kept);
    if (side)
      states = real_gemm(at.left_inverse, kPlain, map, kPlain);
    else
      readers = real_gemm(map, kAdjoint, at.right_inverse, kPlain);
  });

  angle_weights_.setZero(at.angles.size());
  if (at.angles.size() == 0) return;
  const Matrix b = real_gemm(readers, kPlain, at.gains.b, kPlain);
  const Matrix turned =
      real_gemm(out_.density, kAdjoint, in_.powers(Panel(in_.ports).columns(records_, records_)), kPlain);
  for (Index j = 0; j < records_; ++j)
    for (Index i = 0; i < count; ++i) angle_weights_[j] += turned(i, j) * square(b(i, j));
}

Coordinates Metric::coordinates(double damping, double fall) const {
  const Index count = importance.size(), k = states.rows(), d = out_.ports.cols(), r = records_;
  const Vector fading = importance.unaryExpr([&](double x) { return 1 / (1 + fall / x); });
  const auto [of_records, innovations] = in_.innovation(fading, r);
  const auto [of_commands, residues] = out_.innovation(fading, d);
  Coordinates result;
  result.frame = {block_diagonal(states, Matrix::Identity(d, d)),
                  block_diagonal(readers, Matrix::Identity(r, r))};
  gemm(Panel(result.frame.left).block(0, count, k, d), states, kPlain, of_commands, kPlain);
  gemm(Panel(result.frame.right).block(count, 0, r, k), of_records, kAdjoint, readers, kPlain);

  const Matrix of_b = real_gemm(out_.density, kAdjoint, innovations, kPlain),
               of_c = real_gemm(in_.density, kAdjoint, residues, kPlain);
  const Index entries = (count + d) * (count + r), size = entries + angle_weights_.size();
  result.damping.setZero(size), result.preconditioner.setZero(size), result.relative.setZero(size);
  const auto set = [&](Index place, double weight, double added, double unit) {
    result.damping[place] = added;
    result.preconditioner[place] = weight + added > 0 ? 1 / (weight + added) : 0;
    result.relative[place] = unit / cost_;
  };
  const Vector inverse_root = importance.cwiseSqrt().cwiseInverse();
  const Vector boost = importance.unaryExpr([&](double x) { return std::sqrt(1 + damping / x); });
  const auto set_entry = [&](Index row, Index column, double weight, Index i, Index j) {
    set(column * (count + d) + row, weight, weight * (boost[i] * boost[j] - 1),
        weight * inverse_root[i] * inverse_root[j]);
  };
  for (Index j = 0; j < count; ++j) {
    // By Cauchy–Schwarz this bounds the diagonal. Where that is far smaller, b and c can make the same
    // change.
    for (Index i = 0; i < count; ++i) set_entry(i, j, 2 * out_.scales[i] * in_.scales[j], i, j);
    for (Index i = 0; i < d; ++i) set_entry(count + i, j, of_c(j, i), j, j);
    for (Index i = 0; i < r; ++i) set_entry(j, count + i, of_b(j, i), j, j);
  }
  // An angle's own scale is one radian.
  for (Index j = 0; j < angle_weights_.size(); ++j)
    set(entries + j, angle_weights_[j], damping * cost_, cost_);
  return result;
}

std::pair<Gains, Vector> Coordinates::move(const Iterate& from, const Vector& direction) const {
  const Gains& old = from.gains;
  const Index k = old.a.rows(), rows = frame.left.cols();
  const Matrix change =
      frame.lift({direction.data(), rows, frame.right.rows(), rows}, from.execution.threads);
  return {{old.a + change.topLeftCorner(k, k), old.b + change.topRightCorner(k, old.b.cols()),
           old.c + change.bottomLeftCorner(old.c.rows(), k)},
          from.angles + direction.tail(from.angles.size())};
}

}  // namespace qef
