#include "slide/landscape.hpp"

#include "step/shifted_solve.hpp"

namespace qef {
namespace {

// A line may move by this share of its distance to what is broad, over which the controller varies.
constexpr double kMostTravel = 0.25;
// The cost is known to the trial's tolerance, relative to the first one, so it may fall only to this share.
constexpr double kLeastCost = 1e-3;
// The sites whose derivatives share one matrix product.
constexpr Index kChunk = 32;

// Tr(a* b).
Entry trace_product(const View& a, const View& b) {
  Entry total{};
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j < a.cols; ++j) add_product(total, conj(a(i, j)), b(i, j));
  return total;
}

// X = E + N T₄.
void set_return(const View& X, const View& fraction, const View& T4) {
  fill(X, [&](Index i, Index j) {
    Entry total = fraction(i, j);
    for (Index k = 0; k < T4.rows; ++k) add_product(total, fraction(i, X.cols + k), T4(k, j));
    return total;
  });
}

}  // namespace

Landscape::Landscape(Surrogate& surrogate, Chart& variables)
    : chart(variables),
      surrogate_(surrogate),
      d_(surrogate.commands()),
      r_(surrogate.records()),
      fractions_(1, surrogate.sites.size() * d_ * (d_ + r_)),
      inverse_(d_, d_),
      Q_(d_, r_) {
  set_metric();
}

void Landscape::set_metric() {
  const Index size = chart.metric.size();
  const View first = chart.derivatives(Vector::Zero(size));
  const LaneMatrix X(d_, d_);
  metric.setZero(size, size);
  for (const Surrogate::Plant& plant : surrogate_.plants) {
    const LaneMatrix moves(size, plant.linear - plant.first);
    fill(moves, [&](Index p, Index column) {
      const Index site = plant.first + column;
      const View change = site_block(first, p, site, d_, d_ + r_);
      if (site < plant.broad)
        return broadcast(1 / kMostTravel) *
               trace_product(surrogate_.line(site).travel, change.columns(d_, r_));
      set_return(X, change, surrogate_.sites[site].T4);
      Entry total = broadcast(-1.0 * chart.surplus) * change(0, 0);
      for (Index i = 0; i < d_; ++i) total += X(i, i);
      return sqrt(surrogate_.node(site).share) * total;
    });
    gemm(metric, panel(moves), kAdjoint, panel(moves), kPlain, 1);
  }
  metric /= surrogate_.plants.size();
  metric.diagonal() += chart.metric;
}

bool Landscape::place(const Vector& x) {
  if (placed_.size() && x == placed_) return true;
  const bool inside = chart.place(x, fractions_);
  placed_ = inside ? x : Vector();
  return inside;
}

Entry Landscape::solve(Index site) {
  const View fraction = site_block(fractions_, 0, site, d_, d_ + r_);
  set_return(inverse_, fraction, surrogate_.sites[site].T4);
  fill(inverse_, [&](Index i, Index j) { return broadcast(Complex(i == j)) - inverse_(i, j); });
  const Entry determinant = invert(inverse_);
  small_product<false, false>(Q_, inverse_, fraction.columns(d_, r_));
  return determinant;
}

Landscape::Level Landscape::level_of(const Surrogate::Plant& plant) {
  Level level;
  bool resolved = true;
  std::vector<Complex> phases;
  Lane linear{};
  for (Index site = plant.first; site < plant.end; ++site) {
    Entry ratio = solve(site);
    linear += inner(surrogate_.sites[site].slope, Q_);
    if (site >= plant.linear) continue;
    Term& term = *surrogate_.terms[site];
    if (!term.move(Q_)) return level;
    level.cost += term.cost, level.barrier += term.barrier;
    if (site < plant.broad) {
      resolved &= largest(norm(trace_product(surrogate_.line(site).travel, Q_))) <= square(kMostTravel);
      continue;
    }
    const Entry own = broadcast(Complex(1)) - site_block(fractions_, 0, site, d_, d_ + r_)(0, 0);
    for (int power = 0; power < chart.surplus; ++power) ratio = ratio * conj(own);
    for (int l = 0; l < kLanes; ++l) phases.push_back(unit(ratio)[l]);
  }
  level.cost = plant.value + (level.cost + sum(linear));
  resolved &= wobble_of(phases) <= kMaxWobble;
  if (std::isfinite(level.cost)) level.kind = resolved ? Position::kInside : Position::kUnresolved;
  return level;
}

Position Landscape::at(const Vector& x) {
  Position here{x, Vector(surrogate_.plants.size())};
  if (!x.allFinite() || !std::isfinite(here.barrier = walls.barrier(x)) || !place(x)) return here;
  bool resolved = true;
  for (size_t k = 0; k < surrogate_.plants.size(); ++k) {
    const Surrogate::Plant& plant = surrogate_.plants[k];
    const Level level = level_of(plant);
    if (level.kind == Position::kBeyondWall) return here;
    here.costs[k] = level.cost, here.barrier += level.barrier;
    resolved &= level.kind == Position::kInside && level.cost > kLeastCost * plant.value;
  }
  for (size_t k = 0; k < surrogate_.limits.size(); ++k) {
    const Level level = level_of(surrogate_.limits[k]);
    const double first = surrogate_.limits[k].value, ceiling = walls.ceilings[k];
    if (level.kind == Position::kBeyondWall || !(level.cost < ceiling)) return here;
    here.barrier -= walls.ceiling_weights[k] * std::log1p((first - level.cost) / (ceiling - first));
    resolved &= level.cost > kLeastCost * first;
  }
  here.kind = resolved ? Position::kInside : Position::kUnresolved;
  return here;
}

// The chart's first derivatives, what pulls on its fractions, and room for one chunk of sites.
struct Landscape::Work {
  View first;
  LaneMatrix pull, changes, images;
};

// With M = (I − X)⁻¹, dQ = M (dN + dX Q), and for a fraction that is linear in x, d²Q = 2 M dX dQ.
Vector Landscape::add_plant(const Surrogate::Plant& plant, const Weights& weights, Work& work,
                            Derivatives& sums) {
  const Index size = work.first.rows, entries = d_ * r_;
  const LaneMatrix of_cost(d_, r_), of_barrier(d_, r_), both(d_, r_), pulled(d_, r_), scratch(d_, r_),
      dX(d_, d_);
  Vector gradient = Vector::Zero(size);
  for (Index site = plant.first, filled = 0; site < plant.end; ++site) {
    const Batch& batch = surrogate_.sites[site];
    Term* term = surrogate_.terms[site].get();
    solve(site);
    if (term)
      term->move(Q_), term->expand(weights, of_cost, of_barrier);
    else
      set_zero(of_cost), set_zero(of_barrier);
    fill(of_cost, [&](Index i, Index j) { return of_cost(i, j) + batch.slope(i, j); });
    fill(both, [&](Index i, Index j) {
      return broadcast(weights.cost) * of_cost(i, j) + broadcast(weights.barrier) * of_barrier(i, j);
    });
    small_product<true, false>(pulled, inverse_, both);
    const View own = site_block(work.pull, 0, site, d_, d_ + r_), of_E = own.columns(0, d_),
               of_N = own.columns(d_, r_);
    small_product<false, true>(of_E, pulled, Q_);
    small_product<false, true>(of_N, of_E, batch.T4);
    fill(of_N, [&](Index i, Index j) { return of_N(i, j) + pulled(i, j); });

    for (Index p = 0; p < size; ++p) {
      const View change = site_block(work.first, p, site, d_, d_ + r_),
                 dQ = site_block(work.changes, p, filled, d_, r_),
                 image = site_block(work.images, p, filled, d_, r_);
      set_return(dX, change, batch.T4);
      small_product<false, false>(scratch, dX, Q_);
      fill(scratch, [&](Index i, Index j) { return scratch(i, j) + change(i, d_ + j); });
      small_product<false, false>(dQ, inverse_, scratch);
      small_product<true, false>(image, dX, pulled);
      gradient[p] += sum(inner(of_cost, dQ));
      if (!term) continue;
      sums.of_barrier[p] += sum(inner(of_barrier, dQ));
      term->curve(scratch, dQ);
      fill(image, [&](Index i, Index j) { return image(i, j) + broadcast(0.5) * scratch(i, j); });
    }
    if (++filled == kChunk || site + 1 == plant.end) {
      gemm(sums.hessian, panel(work.images.columns(0, filled * entries)), kAdjoint,
           panel(work.changes.columns(0, filled * entries)), kPlain, 1);
      filled = 0;
    }
  }
  return gradient;
}

Derivatives Landscape::derivatives(const Vector& x, const Vector& shares, double barrier) {
  const Index size = x.size(), width = kChunk * d_ * r_;
  Work work{chart.derivatives(x), {1, fractions_.cols}, {size, width}, {size, width}};
  place(x);
  Derivatives result{Matrix::Zero(size, shares.size()), Vector::Zero(size), Matrix::Zero(size, size)};
  for (Index k = 0; k < shares.size(); ++k)
    result.of_costs.col(k) = add_plant(surrogate_.plants[k], {shares[k], barrier}, work, result);
  for (size_t k = 0; k < surrogate_.limits.size(); ++k) {
    const double room = walls.ceilings[k] - level_of(surrogate_.limits[k]).cost,
                 push = walls.ceiling_weights[k] / room;
    // The walls of its terms are those of the plant, which has them already.
    const Vector kept = result.of_barrier,
                 gradient = add_plant(surrogate_.limits[k], {barrier * push, 0}, work, result);
    result.of_barrier = kept + push * gradient;
    result.hessian += (barrier * push / room / 2 * gradient).lazyProduct(gradient.transpose());
  }
  result.hessian += result.hessian.transpose().eval();
  chart.add_second(x, work.pull, result.hessian);
  walls.add_derivatives(x, barrier, result.of_barrier, result.hessian);
  return result;
}

}  // namespace qef
