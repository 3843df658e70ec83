#include "factor/real_modes.hpp"

#include <algorithm>
#include <numeric>

namespace qef {
namespace {

// Newton's method cannot part two modes whose mixings into each other have a product above this. They are
// parted exactly, in a cluster.
constexpr double kStrongMixing = 0.05;
// Beyond this share of the states in one cluster, or so many rounds, the QR iteration is the cheaper.
constexpr double kLargestCluster = 0.6;
constexpr int kMostRounds = 10;
// A round squares the mixing. Below the first figure it is the last, and below the second it needs no solve.
constexpr double kLastMixing = 3e-7, kSlightMixing = 3e-5;
// What the last round may leave, relative to the matrix.
constexpr double kMostResidual = 1e-12;

// Sets the blocks of S from `first` on, for poles in LAPACK's order.
void set_poles(Matrix& S, Index first, const CVector& poles) {
  S.block(first, first, poles.size(), poles.size()).setZero();
  for (Index i = 0, j = first; i < poles.size(); ++i, ++j) {
    S(j, j) = poles[i].real();
    if (poles[i].imag() > 0) S(j, j + 1) = poles[i].imag(), S(j + 1, j) = -poles[i].imag();
  }
}

// a V = V (S + E), where E is on its way to zero.
class Parting {
 public:
  Parting(const RealModes& old, const Matrix& a, int threads) : S(old.S), V(old.V), threads_(threads) {
    E_ = real_gemm(old.W, kPlain, real_gemm(a, kPlain, V, kPlain, threads), kPlain, threads) - S;
  }

  bool run() {
    for (int round = 0; round < kMostRounds; ++round) {
      absorb();
      const Gauge gauge(S);
      const Matrix X = gauge(E_, false);
      const double mixing = X.cwiseAbs().maxCoeff<Eigen::PropagateNaN>();
      if (!std::isfinite(mixing)) return false;
      if (const Clusters clusters = mixing > kSlightMixing ? clusters_of(gauge, X) : Clusters();
          !clusters.empty()) {
        if (!part(clusters)) return false;
        continue;
      }
      // (S + E) (I − X) = (I − X) S − E X.
      V -= real_gemm(V, kPlain, X, kPlain, threads_);
      E_ = -real_gemm(E_, kPlain, X, kPlain, threads_);
      if (mixing > kSlightMixing) E_ = quick_solve(Matrix::Identity(X.rows(), X.cols()) - X, E_);
      if (mixing < kLastMixing) return absorb(), true;
    }
    return false;
  }

  Matrix S, V;

 private:
  using Clusters = std::vector<std::vector<Index>>;

  // Moves the part of E that shifts the poles into S.
  void absorb() {
    for (Index j = 0; j < S.rows(); ++j) {
      const Index states = j + 1 < S.rows() && S(j, j + 1) != 0 ? 2 : 1, last = j + states - 1;
      const double real = (E_(j, j) + E_(last, last)) / 2, imaginary = (E_(j, last) - E_(last, j)) / 2;
      for (Index i = j; i <= last; ++i) S(i, i) += real, E_(i, i) -= real;
      S(j, last) += imaginary, S(last, j) -= imaginary, E_(j, last) -= imaginary, E_(last, j) += imaginary;
      j = last;
    }
  }

  // A pair that is about to become two real poles mixes with itself.
  static Clusters clusters_of(const Gauge& gauge, const Matrix& X) {
    const auto& modes = gauge.modes;
    const Matrix sizes = Matrix::NullaryExpr(modes.size(), modes.size(), [&](Index p, Index q) {
      const Index i = modes[p].first, j = modes[q].first, below = i + modes[p].paired,
                  beside = j + modes[q].paired;
      return (square(X(i, j)) + square(X(below, j)) + square(X(i, beside)) + square(X(below, beside))) / 2;
    });
    std::vector<Index> labels(modes.size(), -1);
    for (Index q = 0; q < sizes.cols(); ++q)
      for (Index p = 0; p <= q; ++p) {
        if (!(sizes(p, q) * sizes(q, p) > square(kStrongMixing))) continue;
        for (const Index each : {p, q})
          if (labels[each] < 0) labels[each] = each;
        std::replace(labels.begin(), labels.end(), Index(labels[q]), Index(labels[p]));
      }
    Clusters clusters(modes.size());
    for (size_t p = 0; p < modes.size(); ++p)
      for (Index i = 0; labels[p] >= 0 && i < modes[p].states(); ++i)
        clusters[labels[p]].push_back(modes[p].first + i);
    clusters.erase(std::remove(clusters.begin(), clusters.end(), std::vector<Index>()), clusters.end());
    return clusters;
  }

  // Brings the clusters to the front, and diagonalises each by itself.
  bool part(const Clusters& clusters) {
    std::vector<Index> order;
    std::vector<char> placed(S.rows(), false);
    for (const auto& cluster : clusters) {
      if (cluster.size() > kLargestCluster * S.rows()) return false;
      for (const Index j : cluster) order.push_back(j), placed[j] = true;
    }
    for (Index j = 0; j < S.rows(); ++j)
      if (!placed[j]) order.push_back(j);
    S = Matrix(S(order, order)), E_ = Matrix(E_(order, order)), V = Matrix(V(Eigen::all, order));
    Index first = 0;
    for (const auto& cluster : clusters) {
      const Index size = cluster.size();
      const auto own = RealModes::of(S.block(first, first, size, size) + E_.block(first, first, size, size));
      if (!own) return false;
      S.block(first, first, size, size) = own->S;
      E_.block(first, first, size, size).setZero();
      E_.middleRows(first, size) =
          real_gemm(own->W, kPlain, Panel(E_).block(first, 0, size, E_.cols()), kPlain);
      for (Matrix* side : {&E_, &V})
        side->middleCols(first, size) = real_gemm(Panel(*side).columns(first, size), kPlain, own->V, kPlain);
      first += size;
    }
    return true;
  }

  Matrix E_;
  int threads_;
};

}  // namespace

std::optional<RealModes> RealModes::of(const Matrix& a) {
  RealModes found{Matrix(a.rows(), a.rows()), {}, {}};
  const CVector poles = real_eigenvalues(a, &found.V);
  if (!poles.allFinite()) return std::nullopt;
  set_poles(found.S, 0, poles);
  found.W = quick_solve(found.V, Matrix::Identity(a.rows(), a.rows()));
  return found;
}

std::optional<RealModes> RealModes::moved_to(const Matrix& a, int threads) const {
  Parting parting(*this, a, threads);
  if (!parting.run()) return std::nullopt;
  RealModes found{std::move(parting.S), std::move(parting.V), {}};
  // As from LAPACK, each vector has unit length, and each pair begins above the real axis.
  for (Index j = 0, states; j < a.rows(); j += states) {
    states = j + 1 < a.rows() && found.S(j, j + 1) != 0 ? 2 : 1;
    found.V.middleCols(j, states).normalize();
    if (states == 1 || found.S(j, j + 1) > 0) continue;
    std::swap(found.S(j, j + 1), found.S(j + 1, j));
    found.V.col(j + 1) *= -1;
  }
  // Equal poles have no mixing, whatever couples them, and a round may have lost digits.
  const Vector probe = Vector::NullaryExpr(a.rows(), [](Index j) { return std::sin(j + 1.0); });
  const Vector residual = a * (found.V * probe) - found.V * (found.S * probe);
  if (!(residual.norm() <= kMostResidual * a.norm())) return std::nullopt;
  found.W = quick_solve(found.V, Matrix::Identity(a.rows(), a.rows()));
  return found;
}

RealModes RealModes::rescaled(const Vector& factors) const {
  return {S, factors.asDiagonal() * V, W * factors.cwiseInverse().asDiagonal()};
}

double RealModes::condition() const {
  return std::sqrt(W.rowwise()
                       .squaredNorm()
                       .cwiseProduct(V.colwise().squaredNorm().transpose())
                       .maxCoeff<Eigen::PropagateNaN>());
}

Gauge::Gauge(const Matrix& S) {
  for (Index j = 0; j < S.rows(); j += modes.back().states()) {
    const double frequency = j + 1 < S.rows() ? S(j, j + 1) : 0;
    modes.push_back({j, frequency != 0, {S(j, j), frequency}});
  }
  const auto reciprocals = [&](double sign) -> CMatrix {
    return CMatrix::NullaryExpr(modes.size(), modes.size(), [&](Index i, Index j) {
      const Complex gap = modes[i].pole - Complex(modes[j].pole.real(), sign * modes[j].pole.imag());
      return gap == 0.0 ? Complex(0) : std::conj(gap) * (1 / std::norm(gap));
    });
  };
  apart_ = reciprocals(1), across_ = reciprocals(-1);
}

// A block of M is m + n Z, where Z = diag(1, −1) and m and n are sums of I and J. Since Z J = −J Z, the map
// multiplies m by p − q and n by p − conj q. A real pole is a block whose second row and column are zero.
Matrix Gauge::operator()(const Panel& M, bool adjoint) const {
  Matrix X(M.rows, M.cols);
  for (size_t q = 0; q < modes.size(); ++q) {
    const Index j = modes[q].first;
    const bool wide = modes[q].paired;
    const double *left = M.data + j * M.stride, *right = left + M.stride;
    for (size_t p = 0; p < modes.size(); ++p) {
      const Index i = modes[p].first;
      const bool tall = modes[p].paired;
      const double a = left[i], b = wide ? right[i] : 0, c = tall ? left[i + 1] : 0,
                   d = tall && wide ? right[i + 1] : 0;
      const Complex m = Complex(a + d, b - c) / 2.0 * (adjoint ? std::conj(apart_(p, q)) : apart_(p, q)),
                    n = Complex(a - d, -b - c) / 2.0 * (adjoint ? std::conj(across_(p, q)) : across_(p, q));
      X(i, j) = m.real() + n.real();
      if (wide) X(i, j + 1) = m.imag() - n.imag();
      if (tall) X(i + 1, j) = -m.imag() - n.imag();
      if (tall && wide) X(i + 1, j + 1) = m.real() - n.real();
    }
  }
  return X;
}

}  // namespace qef
