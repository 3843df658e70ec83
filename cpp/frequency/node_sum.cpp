#include "frequency/node_sum.hpp"

#include <cmath>

#include "kernel/series_batch.hpp"

namespace qef {
namespace {

// The largest ‖θΨ‖ left to the series. Up to the first it is as accurate as the spectral kernel.
constexpr double kAutoRadius = 2, kSeriesRadius = 6;

// One thread's share of a sum.
class Share {
 public:
  Share(const ScaledTransfer& scaled, Kernel kernel, bool with_adjoint, double tolerance)
      : response(scaled, with_adjoint), kernel_(kernel), with_adjoint_(with_adjoint) {
    if (kernel == Kernel::kAuto || kernel == Kernel::kSeries)
      series_.emplace(response.F.rows, response.F.cols, tolerance,
                      kernel == Kernel::kAuto ? kAutoRadius : kSeriesRadius);
  }

  // Returns false at an inadmissible node.
  bool add_batch(const NodesView& nodes, Index first, int count, Vector& values) {
    const View &F = response.F, &F_bar = response.F_bar;
    Lane weights{};
    for (int l = 0; l < count; ++l) weights[l] = nodes(first + l, 2);
    auto results =
        series_ ? (*series_)(F, weights, with_adjoint_ ? &F_bar : nullptr, count) : SeriesBatch::Results{};
    for (int l = 0; l < count; ++l) {
      if (!results[l]) {
        CMatrix node = F.lane(l);
        if (!std::isfinite(square(node.squaredNorm()))) return false;
        results[l] = kernel_ == Kernel::kBlock ? block_kernel(node) : spectral_kernel(node);
        if (!results[l]) return false;
        if (with_adjoint_) F_bar.set_lane(l, weights[l] * node);
      }
      const NodeResult& result = *results[l];
      const double weight = std::abs(weights[l]), error = response.noise[l], drift = error * result.curvature;
      values[first + l] = result.value;
      sum.near_limit += result.inverse > 5;
      sum.value_noise += weight * (result.value_noise + error * (result.slope + drift));
      sum.adjoint_size += weight * result.size * result.slope;
      sum.adjoint_noise += weight * (result.size * (result.adjoint_noise + drift) + error * result.slope);
    }
    if (with_adjoint_) {
      for (int l = count; l < kLanes; ++l)
        if (!results[l]) F_bar.set_lane(l, CMatrix::Zero(F.rows, F.cols));
      response.pull_back();
    }
    return true;
  }

  double flops() const { return kLanes * response.flops + (series_ ? series_->flops() : 0); }

  Response response;
  NodeSum sum;

 private:
  Kernel kernel_;
  bool with_adjoint_;
  std::optional<SeriesBatch> series_;
};

}  // namespace

NodeSum sum_nodes(const Transfer& transfer, double theta, const NodesView& nodes, Kernel kernel,
                  bool with_adjoint, double tolerance, const Execution& execution) {
  const ScaledTransfer scaled(transfer, theta);
  const double batch_flops = kLanes * transfer.node_flops() / (with_adjoint ? 1 : 3);
  const int size = team_size(execution, batch_count(nodes), batch_flops);
  NodeSum total;
  total.values.setZero(nodes.rows());
  std::vector<NodeSum> sums(size);
  run_team(size, execution, [&](Member& member) {
    Share share(scaled, kernel, with_adjoint, tolerance);
    for_each_batch(member, share.response, nodes, [&](Index first, int count) {
      share.sum.admissible = share.add_batch(nodes, first, count, total.values);
      if (!share.sum.admissible) member.stop();
    });
    share.sum.flops = share.flops();
    if (with_adjoint) {
      share.sum.adjoint.setZero(TransferAdjoint::size(transfer));
      TransferAdjoint adjoint(transfer, share.sum.adjoint.data());
      share.response.add_sums_to(adjoint);
    }
    sums[member.index()] = std::move(share.sum);
  });
  for (NodeSum& sum : sums) {
    total.admissible &= sum.admissible;
    total.value_noise += sum.value_noise;
    total.adjoint_size += sum.adjoint_size;
    total.adjoint_noise += sum.adjoint_noise;
    total.flops += sum.flops;
    total.near_limit += sum.near_limit;
    if (total.adjoint.size() == 0)
      total.adjoint = std::move(sum.adjoint);
    else if (sum.adjoint.size())
      total.adjoint += sum.adjoint;
  }
  total.value = total.values.dot(nodes.col(2));
  return total;
}

Responses responses(const Transfer& transfer, const NodesView& nodes, const Execution& execution) {
  const ScaledTransfer scaled(transfer, 1);
  Responses result(nodes.rows(), transfer.outputs() * transfer.fields());
  const int size = team_size(execution, batch_count(nodes), kLanes * transfer.node_flops() / 6);
  run_team(size, execution, [&](Member& member) {
    Response response(scaled, false);
    const View& F = response.F;
    for_each_batch(member, response, nodes, [&](Index first, int count) {
      for (int l = 0; l < count; ++l)
        for (Index i = 0; i < F.rows; ++i)
          for (Index j = 0; j < F.cols; ++j) result(first + l, i * F.cols + j) = F(i, j)[l];
    });
  });
  return result;
}

}  // namespace qef
