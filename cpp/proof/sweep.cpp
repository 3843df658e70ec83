#include "proof/sweep.hpp"

#include "proof/regularity.hpp"
#include "proof/separation.hpp"

namespace qef {
namespace {

// The cells that one band may take before it is halved, and that one frequency may take.
constexpr long kBandCells = 1000, kPointCells = 30'000;
// A stretch is given up after so many cells, of which a band's own bounds cost about ten. That is a few
// seconds.
constexpr long kStretchCells = 1'000'000, kCellsForSlice = 10;
// At every so many halvings, a band that fails is tested at its middle alone. If that fails too, no halving
// helps.
constexpr int kHalvingsBetweenPoints = 3;
// A stretch is dear enough for a thread of its own.
constexpr double kStretchFlops = 1e7;

class Stretch {
 public:
  Stretch(const DriftingLoop& loop, Member& member) : loop_(loop), member_(member) {}

  std::optional<Doubt> clear(const Span& whole) {
    for (std::vector<std::pair<Span, int>> open{{whole, 0}}; !open.empty() && member_.proceed();) {
      const auto [band, halvings] = open.back();
      open.pop_back();
      if (test(band, kBandCells).outcome == Exclusion::kClear) continue;
      const double middle = band.middle();
      const bool last = spent_ > kStretchCells || !(band.half() > 16 * kEpsilon * middle);
      if (last || halvings % kHalvingsBetweenPoints == 0) {
        const Exclusion point = test({middle, middle}, kPointCells);
        if (last || point.outcome != Exclusion::kClear) return doubt(middle, point);
      }
      open.push_back({{middle, band.high}, halvings + 1}), open.push_back({{band.low, middle}, halvings + 1});
    }
    return std::nullopt;
  }

 private:
  Exclusion test(const Span& band, long budget) {
    const std::optional<Slice> slice = loop_.slice(band);
    Exclusion result{Exclusion::kUndecided};
    if (slice) result = (slice->rest.centre.rows() == 1 ? separate : prove_regular)(*slice, budget);
    spent_ += kCellsForSlice + result.cells;
    return result;
  }

  Doubt doubt(double frequency, const Exclusion& found) const {
    Doubt result{frequency, found.outcome == Exclusion::kTouched,
                 Vector::Constant(loop_.resonances(), std::nan("")), 1 / found.attenuation};
    for (const auto& [resonance, shift] : found.shifts) result.shifts[resonance] = shift;
    return result;
  }

  const DriftingLoop& loop_;
  Member& member_;
  long spent_ = 0;
};

}  // namespace

std::vector<Doubt> sweep_line(const DriftingLoop& loop, const std::vector<double>& cuts,
                              const Execution& execution) {
  const double top = loop.top();
  if (top == kInfinity) return {{top, false, Vector::Constant(loop.resonances(), std::nan("")), 1}};
  std::vector<double> ends{0};
  for (const double cut : cuts)
    if (ends.back() < cut && cut < top) ends.push_back(cut);
  ends.push_back(top);
  const long count = ends.size() - 1;
  std::vector<std::optional<Doubt>> found(count);
  run_team(team_size(execution, count, kStretchFlops), execution, [&](Member& member) {
    for (long k = member.index(); k < count; k += member.size())
      found[k] = Stretch(loop, member).clear({ends[k], ends[k + 1]});
  });
  std::vector<Doubt> doubts;
  for (auto& doubt : found)
    if (doubt) doubts.push_back(std::move(*doubt));
  return doubts;
}

}  // namespace qef
