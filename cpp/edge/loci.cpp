#include "edge/loci.hpp"

#include <algorithm>
#include <numeric>

#include "base/lapack.hpp"

namespace qef {
namespace {

// The most times that the nodes are halved where a locus turns near a line.
constexpr int kHalvings = 23;
// Only a locus that is this close to a line, relatively, is tested for lying within round-off of it.
constexpr double kFlat = 1e-9;
// A crossing is bracketed this many times more finely in each round, and at last interpolated.
constexpr int kParts = 8, kRounds = 4;
// The terms of so many nodes are held at once.
constexpr Index kChunk = 256;

// Sorted sides are continuous without any tracking of the eigenvalues.
template <class Values, class Side>
Vector sorted_sides(const Values& values, Side side) {
  Vector sides = values.unaryExpr(side);
  std::sort(sides.begin(), sides.end());
  return sides;
}

}  // namespace

Loci::Loci(const Edge& edge, const PortRows& rows, const CMatrix& direct, double least)
    : edge_(edge),
      size_(direct.rows()),
      least_(least),
      direct_size_(direct.norm()),
      grid_(edge.grid()),
      groups_(PortGroup::of(edge, rows, direct)) {}

std::vector<Crossing> Loci::extreme_real(double floor, const Execution& execution) {
  std::vector<Track> all = tracks(floor, execution);
  return real(all, floor, true);
}

std::pair<std::vector<Crossing>, std::vector<Crossing>> Loci::real_and_near(double floor,
                                                                            const Execution& execution) {
  std::vector<Track> all = tracks(floor, execution);
  std::vector<Crossing> crossings = real(all, floor, false), near_ones;
  for (size_t group = 0; group < all.size(); ++group) add_near(Index(group), all[group], floor, near_ones);
  return {std::move(crossings), std::move(near_ones)};
}

// Also refines the tracks where they turn near the axis.
std::vector<Crossing> Loci::real(std::vector<Track>& all, double floor, bool extremes) {
  std::vector<Crossing> found;
  std::vector<Bracket> brackets;
  const Side side{false, 0};
  Index group = 0;
  for (Track& track : all) {
    add_ends(group, track, found);
    add_flat(group, track, found);
    add_brackets(group++, track, side, floor, brackets);
  }
  solve(std::move(brackets), side, extremes, found);
  return found;
}

std::vector<Crossing> Loci::with_real_part(double real, const Execution& execution) {
  std::vector<Crossing> found;
  std::vector<Bracket> brackets;
  const Side side{true, real};
  Index group = 0;
  for (Track& track : tracks(0, execution)) add_brackets(group++, track, side, 0, brackets);
  solve(std::move(brackets), side, false, found);
  return found;
}

// Calls visit(first node, terms) on the grid, a part at a time.
template <class Visit>
void Loci::for_each_chunk(const Visit& visit) const {
  const Index count = Index(grid_.size());
  for (Index first = 0; first < count; first += kChunk) {
    CMatrix terms(edge_.terms(), std::min(kChunk, count - first));
    for (Index k = 0; k < terms.cols(); ++k) edge_.terms_at({grid_[first + k], 0}, terms.col(k));
    visit(first, terms);
  }
}

// The eigenvalues at the nodes at which one might come near `floor`, and at their neighbours.
std::vector<Loci::Track> Loci::tracks(double floor, const Execution& execution) {
  const Index count = Index(grid_.size()), groups = Index(groups_.size());
  // The terms do not bound a response that a latency has changed.
  const bool everywhere = !floor || edge_.latency;
  if (!everywhere && !bounds_.size()) {
    Matrix norms(groups, edge_.terms());
    for (Index g = 0; g < groups; ++g) norms.row(g) = groups_[g].weights().colwise().norm();
    bounds_.resize(groups, count);
    for_each_chunk([&](Index first, const CMatrix& terms) {
      bounds_.middleCols(first, terms.cols()) =
          real_gemm(norms, kPlain, Matrix(terms.cwiseAbs2().cwiseSqrt()), kPlain);
    });
  }
  const auto is_wanted = [&](Index g, Index k) {
    if (everywhere || k == count) return k < count;
    const Index from = std::max<Index>(k - 1, 0), to = std::min(k + 2, count);
    return bounds_.row(g).segment(from, to - from).maxCoeff() + direct_size_ > floor / 2;
  };
  std::vector<Track> found(groups);
  for_each_chunk([&](Index first, const CMatrix& terms) {
    const double flops = 8.0 * double(groups_[0].weights().size() * terms.cols());
    for_each_task(execution, groups, flops, [&](long g, int) {
      std::vector<Index> nodes;
      for (Index k = 0; k < terms.cols(); ++k)
        if (is_wanted(g, first + k)) nodes.push_back(k);
      const CMatrix& weights = groups_[g].weights();
      const CMatrix entries = Index(nodes.size()) == terms.cols()
                                  ? complex_gemm(weights, kPlain, terms, kPlain)
                                  : complex_gemm(weights, kPlain, CMatrix(terms(Eigen::all, nodes)), kPlain);
      Track& track = found[g];
      for (Index k = 0; k < entries.cols(); ++k) {
        track.frequencies.push_back(grid_[first + nodes[k]]);
        track.joined.push_back(is_wanted(g, first + nodes[k] + 1));
        Complex* values = &*track.values.insert(track.values.end(), size_, 0.0);
        groups_[g].eigenvalues(&entries(0, k), track.frequencies.back(), values);
        park(values);
      }
    });
  });
  return found;
}

// Eigenvalues of no interest are parked off the real axis.
void Loci::park(Complex* values) const {
  for (Index k = 0; k < size_; ++k)
    if (!(std::norm(values[k]) > square(least_))) values[k] = Complex(0, least_);
}

CVector Loci::values_at(Index group, const Frequency& frequency) {
  CVector terms(edge_.terms()), values(size_);
  edge_.terms_at(frequency, terms);
  const CVector entries = groups_[group].weights() * terms;
  groups_[group].eigenvalues(entries.data(), frequency.anchor + frequency.offset, values.data());
  park(values.data());
  return values;
}

Eigen::Map<const CVector> Loci::values_of(const Track& track, size_t node) const {
  return {track.values.data() + node * size_, size_};
}

Matrix Loci::sides(const Track& track, Side side) const {
  Matrix all =
      Eigen::Map<const CMatrix>(track.values.data(), size_, Index(track.joined.size())).unaryExpr(side);
  for (auto column : all.colwise()) std::sort(column.begin(), column.end());
  return all;
}

bool Loci::is_large(const Track& track, size_t node, double floor) const {
  return values_of(track, node).cwiseAbs2().maxCoeff() > square(std::max(floor / 2, 2 * least_));
}

// A locus that turns back near the line could cross it twice between two nodes.
void Loci::resolve_turns(Index group, Track& track, Side side, double floor) {
  for (int halving = 0; halving < kHalvings; ++halving) {
    const Matrix all = sides(track, side);
    std::vector<char> halved(all.cols(), false);
    for (Index k = 1; k + 1 < all.cols(); ++k)
      for (Index rank = 0; rank < size_ && track.joined[k - 1] && track.joined[k]; ++rank) {
        const double middle = all(rank, k), before = middle - all(rank, k - 1),
                     after = all(rank, k + 1) - middle;
        const bool turns = before * middle < 0 && before * after < 0 && std::abs(middle) != least_;
        if (turns && std::abs(middle) < std::abs(before) + std::abs(after) && is_large(track, k, floor) &&
            std::abs(before) > groups_[group].error(track.frequencies[k]))
          halved[k - 1] = halved[k] = true;
      }
    if (std::find(halved.begin(), halved.end(), true) == halved.end()) return;
    Track finer;
    const auto add = [&](double frequency, const auto& values, bool joined) {
      finer.frequencies.push_back(frequency);
      finer.values.insert(finer.values.end(), values.begin(), values.end());
      finer.joined.push_back(joined);
    };
    for (Index k = 0; k < all.cols(); ++k) {
      add(track.frequencies[k], values_of(track, k), track.joined[k]);
      if (!halved[k]) continue;
      const double middle = (track.frequencies[k] + track.frequencies[k + 1]) / 2;
      add(middle, values_at(group, {middle, 0}), true);
    }
    track = std::move(finer);
  }
}

void Loci::add_brackets(Index group, Track& track, Side side, double floor, std::vector<Bracket>& brackets) {
  resolve_turns(group, track, side, floor);
  const Matrix all = sides(track, side);
  for (Index k = 0; k + 1 < all.cols(); ++k)
    for (Index rank = 0; rank < size_ && track.joined[k]; ++rank) {
      if ((all(rank, k) > 0) == (all(rank, k + 1) > 0)) continue;
      if (!is_large(track, k, floor) && !is_large(track, k + 1, floor)) continue;
      // A locus that runs along the line to within round-off is left to `add_flat`.
      const double from = track.frequencies[k],
                   height = std::max(std::abs(all(rank, k)), std::abs(all(rank, k + 1)));
      if (height < kFlat * values_of(track, k).cwiseAbs().maxCoeff() && height <= groups_[group].error(from))
        continue;
      brackets.push_back({{from, 0},
                          track.frequencies[k + 1] - from,
                          group,
                          rank,
                          values_of(track, k),
                          values_of(track, k + 1)});
    }
}

// Eigenvalues that run along the real axis to within round-off may or may not cross it. An undamped resonance
// that has drifted far from a narrow filter gives such a locus.
void Loci::add_flat(Index group, const Track& track, std::vector<Crossing>& found) {
  std::vector<Crossing> before, here;
  for (size_t k = 0; k < track.joined.size(); ++k) {
    for (const Complex& value : values_of(track, k))
      if (std::abs(value.imag()) < kFlat * std::abs(value.real()) &&
          std::abs(value.imag()) <= groups_[group].error(track.frequencies[k]))
        here.push_back({track.frequencies[k], group, value, std::nan("")});
    if (!here.empty()) found.insert(found.end(), before.begin(), before.end());
    before.clear();
    if (track.joined[k] && track.frequencies[k] > 0) before.swap(here);
    here.clear();
  }
}

// At s = 0, and at the Nyquist frequency, a response is real. So each eigenvalue is its own mirror image or
// another's, whichever is nearer.
void Loci::add_ends(Index group, const Track& track, std::vector<Crossing>& found) {
  for (size_t k = 0; k < track.joined.size(); ++k) {
    const double frequency = track.frequencies[k];
    if (frequency != 0 && !(edge_.dt && frequency == grid_.back())) continue;
    const double error = groups_[group].error(frequency);
    const auto values = values_of(track, k);
    for (Index i = 0; i < size_; ++i) {
      Index mirror = 0;
      (values.array() - std::conj(values[i])).abs2().minCoeff(&mirror);
      if ((mirror == i || std::abs(values[i].imag()) <= 8 * error) && std::abs(values[i]) > 2 * least_)
        found.push_back({frequency, group, values[i], error});
    }
  }
}

// Adds the nodes at which the reciprocal of an eigenvalue is nearer to the real axis than at both neighbours.
void Loci::add_near(Index group, const Track& track, double floor, std::vector<Crossing>& found) {
  const auto height = [](Complex value) { return -value.imag() / std::norm(value); };
  std::vector<Complex> ranked = track.values;
  for (auto node = ranked.begin(); node != ranked.end(); node += size_)
    std::sort(node, node + size_, [&](Complex a, Complex b) { return height(a) < height(b); });
  for (size_t k = 1; k + 1 < track.joined.size(); ++k)
    for (Index rank = 0; rank < size_ && track.joined[k - 1] && track.joined[k]; ++rank) {
      const Complex* here = &ranked[k * size_ + rank];
      const double middle = height(*here), before = height(here[-size_]) - middle,
                   after = height(here[size_]) - middle;
      if (std::abs(*here) <= floor || before * middle <= 0 || after * middle <= 0) continue;
      // Round-off makes many turns in a locus that runs along the axis.
      const double error = groups_[group].error(track.frequencies[k]);
      if (std::abs(before + after) * std::norm(*here) > error)
        found.push_back({track.frequencies[k], group, *here, error});
    }
}

// Ranks can change hands within a bracket, so each eigenvalue is followed to the nearest at the other end.
Loci::Passage Loci::follow(const Bracket& bracket, Side side) {
  CVector first = bracket.first;
  std::sort(first.begin(), first.end(), [&](Complex a, Complex b) { return side(a) < side(b); });
  Passage passage{};
  Index crossers = 0, best = 2 * first.size();
  for (Index k = 0; k < first.size(); ++k) {
    const Vector distances = (bracket.last.array() - first[k]).abs();
    Index nearest = 0;
    const double distance = distances.minCoeff(&nearest);
    const bool crosses = (side(first[k]) > 0) != (side(bracket.last[nearest]) > 0);
    crossers += crosses;
    if (const Index doubt = std::abs(k - bracket.rank) + (crosses ? 0 : first.size()); doubt < best) {
      best = doubt;
      passage = {first[k], bracket.last[nearest] - first[k], (distances.array() < 3 * distance).count() <= 1};
    }
  }
  passage.sure = passage.sure && crossers == 1;
  return passage;
}

// Keeps the crossings that may turn out to have the largest real part, or the most negative.
void Loci::keep_possible_extremes(std::vector<Bracket>& brackets, Side side) const {
  Eigen::ArrayXd middles(brackets.size()), doubts(brackets.size());
  for (Index k = 0; k < middles.size(); ++k) {
    const auto [first, step, sure] = follow(brackets[k], side);
    middles[k] = (first + step / 2.0).real();
    doubts[k] = sure && std::abs(first) > 2 * least_ ? std::abs(step) : kInfinity;
  }
  const double top = (middles - doubts).maxCoeff(), bottom = (middles + doubts).minCoeff();
  std::vector<Bracket> kept;
  for (Index k = 0; k < middles.size(); ++k)
    if (middles[k] + doubts[k] >= top || middles[k] - doubts[k] <= bottom)
      kept.push_back(std::move(brackets[k]));
  brackets = std::move(kept);
}

// Keeps the first part of the bracket in which the side changes.
void Loci::narrow(Bracket& bracket, Side side) {
  const bool above = sorted_sides(bracket.first, side)[bracket.rank] > 0;
  bracket.span /= kParts;
  for (int part = 1; part < kParts; ++part) {
    const Frequency next{bracket.start.anchor, bracket.start.offset + bracket.span};
    CVector values = values_at(bracket.group, next);
    if ((sorted_sides(values, side)[bracket.rank] > 0) != above) return bracket.last.swap(values);
    bracket.start = next;
    bracket.first.swap(values);
  }
}

void Loci::solve(std::vector<Bracket> brackets, Side side, bool extremes, std::vector<Crossing>& found) {
  for (int round = 0; round < kRounds; ++round) {
    if (extremes && brackets.size() > 2) keep_possible_extremes(brackets, side);
    for (Bracket& bracket : brackets) narrow(bracket, side);
  }
  for (const Bracket& bracket : brackets) {
    const auto [first, step, sure] = follow(bracket, side);
    if (!(std::abs(first) > 2 * least_)) continue;
    const double fall = side(first) == side(first + step) ? kInfinity : side(first) - side(first + step);
    const double share = std::clamp(side(first) / fall, 0.0, 1.0);
    const double frequency = bracket.start.anchor + (bracket.start.offset + share * bracket.span);
    // Round-off across the line moves a crossing along it, and the more so the flatter the angle.
    const double error = groups_[bracket.group].error(frequency) * (1 + std::abs(step / fall));
    found.push_back({frequency, bracket.group, first + share * step, std::min(error, std::abs(first) / 2)});
  }
}

}  // namespace qef
