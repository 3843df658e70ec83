#include "frequency/gramian_form.hpp"

#include <algorithm>

#include "base/lapack.hpp"

namespace qef {
namespace {

constexpr Complex kI(0, 1);

// From the two halves of a kept mode's inputs to the + fields of that mode and of its conjugate, and the
// adjoint of that map, which is also twice its inverse.
CMatrix doubled(const CView& B) {
  const Index half = B.cols() / 2;
  CMatrix plus(2 * B.rows(), half);
  plus.topRows(B.rows()) = B.leftCols(half) - kI * B.rightCols(half);
  plus.bottomRows(B.rows()) = (B.leftCols(half) + kI * B.rightCols(half)).conjugate();
  return plus;
}

CMatrix halves(const CMatrix& plus) {
  const Index modes = plus.rows() / 2;
  const CMatrix minus = plus.bottomRows(modes).conjugate();
  CMatrix B(modes, 2 * plus.cols());
  B.leftCols(plus.cols()) = plus.topRows(modes) + minus;
  B.rightCols(plus.cols()) = kI * (plus.topRows(modes) - minus);
  return B;
}

}  // namespace

GramianForm::GramianForm(const Transfer& transfer, const Matrix& direct, Diagonal diagonal)
    : folded(transfer), cancellation(transfer.blocks()), starts_(transfer.starts), B_(doubled(transfer.B)) {
  const Index modes = transfer.modes(), n = 2 * modes, outputs = transfer.outputs();
  for (Index b = 1; b <= transfer.blocks(); ++b) starts_.push_back(modes + transfer.starts[b]);
  T_.setZero(n, n), C_.resize(outputs, n), detuning_.resize(n);
  T_.topLeftCorner(modes, modes) = transfer.T;
  T_.bottomRightCorner(modes, modes) = transfer.T.conjugate();
  C_.leftCols(modes) = transfer.C;
  C_.rightCols(modes) = transfer.C.conjugate();
  detuning_.head(modes) = transfer.detuning;
  detuning_.tail(modes) = -transfer.detuning;

  X_ = modal_lyapunov(T_, detuning_, starts_, complex_gemm(B_, kPlain, B_, kAdjoint), false);
  std::vector<bool> apart(n, false);
  for (size_t b = 0; diagonal == kApart && b + 1 < starts_.size(); ++b)
    if (const Index j = starts_[b]; starts_[b + 1] == j + 1) apart[j] = true, X_(j, j) = 0;
  inputs = complex_gemm(X_, kPlain, C_, kAdjoint);
  direct_spectrum.setZero(outputs, outputs);
  if (direct.size()) {
    const CMatrix plus = doubled(CMatrix(direct)).topRows(outputs);
    inputs += complex_gemm(B_, kPlain, plus, kAdjoint);
    direct_spectrum = complex_gemm(plus, kPlain, plus, kAdjoint);
  }
  folded.B = halves(inputs) / 2;

  driven = B_.rowwise().squaredNorm();
  const Vector seen = C_.colwise().squaredNorm();
  Vector terms = Vector::Zero(modes);
  for (Index j = 0; j < n; ++j)
    for (Index i = 0; i < n; ++i) {
      if (i == j && apart[j]) continue;
      const double uncancelled = driven[i] * driven[j] / std::norm(T_(i, i) + std::conj(T_(j, j)));
      terms[i < modes ? i : i - modes] += std::max(std::norm(X_(i, j)), uncancelled) * seen[j];
    }
  for (Index b = 0; b < transfer.blocks(); ++b) {
    const Index begin = starts_[b], order = starts_[b + 1] - begin;
    const double sum = 2 * folded.B.middleRows(begin, order).squaredNorm();
    cancellation[b] = sum > 0 ? std::max(1.0, terms.segment(begin, order).sum() / sum) : 1;
  }
}

// X C* gives C̄ a part of its own, and X̄. The adjoint Lyapunov equation takes X̄ to Y, and then B̄ = Y B and T̄ =
// Y X.
void GramianForm::pull_back(const TransferAdjoint& of_folded, TransferAdjoint& total) const {
  const Index modes = folded.modes();
  const CMatrix inputs_bar = doubled(of_folded.B) / 2;
  const CMatrix C_bar = complex_gemm(inputs_bar, kAdjoint, X_, kPlain);
  const CMatrix X_bar = complex_gemm(inputs_bar, kPlain, C_, kPlain);
  const CMatrix Y = modal_lyapunov(T_, detuning_, starts_, X_bar + X_bar.adjoint(), true);
  total.C += of_folded.C + C_bar.leftCols(modes) + C_bar.rightCols(modes).conjugate();
  total.B += halves(complex_gemm(Y, kPlain, B_, kPlain));
  for (Index b = 0; b < folded.blocks(); ++b) {
    const Index order = starts_[b + 1] - starts_[b];
    const auto block = [&](Index first) {
      return complex_gemm(Y.middleCols(first, order), kAdjoint, X_.middleCols(first, order), kPlain);
    };
    total.block(b) += of_folded.block(b) + block(starts_[b]) + block(modes + starts_[b]).conjugate();
  }
}

const GramianForm& Source::gramian_form() const {
  std::call_once(once_, [&] { form_.emplace(transfer, direct); });
  return *form_;
}

std::function<std::unique_ptr<Reader>()> Source::readers(double theta) const {
  const auto scaled = std::make_shared<const ScaledSource>(*this, theta, false);
  return [scaled] { return std::make_unique<FactorResponse>(*scaled); };
}

Spectra::Sample Source::sample(double theta, const Frequency& frequency) const {
  const ScaledTransfer scaled(transfer, theta, false);
  Response response(scaled);
  response.evaluate(in_all_lanes(frequency).data());
  return {response.F.lane(0), response.noise[0]};
}

ScaledSource::ScaledSource(const Source& unscaled, double theta, bool with_adjoint, bool with_gramian)
    : source(unscaled), plain(source.transfer, theta, with_adjoint) {
  if (!(with_gramian && source.has_many_fields())) return;
  gramian.emplace(source.gramian_form().folded, theta, with_adjoint);
  gramian->output_norms.array() *= source.gramian_form().cancellation.array();
}

SpectraResponse::SpectraResponse(const ScaledSource& scaled)
    : folded(*scaled.gramian),
      S(folded.F.rows, folded.F.cols),
      S_bar(folded.F_bar.rows, S.cols),
      scaled_(scaled) {}

bool SpectraResponse::evaluate(const Frequency* frequencies, double tolerance, Index rows) {
  folded.evaluate(frequencies);
  const double root = scaled_.plain.root;
  const CMatrix& direct = scaled_.source.gramian_form().direct_spectrum;
  Lane size{};
  for (const Index side : {0, 1}) {
    const View H = folded.F.columns(side * S.rows, S.rows), spectrum = S.columns(side * S.rows, S.rows);
    fill_hermitian(spectrum, [&](Index i, Index j) {
      const Complex through = root * (side ? direct(j, i) : direct(i, j));
      return broadcast(root) * (H(i, j) + conj(H(j, i)) + broadcast(through));
    });
    size += trace(spectrum.block(0, 0, rows, rows));
  }
  noise = 2 * root * folded.noise;
  for (int l = 0; l < kLanes; ++l)
    if (!(noise[l] <= tolerance * size[l])) return false;
  return true;
}

void SpectraResponse::pull_back() {
  const Lane factor = broadcast(2 * scaled_.plain.root);
  fill(folded.F_bar, [&](Index i, Index j) { return factor * S_bar(i, j); });
  folded.pull_back();
}

View FactorResponse::evaluate(const Frequency* frequencies, double tolerance, Index rows) {
  if (!scaled_.gramian) return whole(frequencies);
  if (!spectra_) spectra_.emplace(scaled_);
  if (!spectra_->evaluate(frequencies, tolerance, rows)) return whole(frequencies);
  const View S = spectra_->S;
  for (const Index side : {0, 1}) cholesky(S.columns(side * S.rows, S.rows), spectra_->noise, 8 * kEpsilon);
  noise = spectra_->noise;
  return S;
}

View FactorResponse::strictly_proper(const Frequency* frequencies) {
  if (scaled_.source.has_many_fields()) {
    if (!by_outputs_) by_outputs_.emplace(scaled_.plain);
    return by_outputs_->evaluate(frequencies);
  }
  if (!plain_) plain_.emplace(scaled_.plain);
  plain_->evaluate(frequencies);
  return plain_->F;
}

View FactorResponse::whole(const Frequency* frequencies) {
  noise = Lane{};
  const View F = strictly_proper(frequencies);
  const Matrix& D = scaled_.source.direct;
  const Index half = D.cols() / 2;
  for (Index i = 0; i < D.rows(); ++i)
    for (Index j = 0; j < half; ++j) {
      const Entry minus = broadcast(scaled_.plain.root * Complex(D(i, j), D(i, half + j)));
      F(i, j) += conj(minus);
      F(i, half + j) += minus;
    }
  return F;
}

}  // namespace qef
