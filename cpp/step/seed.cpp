#include "step/seed.hpp"

namespace qef {
namespace {

// States are given up for a pole that promises this many times less than their importance.
// The promise is low, since it leaves out that the other states will adapt.
constexpr double kOptimism = 100;

// The model's gradient in the controller's response at each node, and the diagonal of its Hessian.
struct Table {
  std::vector<Lane> frequencies;
  LaneMatrix slopes, curvatures;  // a row for each batch, and a column for each entry of the response
};

Table tabulate(const Iterate& at, const Vector& multipliers) {
  const Index d = at.gains.c.rows(), r = at.gains.b.cols(), whole = at.slabs[0].right.rows;
  Index batches = 0;
  for (const Slab& slab : at.slabs) batches += multipliers[slab.plant] > 0 ? slab.count : 0;
  Table table{{}, {batches, d * r}, {batches, d * r}};
  set_zero(table.curvatures);
  const LaneMatrix half(d, whole), slope(d, r), commands(d, d), records(r, whole);
  for (const Slab& slab : at.slabs)
    for (Index b = 0; multipliers[slab.plant] > 0 && b < slab.count; ++b) {
      const Batch& batch = slab.batches[b];
      const Index row = table.frequencies.size();
      const View left = slab(slab.left, b), right = slab(slab.right, b).middle_rows(0, r);
      table.frequencies.push_back(batch.frequency);
      small_product<false, false>(half, left, slab(slab.pull, b));
      small_product<false, true>(slope, half, right);
      for (Index j = 0; j < d * r; ++j)
        table.slopes(row, j) = broadcast(multipliers[slab.plant]) * slope(j / r, j % r);
      if (!batch.curvature) continue;
      small_product<false, false>(commands, left, batch.curvature->commands);
      small_product<false, false>(records, right, batch.curvature->records);
      const Lane weight = 2 * multipliers[slab.plant] * at.trials[slab.plant]->scale * batch.curved_weight;
      for (Index j = 0; j < d * r; ++j)
        table.curvatures(row, j).re = weight * squared_norm(commands.middle_rows(j / r, 1)) *
                                      squared_norm(records.middle_rows(j % r, 1));
    }
  return table;
}

// The term u vᵀ / (s − pole), with its conjugate unless the pole is real.
struct Pole {
  double gain = 0;
  Complex pole;
  CVector u, v;
};

Pole best_term(const Table& table, Complex pole, Index d, Index r) {
  const bool real = pole.imag() == 0;
  std::vector<Entry> slopes(d * r, Entry{});
  std::vector<Lane> curvatures(d * r, Lane{});
  for (Index row = 0; row < table.slopes.rows; ++row) {
    const Lane decay = broadcast(-pole.real()), frequency = table.frequencies[row];
    const Entry near = reciprocal({decay, frequency - pole.imag()}),
                far = reciprocal({decay, frequency + pole.imag()});
    const Lane power = norm(near) + norm(far);
    for (Index j = 0; j < d * r; ++j) {
      add_product(slopes[j], conj(near), table.slopes(row, j));
      add_product(slopes[j], far, conj(table.slopes(row, j)));
      curvatures[j] += power * table.curvatures(row, j).re;
    }
  }
  // The Newton step of each entry alone, and then the matrix of rank one through the best entry's row and
  // column.
  CMatrix steps = CMatrix::Zero(d, r);
  Matrix weights(d, r);
  Index top = 0;
  for (Index j = 0; j < d * r; ++j) {
    const double weight = weights(j / r, j % r) = sum(curvatures[j]) * (real ? 0.5 : 1);
    steps(j / r, j % r) = weight > 0 ? -sum(slopes[j]) * (real ? 0.5 : 1) / weight : 0;
    if (std::norm(steps(j / r, j % r)) * weight >
        std::norm(steps(top / r, top % r)) * weights(top / r, top % r))
      top = j;
  }
  if (steps(top / r, top % r) == 0.0) return {};
  Pole term{0, pole, steps.col(top % r), steps.row(top / r).transpose() / steps(top / r, top % r)};
  double slope = 0, curvature = 0;
  for (Index j = 0; j < d * r; ++j) {
    const Complex entry = term.u[j / r] * term.v[j % r];
    slope += weights(j / r, j % r) * (std::conj(entry) * steps(j / r, j % r)).real();
    curvature += weights(j / r, j % r) * std::norm(entry);
  }
  term.u *= slope / curvature;
  term.gain = square(slope) / (2 * curvature);
  return term;
}

// Four for each pair of the closed loop's poles, each as wide as the lines there; or real poles, away from
// narrow lines.
std::vector<Complex> candidates(const Trial& trial, bool real) {
  std::vector<Complex> poles;
  for (size_t j = trial.level / 4; j + 1 < trial.order.size(); j += trial.level / (real ? 2 : 4)) {
    const Batch& batch = trial.batches[trial.order[j] / kLanes];
    const int lane = trial.order[j] % kLanes;
    const double frequency = batch.frequency[lane],
                 width = 2 * trial.level * trial.scale * batch.weight[lane];
    if (!real || width > frequency / 30)
      poles.push_back(real ? Complex(-frequency) : Complex(-width, frequency));
  }
  return poles;
}

Seeded with_term(const Gains& gains, const Metric& metric, Index kept, const Pole& term) {
  const Index k = gains.a.rows(), added = term.pole.imag() == 0 ? 1 : 2;
  const Panel basis = Panel(metric.states).columns(0, kept),
              duals = Panel(metric.readers).block(0, 0, kept, k);
  Matrix block(2, 2);
  block << term.pole.real(), -term.pole.imag(), term.pole.imag(), term.pole.real();
  // Only a controller that loses states changes its basis, which costs a stiff one digits.
  Gains result =
      kept == k ? gains
                : Gains{real_gemm(duals, kPlain, real_gemm(gains.a, kPlain, basis, kPlain), kPlain),
                        real_gemm(duals, kPlain, gains.b, kPlain), real_gemm(gains.c, kPlain, basis, kPlain)};
  result.a = block_diagonal(result.a, block.topLeftCorner(added, added));
  result.b.conservativeResize(kept + added, gains.b.cols());
  result.c.conservativeResize(gains.c.rows(), kept + added);
  const double scale = std::sqrt(term.u.norm() / term.v.norm());
  result.b.row(kept) = scale * term.v.real();
  result.c.col(kept) = added / scale * term.u.real();
  if (added == 2)
    result.b.row(kept + 1) = scale * term.v.imag(), result.c.col(kept + 1) = -2 / scale * term.u.imag();
  return {std::move(result), added};
}

}  // namespace

std::optional<Seeded> reseed(const Iterate& at, const Metric& metric, const Vector& multipliers, Index order,
                             double least_gain) {
  const Index alive = metric.importance.size(), d = at.gains.c.rows(), r = at.gains.b.cols();
  Index worst = 0;
  multipliers.maxCoeff(&worst);
  std::optional<Table> table;
  Pole best;
  Index best_kept = 0;
  for (const Index added : {1, 2}) {
    const Index kept = std::min(alive, order - added);
    if (kept < 0) continue;
    const double lost = metric.importance.tail(alive - kept).sum();
    if (lost > kWeak) continue;
    if (!table) table = tabulate(at, multipliers);
    const std::vector<Complex> poles = candidates(*at.trials[worst], added == 1);
    std::vector<Pole> terms(poles.size());
    for_each_task(at.execution, poles.size(), 20.0 * kLanes * table->slopes.rows * (d * r + 3),
                  [&](long j, int) { terms[j] = best_term(*table, poles[j], d, r); });
    for (Pole& term : terms)
      if (term.gain > std::max(best.gain, std::max(least_gain, lost / kOptimism) * at.level()))
        best = std::move(term), best_kept = kept;
  }
  if (best.gain == 0) return std::nullopt;
  return with_term(at.gains, metric, best_kept, best);
}

}  // namespace qef
