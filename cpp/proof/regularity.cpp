#include "proof/regularity.hpp"

#include <algorithm>

namespace qef {
namespace {

// The steps of the power method. Its vector only has to show a radius below one, or else the culprit.
constexpr int kPowerSteps = 8;
// More unknowns than this cost more than halving the range of a pole that stays a disc.
constexpr size_t kMostUnknownPoles = 12;

// A cell, and the arcs whose amplitudes are unknowns in it.
struct Branch {
  Cell cell;
  std::vector<Index> near;
};

// Gauss–Jordan elimination. Its accuracy is judged by its residual.
CMatrix approximate_inverse(CMatrix a) {
  const Index n = a.rows();
  CMatrix inverse = CMatrix::Identity(n, n);
  for (Index k = 0; k < n; ++k) {
    Index pivot = k;
    for (Index i = k + 1; i < n; ++i)
      if (std::norm(a(k, i)) > std::norm(a(k, pivot))) pivot = i;
    a.col(k).swap(a.col(pivot)), inverse.col(k).swap(inverse.col(pivot));
    const Complex scale = std::conj(a(k, k)) / std::norm(a(k, k));
    a.col(k) *= scale, inverse.col(k) *= scale;
    for (Index i = 0; i < n; ++i)
      if (const Complex factor = a(k, i); i != k)
        a.col(i) -= factor * a.col(k), inverse.col(i) -= factor * inverse.col(k);
  }
  return inverse;
}

class Regularity {
 public:
  explicit Regularity(const Slice& slice)
      : slice_(slice),
        loops_(slice.rest.centre.rows()),
        arcs_(slice.arcs.size()),
        seen_(slice.seen.largest()),
        driven_(slice.driven.largest()) {}

  Exclusion run(long budget) const {
    Exclusion result;
    for (std::vector<Branch> open{{slice_.whole, {}}}; !open.empty();) {
      Branch branch = std::move(open.back());
      open.pop_back();
      ++result.cells;
      const std::optional<Index> culprit = examine(branch);
      if (!culprit) continue;
      const Cell& cell = branch.cell;
      if (*culprit < 0 || result.cells >= budget) {
        result.outcome = *culprit < 0 ? Exclusion::kTouched : Exclusion::kUndecided;
        result.attenuation = cell.attenuation.middle();
        for (auto k = branch.near.rbegin(); k != branch.near.rend(); ++k)
          if (const Arc& arc = slice_.arcs[*k]; arc.resonance >= 0)
            result.shifts.emplace_back(arc.resonance, arc.shift_at(cell.detunings[*k].middle()));
        return result;
      }
      if (*culprit == arcs_) {
        open.push_back(branch), open.push_back(branch);
        open.end()[-1].cell.attenuation.low = open.end()[-2].cell.attenuation.high =
            cell.attenuation.middle();
      } else if (!is_near(branch, *culprit) && branch.near.size() < kMostUnknownPoles) {
        branch.near.push_back(*culprit);
        open.push_back(std::move(branch));
      } else {
        auto [first, second] = slice_.split(cell, *culprit, cell.detunings[*culprit].middle());
        open.push_back({std::move(first), branch.near}), open.push_back({std::move(second), branch.near});
      }
    }
    return result;
  }

 private:
  static bool is_near(const Branch& branch, Index arc) {
    return std::find(branch.near.begin(), branch.near.end(), arc) != branch.near.end();
  }

  // [[attenuation − the loop gain without the near poles, −seen], [−driven, decay + i y]]. `radii` gets those
  // of the other poles' terms.
  Discs matrix(const Branch& branch, Vector& radii) const {
    const Index size = loops_ + branch.near.size();
    Discs weighted = slice_.seen;
    radii.setZero(arcs_);
    for (Index k = 0; k < arcs_; ++k) {
      const auto [term, radius] =
          is_near(branch, k) ? std::pair(Complex(), 0.0) : slice_.arcs[k].disc(branch.cell.detunings[k]);
      radii[k] = radius;
      weighted.centre.col(k) *= term;
      weighted.radius.col(k) = modulus(term) * weighted.radius.col(k) + radius * seen_.col(k);
    }
    const Discs far = weighted * slice_.driven;
    Discs N(size, size);
    N.centre.topLeftCorner(loops_, loops_) = -far.centre - slice_.rest.centre;
    N.radius.topLeftCorner(loops_, loops_) = far.radius + slice_.rest.radius + kEpsilon * moduli(far.centre);
    const Span attenuation = branch.cell.attenuation;
    N.centre.diagonal().head(loops_).array() += attenuation.middle();
    N.radius.diagonal().head(loops_).array() += attenuation.half() + 4 * kEpsilon * attenuation.high;
    for (Index i = loops_; i < size; ++i) {
      const Index k = branch.near[i - loops_];
      N.centre.col(i).head(loops_) = -slice_.seen.centre.col(k),
      N.radius.col(i).head(loops_) = slice_.seen.radius.col(k);
      N.centre.row(i).head(loops_) = -slice_.driven.centre.row(k),
      N.radius.row(i).head(loops_) = slice_.driven.radius.row(k);
      N.centre(i, i) = {slice_.arcs[k].decay, branch.cell.detunings[k].middle()};
      N.radius(i, i) = branch.cell.detunings[k].half();
    }
    return N;
  }

  // Returns nothing if the matrix is regular. Otherwise it returns the arc that is most to blame, their count
  // for the attenuation, or −1 for the slice's own discs.
  std::optional<Index> examine(const Branch& branch) const {
    Vector radii, right, left;
    const Discs N = matrix(branch, radii);
    const Index size = N.centre.rows();
    const CMatrix X = approximate_inverse(N.centre);
    const Matrix X_size = moduli(X), radius = N.radius + (size + 8) * kEpsilon * moduli(N.centre);
    const Matrix Z =
        moduli(CMatrix::Identity(size, size) - X.lazyProduct(N.centre)) + X_size.lazyProduct(radius);
    if (contracts(Z, right)) return std::nullopt;
    contracts(Z.transpose(), left);

    const Vector pushed = X_size.transpose().lazyProduct(left), top = pushed.head(loops_),
                 commands = right.head(loops_);
    Vector shares(arcs_ + 1);
    shares.head(arcs_) =
        radii.cwiseProduct(seen_.transpose().lazyProduct(top)).cwiseProduct(driven_.lazyProduct(commands));
    for (Index i = loops_; i < size; ++i)
      shares[branch.near[i - loops_]] = pushed[i] * N.radius(i, i) * right[i];
    shares[arcs_] = branch.cell.attenuation.half() * top.dot(commands);
    if (!(shares.sum() > left.dot(Z.lazyProduct(right)) / 2)) return -1;
    return std::max_element(shares.begin(), shares.end()) - shares.begin();
  }

  const Slice& slice_;
  const Index loops_, arcs_;
  const Matrix seen_, driven_;
};

}  // namespace

bool contracts(const Matrix& Z, Vector& vector) {
  vector.setOnes(Z.rows());
  for (int step = 0; step < kPowerSteps; ++step) {
    const Vector image = Z.lazyProduct(vector);
    if ((image.array() < (1 - 1e-12) * vector.array()).all()) return true;
    // Keeping a part of the old vector leaves it positive, and stops a cycle of two. The ratio of the two
    // norms would depend on the units, so that part is measured by the least growth of an entry.
    const double least = std::max(image.cwiseQuotient(vector).minCoeff(), 0.5);
    vector = image + least / 2 * vector;
    vector /= vector.maxCoeff();
  }
  return false;
}

Exclusion prove_regular(const Slice& slice, long budget) { return Regularity(slice).run(budget); }

}  // namespace qef
