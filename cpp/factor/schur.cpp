#include "factor/schur.hpp"

#include <algorithm>
#include <stdexcept>
#include <vector>

#include "factor/balance.hpp"

namespace qef {
namespace {

// Tarjan's search. Each group comes before those that drive it, so that A is block upper triangular in their
// order.
class Groups {
 public:
  explicit Groups(const Matrix& A) : A_(A), rank_(A.rows(), kUnseen) {
    for (Index state = 0; state < A.rows(); ++state)
      if (rank_[state] == kUnseen) visit(state);
  }

  std::vector<std::vector<Index>> found;

 private:
  static constexpr Index kUnseen = -1;

  // Returns the earliest place on the stack that the state reaches.
  Index visit(Index state) {
    const Index own = rank_[state] = stack_.size();
    stack_.push_back(state);
    Index earliest = own;
    for (Index next = 0; next < A_.rows(); ++next)
      if (A_(next, state) != 0)
        earliest = std::min(earliest, rank_[next] == kUnseen ? visit(next) : rank_[next]);
    if (earliest < own) return earliest;
    found.emplace_back(stack_.begin() + own, stack_.end());
    stack_.resize(own);
    for (const Index member : found.back()) rank_[member] = A_.rows();
    return A_.rows();
  }

  const Matrix& A_;
  std::vector<Index> rank_, stack_;
};

// As `real_schur`. Returns false if that fails.
bool schur_by_groups(Matrix& S, Matrix& Q) {
  const auto groups = Groups(S).found;
  if (groups.size() == 1) return real_schur(S, Q, false) >= 0;
  std::vector<Matrix> blocks;
  Q.setZero(S.rows(), S.cols());
  Index first = 0;
  for (const auto& members : groups) {
    Matrix basis;
    if (real_schur(blocks.emplace_back(S(members, members)), basis, false) < 0) return false;
    Q(members, Eigen::seqN(first, basis.cols())) = basis;
    first += basis.cols();
  }
  S = product_of(product_of(S, Q).transpose(), Q).transpose();
  first = 0;
  for (const Matrix& block : blocks)
    S.block(first, first, block.rows(), block.cols()) = block, first += block.rows();
  return S.allFinite();
}

}  // namespace

BalancedSystem::BalancedSystem(const Matrix& given_A, const Matrix& given_B, const Matrix& given_C,
                               const Vector& scaling, Method method)
    : scale(scaling),
      A(scaled(given_A, scale)),
      B(scale.cwiseInverse().asDiagonal() * given_B),
      C(given_C * scale.asDiagonal()),
      S(A) {
  // Fourth powers of the rates must not leave the range of a double.
  const double size = A.cwiseAbs().maxCoeff();
  if (!(size < 1e60 && (size > 1e-60 || size == 0)) ||
      !(method == kByGroups ? schur_by_groups(S, Q) : real_schur(S, Q, false) >= 0))
    throw std::range_error(
        "A has no Schur form with rates between 1e-60 and 1e60. Choose another unit of time.");
}

}  // namespace qef
