// The spectra S± = F± F±* at a cost that does not grow with the number of fields.
//
// If A X + X A* + B± B±* = 0 and G = (iλ − A)⁻¹, then G B± B±* G* = G X + X G*. So S± is C G (X C*) plus its
// conjugate transpose, and C G (X C*) is the response of the same modes to ν inputs in place of m / 2. Far
// from the lines its terms fall as 1/λ and S± as 1/λ², so each node's round-off is estimated, and F serves
// where it is large.
#pragma once

#include <memory>
#include <mutex>

#include "frequency/output_response.hpp"
#include "frequency/spectra.hpp"

namespace qef {

// The constants, which do not depend on θ. Here the modes of a Transfer are followed by their conjugates.
class GramianForm {
 public:
  // Whether X has the diagonal entries of the simple modes, or leaves them to the caller.
  enum Diagonal { kIncluded, kApart };

  // `direct` is a real direct term of F, or empty. It has no adjoint.
  GramianForm(const Transfer& transfer, const Matrix& direct, Diagonal diagonal = kIncluded);

  // Adds to `total` the adjoints that follow from those of `folded`.
  void pull_back(const TransferAdjoint& of_folded, TransferAdjoint& total) const;

  Transfer folded;          // its inputs are X C* for the two signs
  Vector cancellation;      // for each block, the squared ratio of the terms of X C* to their sum
  CMatrix direct_spectrum;  // D₊ D₊*
  CMatrix inputs;           // X C* + B₊ D₊*
  Vector driven;            // the diagonal of B₊ B₊*

  double cancellation_at(Index mode) const {
    return cancellation[std::upper_bound(starts_.begin(), starts_.end(), mode) - starts_.begin() - 1];
  }

 private:
  std::vector<Index> starts_;
  Vector detuning_;
  CMatrix T_, B_, C_, X_;
};

// A transfer function with a direct term, and its Gramian form if that is cheaper, which is made on first
// use.
class Source final : public Spectra {
 public:
  explicit Source(Transfer modal, Matrix through = {})
      : transfer(std::move(modal)), direct(std::move(through)) {}

  bool has_many_fields() const { return transfer.fields() >= 4 * transfer.outputs(); }
  const GramianForm& gramian_form() const;

  Index outputs() const override { return transfer.outputs(); }
  Index fields() const override { return transfer.fields(); }
  double node_flops() const override {
    return transfer.node_flops(has_many_fields() ? 2 * outputs() : fields());
  }
  std::function<std::unique_ptr<Reader>()> readers(double theta) const override;
  Sample sample(double theta, const Frequency& frequency) const override;
  NodeSum sum(double theta, const NodesView& nodes, Kernel kernel, bool with_adjoint, double tolerance,
              const Execution& execution) const override;

  const Transfer transfer;
  const Matrix direct;

 private:
  mutable std::once_flag once_;
  mutable std::optional<GramianForm> form_;
};

// The constants of a Source at one θ, shared by all threads. `gramian` is empty unless it is wanted and
// cheaper.
struct ScaledSource {
  ScaledSource(const Source& unscaled, double theta, bool with_adjoint, bool with_gramian = true);

  const Source& source;
  ScaledTransfer plain;
  std::optional<ScaledTransfer> gramian;
};

// One thread's workspace for the spectra of a batch of frequencies.
class SpectraResponse {
 public:
  explicit SpectraResponse(const ScaledSource& scaled);

  // Computes S and `noise`. Returns whether that is within `tolerance` of the trace over the first `rows`
  // outputs.
  bool evaluate(const Frequency* frequencies, double tolerance, Index rows);
  // Adds the adjoints that follow from `S_bar` to the sums of `folded`.
  void pull_back();

  Response folded;
  LaneMatrix S, S_bar;  // θ [S₊, S₋], and its adjoint times the weights
  Lane noise{};         // the absolute error of S

 private:
  const ScaledSource& scaled_;
};

// The Reader of a Source. Its factor is made of the Cholesky factors of the spectra.
class FactorResponse final : public Reader {
 public:
  explicit FactorResponse(const ScaledSource& scaled) : scaled_(scaled) {}

  View evaluate(const Frequency* frequencies, double tolerance, Index rows) override;
  View whole(const Frequency* frequencies) override;

 private:
  View strictly_proper(const Frequency* frequencies);

  const ScaledSource& scaled_;
  std::optional<SpectraResponse> spectra_;
  std::optional<Response> plain_;
  std::optional<OutputResponse> by_outputs_;
};

}  // namespace qef
