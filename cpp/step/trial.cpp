#include "step/trial.hpp"

#include <algorithm>
#include <stdexcept>

#include "frequency/spikes.hpp"
#include "step/expander.hpp"

namespace qef {
namespace {

// At this load the rate is θ times the LQG cost to working precision, so θ = 0 needs no path of its own.
constexpr double kLinearLoad = 1e-20;
// A descent has other points to try, so its rules end early: at this many nodes for each pair of poles, but
// not before this many in all.
constexpr Index kMaxLevel = 64, kMaxNodes = 2500;
constexpr int kMaxRestarts = 6;
// Below this many flops in the Hessians of a rule, it pays to give them twice the nodes, which let the step
// go farther and often spare a trial, and to be accurate whatever the tolerance.
constexpr double kCheapFlops = 1e7, kCheapTolerance = 1e-8;

Factorised factorise_loop(const Problem& p, const Gains& gains, double tolerance, int threads) {
  const auto [A, B, C] = closed_loop(p, gains);
  if (!(A.allFinite() && B.allFinite() && C.allFinite())) return {};
  try {
    return factorise(A, B, C, tolerance, kInfinity, threads);
  } catch (const std::range_error&) {
    return {};
  }
}

// Records and commands are weighed alike, whatever θ is.
void weigh_records(Curvature& curvature, double theta) {
  fill(curvature.records,
       [&](Index i, Index j) { return broadcast(1 / std::sqrt(theta)) * curvature.records(i, j); });
}

// The nested rules of one phase. Each extension adds its batches to the trial.
class Rule {
 public:
  Rule(Trial& trial, const Taps& taps, const Phase& phase, double tolerance, const Execution& execution)
      : trial_(trial),
        taps_(taps),
        phase_(phase),
        theta_(trial.scale),
        tolerance_(tolerance),
        execution_(execution) {}

  // Both return false at an inadmissible node.
  bool start(int first_level) {
    trial_.batches.clear();
    trial_.level = first_level;
    const Nodes& nodes = trial_.nodes = phase_.rule(0, 1.0 / first_level, execution_.threads);
    Vector& values = trial_.integrand;
    if (!add(nodes, !trial_.feedback, values, trial_.order)) return false;
    trial_.curved = trial_.batches.size();
    for (Batch& batch : trial_.batches) batch.curved_weight = batch.weight;
    estimates_.assign(2, 0);
    for (Index k = 0; k < nodes.rows(); ++k) {
      estimates_[0] += k % 2 ? 0 : 2 * values[k] * nodes(k, 2);
      estimates_[1] += values[k] * nodes(k, 2);
    }
    return true;
  }

  bool refine() {
    for (Batch& batch : trial_.batches) batch.coarse_weight = batch.weight, batch.weight /= 2;
    Nodes nodes = phase_.rule(0.5 / trial_.level, 1.0 / trial_.level, execution_.threads);
    nodes.col(2) /= 2, noise /= 2;
    trial_.level *= 2;
    Vector added;
    std::vector<Index> places;
    if (!add(nodes, false, added, places)) return false;
    estimates_.push_back(estimates_.back() / 2 + added.dot(nodes.col(2)));
    const Vector& values = trial_.integrand;
    Vector merged(values.size() + added.size());
    Nodes all(merged.size(), 3);
    std::vector<Index> order(merged.size());
    for (Index k = 0; k < merged.size(); ++k) {
      merged[k] = k % 2 ? added[k / 2] : values[k / 2];
      all.row(k) = (k % 2 ? nodes : trial_.nodes).row(k / 2);
      order[k] = k % 2 ? places[k / 2] : trial_.order[k / 2];
    }
    trial_.integrand = std::move(merged), trial_.nodes = std::move(all), trial_.order = std::move(order);
    return true;
  }

  double value() const { return estimates_.back() / theta_; }
  // The last change is the error of the coarser rule, and the errors fall at least geometrically.
  double likely_error() const {
    const auto last = estimates_.rbegin();
    const double change = std::abs(last[0] - last[1]), before = std::abs(last[1] - last[2]);
    return (change < before ? change * change / before : change) / theta_;
  }

  double odds = 0;
  double noise = 0;  // of `value`

 private:
  bool add(const Nodes& nodes, bool curved, Vector& found, std::vector<Index>& places) {
    const Index offset = trial_.batches.size();
    for (long b = 0; b < batch_count(nodes); ++b)
      trial_.batches.emplace_back(taps_.commands, taps_.record_scale.size());
    found.resize(nodes.rows()), places.resize(nodes.rows());
    Vector inverses(nodes.rows()), errors(nodes.rows());
    std::atomic<bool> admissible{true};
    const double flops = kLanes * taps_.node_flops * (curved ? 2 : 1);
    run_team(team_size(execution_, batch_count(nodes), flops), execution_, [&](Member& member) {
      Expander expander(taps_, tolerance_);
      for_each_batch(member, nodes, [&](const Frequency* frequencies, Index first, int count) {
        Batch& batch = trial_.batches[offset + first / kLanes];
        BatchKernel::Results results;
        if (!expander.expand(frequencies, count, curved ? Detail::kLeading : Detail::kNone, batch, results))
          return admissible = false, member.stop();
        const Lane error = expander.noise();
        for (int l = 0; l < count; ++l) {
          batch.weight[l] = nodes(first + l, 2) / theta_;
          found[first + l] = results[l]->value;
          places[first + l] = offset * kLanes + first + l;
          inverses[first + l] = results[l]->inverse;
          errors[first + l] = batch.weight[l] * error[l] * (1 + results[l]->inverse);
        }
        if (curved) weigh_records(*batch.curvature, theta_);
      });
    });
    if (admissible) odds = std::max(odds, inverses.maxCoeff()), noise += errors.sum();
    return admissible;
  }

  Trial& trial_;
  const Taps& taps_;
  const Phase& phase_;
  double theta_, tolerance_;
  const Execution& execution_;
  std::vector<double> estimates_;
};

}  // namespace

Trial::Trial(const Problem& problem, const Gains& gains, const Task& task, const Execution& execution) {
  const auto set_scale = [&](double peak) {
    scale = std::max(task.theta, kLinearLoad / (peak > 0 ? peak : 1));
  };
  const double most_noise = std::max(task.tolerance / 30, 1e-12);
  if (task.by_modes && (feedback = Feedback::close(problem, gains, execution))) {
    if (!feedback->stable()) return;
    set_scale(feedback->peak(kLinearLoad / task.theta));
    const double noise = integrate(*Taps::of(*feedback, scale), feedback->poles(), task, execution);
    if (outcome != kFinite || noise <= most_noise * value) return;
    feedback.reset(), spikes.clear();
    outcome = kUnstable, value = kInfinity;
  }
  factorisation = factorise_loop(problem, gains, most_noise, execution.threads).stable;
  if (!factorisation) return;
  set_scale(factorisation->peak());
  const Ports ports = make_ports(problem, *factorisation);
  integrate(*Taps::of(ports, scale), factorisation->form.poles(), task, execution);
}

double Trial::integrate(const Taps& taps, const CVector& loop_poles, Task task, const Execution& execution) {
  outcome = kInadmissible;
  Phase phase(Phase::cover(loop_poles, kCover), execution.threads);
  const Index budget = std::max(kMaxLevel * phase.size(), kMaxNodes);
  const double entries = taps.commands * taps.record_scale.size();
  const bool cheap =
      8 * phase.size() * (taps.node_flops + 3e3 * square(std::min(entries, 16.0))) < kCheapFlops;
  if (cheap)
    task.level = std::max(task.level, 16), task.tolerance = std::min(task.tolerance, kCheapTolerance);
  tolerance_ = task.tolerance;
  std::optional<Source> plain;
  const auto weighted = [&]() -> const Spectra& {
    if (feedback) return *feedback;
    return plain ? *plain : plain.emplace(factorisation->form.transfer());
  };
  for (int restarts = 0;; ++restarts) {
    Rule rule(*this, taps, phase, task.tolerance, execution);
    // The Hessian only sets the rate of convergence, so it has fewer nodes.
    if (!rule.start(std::max(4, task.level / (cheap || entries == 1 ? 2 : 4)))) return 0;
    std::optional<CVector> poles = CVector();
    for (bool last = false; !last && poles->size() == 0;) {
      if (!rule.refine()) return 0;
      last = integrand.size() > budget;
      if (rule.odds > kNearLimit) {
        poles =
            spike_poles(weighted(), scale, phase, integrand, 1.0 / level, Kernel::kAuto, 1e-12, execution);
        if (!poles) return 0;
        if (last || restarts == kMaxRestarts || poles->size() >= budget / kMaxLevel) poles = CVector();
      }
      last |= level >= task.level && rule.likely_error() <= task.tolerance * rule.value();
    }
    if (poles->size() == 0) {
      outcome = kFinite, value = rule.value(), error = rule.likely_error();
      odds = rule.odds, near_limit = odds > kNearLimit;
      return rule.noise;
    }
    CVector all(phase.size() + poles->size());
    all.head(phase.size()) = phase.poles(), all.tail(poles->size()) = *poles;
    spikes.insert(spikes.end(), poles->begin(), poles->end());
    phase = Phase(all, execution.threads);
    task.level = std::min(task.level, 16);
  }
}

void Trial::add_curvature(const Execution& execution) {
  if (!feedback) return;
  std::call_once(curved_once_, [&] {
    // The first batches hold every so-manyth node.
    Nodes first(curved * kLanes, 3);
    Index count = 0;
    for (size_t k = 0; k < order.size(); ++k)
      if (order[k] < first.rows()) first.row(order[k]) = nodes.row(k), ++count;
    const auto taps = Taps::of(*feedback, scale);
    run_team(team_size(execution, curved, 2 * kLanes * taps->node_flops), execution, [&](Member& member) {
      Expander expander(*taps, tolerance_);
      for_each_batch(member, first.topRows(count), [&](const Frequency* frequencies, Index node, int lanes) {
        Batch& batch = batches[node / kLanes];
        BatchKernel::Results results;
        if (!expander.expand(frequencies, lanes, Detail::kLeading, batch, results))
          throw std::logic_error("A node of a trial is no longer admissible.");
        weigh_records(*batch.curvature, scale);
      });
    });
  });
}

Trials try_on_all(const std::vector<const Problem*>& problems, const Gains& gains, const Task& task,
                  const Execution& execution) {
  if (problems.size() == 1) return {std::make_shared<Trial>(*problems[0], gains, task, execution)};
  Trials trials(problems.size());
  const double order = problems[0]->A.rows() + gains.a.rows();
  for_each_task(execution, problems.size(), 2e6 + 200 * order * square(order), [&](long k, int) {
    trials[k] = std::make_shared<Trial>(*problems[k], gains, task, Execution{});
  });
  return trials;
}

}  // namespace qef
