#include "frequency/node_sum.hpp"

#include <cmath>

namespace qef {
namespace {

// One thread's share of a sum.
class Share {
 public:
  Share(const ScaledSource& scaled, Kernel kernel, double tolerance, Vector& values)
      : scaled_(scaled),
        tolerance_(tolerance),
        with_adjoint_(scaled.plain.adjoint_wanted),
        values_(values),
        kernel_(scaled.source.transfer.outputs(), scaled.source.transfer.fields(), kernel, tolerance) {
    if (!scaled.gramian) return;
    spectra_.emplace(scaled);
    spectra_kernel_.emplace(spectra_->S.rows, spectra_->S.cols, tolerance, kAutoRadius, Given::kSpectra);
  }

  // Returns false at an inadmissible node.
  bool add_batch(const Frequency* frequencies, const Lane& weights, Index first, int count) {
    return (spectra_ && add_by_spectra(frequencies, weights, first, count)) ||
           add_by_response(frequencies, weights, first, count);
  }

  // Completes `sum`, and returns the adjoint of the folded transfer function if that was used.
  CVector finish() {
    sum.flops = kernel_.flops() + (response_ ? kLanes * response_->flops : 0) +
                (spectra_ ? kLanes * spectra_->folded.flops + spectra_kernel_->flops() : 0);
    if (!with_adjoint_) return {};
    sum.adjoint = collect(scaled_.plain.transfer, response_ ? &*response_ : nullptr);
    return spectra_ ? collect(scaled_.gramian->transfer, &spectra_->folded) : CVector();
  }

  NodeSum sum;

 private:
  static CVector collect(const Transfer& transfer, const Response* response) {
    CVector flat = CVector::Zero(TransferAdjoint::size(transfer));
    TransferAdjoint adjoint(transfer, flat.data());
    if (response) response->add_sums_to(adjoint);
    return flat;
  }

  void record(Index node, double weight, const NodeResult& result, double value_error, double adjoint_error) {
    weight = std::abs(weight);
    values_[node] = result.value;
    sum.near_limit += result.inverse > kNearLimit;
    sum.value_noise += weight * (result.value_noise + value_error);
    sum.adjoint_size += weight * result.size * result.slope;
    sum.adjoint_noise += weight * (result.size * result.adjoint_noise + adjoint_error);
  }

  // Returns false, and adds nothing, if the Gramian form or the series does not serve every lane.
  bool add_by_spectra(const Frequency* frequencies, const Lane& weights, Index first, int count) {
    const View &S = spectra_->S, &S_bar = spectra_->S_bar;
    if (!spectra_->evaluate(frequencies, kGramianSlack * tolerance_, S.rows)) return false;
    const auto results = (*spectra_kernel_)(S, weights, with_adjoint_ ? &S_bar : nullptr, kLanes);
    for (const auto& result : results)
      if (!result) return false;
    for (int l = 0; l < count; ++l) {
      // ‖S̄‖ is about 1 + `inverse`, and its derivative the square of that.
      const NodeResult& result = *results[l];
      const double error = spectra_->noise[l] * (1 + result.inverse);
      record(first + l, weights[l], result, error, error * (2 + result.curvature));
    }
    if (with_adjoint_) spectra_->pull_back();
    return true;
  }

  bool add_by_response(const Frequency* frequencies, const Lane& weights, Index first, int count) {
    if (!response_) response_.emplace(scaled_.plain);
    response_->evaluate(frequencies);
    BatchKernel::Results results;
    if (!kernel_(response_->F, weights, with_adjoint_ ? &response_->F_bar : nullptr, count, results))
      return false;
    for (int l = 0; l < count; ++l) {
      const NodeResult& result = *results[l];
      const double error = response_->noise[l], drift = error * result.curvature;
      record(first + l, weights[l], result, error * (result.slope + drift),
             result.size * drift + error * result.slope);
    }
    if (with_adjoint_) response_->pull_back();
    return true;
  }

  const ScaledSource& scaled_;
  double tolerance_;
  bool with_adjoint_;
  Vector& values_;
  BatchKernel kernel_;
  std::optional<Response> response_;
  std::optional<SpectraResponse> spectra_;
  std::optional<SeriesBatch> spectra_kernel_;
};

void accumulate(CVector& total, CVector& part) {
  if (total.size() == 0)
    total = std::move(part);
  else if (part.size())
    total += part;
}

}  // namespace

NodeSum Source::sum(double theta, const NodesView& nodes, Kernel kernel, bool with_adjoint, double tolerance,
                    const Execution& execution) const {
  const ScaledSource scaled(*this, theta, with_adjoint, kernel == Kernel::kAuto);
  const double batch_flops = kLanes * node_flops() / (with_adjoint ? 1 : 3);
  const int size = team_size(execution, batch_count(nodes), batch_flops);
  NodeSum total;
  total.values.setZero(nodes.rows());
  std::vector<NodeSum> sums(size);
  std::vector<CVector> folded(size);
  run_team(size, execution, [&](Member& member) {
    Share share(scaled, kernel, tolerance, total.values);
    for_each_batch(member, nodes, [&](const Frequency* frequencies, Index first, int count) {
      Lane weights{};
      for (int l = 0; l < count; ++l) weights[l] = nodes(first + l, 2);
      share.sum.admissible = share.add_batch(frequencies, weights, first, count);
      if (!share.sum.admissible) member.stop();
    });
    folded[member.index()] = share.finish();
    sums[member.index()] = std::move(share.sum);
  });
  for (int k = 0; k < size; ++k) {
    NodeSum& sum = sums[k];
    total.admissible &= sum.admissible;
    total.value_noise += sum.value_noise;
    total.adjoint_size += sum.adjoint_size;
    total.adjoint_noise += sum.adjoint_noise;
    total.flops += sum.flops;
    total.near_limit += sum.near_limit;
    accumulate(total.adjoint, sum.adjoint);
    if (k) accumulate(folded[0], folded[k]);
  }
  if (folded[0].size() && total.admissible) {
    TransferAdjoint adjoint(transfer, total.adjoint.data());
    gramian_form().pull_back({scaled.gramian->transfer, folded[0].data()}, adjoint);
  }
  total.value = total.values.dot(nodes.col(2));
  return total;
}

Responses responses(const Source& source, const NodesView& nodes, const Execution& execution) {
  const Transfer& transfer = source.transfer;
  const ScaledTransfer scaled(transfer, 1, false);
  Responses result(nodes.rows(), transfer.outputs() * transfer.fields());
  const int size =
      team_size(execution, batch_count(nodes), kLanes * transfer.node_flops(transfer.fields()) / 6);
  run_team(size, execution, [&](Member& member) {
    Response response(scaled);
    const View& F = response.F;
    for_each_batch(member, nodes, [&](const Frequency* frequencies, Index first, int count) {
      response.evaluate(frequencies);
      for (int l = 0; l < count; ++l)
        for (Index i = 0; i < F.rows; ++i)
          for (Index j = 0; j < F.cols; ++j) result(first + l, i * F.cols + j) = F(i, j)[l];
    });
  });
  return result;
}

}  // namespace qef
