// Around the plant's own modal form, a line is taken out by leaving out the plant's mode that it comes from.
//
// Let that mode have the pole p, the outputs c, and the inputs e and b. Closed without it, the loop feeds its
// record back to it by e Q c_y, with Q = (I − K H_y)⁻¹ K. So the line is at the zero of s − p − e Q c_y, and
// its residues are the loop's responses to c and to e, over the derivative of that function.
#include <algorithm>
#include <utility>

#include "slide/dissection.hpp"

namespace qef {
namespace {

// That derivative is the reciprocal of the mode's share in the line. With less than this, the loop without
// the mode has almost the same pole, and is no background for it.
constexpr double kLeastShare = 0.03;
// Below this share of its width, a root's frequency is only the error of the iteration.
constexpr double kRealRoot = 1e-6;

// A root of the closed loop, and the plant's mode that is nearest to it.
struct Candidate {
  Index root, mode;
  bool real;
};

struct Finding {
  Residues residues;
  Background background;
  bool sound;
};

std::vector<Candidate> candidates_of(const Feedback& loop, const CVector& poles) {
  const Modes& modes = loop.plant->modes;
  Eigen::ArrayXd growths(modes.size()), centres(modes.size());
  for (Index j = 0; j < modes.size(); ++j)
    growths[j] = modes.poles[j].growth, centres[j] = modes.poles[j].frequency.anchor;
  std::vector<Candidate> found;
  for (Index root = 0; root < poles.size(); ++root) {
    const Complex pole = poles[root];
    const bool real = std::abs(pole.imag()) < -kRealRoot * pole.real();
    if (!real && pole.imag() < 0) continue;
    Index mode = 0;
    ((growths - pole.real()).square() + (centres - pole.imag()).square()).minCoeff(&mode);
    if (modes.places[mode].simple && real == (mode >= modes.paired)) found.push_back({root, mode, real});
  }
  return found;
}

// Looks at up to kLanes candidates. `whole` keeps the fields in their own basis, and gives F.
std::vector<Finding> examine(const Feedback& loop, const Candidate* candidates, int count, bool whole) {
  const OpenLoop& plant = *loop.plant;
  const Index outputs = plant.outputs(), weighted = plant.weighted(), r = plant.records(),
              d = plant.commands(), half = plant.fields() / 2;
  Points everywhere, s;
  const LaneMatrix c(outputs, 1), e(1, d), driven(1 + (whole ? outputs : r), plant.fields());
  for (int l = 0; l < kLanes; ++l) {
    const auto [root, mode, real] = candidates[std::min(l, count - 1)];
    s.set(l, loop.roots[root]), everywhere.set(l, loop.roots[root]);
    s.skipped[l] = mode;
    c.set_lane(l, (real ? 2.0 : 1.0) * plant.C.col(mode)), e.set_lane(l, plant.E.row(mode));
    for (Index j = 0; j < half; ++j) {
      const Complex plain = plant.B_transposed(j, mode),
                    turned = Complex(0, 1) * plant.B_transposed(half + j, mode);
      driven(0, j).set(l, plain - turned), driven(0, half + j).set(l, plain + turned);
    }
  }
  Closure rest(plant);
  const LaneMatrix slopes(outputs, d);
  plant.modes.respond(plant.of_commands, s, rest.open, slopes);
  loop.controller.respond(loop.gains, everywhere, rest.K, rest.dK);
  rest.close(plant);

  const LaneMatrix seen(outputs, 1), v(1, d), heard(1, r), command(d, 1), first(r, 1), second(d, 1),
      terms(2, 1);
  rest.apply(seen, c, 1);
  const View u = seen.middle_rows(weighted, r);
  small_product<false, false>(v, e, rest.inverse);
  small_product<false, false>(heard, v, rest.K);
  small_product<false, false>(command, rest.K, u);
  small_product<false, false>(first, slopes.middle_rows(weighted, r), command);
  small_product<false, false>(second, rest.dK, u);
  small_product<false, false>(terms.middle_rows(0, 1), heard, first);
  small_product<false, false>(terms.middle_rows(1, 1), v, second);
  const Entry share = reciprocal(broadcast(Complex(1)) - terms(0, 0) - terms(1, 0));

  // The rows of `driven` become r, then F if it is wanted, and T₃.
  const LaneMatrix open(driven.rows - 1, driven.cols), mixing(driven.rows, r);
  plant.respond_to_fields(s, outputs - open.rows, open);
  fill(mixing, [&](Index i, Index j) { return i ? rest.spread(outputs - driven.rows + i, j) : heard(0, j); });
  fill(driven, [&](Index i, Index j) {
    Entry total = i ? open(i - 1, j) : driven(0, j);
    for (Index k = 0; k < r; ++k) add_product(total, mixing(i, k), open(open.rows - r + k, j));
    return broadcast(std::sqrt(0.5)) * total;
  });
  const LaneMatrix gram(whole ? 0 : driven.rows, driven.rows);
  if (!whole) {
    multiply(gram, Update::kAssign, driven, driven, driven.cols, Part::kLower);
    cholesky(gram, Lane{}, 8 * kEpsilon);
  }
  const View rows = whole ? View(driven) : View(gram);

  const Vector per_record = plant.record_scale.cwiseInverse(),
               per_command = plant.command_scale.cwiseInverse();
  std::vector<Finding> findings;
  for (int l = 0; l < count; ++l) {
    const auto [root, mode, real] = candidates[l];
    const Point& pole = loop.roots[root];
    const CMatrix all = share[l] * seen.lane(l), by_commands = rest.driven.lane(l) * per_command.asDiagonal();
    findings.push_back(
        {{all.topRows(weighted), rows.middle_rows(0, 1).lane(l), per_record.asDiagonal() * all.bottomRows(r),
          per_command.asDiagonal() * v.lane(l).transpose(), -pole.growth,
          real ? Frequency{0, 0} : pole.frequency, root, real},
         {by_commands.topRows(weighted), per_record.asDiagonal() * rows.middle_rows(rows.rows - r, r).lane(l),
          per_record.asDiagonal() * by_commands.bottomRows(r), rows.middle_rows(0, 1).lane(l),
          rows.middle_rows(1, whole ? weighted : 0).lane(l)},
         std::abs(share[l]) > kLeastShare && std::abs(share[l]) < 1 / kLeastShare});
  }
  return findings;
}

class ModalDissection final : public Dissection {
 public:
  ModalDissection(const Feedback& loop, double theta, const CVector& controller_poles,
                  const Execution& execution)
      : loop_(loop),
        reader_(loop, theta, true),
        candidates_(loop.roots.size()),
        backgrounds_(loop.roots.size()) {
    const CVector poles = loop.poles();
    const std::vector<Candidate> candidates = candidates_of(loop, poles);
    const Index count = candidates.size();
    std::vector<std::vector<Finding>> findings((count + kLanes - 1) / kLanes);
    const OpenLoop& plant = *loop.plant;
    const double flops = kLanes * (plant.records() * plant.fields_flops() + 60.0 * plant.of_commands.size());
    for_each_task(execution, findings.size(), flops, [&](long b, int) {
      findings[b] =
          examine(loop, &candidates[b * kLanes], std::min<Index>(kLanes, count - b * kLanes), false);
    });
    std::vector<Residues> simple;
    for (Index k = 0; k < count; ++k) {
      Finding& finding = findings[k / kLanes][k % kLanes];
      candidates_[candidates[k].root] = candidates[k];
      backgrounds_[candidates[k].root] = std::move(finding.background);
      if (finding.sound) simple.push_back(std::move(finding.residues));
    }
    // Each pair counts once, by its upper root.
    std::vector<Index> upper, place(poles.size());
    for (Index root = 0; root < poles.size(); ++root)
      if (poles[root].imag() > kRealRoot * poles[root].real())
        place[root] = upper.size(), upper.push_back(root);
    for (Residues& each : simple) each.mode = place[each.mode];
    lines = choose_lines(std::move(simple), poles(upper), controller_poles,
                         [&](const Residues& each) { return in_full(upper[each.mode]).r; });
    for (Residues& line : lines) line.mode = std::exchange(upper[line.mode], -1);
    upper.erase(std::remove(upper.begin(), upper.end(), -1), upper.end());
    broad = poles(upper);
    taps = Taps::of(loop, theta);
    for (const Residues& line : lines) returned_.push_back(times_adjoint(line.u, line.v.conjugate()));
  }

  std::vector<Background> backgrounds(Index first, const std::vector<bool>& crowded) override {
    std::vector<Background> all;
    for (size_t lane = 0; lane < crowded.size(); ++lane) {
      const Index root = lines[first + lane].mode;
      all.push_back(crowded[lane] ? in_full(root) : backgrounds_[root]);
    }
    return all;
  }

  // Each line's term is replaced by a wider one.
  void blur(const Frequency* frequencies, const View& T4) override {
    const OpenLoop& plant = *loop_.plant;
    reader_.close(frequencies);
    const Points s(frequencies);
    fill(T4, [&](Index i, Index j) {
      Entry total = broadcast(1 / (plant.record_scale[i] * plant.command_scale[j])) *
                    reader_.closure.driven(plant.weighted() + i, j);
      for (size_t k = 0; k < lines.size(); ++k) {
        const Residues& line = lines[k];
        const double added = kNarrow * line.distance;
        const auto change = [&](double sign) {
          const Lane apart = (sign * s.anchor - line.centre.anchor) + (sign * s.offset - line.centre.offset);
          return broadcast(-added * returned_[k](i, j)) *
                 reciprocal(Entry{broadcast(line.decay), apart} *
                            Entry{broadcast(line.decay + added), apart});
        };
        total += line.real ? change(1) : change(1) + conj(change(-1));
      }
      return total;
    });
  }

 private:
  Background in_full(Index root) const { return examine(loop_, &candidates_[root], 1, true)[0].background; }

  const Feedback& loop_;
  FeedbackReader reader_;
  // For each root.
  std::vector<Candidate> candidates_;
  std::vector<Background> backgrounds_;
  std::vector<CMatrix> returned_;  // each line's residue in T₄
};

}  // namespace

std::unique_ptr<Dissection> dissect_by_modes(const Trial& trial, const CVector& controller_poles,
                                             const Execution& execution) {
  return std::make_unique<ModalDissection>(*trial.feedback, trial.scale, controller_poles, execution);
}

}  // namespace qef
