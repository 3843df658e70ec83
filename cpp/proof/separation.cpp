#include "proof/separation.hpp"

#include <algorithm>
#include <array>

namespace qef {
namespace {

// Arcs that together span less than this share of the attenuation are replaced by discs.
constexpr double kNegligible = 2e-3;
// The relative round-off of a reach, with ample room.
constexpr double kReachNoise = 1e-13;
// The directions that are left are halved so often at most, which leaves 1e-12 of a radian.
constexpr int kMaxDirections = 42;
// A sum of arcs that comes this near to the attenuation, relatively, is taken to touch it.
constexpr double kTouch = 1e-7;

// An arc times a residue. The residue's disc is replaced by the sector that holds it, since a turn by δ adds
// only δ²/4γ to the reach of a sharp mode's circle along its tangent, where a disc would add δ/γ.
struct Sector {
  Index arc;
  Complex residue;
  double size, spread;  // |residue|, and the radius of its disc over that
  Complex turn;         // by the sector's half angle
};

// The point of the whole sum that lies farthest in some direction, and each arc's t there.
struct Support {
  Complex point;
  double reach;
  std::vector<Complex> terms;
};

// Weights on three supports whose mean is zero, or as good as that.
struct Mixture {
  std::array<Support, 3> supports;
  std::array<double, 3> weights;
};

double cross(Complex a, Complex b) { return a.real() * b.imag() - a.imag() * b.real(); }

// The largest real part of x times a sector about one, and where that is.
Complex farthest_in_sector(Complex x, const Sector& sector) {
  const double size = modulus(x);
  x = x.real() >= size * sector.turn.real() ? size
                                            : x * (x.imag() > 0 ? std::conj(sector.turn) : sector.turn);
  return x * (x.real() > 0 ? 1 + sector.spread : 1 - sector.spread);
}

// The detuning at which Re(u t) is largest on the whole circle.
double farthest_detuning(Complex u, double decay) {
  const Complex e = std::conj(u) * (decay > 0 ? 1.0 : -1.0);
  const double size = modulus(e);
  return -decay * (e.real() > 0 ? e.imag() / (size + e.real()) : (size - e.real()) / e.imag());
}

class Separation {
 public:
  explicit Separation(const Slice& slice)
      : slice_(slice), centre_(slice.rest.centre(0, 0)), radius_(slice.rest.radius(0, 0)) {
    const double least = kNegligible * slice.whole.attenuation.low / std::max<size_t>(slice.arcs.size(), 1);
    double terms = modulus(centre_) + slice.whole.attenuation.high;
    for (size_t k = 0; k < slice.arcs.size(); ++k) {
      const Complex residue = slice.seen.centre(0, k) * slice.driven.centre(k, 0);
      const double seen = slice.seen.radius(0, k), driven = slice.driven.radius(k, 0),
                   size = modulus(residue);
      const double error = seen * (modulus(slice.driven.centre(k, 0)) + driven) +
                           driven * modulus(slice.seen.centre(0, k)) + kReachNoise * size;
      const auto [middle, radius] = slice.arcs[k].disc(slice.whole.detunings[k]);
      if (size * radius > least && error < size) {
        const double spread = error / size;
        sectors_.push_back({Index(k), residue, size, spread, {std::sqrt(1 - square(spread)), spread}});
        continue;
      }
      centre_ += residue * middle;
      radius_ += size * radius + error * slice.arcs[k].largest(slice.whole.detunings[k]);
      terms += size * modulus(middle);
    }
    radius_ += kReachNoise * (terms + radius_);
  }

  Exclusion run(long budget) const {
    Exclusion result;
    for (std::vector<Cell> open{slice_.whole}; !open.empty();) {
      const Cell cell = std::move(open.back());
      open.pop_back();
      ++result.cells;
      const std::optional<Mixture> mixture = obstacle(cell);
      if (!mixture) continue;
      const Index arc = blame(cell, *mixture, result);
      if (arc < 0 || result.cells >= budget) {
        result.outcome = arc < 0 ? Exclusion::kTouched : Exclusion::kUndecided;
        return result;
      }
      // This halves the arc's length.
      const Span y = cell.detunings[arc];
      const double a = modulus(slice_.arcs[arc].at(y.low)), b = modulus(slice_.arcs[arc].at(y.high));
      auto [first, second] =
          slice_.split(cell, arc, std::clamp((a * y.low + b * y.high) / (a + b), y.low, y.high));
      open.push_back(std::move(first)), open.push_back(std::move(second));
    }
    return result;
  }

 private:
  // Of the loop gain less the attenuation. `direction` has length one.
  Support support(const Cell& cell, Complex direction) const {
    const Complex back = std::conj(direction);
    const double attenuation = direction.real() > 0 ? cell.attenuation.low : cell.attenuation.high;
    Complex total = back * (centre_ - attenuation) + radius_;
    Support result{};
    result.terms.reserve(sectors_.size());
    for (const Sector& sector : sectors_) {
      const Arc& arc = slice_.arcs[sector.arc];
      const Span y = cell.detunings[sector.arc];
      const Complex u = back * sector.residue;
      Complex best(-kInfinity), term;
      const auto consider = [&](double place) {
        const Complex t = arc.at(place), x = farthest_in_sector(u * t, sector);
        if (x.real() > best.real()) best = x, term = t;
      };
      consider(y.low), consider(y.high);
      for (const double place : {0.0, farthest_detuning(u * sector.turn, arc.decay),
                                 farthest_detuning(u * std::conj(sector.turn), arc.decay)})
        if (y.low < place && place < y.high) consider(place);
      total += best;
      result.terms.push_back(term);
    }
    result.point = direction * total, result.reach = std::isfinite(total.real()) ? total.real() : kInfinity;
    return result;
  }

  // Returns nothing if a line parts the sum from zero. The supports so far lie in a wedge, and the next
  // direction is the one opposite to its middle.
  std::optional<Mixture> obstacle(const Cell& cell) const {
    Support right = support(cell, 1);
    if (right.reach < 0) return std::nullopt;
    Support left = right;
    double middle = std::arg(right.point), half = 0;
    for (int count = 0;; ++count) {
      const Complex along = std::polar(1.0, middle);
      Support next = support(cell, -along);
      if (next.reach < 0) return std::nullopt;
      const double angle = std::arg(next.point * std::conj(along)), width = std::abs(angle) + half;
      if (!(width < kPi) || count == kMaxDirections)
        return mixed({std::move(right), std::move(left), std::move(next)});
      (angle > 0 ? left : right) = std::move(next);
      middle += (angle - std::copysign(half, angle)) / 2, half = width / 2;
    }
  }

  static Mixture mixed(std::array<Support, 3> supports) {
    std::array<double, 3> weights;
    for (int i = 0; i < 3; ++i) {
      const Complex a = supports[(i + 1) % 3].point, b = supports[(i + 2) % 3].point;
      // The second term serves three points on one line.
      weights[i] = std::abs(cross(a, b)) + kEpsilon * (modulus(a) * modulus(b) - (a * std::conj(b)).real());
    }
    const double total = weights[0] + weights[1] + weights[2];
    for (double& weight : weights) weight = total > 0 ? weight / total : 1.0 / 3;
    return {std::move(supports), weights};
  }

  // Describes the member that is nearest to the mixture. Returns the arc that lies farthest from it, or −1 if
  // the member is as near as the discs can tell.
  Index blame(const Cell& cell, const Mixture& mixture, Exclusion& member) const {
    const size_t count = sectors_.size();
    std::vector<Complex> means(count);
    std::vector<double> detunings(count), gaps(count);
    for (size_t k = 0; k < count; ++k) {
      for (int i = 0; i < 3; ++i) means[k] += mixture.weights[i] * mixture.supports[i].terms[k];
      const Span y = cell.detunings[sectors_[k].arc];
      detunings[k] =
          std::norm(means[k]) > 0 ? std::clamp(-means[k].imag() / std::norm(means[k]), y.low, y.high) : y.low;
    }
    const std::vector<size_t> leaders = leaders_of(cell);
    double doubt = radius_ + kTouch * cell.attenuation.low, gap = 0;
    Complex gain = centre_;
    member.shifts.clear();
    for (size_t k = 0; k < count; ++k) {
      const Arc &arc = slice_.arcs[sectors_[k].arc], &leader = slice_.arcs[sectors_[leaders[k]].arc];
      double y = detunings[k];
      if (arc.resonance >= 0) {
        const double shift = leader.shift_at(detunings[leaders[k]]);
        const Span allowed = arc.detunings({shift, shift});
        y = std::clamp(y, allowed.low - leader.blur, allowed.high + leader.blur);
        if (leaders[k] == k) member.shifts.emplace_back(arc.resonance, shift);
      }
      const double own = sectors_[k].size * modulus(means[k] - arc.at(y));
      gaps[leaders[k]] += own, gap += own;
      doubt += sectors_[k].size * sectors_[k].spread * modulus(means[k]);
      gain += sectors_[k].residue * means[k];
    }
    member.attenuation = std::clamp(gain.real(), cell.attenuation.low, cell.attenuation.high);
    return gap > doubt ? sectors_[std::max_element(gaps.begin(), gaps.end()) - gaps.begin()].arc : -1;
  }

  // For each sector, the longest one of its resonance. A pole, its conjugate and their aliases share one
  // shift.
  std::vector<size_t> leaders_of(const Cell& cell) const {
    Index resonances = 0;
    for (const Sector& sector : sectors_)
      resonances = std::max(resonances, slice_.arcs[sector.arc].resonance + 1);
    std::vector<std::pair<double, size_t>> longest(resonances, {-1.0, 0});
    for (size_t k = 0; k < sectors_.size(); ++k)
      if (const Arc& arc = slice_.arcs[sectors_[k].arc]; arc.resonance >= 0)
        longest[arc.resonance] = std::max(
            longest[arc.resonance], {sectors_[k].size * arc.disc(cell.detunings[sectors_[k].arc]).second, k});
    std::vector<size_t> leaders(sectors_.size());
    for (size_t k = 0; k < sectors_.size(); ++k) {
      const Index resonance = slice_.arcs[sectors_[k].arc].resonance;
      leaders[k] = resonance >= 0 ? longest[resonance].second : k;
    }
    return leaders;
  }

  const Slice& slice_;
  Complex centre_;  // with `radius_`, the disc of all that is no sector
  double radius_;
  std::vector<Sector> sectors_;
};

}  // namespace

Exclusion separate(const Slice& slice, long budget) { return Separation(slice).run(budget); }

}  // namespace qef
