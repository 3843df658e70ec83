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

namespace qef {

// The constants, which do not depend on θ. Here the modes of a Transfer are followed by their conjugates.
class GramianForm {
 public:
  // `direct` is a real direct term of F, or empty. It has no adjoint.
  GramianForm(const Transfer& transfer, const Matrix& direct);

  // Adds to `total` the adjoints that follow from those of `folded`.
  void pull_back(const TransferAdjoint& of_folded, TransferAdjoint& total) const;

  Transfer folded;          // its inputs are X C* for the two signs
  Vector cancellation;      // for each block, the squared ratio of the terms of X C* to their sum
  CMatrix direct_spectrum;  // D₊ D₊*

 private:
  std::vector<Index> starts_;
  Vector detuning_;
  CMatrix T_, B_, C_, X_;
};

// A transfer function with a direct term, and its Gramian form if that is cheaper, which is made on first
// use.
class Source {
 public:
  explicit Source(Transfer modal, Matrix through = {})
      : transfer(std::move(modal)), direct(std::move(through)) {}

  bool has_many_fields() const { return transfer.fields() >= 4 * transfer.outputs(); }
  const GramianForm& gramian_form() const;
  // The flops of one node's rate and gradient, roughly.
  double node_flops() const {
    return transfer.node_flops(has_many_fields() ? 2 * transfer.outputs() : transfer.fields());
  }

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

// One thread's workspace for some matrix with the spectra of √θ F, for work that needs no adjoint.
class FactorResponse {
 public:
  explicit FactorResponse(const ScaledSource& scaled) : scaled_(scaled) {}

  // The Cholesky factors of the spectra, if `SpectraResponse::evaluate` finds those accurate; otherwise
  // `whole`.
  View evaluate(const Frequency* frequencies, double tolerance, Index rows);
  // √θ F itself.
  View whole(const Frequency* frequencies);

 private:
  View strictly_proper(const Frequency* frequencies);

  const ScaledSource& scaled_;
  std::optional<SpectraResponse> spectra_;
  std::optional<Response> plain_;
  std::optional<OutputResponse> by_outputs_;
};

}  // namespace qef
