#include "step/iterate.hpp"

#include "factor/balance.hpp"
#include "step/shifted_solve.hpp"

namespace qef {
namespace {

// The columns of a slab, in entries.
constexpr Index kSlabColumns = 16;

void set_identity(const View& a) {
  fill(a, [](Index i, Index j) { return broadcast(Complex(i == j)); });
}

void set_constant(const View& a, const Matrix& values) {
  fill(a, [&](Index i, Index j) { return broadcast(Complex(values(i, j))); });
}

// One thread's workspace, and its share of a sum over slabs.
struct Work {
  void reserve(const Slab& slab) {
    if (wide.cols < slab.inputs.cols) wide = {slab.outputs.rows, slab.inputs.cols};
    if (Q.rows == 0) Q = {slab.K.rows, slab.K.cols / slab.count}, curved = {Q.rows, Q.cols};
  }

  LaneMatrix wide{0, 0}, Q{0, 0}, curved{0, 0}, scratch{0, 0};
  Matrix sum;
};

}  // namespace

Matrix block_diagonal(const Matrix& first, const Matrix& second) {
  Matrix both = Matrix::Zero(first.rows() + second.rows(), first.cols() + second.cols());
  both.topLeftCorner(first.rows(), first.cols()) = first;
  both.bottomRightCorner(second.rows(), second.cols()) = second;
  return both;
}

Matrix Frame::lift(const Panel& y, int threads) const {
  return real_gemm(real_gemm(left, kPlain, y, kPlain, threads), kPlain, right, kPlain, threads);
}

Matrix Frame::lower(const Matrix& gradient, int threads) const {
  return real_gemm(real_gemm(left, kAdjoint, gradient, kPlain, threads), kPlain, right, kAdjoint, threads);
}

Iterate::Iterate(const Trials& given, Gains controller, const Execution& how)
    : trials(given),
      execution(how),
      gains(std::move(controller)),
      angles(Vector::Zero(trials[0]->batches[0].T4.rows > gains.b.cols() ? gains.b.cols() : 0)),
      is_base_(true) {
  const View& T4 = trials[0]->batches[0].T4;
  const Index most = std::max<Index>(1, kSlabColumns / std::max(T4.rows, T4.cols));
  for (Index plant = 0; plant < Index(trials.size()); ++plant) {
    Trial& trial = *trials[plant];
    trial.add_curvature(execution);
    for (Index first = 0, all = trial.batches.size(), curved = trial.curved; first < all;) {
      const Index count = std::min(most, (first < curved ? curved : all) - first);
      slabs.push_back({&trial.batches[first], count, plant});
      first += count;
    }
  }
  evaluate(nullptr);
}

Iterate::Iterate(const Iterate& base, Gains controller, Vector turn)
    : trials(base.trials),
      execution(base.execution),
      gains(std::move(controller)),
      angles(std::move(turn)),
      is_base_(false) {
  for (const Slab& slab : base.slabs) slabs.push_back({slab.batches, slab.count, slab.plant});
  evaluate(&base);
}

// The rows of the output side run backwards, so that Sᵀ is upper triangular too.
void Iterate::factorise() {
  const Index k = gains.a.rows(), r = gains.b.cols(), d = gains.c.rows();
  Matrix Z = Matrix::Identity(k, k), mix = Matrix::Identity(r, angles.size() ? 3 * r : r);
  const Vector scale = gains.a.allFinite() ? balance(gains.a) : Vector::Ones(k);
  S_ = scaled(gains.a, scale);
  if (real_schur(S_, Z, false) < 0) S_ = Vector::Constant(k, std::nan("")).asDiagonal();
  for (Index j = 0; j < angles.size(); ++j)
    mix(j, r + j) = std::sin(angles[j]), mix(j, 2 * r + j) = 1 - std::cos(angles[j]);
  const Matrix from = scale.asDiagonal() * Z;
  right_inverse = Z.transpose() * scale.cwiseInverse().asDiagonal();
  left_inverse = from.rowwise().reverse();
  frame = {block_diagonal(right_inverse.colwise().reverse(), Matrix::Identity(d, d)),
           block_diagonal(from, mix)};
  b_ = real_gemm(real_gemm(right_inverse, kPlain, gains.b, kPlain), kPlain, mix, kPlain);
  c_ = real_gemm(gains.c, kPlain, from, kPlain);
}

double Iterate::slab_flops() const {
  const Index k = S_.rows(), d = c_.rows(), r = b_.cols();
  return kLanes * slabs[0].count *
         (4.0 * r * (k + 8 * d + 8) * (k + r) + slabs[0].batches->curvature->flops());
}

void Iterate::evaluate(const Iterate* base) {
  factorise();
  const Index k = S_.rows(), d = c_.rows(), r = b_.cols();
  struct Sums {
    double first = 0, coarse = 0, size = 0, second = 0, strain = 0;
  };
  std::vector<Sums> sums(slabs.size());
  std::vector<Work> works(execution.threads);
  for_each_task(execution, slabs.size(), slab_flops(), [&](long task, int thread) {
    Slab& slab = slabs[task];
    slab.inputs = {k + r, slab.count * r}, slab.phase = {1, slab.count};
    slab.K = {d, slab.count * r}, slab.pull = {d, slab.count * r};
    const View states = slab.inputs.middle_rows(0, k);
    for (Index b = 0; b < slab.count; ++b) set_constant(slab(states, b), b_);
    shifted_solve(S_, slab, 1, states);
    gemm(panel(slab.K), panel(states), kPlain, c_, kAdjoint);
    if (base) slab.Q = {d, slab.count * r}, slab.sensitivity = {r, slab.count * r};
    const LaneMatrix change(d, r);
    for (Index b = 0; b < slab.count; ++b) {
      const Batch& batch = slab.batches[b];
      const View pull = slab(slab.pull, b);
      slab.phase(0, b) = shifted_phase(S_, batch.frequency);
      fill(pull, [&](Index i, Index j) { return batch.weight * batch.slope(i, j); });
      if (!base) continue;
      const View K = slab(slab.K, b), old = slab(base->slabs[task].K, b), Q = slab(slab.Q, b),
                 inverse = slab(slab.sensitivity, b);
      fill(change, [&](Index i, Index j) { return K(i, j) - old(i, j); });
      small_product<false, false>(inverse, batch.T4, change);
      fill(inverse, [&](Index i, Index j) { return broadcast(Complex(i == j)) - inverse(i, j); });
      slab.phase(0, b) = unit(slab.phase(0, b) * invert(inverse));
      small_product<false, false>(Q, change, inverse);
      const Lane first = inner(batch.slope, Q);
      Sums& total = sums[task];
      total.first += sum(batch.weight * first);
      total.coarse += sum(batch.coarse_weight * first);
      total.size += sum(batch.weight * (first < 0 ? -first : first));
      if (!batch.curvature) continue;
      batch.curvature->apply(change, Q, works[thread].scratch);
      const Lane second = inner(change, Q);
      total.second += sum(batch.curved_weight * second);
      total.strain = std::max({total.strain, largest(second), largest(-second)});
      fill(pull, [&](Index i, Index j) { return pull(i, j) + batch.curved_weight * change(i, j); });
    }
  });
  values.resize(trials.size()), doubts.resize(trials.size());
  for (size_t plant = 0, task = 0; plant < trials.size(); ++plant) {
    Sums total;
    for (; task < slabs.size() && slabs[task].plant == Index(plant); ++task) {
      total.first += sums[task].first, total.coarse += sums[task].coarse;
      total.size += sums[task].size, total.second += sums[task].second;
      strain = std::max(strain, sums[task].strain);
    }
    values[plant] = trials[plant]->value + (total.first + total.second / 2);
    // Halving the spacing squares the relative error, up to a factor that is allowed for.
    const double coarse_error = std::abs(total.first - total.coarse);
    doubts[plant] = total.size > 0 ? coarse_error * std::min(1.0, 4 * coarse_error / total.size) : 0;
  }
}

double wobble_of(const std::vector<Complex>& phases) {
  // The phase starts and ends on the real axis, so it has wound if it has crossed that axis on the other
  // side.
  int turns = 0;
  double squared = 0;
  for (size_t j = 1; j < phases.size(); ++j) {
    const Complex before = phases[j - 1], here = phases[j];
    if ((before.imag() < 0) != (here.imag() < 0) && before.real() + here.real() < 0)
      turns += here.imag() < 0 ? 1 : -1;
    if (j + 1 < phases.size()) squared = std::max(squared, std::norm(before * phases[j + 1] - here * here));
    if (std::isnan(here.real())) return kInfinity;
  }
  return turns == 0 && phases.front().real() > 0 && phases.back().real() > 0 ? std::sqrt(squared) : kInfinity;
}

double Iterate::wobble(const Iterate& reference) const {
  double most = 0;
  std::vector<Complex> gained, rising;
  for (size_t plant = 0, task = 0; plant < trials.size(); ++plant) {
    gained.clear(), rising.clear();
    for (; task < slabs.size() && slabs[task].plant == Index(plant); ++task)
      for (Index b = 0; b < slabs[task].count; ++b) {
        const Entry ratio = slabs[task].phase(0, b) * conj(reference.slabs[task].phase(0, b));
        for (int l = 0; l < kLanes; ++l) gained.push_back(ratio[l]);
      }
    for (const Index node : trials[plant]->order) rising.push_back(gained[node]);
    most = std::max(most, wobble_of(rising));
  }
  return most;
}

Vector Iterate::by_gain() const {
  Vector slopes = Vector::Zero(trials.size());
  for (const Slab& slab : slabs) slopes[slab.plant] += sum(inner(slab.pull, slab.K));
  return slopes;
}

double Iterate::peak() const {
  double most = 0;
  for (const Slab& slab : slabs)
    for (Index b = 0; b < slab.count; ++b) {
      const View K = slab(slab.K, b);
      Entry trace{};
      for (Index i = 0; i < K.rows; ++i)
        for (Index j = 0; j < K.cols; ++j) add_product(trace, K(i, j), slab.batches[b].T4(j, i));
      most = std::max(most, largest(norm(trace)));
    }
  return std::sqrt(most);
}

// With R = (iλ − a)⁻¹, dQ = (I + Q T₄) [c R, I] · change · [R b; I] (I − T₄ δK)⁻¹.
void Iterate::linearise() {
  if (linearised_) return;
  linearised_ = true;
  const Index k = S_.rows(), d = c_.rows(), r = b_.cols();
  const Matrix backwards = S_.transpose().reverse(), seen = c_.transpose().colwise().reverse();
  std::vector<Work> works(execution.threads);
  std::vector<Matrix> parts(trials.size() * execution.threads);
  for_each_task(execution, slabs.size(), 2 * slab_flops(), [&](long task, int thread) {
    Slab& slab = slabs[task];
    slab.outputs = {k + d, slab.count * d};
    const View states = slab.outputs.middle_rows(0, k);
    for (Index b = 0; b < slab.count; ++b) set_constant(slab(states, b), seen);
    shifted_solve(backwards, slab, -1, states);
    Work& work = works[thread];
    work.reserve(slab);
    const View wide = work.wide.columns(0, slab.inputs.cols);
    const LaneMatrix copy(is_base_ ? 0 : k, std::max(d, r));
    for (Index b = 0; b < slab.count; ++b) {
      const View inputs = slab(slab.inputs, b), outputs = slab(slab.outputs, b);
      const View of_record = inputs.middle_rows(k, r), of_command = outputs.middle_rows(k, d);
      if (is_base_) {
        set_identity(of_record), set_identity(of_command);
      } else {
        fill(of_record, slab(slab.sensitivity, b));
        small_product<true, true>(of_command, slab.batches[b].T4, slab(slab.Q, b));
        for (Index i = 0; i < d; ++i) of_command(i, i).re += 1;
        for (const View& side : {inputs, outputs}) {
          fill(copy.columns(0, side.cols), side);
          small_product<false, false>(side.middle_rows(0, k), copy.columns(0, side.cols),
                                      side.middle_rows(k, side.cols));
        }
      }
      small_product<false, false>(slab(wide, b), outputs, slab(slab.pull, b));
    }
    Matrix& part = parts[slab.plant * execution.threads + thread];
    if (part.size() == 0) part.setZero(k + d, k + r);
    gemm(part, panel(wide), kAdjoint, panel(slab.inputs), kPlain, 1);
  });
  gradients_.assign(trials.size(), Matrix::Zero(k + d, k + r));
  for (size_t j = 0; j < parts.size(); ++j)
    if (parts[j].size()) gradients_[j / execution.threads] += parts[j];
}

Frame Iterate::compose(const Frame& coordinates) const {
  return {real_gemm(frame.left, kPlain, coordinates.left, kPlain, execution.threads),
          real_gemm(coordinates.right, kPlain, frame.right, kPlain, execution.threads)};
}

Vector Iterate::lower(const Frame& composed, const Matrix& whole) const {
  const Index k = S_.rows(), r = gains.b.cols();
  Matrix y = composed.lower(whole, execution.threads);
  y.bottomRightCorner(c_.rows(), r).setZero();
  Vector result = Vector::Zero(y.size() + angles.size());
  result.head(y.size()) = Eigen::Map<Vector>(y.data(), y.size());
  for (Index j = 0; j < angles.size(); ++j)
    for (Index i = 0; i < k; ++i)
      result[y.size() + j] += b_(k - 1 - i, j) * (std::cos(angles[j]) * whole(i, k + r + j) +
                                                  std::sin(angles[j]) * whole(i, k + 2 * r + j));
  return result;
}

Vector Iterate::gradient(const Frame& composed, Index plant) const {
  return lower(composed, gradients_[plant]);
}

Vector Iterate::curve(const Frame& composed, const Vector& direction, const Vector& shares,
                      double stiffness) const {
  const Index k = S_.rows(), r = gains.b.cols(), rows = composed.left.cols(), cols = composed.right.rows();
  Matrix change = composed.lift({direction.data(), rows, cols, rows}, execution.threads);
  for (Index j = 0; j < angles.size(); ++j)
    for (Index i = 0; i < k; ++i) {
      const double turn = b_(k - 1 - i, j) * direction[rows * cols + j];
      change(i, k + r + j) += std::cos(angles[j]) * turn;
      change(i, k + 2 * r + j) += std::sin(angles[j]) * turn;
    }
  std::vector<const Slab*> used;
  for (const Slab& slab : slabs)
    if (slab.curved() && shares[slab.plant] > 0) used.push_back(&slab);
  std::vector<Work> works(execution.threads);
  for_each_task(execution, used.size(), 2 * slab_flops(), [&](long task, int thread) {
    const Slab& slab = *used[task];
    Work& work = works[thread];
    work.reserve(slab);
    if (work.sum.size() == 0) work.sum.setZero(change.rows(), change.cols());
    const View wide = work.wide.columns(0, slab.inputs.cols);
    gemm(panel(wide), panel(slab.inputs), kPlain, change, kAdjoint);
    for (Index b = 0; b < slab.count; ++b) {
      const Lane weight = shares[slab.plant] * stiffened(slab.batches[b].curved_weight, stiffness);
      small_product<true, false>(work.Q, slab(slab.outputs, b), slab(wide, b));
      fill(work.Q, [&](Index i, Index j) { return weight * work.Q(i, j); });
      slab.batches[b].curvature->apply(work.curved, work.Q, work.scratch);
      small_product<false, false>(slab(wide, b), slab(slab.outputs, b), work.curved);
    }
    gemm(work.sum, panel(wide), kAdjoint, panel(slab.inputs), kPlain, 1);
  });
  change.setZero();
  for (const Work& work : works)
    if (work.sum.size()) change += work.sum;
  return lower(composed, change);
}

}  // namespace qef
