#include "step/pole_residue.hpp"

namespace qef {
namespace {

// The response loses as many digits as a pole's condition number has, and the gradient those of a width over
// a gap as well.
constexpr double kMostCondition = 1e3, kLeastSeparation = 1e-6;

}  // namespace

bool PoleResidue::suits(const RealModes& form) {
  if (!(form.condition() < kMostCondition)) return false;
  const Matrix& S = form.S;
  const CVector poles = CVector::NullaryExpr(S.rows(), [&](Index j) {
    return Complex(S(j, j), (j + 1 < S.rows() ? S(j, j + 1) : 0) + (j ? S(j, j - 1) : 0));
  });
  for (Index j = 0; j < poles.size(); ++j)
    for (Index i = 0; i < j; ++i)
      if (std::norm(poles[i] - poles[j]) <= square(kLeastSeparation * (poles[i].real() + poles[j].real())))
        return false;
  return true;
}

PoleResidue::PoleResidue(const Matrix& S, Matrix b, Matrix c)
    : gauge_(S), b_(std::move(b)), c_(std::move(c)) {
  terms = terms_of(c_, b_);
}

// With J = [[0, 1], [−1, 0]], a block's resolvent is f I + g J, and J multiplies as i does.
void PoleResidue::set_basis(const Batch* batches, Index count, const View& basis) const {
  const Index k = b_.rows();
  for (const auto& [j, paired, pole] : gauge_.modes)
    for (Index column = 0; column < count; ++column) {
      const Lane decay = broadcast(-pole.real()), frequency = batches[column].frequency;
      const Entry shifted{decay, frequency};
      if (!paired) {
        const Entry f = basis(j, column) = reciprocal(shifted);
        if (basis.rows > k) basis(k + j, column) = f * f;
        continue;
      }
      const Entry both =
          reciprocal(Entry{decay, frequency - pole.imag()} * Entry{decay, frequency + pole.imag()});
      const Entry f = basis(j, column) = shifted * both,
                  g = basis(j + 1, column) = broadcast(pole.imag()) * both;
      if (basis.rows > k) basis(k + j, column) = (f - g) * (f + g), basis(k + j + 1, column) = (f + f) * g;
    }
  set_zero(basis.columns(count, basis.cols - count));
}

RowMatrix PoleResidue::terms_of(const Matrix& c, const Matrix& b) const {
  RowMatrix out(c.rows() * b.cols(), b.rows());
  for (Index entry = 0; entry < out.rows(); ++entry) {
    const Index i = entry / b.cols(), l = entry % b.cols();
    for (const auto& [j, paired, pole] : gauge_.modes) {
      out(entry, j) = c(i, j) * b(j, l) + (paired ? c(i, j + 1) * b(j + 1, l) : 0);
      if (paired) out(entry, j + 1) = c(i, j) * b(j + 1, l) - c(i, j + 1) * b(j, l);
    }
  }
  return out;
}

RowMatrix PoleResidue::push(const Matrix& change) const {
  const Index k = b_.rows();
  const Matrix X = gauge_(Panel(change).block(0, 0, k, k), false);
  RowMatrix out(terms.rows(), 2 * k);
  out.leftCols(k) = terms_of(change.bottomLeftCorner(c_.rows(), k) - product_of(c_, X), b_) +
                    terms_of(c_, change.topRightCorner(k, b_.cols()) + product_of(X, b_));
  for (const auto& [j, paired, pole] : gauge_.modes) {
    if (!paired) {
      out.col(k + j) = change(j, j) * terms.col(j);
      continue;
    }
    const double real = (change(j, j) + change(j + 1, j + 1)) / 2,
                 imaginary = (change(j, j + 1) - change(j + 1, j)) / 2;
    out.col(k + j) = real * terms.col(j) + imaginary * terms.col(j + 1);
    out.col(k + j + 1) = real * terms.col(j + 1) - imaginary * terms.col(j);
  }
  return out;
}

Matrix PoleResidue::pull(const RowMatrix& sums) const {
  const Index k = b_.rows(), r = b_.cols(), d = c_.rows();
  Matrix of_b = Matrix::Zero(k, r), of_c = Matrix::Zero(d, k);
  for (Index entry = 0; entry < sums.rows(); ++entry) {
    const Index i = entry / r, l = entry % r;
    for (const auto& [j, paired, pole] : gauge_.modes) {
      const double f = sums(entry, j);
      of_c(i, j) += f * b_(j, l), of_b(j, l) += f * c_(i, j);
      if (!paired) continue;
      const double g = sums(entry, j + 1);
      of_c(i, j) += g * b_(j + 1, l), of_c(i, j + 1) += f * b_(j + 1, l) - g * b_(j, l);
      of_b(j, l) -= g * c_(i, j + 1), of_b(j + 1, l) += f * c_(i, j + 1) + g * c_(i, j);
    }
  }
  Matrix left(k, r + d), right(r + d, k), out = Matrix::Zero(k + d, k + r);
  left << of_b, -c_.transpose();
  right << b_.transpose(), of_c;
  out.topLeftCorner(k, k) = gauge_(product_of(left, right), true);
  out.topRightCorner(k, r) = of_b, out.bottomLeftCorner(d, k) = of_c;
  for (const auto& [j, paired, pole] : gauge_.modes) {
    const auto along = [&](Index first, Index second) { return sums.col(k + first).dot(terms.col(second)); };
    if (!paired) {
      out(j, j) += along(j, j);
      continue;
    }
    const double real = (along(j, j) + along(j + 1, j + 1)) / 2,
                 imaginary = (along(j, j + 1) - along(j + 1, j)) / 2;
    out(j, j) += real, out(j + 1, j + 1) += real, out(j, j + 1) += imaginary, out(j + 1, j) -= imaginary;
  }
  return out;
}

}  // namespace qef
