#include "factor/modal_form.hpp"

#include <algorithm>
#include <cmath>

#include "simd/compensated.hpp"

namespace qef {
namespace {

// [Re b; −Im b], so that split(a) times it is Re(a b).
Matrix stack_conjugate(const CView& b) {
  Matrix parts(2 * b.rows(), b.cols());
  parts.topRows(b.rows()) = b.real();
  parts.bottomRows(b.rows()) = -b.imag();
  return parts;
}

Matrix real_part_of_product(const CView& a, const CView& b) {
  return real_gemm(split(a), kPlain, stack_conjugate(b), kPlain);
}

double largest_entry(const CMatrix& a) { return std::sqrt(a.cwiseAbs2().maxCoeff<Eigen::PropagateNaN>()); }

}  // namespace

ModalForm::ModalForm(const BalancedSystem& system, double limit, int threads)
    : threads_(threads),
      form_(decouple(system.S, system.Q, limit, threads)),
      detuning_(Vector::Zero(system.A.rows())) {
  const Matrix& A = system.A;
  const Index kept = form_.kept();
  for (size_t b = 0; b + 1 < form_.starts.size(); ++b) {
    begin_.resize(form_.starts[b + 1], form_.starts[b]);
    end_.resize(form_.starts[b + 1], form_.starts[b + 1]);
  }

  // W A V = T + E. The change of basis I + X removes the part of E between the blocks, to first order.
  CMatrix E, X, correction;
  double size = 0, previous = 1, contraction = 1;
  for (int step = 0;; ++step) {
    W_ = invert_basis();
    E = product(W_, residual(A));
    X = -E;
    solve_between_blocks(X);
    correction = product(form_.V, X.leftCols(kept));
    size = largest_entry(X);
    if (step == 0) contraction = std::min(1.0, 10 * size);
    if (!(size * contraction > kEpsilon / 4 && size < previous) || step == 7) break;
    previous = size;
    form_.V.leftCols(kept) += correction;
    for (Index j = 0; j < kept; ++j)
      if (end_[j] - begin_[j] == 1) form_.T(j, j) += E(j, j);
    form_.mirror();
  }
  transfer_.leftover = size * contraction;
  if (!(transfer_.leftover < 1)) {
    transfer_.leftover = 1;
    X.setZero(), correction.setZero(), E.setZero();
  }
  if (size > 1e-14) W_.topRows(kept) -= product(X.topRows(kept), W_);
  set_ports(system.B, system.C, correction);
  form_.V.leftCols(kept) += correction;
  // The second-order change of the blocks matters to a line that is narrower than ε ‖A‖.
  for (Index j = 0; j < kept; j = end_[j]) {
    const Index order = end_[j] - j;
    if (order == 1)
      E(j, j) += E.row(j).transpose().cwiseProduct(X.col(j)).sum();
    else
      E.block(j, j, order, order) += product(E.middleRows(j, order), X.middleCols(j, order));
  }
  settle_blocks(E);

  const Index paired = form_.paired;
  form_.mirror();
  mirror_rows(W_);
  mirror_rows(B_);
  C_.rightCols(paired) = C_.leftCols(paired).conjugate();
  detuning_.tail(paired) = -detuning_.head(paired);

  transfer_.starts.assign(form_.starts.begin(),
                          std::find(form_.starts.begin(), form_.starts.end(), kept) + 1);
  transfer_.T = form_.T.topLeftCorner(kept, kept);
  transfer_.detuning = detuning_.head(kept);
  transfer_.B = B_.topRows(kept);
  transfer_.C = C_.leftCols(kept);
  transfer_.C.rightCols(kept - paired) /= 2;

  // Rounding moves a pole by up to ε |w|ᵀ |A| |v|, which matters only near the axis.
  const double norm = A.cwiseAbs().maxCoeff();
  Matrix moved;
  for (Index j = 0; j < kept; ++j) {
    const Complex pole = form_.T(j, j);
    double margin = -pole.real();
    if (margin < 1e-9 * norm) {
      if (!moved.size())
        moved = real_gemm(Matrix(A.cwiseAbs()), kPlain, Matrix(form_.V.leftCols(kept).cwiseAbs()), kPlain,
                          threads_);
      margin -= 2 * kEpsilon * W_.row(j).cwiseAbs().dot(moved.col(j));
    }
    if (!(margin > 0) && !(unstable_pole_ && unstable_pole_->real() > pole.real())) unstable_pole_ = pole;
  }
}

// The rows of the third run are the conjugates of those of the first, but only to the extent that the blocks
// that are their own mirror image span a real subspace. The refinement needs the exact inverse, so it is
// solved for whole if any of those is complex.
CMatrix ModalForm::invert_basis() const {
  const Index n = form_.order(), kept = form_.kept(), paired = form_.paired;
  if (!form_.V.middleCols(paired, kept - paired).imag().isZero(0)) return inverse_rows(form_.V, n, threads_);
  CMatrix W(n, n);
  W.topRows(kept) = inverse_rows(form_.V, kept, threads_);
  mirror_rows(W);
  return W;
}

// A V − V T, rounded only at the end.
CMatrix ModalForm::residual(const Matrix& A) const {
  const Index n = form_.order(), kept = form_.kept();
  const Matrix V = split(form_.V.leftCols(kept));
  const auto T = form_.T.topLeftCorner(kept, kept);
  Matrix left(n, n + 2 * kept), right(n + 2 * kept, 2 * kept);
  left.leftCols(n) = A;
  left.rightCols(2 * kept) = V;
  right.topRows(n) = V;
  right.bottomLeftCorner(2 * kept, kept) = -stack_conjugate(T);
  right.block(n, kept, kept, kept) = -T.imag();
  right.bottomRightCorner(kept, kept) = -T.real();
  CMatrix R(n, n);
  R.leftCols(kept) = join(accurate_product(left, right, threads_));
  R.rightCols(form_.paired) = R.leftCols(form_.paired).conjugate();
  return R;
}

// The ports in the basis V + correction, which is not rounded: a narrow line may have a residue far below ε.
void ModalForm::set_ports(const Matrix& B, const Matrix& C, const CMatrix& correction) {
  const Index n = form_.order(), kept = form_.kept(), m = B.cols();
  const Matrix V = split(form_.V.leftCols(kept));
  C_.resize(C.rows(), n);
  C_.leftCols(kept) = join(accurate_product(C, V, threads_) + real_times(C, split(correction)));

  Matrix W(2 * kept, n);
  W << W_.topRows(kept).real(), W_.topRows(kept).imag();
  const auto solve = [&](const Matrix& right) {
    const Matrix both = real_gemm(W, kPlain, right, kPlain, threads_);
    CMatrix solution(kept, right.cols());
    solution.real() = both.topRows(kept), solution.imag() = both.bottomRows(kept);
    return solution;
  };
  const CMatrix first = solve(B);
  CMatrix taken = -first;
  taken.topRows(form_.paired) *= 2;
  const Matrix parts = stack_conjugate(taken);
  const Matrix rest = accurate_product(V, parts, threads_, &B) +
                      real_gemm(split(correction), kPlain, parts, kPlain, threads_);
  B_.resize(n, m);
  B_.topRows(kept) = first + solve(rest);

  // The modes that are their own mirror image must also add up to a real matrix. F does not see an imaginary
  // part, but the gradient does.
  const Index paired = form_.paired, own = kept - paired;
  if (own == 0) return;
  const Complex i(0, 1);
  const Matrix turned = stack_conjugate(i * first.bottomRows(own));
  const Matrix missing = accurate_product(split(form_.V.middleCols(paired, own)), turned) +
                         real_times(split(correction.rightCols(own)), turned);
  B_.middleRows(paired, own) += i * solve(missing).bottomRows(own);
}

// Adds the diagonal blocks of E to T. A block is triangularised again about its centre frequency, so that the
// round-off is relative to its width.
void ModalForm::settle_blocks(const CMatrix& E) {
  std::vector<double> spread;
  for (Index j = 0; j < form_.kept(); j = end_[j]) {
    const Index order = end_[j] - j;
    auto T = form_.T.block(j, j, order, order);
    const double centre = T.diagonal().imag().mean();
    T.diagonal().array() -= Complex(0, centre);
    T += E.block(j, j, order, order);
    spread.push_back(order > 1 ? T.norm() / std::sqrt(order) : 0);
    if (order > 1) {
      const auto [U, triangular] = schur(T);
      T = triangular;
      form_.V.middleCols(j, order) = product(form_.V.middleCols(j, order), U);
      C_.middleCols(j, order) = product(C_.middleCols(j, order), U);
      W_.middleRows(j, order) = adjoint_times(U, W_.middleRows(j, order));
      B_.middleRows(j, order) = adjoint_times(U, B_.middleRows(j, order));
    }
    for (Index i = 0; i < order; ++i) {
      const double offset = T(i, i).imag(), total = centre + offset, part = total - centre;
      detuning_[j + i] = (centre - (total - part)) + (offset - part);
      T(i, i).imag(total);
    }
  }
  transfer_.spread = Eigen::Map<Vector>(spread.data(), spread.size());
}

Complex ModalForm::gap(Index i, Index j) const {
  return form_.T(i, i) - form_.T(j, j) + Complex(0, detuning_[i] - detuning_[j]);
}

// Overwrites R with the solution of T X − X T = R between the blocks, and with zero within them.
void ModalForm::solve_between_blocks(CMatrix& X) const {
  const CMatrix& T = form_.T;
  for (Index j = 0; j < X.cols(); ++j) {
    for (Index k = begin_[j]; k < j; ++k) X.col(j) += T(k, j) * X.col(k);
    for (Index i = X.rows() - 1; i >= 0; --i) {
      const Index first = begin_[i];
      if (first == begin_[j]) {
        X(i, j) = 0;
        continue;
      }
      X(i, j) /= gap(i, j);
      if (i > first) X.col(j).segment(first, i - first) -= X(i, j) * T.col(i).segment(first, i - first);
    }
  }
}

CMatrix ModalForm::as_outputs(const Matrix& C) const {
  CMatrix modal = join(real_gemm(C, kPlain, split(form_.V.topLeftCorner(C.cols(), form_.kept())), kPlain));
  modal.rightCols(form_.kept() - form_.paired) /= 2;
  return modal;
}

CMatrix ModalForm::modal_gramian(bool dual) const {
  return lyapunov(dual ? complex_gemm(C_, kAdjoint, C_, kPlain, threads_)
                       : complex_gemm(B_, kPlain, B_, kAdjoint, threads_),
                  dual);
}

Matrix ModalForm::from_modal(const CMatrix& X, bool dual) const {
  const CMatrix basis = dual ? CMatrix(W_.adjoint()) : form_.V;
  CMatrix left = product(basis, X.leftCols(form_.kept()));
  left.leftCols(form_.paired) *= 2;
  const Matrix gramian = real_part_of_product(left, CMatrix(basis.leftCols(form_.kept()).adjoint()));
  return (gramian + gramian.transpose()) / 2;
}

ModalForm::Energy ModalForm::energy() const {
  const CMatrix P = modal_gramian(false), CP = product(C_, P.leftCols(form_.kept()));
  Energy energy{0, 0, 0};
  for (Index j = 0; j < form_.kept(); ++j) energy.total += multiplicity(j) * C_.col(j).dot(CP.col(j)).real();
  for (Index b = 0; b < transfer_.blocks(); ++b) {
    const Index j = transfer_.starts[b], order = end_[j] - j;
    const double width = form_.T.diagonal().segment(j, order).real().cwiseAbs().minCoeff();
    const double state = P.diagonal().segment(j, order).real().cwiseAbs().sum();
    const double term = multiplicity(j) * C_.middleCols(j, order).squaredNorm() / order * state;
    // The squared norm of a block's resolvent is far above 1 / width² if the block is far from normal.
    const double input = B_.middleRows(j, order).squaredNorm();
    const double excess = input > 0 ? std::max(1.0, 2 * width * state / input) : 1;
    energy.terms += term;
    energy.noise +=
        term * (1 + excess * square(transfer_.spread[b] / width)) * square(kEpsilon + transfer_.leftover);
  }
  return energy;
}

// The rate is invariant under similarity, so Aᵀ Ā − Ā Aᵀ = B̄ Bᵀ − Cᵀ C̄. That gives all of Ā but its diagonal
// blocks, and spares each node a product of order N².
ModalForm::Gradient ModalForm::gradient(CVector flat) const {
  const Index n = form_.order(), kept = form_.kept(), paired = form_.paired;
  const TransferAdjoint adjoint(transfer_, flat.data());
  // The sums count a paired mode together with its mirror image.
  CMatrix B_bar = adjoint.B, C_bar(C_.rows(), n);
  B_bar.topRows(paired) /= 2;
  C_bar.leftCols(kept) = adjoint.C / 2;
  C_bar.rightCols(paired) = C_bar.leftCols(paired).conjugate();

  // M is the conjugate transpose of Ā in the modal basis.
  CMatrix M =
      complex_gemm(C_bar, kAdjoint, C_.leftCols(kept), kPlain) - complex_gemm(B_, kPlain, B_bar, kAdjoint);
  solve_between_blocks(M);
  M.leftCols(paired) *= 2;
  for (Index b = 0; b < transfer_.blocks(); ++b) {
    const Index j = transfer_.starts[b];
    M.block(j, j, end_[j] - j, end_[j] - j) = adjoint.block(b).adjoint();
  }

  Gradient result;
  const auto W = W_.topRows(kept);
  result.A = real_part_of_product(product(form_.V, M), W).transpose();
  result.B = real_part_of_product(CMatrix(adjoint.B.adjoint()), W).transpose();
  CMatrix C_kept = C_bar.leftCols(kept);
  C_kept.leftCols(paired) *= 2;
  result.C = real_part_of_product(C_kept, CMatrix(form_.V.leftCols(kept).adjoint()));

  const Vector v = form_.V.colwise().squaredNorm(), w = W.rowwise().squaredNorm();
  const Vector b = B_.rowwise().squaredNorm(), b_bar = B_bar.rowwise().squaredNorm();
  const Vector c = C_.colwise().squaredNorm(), c_bar = C_bar.colwise().squaredNorm();
  double variance = 0;
  for (Index j = 0; j < kept; ++j)
    for (Index i = 0; i < n; ++i) {
      const double terms =
          begin_[i] == begin_[j] ? 0 : (b[i] * b_bar[j] + c_bar[i] * c[j]) / std::norm(gap(i, j));
      variance += v[i] * w[j] * (terms + std::norm(M(i, j)));
    }
  const double unit = 2 * kEpsilon + transfer_.leftover;
  result.noise_A = unit * std::sqrt(variance);
  result.noise_B = unit * std::sqrt(w.dot(b_bar));
  result.noise_C = unit * std::sqrt(v.dot(c_bar));
  return result;
}

double ModalForm::block_variance(double total) const {
  Vector driven, seen;
  double variance = 0;
  for (Index b = 0; b < transfer_.blocks() && total; ++b) {
    const Index start = transfer_.starts[b], order = transfer_.starts[b + 1] - start;
    if (order <= 2) continue;
    if (!driven.size()) {
      driven = modal_gramian(false).diagonal().cwiseAbs();
      seen = modal_gramian(true).diagonal().cwiseAbs();
    }
    const double spread = transfer_.spread[b],
                 width = -transfer_.T.diagonal().segment(start, order).real().maxCoeff();
    variance += spread * driven.segment(start, order).sum() / total * spread *
                seen.segment(start, order).sum() / width;
  }
  return square(kEpsilon) * variance;
}

}  // namespace qef
