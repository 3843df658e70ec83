#include "frequency/node_sum.hpp"

#include <cmath>

namespace qef {
namespace {

// The adjoints are summed plainly over a run of batches, whose length does not depend on the threads, and the
// runs are added in twice the working precision. So the thread count does not change the gradient's rounding,
// which skew eigenvectors would magnify. A run has at least these flops: far more than adding it costs, and a
// quarter of what a thread is started for, so that the shares are even.
constexpr double kFlopsPerRun = 1e6;

// The adjoint of one transfer function, summed over runs.
class RunSums {
 public:
  void take(const Transfer& transfer, Response& response) {
    CVector run = CVector::Zero(TransferAdjoint::size(transfer));
    TransferAdjoint adjoint(transfer, run.data());
    response.move_sums_to(adjoint);
    add(std::move(run));
  }

  void merge(RunSums&& other) {
    add(std::move(other.high_));
    add(std::move(other.low_));
  }

  // Empty if there was no run.
  CVector rounded() && {
    if (low_.size()) high_ += low_;
    return std::move(high_);
  }

 private:
  void add(CVector term) {
    if (term.size() == 0) return;
    if (high_.size() == 0) {
      high_ = std::move(term);
      return;
    }
    if (low_.size() == 0) low_.setZero(high_.size());
    for (Index i = 0; i < term.size(); ++i) {
      const Complex total = high_[i] + term[i], part = total - high_[i];
      low_[i] += (high_[i] - (total - part)) + (term[i] - part);
      high_[i] = total;
    }
  }

  CVector high_, low_;
};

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

  void end_run() {
    if (!with_adjoint_) return;
    if (response_) plain.take(scaled_.plain.transfer, *response_);
    if (spectra_) folded.take(scaled_.gramian->transfer, spectra_->folded);
  }

  double flops() const {
    return kernel_.flops() + (response_ ? kLanes * response_->flops : 0) +
           (spectra_ ? kLanes * spectra_->folded.flops + spectra_kernel_->flops() : 0);
  }

  NodeSum sum;            // without its adjoint
  RunSums plain, folded;  // the adjoints of the transfer function, and of its Gramian form

 private:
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

struct ThreadSum {
  NodeSum sum;
  RunSums plain, folded;
};

}  // namespace

NodeSum Source::sum(double theta, const NodesView& nodes, Kernel kernel, bool with_adjoint, double tolerance,
                    const Execution& execution) const {
  const ScaledSource scaled(*this, theta, with_adjoint, kernel == Kernel::kAuto);
  const double batch_flops = kLanes * node_flops() / (with_adjoint ? 1 : 3);
  const long batches = batch_count(nodes);
  const long run = with_adjoint ? static_cast<long>(std::ceil(kFlopsPerRun / batch_flops)) : 1;
  NodeSum total;
  total.values.setZero(nodes.rows());
  std::vector<ThreadSum> parts(team_size(execution, batches, batch_flops));
  run_team(static_cast<int>(parts.size()), execution, [&](Member& member) {
    Share share(scaled, kernel, tolerance, total.values);
    const auto add = [&](const Frequency* frequencies, Index first, int count) {
      Lane weights{};
      for (int l = 0; l < count; ++l) weights[l] = nodes(first + l, 2);
      share.sum.admissible = share.add_batch(frequencies, weights, first, count);
      if (!share.sum.admissible) member.stop();
    };
    for (long first = run * member.index(); first < batches && member.proceed();
         first += run * member.size()) {
      for (long batch = first; batch < std::min(first + run, batches) && member.proceed(); ++batch)
        on_batch(batch, nodes, add);
      share.end_run();
    }
    share.sum.flops = share.flops();
    parts[member.index()] = {std::move(share.sum), std::move(share.plain), std::move(share.folded)};
  });
  RunSums plain, folded;
  for (ThreadSum& part : parts) {
    const NodeSum& sum = part.sum;
    total.admissible &= sum.admissible;
    total.value_noise += sum.value_noise;
    total.adjoint_size += sum.adjoint_size;
    total.adjoint_noise += sum.adjoint_noise;
    total.flops += sum.flops;
    total.near_limit += sum.near_limit;
    plain.merge(std::move(part.plain));
    folded.merge(std::move(part.folded));
  }
  total.adjoint = std::move(plain).rounded();
  if (with_adjoint && total.adjoint.size() == 0) total.adjoint.setZero(TransferAdjoint::size(transfer));
  if (CVector of_folded = std::move(folded).rounded(); of_folded.size() && total.admissible) {
    TransferAdjoint adjoint(transfer, total.adjoint.data());
    gramian_form().pull_back({scaled.gramian->transfer, of_folded.data()}, adjoint);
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
