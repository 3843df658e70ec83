#include "start/resonances.hpp"

#include <algorithm>
#include <numeric>

#include "base/lapack.hpp"

namespace qef {
namespace {

// What ranks each mode, in the plant's own units.
struct Couplings {
  CVector poles;
  Vector drive;     // the squared norm of its row of B
  CMatrix E, S, C;  // only the direction of a row of E matters
};

Couplings couplings_of(const Problem& problem, const OpenLoop& open) {
  return {plant_poles(problem, &open), open.B_transposed.colwise().squaredNorm(),
          open.E * open.command_scale.cwiseInverse().asDiagonal(), open.C.topRows(open.weighted()),
          open.record_scale.cwiseInverse().asDiagonal() * open.C.bottomRows(open.records())};
}

// Each pair of LAPACK's real columns becomes a complex vector and its conjugate.
CMatrix complex_vectors(const CVector& poles, const Matrix& columns) {
  CMatrix vectors = columns;
  for (Index j = 0; j < poles.size(); ++j)
    if (poles[j].imag() > 0) {
      vectors.col(j).imag() = columns.col(j + 1);
      vectors.col(j + 1) = vectors.col(j).conjugate();
    }
  return vectors;
}

// Plain eigenvectors are good enough to rank the modes, and exist for a repeated pole too.
Couplings couplings_of(const Problem& problem) {
  Matrix right_columns, left_columns;
  const CVector poles = real_eigenvalues(problem.A, &right_columns, &left_columns);
  const CMatrix right = complex_vectors(poles, right_columns), left = complex_vectors(poles, left_columns);
  const Vector overlaps = left.conjugate().cwiseProduct(right).colwise().sum().cwiseAbs().cwiseMax(kEpsilon);
  const Vector drive = adjoint_times(left, CMatrix(problem.B)).rowwise().squaredNorm();
  return {poles, drive.cwiseQuotient(overlaps.cwiseAbs2()), adjoint_times(left, CMatrix(problem.E)),
          times(CMatrix(problem.S), right), times(CMatrix(problem.C), right)};
}

// The pseudo-inverse of Kᵀ K.
Matrix cheapness(const Matrix& K) {
  Matrix vectors = product_of(K, K, kAdjoint);
  const Vector values = symmetric_eigenvalues(vectors, true);
  const double least = 4 * kEpsilon * values.maxCoeff();
  const Vector inverses = values.unaryExpr([&](double value) { return value > least ? 1 / value : 0; });
  return product_of(vectors * inverses.asDiagonal(), vectors, kPlain, kAdjoint);
}

}  // namespace

CVector plant_poles(const Problem& problem, const OpenLoop* open) {
  return open ? CVector(open->T.diagonal()) : real_eigenvalues(problem.A);
}

std::vector<Resonance> leading_resonances(const Problem& problem, const OpenLoop* open, size_t count,
                                          double width) {
  const Couplings modes = open ? couplings_of(problem, *open) : couplings_of(problem);
  if (!modes.poles.allFinite()) throw std::runtime_error("The plant's eigenvalues did not converge.");
  Vector sizes = modes.poles.cwiseAbs();
  sizes = (sizes.array() == 0).select(sizes.maxCoeff() > 0 ? sizes.maxCoeff() : 1, sizes);
  const Vector decays = (-modes.poles.real()).cwiseMax(kEpsilon * sizes);

  const auto ranking = [&](const CMatrix& rows) {
    Vector shares = modes.drive.cwiseQuotient(decays).cwiseProduct(rows.colwise().squaredNorm().transpose());
    shares = shares.array().isNaN().select(0, shares);
    // Broad poles come last, since they can have large terms that cancel, as those of a cavity or a delay do.
    const auto key = [&](Index j) { return std::pair(decays[j] > width * sizes[j], -shares[j]); };
    std::vector<Index> order(sizes.size());
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(), [&](Index i, Index j) { return key(i) < key(j); });
    return order;
  };
  const Vector noises = problem.D.rowwise().norm().cwiseMax(std::numeric_limits<double>::min());
  const std::vector<Index> rankings[] = {ranking(modes.S),
                                         ranking(noises.cwiseInverse().asDiagonal() * modes.C)};

  const CMatrix commands = times(CMatrix(modes.E.conjugate()), CMatrix(cheapness(problem.K)));
  std::vector<Resonance> found;
  for (Index place = 0; place < 2 * sizes.size() && found.size() < count; ++place) {
    const Index j = rankings[place % 2][place / 2];
    const auto is_near = [&](const Resonance& other) {
      return std::abs(sizes[j] - other.first) <= width * other.first;
    };
    if (modes.poles[j].imag() < 0 || std::any_of(found.begin(), found.end(), is_near)) continue;
    Index largest = 0;
    const bool driven = commands.row(j).cwiseAbs().maxCoeff(&largest) > 0;
    found.emplace_back(
        sizes[j], driven ? CVector(commands.row(j) / commands(j, largest)) : CVector::Ones(commands.cols()));
  }
  return found;
}

}  // namespace qef
