#include "factor/decouple.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "base/lapack.hpp"

namespace qef {
namespace {

// A partition of the eigenvalues that is closed under conjugation.
class Clusters {
 public:
  explicit Clusters(std::vector<Index> conjugates)
      : conjugate(std::move(conjugates)), label(conjugate.size()) {
    std::iota(label.begin(), label.end(), 0);
  }

  bool together(Index i, Index j) const { return label[i] == label[j]; }
  void merge(Index i, Index j) {
    relabel(label[i], label[j]);
    relabel(label[conjugate[i]], label[conjugate[j]]);
  }

  const std::vector<Index> conjugate;
  std::vector<Index> label;  // the first member of each one's cluster

 private:
  void relabel(Index a, Index b) {
    if (a != b) std::replace(label.begin(), label.end(), std::max(a, b), std::min(a, b));
  }
};

// Rotates the 2×2 blocks of a real Schur form to triangular ones. Returns each eigenvalue's conjugate.
std::vector<Index> triangularise(CMatrix& T, CMatrix& U) {
  const Index n = T.rows();
  std::vector<Index> conjugate(n);
  std::iota(conjugate.begin(), conjugate.end(), 0);
  for (Index k = 0; k + 1 < n; ++k) {
    const double above = T(k, k + 1).real(), below = T(k + 1, k).real();
    if (below == 0) continue;
    const double root = std::sqrt(std::abs(above)), other = std::sqrt(std::abs(below));
    const Complex pole(T(k, k).real(), root * other);
    // The unit eigenvector of `pole` is (c, s), and the rotation is [[c, s], [s, c]].
    const double c = std::copysign(root, above) / std::hypot(root, other);
    const Complex s(0, other / std::hypot(root, other));
    const auto rotate = [&](Complex& x, Complex& y, Complex sine) {
      const Complex first = c * x + sine * y;
      y = sine * x + c * y;
      x = first;
    };
    for (Index j = k; j < n; ++j) rotate(T(k, j), T(k + 1, j), -s);
    for (Index i = 0; i < k + 2; ++i) rotate(T(i, k), T(i, k + 1), s);
    for (Index i = 0; i < n; ++i) rotate(U(i, k), U(i, k + 1), s);
    T(k, k) = pole, T(k + 1, k + 1) = std::conj(pole), T(k + 1, k) = 0;
    std::swap(conjugate[k], conjugate[k + 1]);
    ++k;
  }
  return conjugate;
}

// Solves T X = X D for unit upper triangular X, where D couples only members of one cluster. Where a
// multiplier would exceed `limit` it merges the two clusters and returns false: earlier columns are then out
// of date.
bool eliminate(const CMatrix& T, Clusters& clusters, double limit, CMatrix& X, CMatrix& D) {
  const Index n = T.rows();
  X.setIdentity(n, n);
  D.setZero(n, n);
  bool settled = true;
  CVector rest(n);
  for (Index j = 0; j < n; ++j) {
    D(j, j) = T(j, j);
    rest.head(j) = T.col(j).head(j);
    for (Index i = j - 1; i >= 0; --i) {
      const Complex gap = T(j, j) - T(i, i);
      if (!clusters.together(i, j) && std::norm(rest[i]) > square(limit) * std::norm(gap)) {
        clusters.merge(i, j);
        settled = false;
      }
      if (clusters.together(i, j)) {
        D(i, j) = rest[i];
        rest.head(i) -= D(i, j) * X.col(i).head(i);
      } else if (rest[i] != 0.0) {
        X(i, j) = rest[i] / gap;
        rest.head(i) += X(i, j) * T.col(i).head(i);
      }
    }
  }
  return settled;
}

}  // namespace

BlockForm decouple(const Matrix& S, const Matrix& Q, double limit, int threads) {
  const Index n = S.rows();
  CMatrix T = S, U = Q, X, D;
  Clusters clusters(triangularise(T, U));
  // Eigenvalues that round-off in the Schur form can confuse must stay together for the refinement.
  const double resolution = 1e5 * kEpsilon * S.cwiseAbs().maxCoeff();
  for (Index j = 0; j < n; ++j)
    for (Index i = 0; i < j; ++i) {
      const double width = std::min(std::abs(T(i, i).real()), std::abs(T(j, j).real()));
      if (std::norm(T(i, i) - T(j, j)) <= square(resolution + width / limit)) clusters.merge(i, j);
    }
  while (!eliminate(T, clusters, limit, X, D)) continue;

  BlockForm form;
  std::vector<Index> modes;
  for (const bool own_mirror : {false, true}) {
    form.paired = static_cast<Index>(modes.size());
    for (Index first = 0; first < n; ++first) {
      const Index image = clusters.label[clusters.conjugate[first]];
      if (clusters.label[first] != first || (own_mirror ? image != first : image <= first)) continue;
      form.starts.push_back(static_cast<Index>(modes.size()));
      for (Index j = first; j < n; ++j)
        if (clusters.together(first, j)) modes.push_back(j);
    }
  }
  const Index kept = static_cast<Index>(modes.size());
  for (size_t b = 0, count = form.starts.size(); b < count && form.starts[b] < form.paired; ++b)
    form.starts.push_back(kept + form.starts[b]);
  form.starts.push_back(n);

  form.V.resize(n, n);
  form.V.leftCols(kept) = complex_gemm(U, kPlain, CMatrix(X(Eigen::all, modes)), kPlain, threads);
  form.T.setZero(n, n);
  form.T.topLeftCorner(kept, kept) = D(modes, modes);
  form.mirror();
  return form;
}

}  // namespace qef
