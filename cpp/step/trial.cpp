#include "step/trial.hpp"

#include <algorithm>
#include <stdexcept>

#include "frequency/spikes.hpp"

namespace qef {
namespace {

// At this load the rate is θ times the LQG cost to working precision, so θ = 0 needs no path of its own.
constexpr double kLinearLoad = 1e-20;
// A descent has other points to try, so its rules end early: at this many nodes for each pair of poles, but
// not before this many in all.
constexpr Index kMaxLevel = 64, kMaxNodes = 2500;
constexpr int kMaxRestarts = 6;
// Below this many flops in the Hessians of a rule, a trial costs less than the step after it. It then pays to
// start with twice the nodes, which let the step go farther, and to be accurate whatever the tolerance.
constexpr double kCheapFlops = 3e6, kCheapTolerance = 1e-8;

Factorised factorise_loop(const Problem& p, const Gains& gains, double tolerance, int threads) {
  const Index n = p.A.rows(), k = gains.a.rows(), r = gains.b.cols();
  Matrix A(n + k, n + k), B(n + k, p.B.cols()), C(p.S.rows(), n + k);
  A.topLeftCorner(n, n) = p.A;
  A.topRightCorner(n, k) = real_gemm(p.E, kPlain, gains.c, kPlain);
  A.bottomLeftCorner(k, n) = real_gemm(gains.b, kPlain, Panel(p.C).block(0, 0, r, n), kPlain);
  A.bottomRightCorner(k, k) = gains.a;
  B.topRows(n) = p.B;
  B.bottomRows(k) = real_gemm(gains.b, kPlain, Panel(p.D).block(0, 0, r, B.cols()), kPlain);
  C.leftCols(n) = p.S;
  C.rightCols(k) = real_gemm(p.K, kPlain, gains.c, kPlain);
  if (!(A.allFinite() && B.allFinite() && C.allFinite())) return {};
  try {
    return factorise(A, B, C, tolerance, kInfinity, threads);
  } catch (const std::range_error&) {
    return {};
  }
}

// The closed loop with the record as further outputs: from the fields, and from a command that is added.
struct Ports {
  Vector record_scale;
  std::unique_ptr<Source> of_fields, of_commands;
};

Ports make_ports(const Problem& p, const Factorisation& factorisation) {
  const ModalForm& form = factorisation.form;
  const Index n = p.A.rows(), outputs = p.S.rows(), r = p.C.rows(), d = p.E.cols(),
              modes = form.transfer().modes();
  const auto scale = factorisation.scale.head(n).asDiagonal();
  Transfer transfer = form.transfer();
  const CMatrix record = form.as_outputs(p.C * scale);
  // The estimate of round-off sums over the outputs, so the record is put in units in which it adds nothing.
  const double size = transfer.C.norm();
  Ports ports;
  ports.record_scale = record.rowwise().norm().unaryExpr(
      [&](double row) { return row > 0 && size > 0 ? 1e-2 * size / row : 1; });
  transfer.C.conservativeResize(outputs + r, modes);
  transfer.C.bottomRows(r) = ports.record_scale.asDiagonal() * record;
  Matrix direct = Matrix::Zero(outputs + r, p.B.cols());
  direct.bottomRows(r) = ports.record_scale.asDiagonal() * p.D;
  ports.of_fields = std::make_unique<Source>(transfer, direct);

  // The commands enter as the first quadratures of d fields, so at θ = 2 both halves of F are their response.
  transfer.B.setZero(modes, 2 * d);
  transfer.B.leftCols(d) =
      complex_gemm(form.W().topLeftCorner(modes, n), kPlain, CMatrix(scale.inverse() * p.E), kPlain);
  direct.setZero(outputs + r, 2 * d);
  direct.topLeftCorner(outputs, d) = p.K;
  ports.of_commands = std::make_unique<Source>(std::move(transfer), direct);
  return ports;
}

// One thread's workspace.
class Expander {
 public:
  Expander(const ScaledSource& of_fields, const ScaledSource& of_commands, const Vector& record_scale,
           double tolerance)
      : fields_(of_fields),
        commands_(of_commands),
        record_scale_(record_scale),
        tolerance_(tolerance),
        outputs_(of_fields.source.transfer.outputs() - record_scale.size()),
        width_(of_fields.source.transfer.fields()),
        T2_adjoint_(of_commands.source.transfer.fields() / 2, outputs_),
        T3_(record_scale.size(), width_),
        F_bar_(outputs_, width_),
        pulled_(T3_.rows, outputs_) {}

  // Fills the batch, and returns false at an inadmissible node.
  bool expand(const Frequency* frequencies, int count, bool curved, Batch& batch,
              BatchKernel::Results& results) {
    View both = fields_.evaluate(frequencies, tolerance_ / 10, outputs_);
    if (both.cols < width_ && !(kernel(both, count, results) && by_series(results, count)))
      both = fields_.whole(frequencies);
    if (both.cols == width_ && !kernel(both, count, results)) return false;
    const View F = both.middle_rows(0, outputs_), T3 = T3_.columns(0, F.cols),
               driven = commands_.whole(frequencies);
    const auto record = [&](const View& all) {
      return [this, all](Index i, Index j) { return broadcast(1 / record_scale_[i]) * all(outputs_ + i, j); };
    };
    fill(T3, record(both));
    fill(batch.T4, record(driven));
    adjoint(T2_adjoint_, driven.block(0, 0, outputs_, T2_adjoint_.rows));
    multiply(pulled_, Update::kAssign, T3, F_bar_.columns(0, F.cols), F.cols, Part::kAll);
    multiply(batch.slope, Update::kAssign, T2_adjoint_, pulled_, outputs_, Part::kAll);
    double inverse = 0;
    for (int l = 0; l < count; ++l) inverse = std::max(inverse, results[l]->inverse);
    if (curved) add_curvature(batch, F, T3, inverse);
    return true;
  }

 private:
  bool kernel(const View& both, int count, BatchKernel::Results& results) {
    auto& chosen = kernels_[both.cols == width_];
    if (!chosen) chosen.emplace(outputs_, both.cols, Kernel::kAuto, std::min(1e-10, tolerance_ / 100));
    const View F_bar = F_bar_.columns(0, both.cols);
    return (*chosen)(both.middle_rows(0, outputs_), broadcast(1.0), &F_bar, count, results);
  }

  // Near the threshold, and in a nearly pure state, the inverse margin magnifies the round-off of the Gramian
  // form.
  static bool by_series(const BatchKernel::Results& results, int count) {
    return std::all_of(results.begin(), results.begin() + count,
                       [](const auto& result) { return result->inverse < 100; });
  }

  // Only the span of F and T₂ matters. With few fields that is far smaller than the space of the outputs.
  void add_curvature(Batch& batch, const View& F, const View& T3, double inverse) const {
    const Index span = F.cols + T2_adjoint_.rows;
    if (2 * outputs_ < 3 * span) return void(batch.curvature.emplace(F, T2_adjoint_, T3, inverse));
    const LaneMatrix stacked(span, outputs_), factor(span, span), reduced(span, F.cols);
    adjoint(stacked.middle_rows(0, F.cols), F);
    fill(stacked.middle_rows(F.cols, T2_adjoint_.rows), T2_adjoint_.middle_rows(0, T2_adjoint_.rows));
    multiply(factor, Update::kAssign, stacked, stacked, outputs_, Part::kLower);
    cholesky(factor, Lane{}, 64 * kEpsilon);
    adjoint(reduced, factor.middle_rows(0, F.cols));
    batch.curvature.emplace(reduced, factor.middle_rows(F.cols, T2_adjoint_.rows), T3, inverse);
  }

  FactorResponse fields_, commands_;
  const Vector& record_scale_;
  double tolerance_;
  Index outputs_, width_;
  LaneMatrix T2_adjoint_, T3_, F_bar_, pulled_;
  std::optional<BatchKernel> kernels_[2];
};

// The nested rules of one phase. Each extension adds its batches to the trial.
class Rule {
 public:
  Rule(Trial& trial, const Ports& ports, const Phase& phase, double theta, double tolerance,
       const Execution& execution)
      : trial_(trial),
        ports_(ports),
        phase_(phase),
        theta_(theta),
        tolerance_(tolerance),
        execution_(execution),
        of_fields_(*ports.of_fields, theta, false),
        of_commands_(*ports.of_commands, 2, false, false) {}

  // Both return false at an inadmissible node.
  bool start(int first_level) {
    trial_.batches.clear();
    trial_.level = first_level;
    const Nodes nodes = phase_.rule(0, 1.0 / first_level);
    if (!add(nodes, true, values, trial_.order)) return false;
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
    Nodes nodes = phase_.rule(0.5 / trial_.level, 1.0 / trial_.level);
    nodes.col(2) /= 2;
    trial_.level *= 2;
    Vector added;
    std::vector<Index> places;
    if (!add(nodes, false, added, places)) return false;
    estimates_.push_back(estimates_.back() / 2 + added.dot(nodes.col(2)));
    Vector merged(values.size() + added.size());
    std::vector<Index> order(merged.size());
    for (Index k = 0; k < merged.size(); ++k) {
      merged[k] = k % 2 ? added[k / 2] : values[k / 2];
      order[k] = k % 2 ? places[k / 2] : trial_.order[k / 2];
    }
    values = std::move(merged), trial_.order = std::move(order);
    return true;
  }

  double value() const { return estimates_.back() / theta_; }
  // The last change is the error of the coarser rule, and the errors fall at least geometrically.
  double likely_error() const {
    const auto last = estimates_.rbegin();
    const double change = std::abs(last[0] - last[1]), before = std::abs(last[1] - last[2]);
    return (change < before ? change * change / before : change) / theta_;
  }

  Vector values;  // by rising frequency
  std::atomic<bool> near_limit{false};

 private:
  bool add(const Nodes& nodes, bool curved, Vector& found, std::vector<Index>& places) {
    const Index offset = trial_.batches.size(), commands = ports_.of_commands->transfer.fields() / 2;
    for (long b = 0; b < batch_count(nodes); ++b)
      trial_.batches.emplace_back(commands, ports_.record_scale.size());
    found.resize(nodes.rows()), places.resize(nodes.rows());
    std::atomic<bool> admissible{true};
    const double flops = kLanes * ports_.of_fields->node_flops() * (curved ? 2 : 1);
    run_team(team_size(execution_, batch_count(nodes), flops), execution_, [&](Member& member) {
      Expander expander(of_fields_, of_commands_, ports_.record_scale, tolerance_);
      for_each_batch(member, nodes, [&](const Frequency* frequencies, Index first, int count) {
        Batch& batch = trial_.batches[offset + first / kLanes];
        BatchKernel::Results results;
        if (!expander.expand(frequencies, count, curved, batch, results))
          return admissible = false, member.stop();
        for (int l = 0; l < kLanes; ++l) batch.frequency[l] = frequencies[l].anchor + frequencies[l].offset;
        for (int l = 0; l < count; ++l) {
          batch.weight[l] = nodes(first + l, 2) / theta_;
          found[first + l] = results[l]->value;
          places[first + l] = offset * kLanes + first + l;
          if (results[l]->inverse > kNearLimit) near_limit = true;
        }
        // Records and commands are weighed alike, whatever θ is.
        if (curved)
          fill(batch.curvature->records, [&](Index i, Index j) {
            return broadcast(1 / std::sqrt(theta_)) * batch.curvature->records(i, j);
          });
      });
    });
    return admissible;
  }

  Trial& trial_;
  const Ports& ports_;
  const Phase& phase_;
  double theta_, tolerance_;
  const Execution& execution_;
  ScaledSource of_fields_, of_commands_;
  std::vector<double> estimates_;
};

}  // namespace

Trial::Trial(const Problem& problem, const Gains& gains, double theta, double tolerance, int first_level,
             const Execution& execution)
    : factorisation(
          factorise_loop(problem, gains, std::max(tolerance / 30, 1e-12), execution.threads).stable) {
  if (!factorisation) return;
  outcome = kInadmissible;
  const double peak = factorisation->peak();
  scale = theta = std::max(theta, kLinearLoad / (peak > 0 ? peak : 1));
  const Ports ports = make_ports(problem, *factorisation);
  Phase phase(Phase::cover(factorisation->form.poles(), kCover));
  const Index budget = std::max(kMaxLevel * phase.size(), kMaxNodes);
  const double entries = problem.E.cols() * problem.C.rows();
  const bool cheap =
      8 * phase.size() * (ports.of_fields->node_flops() + 3e3 * square(std::min(entries, 16.0))) <
      kCheapFlops;
  if (cheap) first_level = std::max(first_level, 16), tolerance = std::min(tolerance, kCheapTolerance);
  std::optional<Source> plain;
  for (int restarts = 0;; ++restarts) {
    Rule rule(*this, ports, phase, theta, tolerance, execution);
    // The Hessian only sets the rate of convergence, so it has fewer nodes.
    if (!rule.start(std::max(4, first_level / (cheap || entries == 1 ? 2 : 4)))) return;
    std::optional<CVector> poles = CVector();
    for (bool last = false; !last && poles->size() == 0;) {
      if (!rule.refine()) return;
      last = rule.values.size() > budget;
      if (rule.near_limit) {
        if (!plain) plain.emplace(factorisation->form.transfer());
        poles = spike_poles(*plain, theta, phase, rule.values, 1.0 / level, Kernel::kAuto, 1e-12, execution);
        if (!poles) return;
        if (last || restarts == kMaxRestarts || poles->size() >= budget / kMaxLevel) poles = CVector();
      }
      last |= level >= first_level && rule.likely_error() <= tolerance * rule.value();
    }
    if (poles->size() == 0) {
      outcome = kFinite, value = rule.value(), error = rule.likely_error();
      return;
    }
    CVector all(phase.size() + poles->size());
    all.head(phase.size()) = phase.poles(), all.tail(poles->size()) = *poles;
    phase = Phase(all);
    first_level = std::min(first_level, 16);
  }
}

std::vector<std::shared_ptr<Trial>> try_on_all(const std::vector<const Problem*>& problems,
                                               const Gains& gains, double theta, double tolerance, int level,
                                               const Execution& execution) {
  if (problems.size() == 1)
    return {std::make_shared<Trial>(*problems[0], gains, theta, tolerance, level, execution)};
  std::vector<std::shared_ptr<Trial>> trials(problems.size());
  const double order = problems[0]->A.rows() + gains.a.rows();
  for_each_task(execution, problems.size(), 2e6 + 200 * order * square(order), [&](long k, int) {
    trials[k] = std::make_shared<Trial>(*problems[k], gains, theta, tolerance, level, Execution{});
  });
  return trials;
}

}  // namespace qef
