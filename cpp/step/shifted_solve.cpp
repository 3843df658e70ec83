#include "step/shifted_solve.hpp"

namespace qef {
namespace {

// The rows that are solved for together, before one product takes them to all the rows above.
constexpr Index kBlock = 16;

bool ends_pair(const Matrix& S, Index i) { return i > 0 && S(i, i - 1) != 0; }

// The determinant of the standard 2×2 block that ends at row i, factored so that a narrow line keeps its
// digits.
Entry pair_determinant(const Matrix& S, Index i, const Lane& frequency) {
  const double centre = std::sqrt(std::abs(S(i, i - 1))) * std::sqrt(std::abs(S(i - 1, i)));
  const Lane decay = broadcast(-S(i, i));
  return Entry{decay, frequency - centre} * Entry{decay, frequency + centre};
}

void solve_diagonal(const Matrix& S, Index i, const Lane& frequency, const View& X) {
  const Entry shifted{broadcast(-S(i, i)), frequency};
  if (!ends_pair(S, i)) {
    const Entry inverse = reciprocal(shifted);
    for (Index j = 0; j < X.cols; ++j) X(i, j) = inverse * X(i, j);
    return;
  }
  const Entry inverse = reciprocal(pair_determinant(S, i, frequency));
  for (Index j = 0; j < X.cols; ++j) {
    const Entry upper = X(i - 1, j), lower = X(i, j);
    X(i - 1, j) = inverse * (shifted * upper + broadcast(S(i - 1, i)) * lower);
    X(i, j) = inverse * (shifted * lower + broadcast(S(i, i - 1)) * upper);
  }
}

}  // namespace

void shifted_solve(const Matrix& S, const Slab& slab, double sign, const View& X, bool coupled) {
  for (Index end = S.rows(); end > 0;) {
    Index begin = std::max<Index>(0, end - kBlock);
    begin -= ends_pair(S, begin);
    for (Index last = end - 1; last >= begin;) {
      const Index first = last - ends_pair(S, last);
      for (Index b = 0; b < slab.count; ++b)
        solve_diagonal(S, last, sign * slab.batches[b].frequency, slab(X, b));
      const Entry *upper = X.row(first), *lower = X.row(last);
      for (Index i = begin; coupled && i < first; ++i) {
        const Lane x = broadcast(S(i, first)), y = broadcast(last > first ? S(i, last) : 0.0);
        Entry* row = X.row(i);
        for (Index j = 0; j < X.cols; ++j) row[j] = row[j] + x * upper[j] + y * lower[j];
      }
      last = first - 1;
    }
    if (coupled)
      gemm(panel(X.middle_rows(0, begin)), panel(X.middle_rows(begin, end - begin)), kPlain,
           Panel(S).block(0, begin, begin, end - begin), kAdjoint, 1);
    end = begin;
  }
}

Entry shifted_phase(const Matrix& S, const Lane& frequency) {
  Entry phase = broadcast(Complex(1));
  for (Index i = S.rows() - 1; i >= 0; i -= 1 + ends_pair(S, i))
    phase = unit(phase * (ends_pair(S, i) ? pair_determinant(S, i, frequency)
                                          : Entry{broadcast(-S(i, i)), frequency}));
  return phase;
}

}  // namespace qef
