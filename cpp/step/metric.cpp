#include "step/metric.hpp"

namespace qef {
namespace {

// Below these, a Hankel singular value relative to the largest, and an importance, are round-off.
constexpr double kLeastValue = 1e-13, kLeastImportance = 1e-13;

// One side of the controller. Each column is a state or a port, and holds its signal at all nodes, weighted
// so that the Gramian is the matrix's transpose times itself.
struct Side {
  Matrix signals, factor;
  Index ports;

  // The power that each column of `columns` has at each node.
  Matrix powers(const Panel& columns) const {
    const Index batches = columns.rows / (2 * kLanes * ports);
    Matrix power = Matrix::Zero(batches * kLanes, columns.cols);
    for (Index j = 0; j < columns.cols; ++j) {
      const double* x = columns.data + j * columns.stride;
      for (Index b = 0; b < batches; ++b)
        for (Index part = 0; part < 2 * ports; ++part, x += kLanes)
          for (int l = 0; l < kLanes; ++l) power(b * kLanes + l, j) += square(x[l]);
    }
    return power;
  }
};

// The integral over all frequencies, positive and negative, with θ taken out.
Lane node_weight(const Iterate& at, const Slab& slab, Index batch, const Vector& shares) {
  return 2 * shares[slab.plant] * at.trials[slab.plant]->scale * slab.batches[batch].curved_weight;
}

Side make_side(const Iterate& at, const Vector& shares, Index batches, bool outputs) {
  const Index k = at.gains.a.rows(), rows = (outputs ? at.slabs[0].outputs : at.slabs[0].inputs).rows,
              ports = rows - k;
  Side side{Matrix(2 * kLanes * ports * batches, rows), {}, ports};
  const LaneMatrix weighted(rows, ports), root(ports, ports);
  Index first = 0;
  for (const Slab& slab : at.slabs)
    for (Index b = 0; slab.curved() && b < slab.count; ++b, first += 2 * kLanes * ports) {
      const Curvature& curvature = *slab.batches[b].curvature;
      const Lane scale = sqrt(node_weight(at, slab, b, shares));
      fill(root, [&](Index i, Index j) {
        return scale * (outputs ? curvature.commands : curvature.records)(i, j);
      });
      small_product<false, false>(weighted, slab(outputs ? slab.outputs : slab.inputs, b), root);
      const Panel source = panel(weighted);
      for (Index j = 0; j < rows; ++j)
        std::copy_n(source.data + j * source.stride, source.rows, &side.signals(first, j));
    }
  // The Gramian itself would lose the states whose importance is below √ε.
  side.factor = triangular_factor(Panel(side.signals).columns(0, k));
  return side;
}

}  // namespace

Metric::Metric(const Iterate& at, const Vector& shares) : cost_(at.level()) {
  const Index k = at.gains.a.rows(), d = at.gains.c.rows(), r = at.gains.b.cols();
  const int threads = at.execution.threads;
  std::vector<double> densities;
  for (const Slab& slab : at.slabs)
    for (Index b = 0; slab.curved() && b < slab.count; ++b) {
      const Lane weight = node_weight(at, slab, b, shares);
      for (int l = 0; l < kLanes; ++l) densities.push_back(weight[l] > 0 ? 1 / weight[l] : 0);
    }
  const Eigen::Map<Vector> density(densities.data(), densities.size());
  Side sides[2];
  for_each_task(at.execution, 2, 8.0 * density.size() * r * k * k,
                [&](long side, int) { sides[side] = make_side(at, shares, density.size() / kLanes, side); });
  const Side &in = sides[0], &out = sides[1];

  const Matrix out_factor = out.factor.rowwise().reverse();
  const Singular svd = singular(real_gemm(out_factor, kPlain, in.factor, kAdjoint, threads));
  Index rank = 0;
  while (rank < k && svd.values[rank] > kLeastValue * svd.values[0]) ++rank;
  const Vector sigma = svd.values.head(rank), root = sigma.cwiseSqrt().cwiseInverse();
  // In the Schur basis: the balanced states as columns, and the functionals that read them.
  const Matrix basis =
      real_gemm(in.factor, kAdjoint, Panel(svd.V_transposed).block(0, 0, rank, k), kAdjoint, threads) *
      root.asDiagonal();
  const Matrix duals =
      real_gemm(out_factor, kAdjoint, Panel(svd.U).columns(0, rank), kPlain, threads) * root.asDiagonal();
  const Matrix backwards = basis.colwise().reverse();
  const Matrix driven = in.powers(real_gemm(Panel(in.signals).columns(0, k), kPlain, duals, kPlain, threads));
  const Matrix seen =
      out.powers(real_gemm(Panel(out.signals).columns(0, k), kPlain, backwards, kPlain, threads));
  const Matrix records = density.asDiagonal() * in.powers(Panel(in.signals).columns(k, in.ports));
  const Matrix commands = density.asDiagonal() * out.powers(Panel(out.signals).columns(k, d));
  const Matrix of_b = real_gemm(seen, kAdjoint, records, kPlain),
               of_c = real_gemm(commands, kAdjoint, driven, kPlain);

  // A state's memory is the reciprocal of its bandwidth: the integral of its squared spectrum over its
  // squared power.
  const auto memory = [&](const Matrix& power, Index i) {
    return (power.col(i) / sigma[i]).cwiseAbs2().dot(density);
  };
  std::vector<Index> kept;
  Vector rows(rank), columns(rank);
  importance.resize(rank);
  for (Index i = 0; i < rank; ++i) {
    const double driving = std::sqrt(memory(driven, i)), seeing = std::sqrt(memory(seen, i));
    rows[i] = sigma[i] * seeing, columns[i] = sigma[i] * driving;
    importance[i] = (sigma[i] / driving) * (sigma[i] / seeing) / cost_;
    if (importance[i] > kLeastImportance) kept.push_back(i);
  }
  std::stable_sort(kept.begin(), kept.end(), [&](Index i, Index j) { return importance[i] > importance[j]; });
  const Index count = kept.size();
  Matrix states(k, count), readers(k, count);
  const Vector all = importance;
  importance.resize(count);
  weights_.setZero(count + d, count + r);
  for (Index i = 0; i < count; ++i) {
    states.col(i) = backwards.col(kept[i]), readers.col(i) = duals.col(kept[i]), importance[i] = all[kept[i]];
    // By Cauchy–Schwarz this bounds the diagonal. Where that is far smaller, b and c can make the same
    // change.
    for (Index j = 0; j < count; ++j) weights_(i, j) = 2 * rows[kept[i]] * columns[kept[j]];
    for (Index j = 0; j < r; ++j) weights_(i, count + j) = of_b(kept[i], j);
    for (Index j = 0; j < d; ++j) weights_(count + j, i) = of_c(j, kept[i]);
  }
  const Matrix right = real_gemm(readers, kAdjoint, at.right_inverse, kPlain, threads);
  frame = {
      block_diagonal(real_gemm(at.left_inverse, kPlain, states, kPlain, threads), Matrix::Identity(d, d)),
      block_diagonal(right, Matrix::Identity(r, r))};
  angle_weights_.setZero(at.angles.size());
  const Matrix b = real_gemm(right, kPlain, at.gains.b, kPlain);
  for (Index j = 0; j < angle_weights_.size(); ++j)
    for (Index i = 0; i < count; ++i) angle_weights_[j] += of_b(kept[i], r + j) * square(b(i, j));
}

Vector Metric::diagonal(double damping) const {
  const Index count = importance.size();
  Vector result(weights_.size() + angle_weights_.size());
  const Vector boost = importance.unaryExpr([&](double x) { return std::sqrt(1 + damping / x); });
  for (Index j = 0; j < weights_.cols(); ++j)
    for (Index i = 0; i < weights_.rows(); ++i) {
      const double factor = i < count && j < count ? boost[i] * boost[j]
                            : i < count            ? square(boost[i])
                            : j < count            ? square(boost[j])
                                                   : 0;
      result[j * weights_.rows() + i] = weights_(i, j) * factor;
    }
  // An angle's own scale is one radian.
  result.tail(angle_weights_.size()) = angle_weights_.array() + damping * cost_;
  return result;
}

double Metric::length(const Vector& direction) const {
  return std::sqrt((diagonal(1) - diagonal(0)).dot(direction.cwiseAbs2()) / cost_);
}

std::pair<Gains, Vector> Metric::move(const Iterate& from, const Vector& direction) const {
  const Gains& old = from.gains;
  const Index k = old.a.rows();
  const Matrix change = frame.lift({direction.data(), weights_.rows(), weights_.cols(), weights_.rows()},
                                   from.execution.threads);
  return {{old.a + change.topLeftCorner(k, k), old.b + change.topRightCorner(k, old.b.cols()),
           old.c + change.bottomLeftCorner(old.c.rows(), k)},
          from.angles + direction.tail(from.angles.size())};
}

}  // namespace qef
