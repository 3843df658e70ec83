#include "slide/surrogate.hpp"

#include <algorithm>

#include "slide/dissection.hpp"
#include "slide/linear_part.hpp"
#include "step/expander.hpp"

namespace qef {
namespace {

// The nodes of the broad rule for each pair of poles. They let a pole move by about twice its width.
constexpr int kBroadLevel = 16;
// The relative accuracy of the kernel, which must be well below the margins at which a descent can end.
constexpr double kKernelTolerance = 1e-10;

std::array<Frequency, kLanes> frequencies_of(const Nodes& nodes, Index first) {
  std::array<Frequency, kLanes> all;
  for (int l = 0; l < kLanes; ++l) {
    const Index k = std::min(first + l, nodes.rows() - 1);
    all[l] = {nodes(k, 0), nodes(k, 1)};
  }
  return all;
}

// Moves a node that has fallen near a line, where it would count that line's curvature a second time.
void keep_clear(Nodes& nodes, const std::vector<double>& centres) {
  for (Index k = 0; k < nodes.rows(); ++k) {
    const double frequency = nodes(k, 0) + nodes(k, 1), spacing = 2 * kPi * nodes(k, 2);
    const auto above = std::lower_bound(centres.begin(), centres.end(), frequency);
    const double low = above == centres.begin() ? -kInfinity : above[-1],
                 high = above == centres.end() ? kInfinity : *above;
    const double clearance = std::min(spacing, high - low) / 3;
    nodes(k, 1) += std::clamp(frequency, low + clearance, high - clearance) - frequency;
  }
}

}  // namespace

struct Surrogate::Loop {
  Loop(const Trial& own, std::unique_ptr<Dissection> dissection)
      : trial(own),
        parts(std::move(dissection)),
        expander(*parts->taps, kKernelTolerance),
        d(parts->taps->commands),
        r(parts->taps->record_scale.size()) {}

  const Trial& trial;
  const std::unique_ptr<Dissection> parts;
  Expander expander;
  const Index d, r;
};

Surrogate::Surrogate(const std::vector<const Problem*>& problems, const Trials& trials, Index limited,
                     const CVector& controller_poles, double stability, const Execution& execution) {
  for (size_t k = 0; k < trials.size(); ++k) {
    const Trial& trial = *trials[k];
    Loop loop(trial, trial.feedback ? dissect_by_modes(trial, controller_poles, execution)
                                    : dissect_factorised(*problems[k], trial, controller_poles));
    Plant plant{Index(sites.size()), 0, 0, 0, trial.value};
    for (size_t first = 0; first < loop.parts->lines.size(); first += kLanes)
      add_lines(loop, first, stability);
    plant.broad = sites.size();
    add_broad_rule(loop);
    plant.linear = sites.size();
    add_linear_part(loop, plant.first, controller_poles);
    plant.end = sites.size();
    (k + limited < trials.size() ? plants : limits).push_back(plant);
  }
}

// The trial's slope replaces a line's own. Both must see the same Q, which is that of the blurred loop.
void Surrogate::add_linear_part(Loop& loop, Index first_line, const CVector& controller_poles) {
  const Trial& trial = loop.trial;
  const Index lines = loop.parts->lines.size(), r = loop.r;
  LinearPart whole{{}, CMatrix(loop.d * r, trial.order.size() + lines)};
  // A controller with an integrator has no response at zero, but Q has a limit there.
  const double least = 1e-6 * (trial.nodes(1, 0) + trial.nodes(1, 1));
  const auto add = [&](const Batch& batch, int lane, double weight) {
    for (Index entry = 0; entry < whole.slopes.rows(); ++entry)
      whole.slopes(entry, whole.frequencies.size()) = weight * batch.slope(entry / r, entry % r)[lane];
    whole.frequencies.push_back(std::max(batch.frequency[lane], least));
  };
  for (const Index node : trial.order) {
    const Batch& batch = trial.batches[node / kLanes];
    add(batch, node % kLanes, batch.weight[node % kLanes]);
  }
  for (Index line = 0; line < lines; ++line) add(sites[first_line + line / kLanes], line % kLanes, 1);
  for (Index line = 0; line < lines; line += kLanes) set_zero(sites[first_line + line / kLanes].slope);

  CVector poles(loop.parts->broad.size() + controller_poles.size());
  poles << loop.parts->broad, controller_poles;
  const LinearPart few = condensed(whole, poles);
  for (Index first = 0, count = few.frequencies.size(); first < count; first += kLanes) {
    std::array<Frequency, kLanes> frequencies;
    for (int l = 0; l < kLanes; ++l) frequencies[l] = {few.frequencies[std::min(first + l, count - 1)], 0};
    const Batch& site = add_site(loop, frequencies.data(), nullptr);
    loop.parts->blur(frequencies.data(), site.T4);
    fill(site.slope, [&](Index i, Index j) {
      Entry slope{};
      for (int l = 0; l < kLanes && first + l < count; ++l) slope.set(l, few.slopes(i * r + j, first + l));
      return slope;
    });
  }
}

Batch& Surrogate::add_site(const Loop& loop, const Frequency* frequencies, std::unique_ptr<Term> term) {
  Batch& site = sites.emplace_back(loop.d, loop.r);
  for (int l = 0; l < kLanes; ++l) site.frequency[l] = frequencies[l].anchor + frequencies[l].offset;
  if (term) {
    const LaneMatrix zero(loop.d, loop.r), unused(loop.d, loop.r);
    set_zero(zero);
    term->move(zero);
    term->expand({1, 0}, site.slope, unused);
    fill(site.slope, [&](Index i, Index j) { return -site.slope(i, j); });
  }
  terms.push_back(std::move(term));
  return site;
}

// Under Q the pole moves by vᵀ Q u, and its residue in F becomes (l + T₂ Q u) (r + vᵀ Q T₃).
void Surrogate::add_lines(Loop& loop, Index first, double stability) {
  const int count = std::min<Index>(kLanes, loop.parts->lines.size() - first);
  const double theta = loop.trial.scale;
  const Residues* const all = &loop.parts->lines[first];
  std::array<Frequency, kLanes> centres;
  for (int l = 0; l < kLanes; ++l) centres[l] = all[std::min(l, count - 1)].centre;
  std::vector<Top> tops;
  std::vector<bool> crowded;
  for (int l = 0; l < count; ++l) {
    tops.push_back(top_of_line(loop.trial, all[l].centre, all[l].decay));
    crowded.push_back(tops[l].crowded());
  }
  std::vector<Background> backgrounds = loop.parts->backgrounds(first, crowded);

  auto term = std::make_unique<LineTerm>(loop.d, loop.r, theta, stability);
  for (int lane = 0; lane < count; ++lane) {
    const Residues& line = all[lane];
    const Top& top = tops[lane];
    CMatrix l = line.l;
    if (top.crowded()) magnify(theta, top.background, l, backgrounds[lane]);
    const CMatrix &u = line.u, &r = backgrounds[lane].r, &T2 = backgrounds[lane].T2,
                  &T3 = backgrounds[lane].T3;
    const double decay = line.decay;
    const CMatrix v_bar = line.v.conjugate(), moved = times_adjoint(v_bar, u),
                  seen = 2 * times_adjoint(adjoint_times(T2, l), u),
                  driven = 2 * times(v_bar, times_adjoint(r, T3));
    // The classical term leaves out the line's purity, and its interference with the background. Near the
    // wall, where that matters, the term is given the true distance to the wall, and its true normal.
    const double estimate = theta * l.squaredNorm() * r.squaredNorm() / square(decay);
    const double load = top.load(estimate), factor = estimate > 0 ? load / estimate : 1;
    CMatrix widening = -moved;
    double width = decay;
    // A notch can hide a strong line. The controller then varies across it, and must be read at its top.
    centres[lane].offset += top.offset * decay;
    std::array<Frequency, kLanes> place;
    place.fill(centres[lane]);
    Batch there(loop.d, loop.r);
    BatchKernel::Results results;
    if (top.margin > 0 && estimate > 0 &&
        loop.expander.expand(place.data(), 1, Detail::kNone, there, results)) {
      // At the top, −ln det Δ is ln |s − pole|² less the logarithm of the margin.
      const CMatrix of_margin = -there.slope.lane(0) - 2.0 / (decay * Complex(1, -top.offset)) * moved,
                    of_load = seen / l.squaredNorm() + driven / r.squaredNorm();
      width = decay * std::sqrt(top.margin + load);
      widening = square(decay) / (2 * width) * (top.margin * of_margin + load * of_load);
    }
    term->weight[lane] = line.real ? 0.5 : 1, term->decay[lane] = width;
    term->widening.set_lane(lane, widening);
    term->travel.set_lane(lane, moved / line.distance);
    term->seen.constant[lane] = factor * l.squaredNorm(), term->driven.constant[lane] = r.squaredNorm();
    term->seen.slope.set_lane(lane, factor * seen), term->driven.slope.set_lane(lane, driven);
    term->seen.left.set_lane(lane, factor * adjoint_times(T2, T2));
    term->seen.right.set_lane(lane, times_adjoint(u, u));
    term->driven.left.set_lane(lane, times_adjoint(v_bar, v_bar));
    term->driven.right.set_lane(lane, times_adjoint(T3, T3));
  }
  term->settle();
  Batch& site = add_site(loop, centres.data(), std::move(term));
  for (int l = 0; l < kLanes; ++l) site.T4.set_lane(l, backgrounds[std::min(l, count - 1)].T4);
}

void Surrogate::add_broad_rule(Loop& loop) {
  const CVector covering = Phase::cover(loop.parts->broad, kCover);
  const std::vector<Residues>& lines = loop.parts->lines;
  std::vector<Complex> poles(covering.begin(), covering.end());
  std::vector<double> centres;
  for (const Residues& line : lines) centres.push_back(line.pole().imag());
  for (const Complex spike : loop.trial.spikes)
    if (std::none_of(lines.begin(), lines.end(), [&](const Residues& line) {
          return std::abs(spike - Complex(0, line.pole().imag())) < 10 * line.decay;
        }))
      poles.push_back(spike);
  Nodes nodes =
      Phase(Eigen::Map<CVector>(poles.data(), poles.size())).rule(0.5 / kBroadLevel, 1.0 / kBroadLevel);
  keep_clear(nodes, centres);

  for (Index first = 0; first < nodes.rows(); first += kLanes) {
    const auto frequencies = frequencies_of(nodes, first);
    Batch batch(loop.d, loop.r);
    BatchKernel::Results results;
    // The trial has found θ admissible, so only round-off at a wall can say otherwise.
    if (!loop.expander.expand(frequencies.data(), kLanes, Detail::kMargin, batch, results)) continue;
    for (int l = 0; l < kLanes; ++l) batch.weight[l] = nodes(first + l, 2) / loop.trial.scale;
    auto term = std::make_unique<NodeTerm>(std::move(batch), broadcast(1.0 / kBroadLevel));
    loop.parts->blur(frequencies.data(), add_site(loop, frequencies.data(), std::move(term)).T4);
  }
}

}  // namespace qef
