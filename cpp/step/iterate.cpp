#include "step/iterate.hpp"

#include <utility>

#include "factor/balance.hpp"
#include "simd/real_products.hpp"
#include "step/shifted_solve.hpp"

namespace qef {
namespace {

// The columns of a slab, in entries.
constexpr Index kSlabColumns = 32;

void set_identity(const View& a) {
  fill(a, [](Index i, Index j) { return broadcast(Complex(i == j)); });
}

void set_constant(const View& a, const Matrix& values) {
  fill(a, [&](Index i, Index j) { return broadcast(Complex(values(i, j))); });
}

// Modes pay from this order on, and poles and residues at so many states for each command or record.
constexpr Index kLeastModalOrder = 12, kStatesPerPort = 6;
// From this order on, the products of a step are `kAwake`.
constexpr Index kLeastAwakeOrder = 48;

// The rows of the output side run backwards.
Matrix flipped(Matrix change, Index order) {
  change.topRows(order).colwise().reverseInPlace();
  return change;
}

// Room for a matrix of at least this size.
View room(LaneMatrix& matrix, Index rows, Index cols) {
  if (matrix.rows < rows || matrix.cols < cols)
    matrix = {std::max(matrix.rows, rows), std::max(matrix.cols, cols)};
  return matrix.block(0, 0, rows, cols);
}

// `real_product` wants an even number of columns.
Index even_count(const Slab& slab) { return slab.count + slab.count % 2; }

// A batch's matrix, row by row, in a column of `entries`.
View unpacked(const View& matrix, const View& entries, Index batch) {
  fill(matrix, [&](Index i, Index j) { return entries(i * matrix.cols + j, batch); });
  return matrix;
}

}  // namespace

// One thread's workspace, and its share of a sum over slabs.
struct Iterate::Work {
  LaneMatrix wide{0, 0}, Q{0, 0}, first{0, 0}, second{0, 0}, basis{0, 0}, scratch{0, 0};
  Matrix sum;
  RowMatrix modal_sum;
};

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
  factorise(nullptr);
  evaluate(nullptr);
}

Iterate::Iterate(const Iterate& base, Gains controller, Vector turn, const Iterate* near)
    : trials(base.trials),
      execution(base.execution),
      gains(std::move(controller)),
      angles(std::move(turn)),
      is_base_(false) {
  for (const Slab& slab : base.slabs) slabs.push_back({slab.batches, slab.count, slab.plant});
  factorise(near);
  evaluate(&base);
}

// The rows of the output side run backwards, so that Sᵀ is upper triangular too.
void Iterate::factorise(const Iterate* near) {
  const Index k = gains.a.rows(), r = gains.b.cols(), d = gains.c.rows();
  Matrix Z = Matrix::Identity(k, k), mix = Matrix::Identity(r, angles.size() ? 3 * r : r);
  const Vector scale = gains.a.allFinite() ? balance(gains.a) : Vector::Ones(k);
  S_ = scaled(gains.a, scale);
  std::optional<RealModes> form;
  if (k >= kLeastModalOrder) {
    if (near && near->modes_)
      form = near->modes_->rescaled(scale.cwiseInverse()).moved_to(S_, execution.threads);
    if (!form) form = RealModes::of(S_);
    if (form && !PoleResidue::suits(*form)) form.reset();
  }
  if (form)
    S_ = form->S, Z = form->V, modes_ = form->rescaled(scale);
  else if (real_schur(S_, Z, false) < 0)
    S_ = Vector::Constant(k, std::nan("")).asDiagonal();
  for (Index j = 0; j < angles.size(); ++j)
    mix(j, r + j) = std::sin(angles[j]), mix(j, 2 * r + j) = 1 - std::cos(angles[j]);
  const Matrix from = scale.asDiagonal() * Z;
  right_inverse = (form ? form->W : Matrix(Z.transpose())) * scale.cwiseInverse().asDiagonal();
  left_inverse = from.rowwise().reverse();
  frame = {block_diagonal(right_inverse.colwise().reverse(), Matrix::Identity(d, d)),
           block_diagonal(from, mix)};
  b_ = real_gemm(real_gemm(right_inverse, kPlain, gains.b, kPlain), kPlain, mix, kPlain);
  c_ = real_gemm(gains.c, kPlain, from, kPlain);
  if (form && k >= kStatesPerPort * std::max(d, r)) modal_.emplace(S_, b_, c_);
}

void Iterate::respond(Slab& slab, Work& work) const {
  const Index k = S_.rows(), d = c_.rows(), r = b_.cols();
  slab.K = {d, slab.count * r};
  if (modal_) {
    const View basis = room(work.basis, k, even_count(slab)), entries = room(work.wide, d * r, basis.cols);
    modal_->set_basis(slab.batches, slab.count, basis);
    real_product(entries, modal_->terms, basis);
    for (Index b = 0; b < slab.count; ++b) unpacked(slab(slab.K, b), entries, b);
    return;
  }
  slab.inputs = {k + r, slab.count * r};
  const View states = slab.inputs.middle_rows(0, k);
  for (Index b = 0; b < slab.count; ++b) set_constant(slab(states, b), b_);
  shifted_solve(S_, slab, 1, states, !modes_);
  gemm(panel(slab.K), panel(states), kPlain, c_, kAdjoint);
}

double Iterate::slab_flops() const {
  const Index k = S_.rows(), d = c_.rows(), r = b_.cols();
  const double of_states = modal_ ? k * (8.0 * d * r + 50) : 4.0 * r * (k + 8 * d + 8) * (k + r);
  return (k < kLeastAwakeOrder ? 1 : kAwake) * kLanes * slabs[0].count *
         (of_states + slabs[0].batches->curvature->flops());
}

void Iterate::evaluate(const Iterate* base) {
  const Index d = c_.rows(), r = b_.cols();
  struct Sums {
    double first = 0, coarse = 0, size = 0, second = 0, strain = 0, rough = 0;
  };
  std::vector<Sums> sums(slabs.size());
  std::vector<Work> works(execution.threads);
  for_each_task(execution, slabs.size(), slab_flops(), [&](long task, int thread) {
    Slab& slab = slabs[task];
    respond(slab, works[thread]);
    slab.phase = {1, slab.count}, slab.pull = {d, slab.count * r}, slab.right = {r, slab.count * r};
    if (base) slab.Q = {d, slab.count * r};
    const LaneMatrix change(d, r);
    for (Index b = 0; b < slab.count; ++b) {
      const Batch& batch = slab.batches[b];
      const View pull = slab(slab.pull, b);
      slab.phase(0, b) = shifted_phase(S_, batch.frequency);
      fill(pull, [&](Index i, Index j) { return batch.weight * batch.slope(i, j); });
      if (!base) {
        set_identity(slab(slab.right, b));
        continue;
      }
      const View K = slab(slab.K, b), old = slab(base->slabs[task].K, b), Q = slab(slab.Q, b),
                 inverse = slab(slab.right, b);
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
      if (!batch.curvature->has_many_terms()) continue;
      batch.curvature->apply_roughly(change, Q, works[thread].scratch);
      const Lane miss = batch.curved_weight * (inner(change, Q) - second);
      total.rough += sum(miss < 0 ? -miss : miss);
    }
  });
  values.resize(trials.size()), doubts.resize(trials.size());
  for (size_t plant = 0, task = 0; plant < trials.size(); ++plant) {
    Sums total;
    for (; task < slabs.size() && slabs[task].plant == Index(plant); ++task) {
      total.first += sums[task].first, total.coarse += sums[task].coarse;
      total.size += sums[task].size, total.second += sums[task].second;
      total.rough += sums[task].rough, strain = std::max(strain, sums[task].strain);
    }
    values[plant] = trials[plant]->value + (total.first + total.second / 2);
    if (total.rough > 0) roughness = std::max(roughness, total.rough / std::abs(total.second));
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

bool Iterate::has_many_terms() const {
  for (const Slab& slab : slabs)
    for (Index b = 0; slab.curved() && b < slab.count; ++b)
      if (slab.batches[b].curvature->has_many_terms()) return true;
  return false;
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

// With R = (iλ − a)⁻¹, dK = [c R, I] · change · [R b; I].
void Iterate::set_signals(Slab& slab) const {
  const Index k = S_.rows(), d = c_.rows(), r = b_.cols();
  const auto solve = [&](const View& side, const Matrix& S, const Matrix& ports, double sign) {
    const View states = side.middle_rows(0, k);
    for (Index b = 0; b < slab.count; ++b) set_constant(slab(states, b), ports);
    shifted_solve(S, slab, sign, states, !modes_);
  };
  if (modal_) solve(slab.inputs = {k + r, slab.count * r}, S_, b_, 1);
  solve(slab.outputs = {k + d, slab.count * d}, backwards_, c_.transpose().colwise().reverse(), -1);
  const LaneMatrix copy(is_base_ ? 0 : k, std::max(d, r));
  for (Index b = 0; b < slab.count; ++b)
    for (const auto& [side, factor] : {std::pair(slab(slab.inputs, b), slab(slab.right, b)),
                                       std::pair(slab(slab.outputs, b), slab(slab.left, b))}) {
      fill(side.middle_rows(k, side.cols), factor);
      if (is_base_) continue;
      fill(copy.columns(0, side.cols), side);
      small_product<false, false>(side.middle_rows(0, k), copy.columns(0, side.cols), factor);
    }
}

void Iterate::add_signals() {
  linearise();
  if (!modal_ || std::exchange(has_signals_, true)) return;
  const double flops = kLanes * slabs[0].count * 20.0 * S_.rows() * square(c_.rows() + b_.cols());
  for_each_task(execution, slabs.size(), flops / 4, [&](long task, int) {
    if (slabs[task].curved()) set_signals(slabs[task]);
  });
}

void Iterate::push(const Slab& slab, const Change& change, Work& work) const {
  const Index d = c_.rows(), r = b_.cols();
  const View Q = room(work.Q, d, slab.count * r);
  if (!modal_) {
    const View wide = room(work.wide, slab.outputs.rows, slab.inputs.cols);
    gemm(panel(wide), panel(slab.inputs), kPlain, change.matrices, kAdjoint);
    for (Index b = 0; b < slab.count; ++b)
      small_product<true, false>(slab(Q, b), slab(slab.outputs, b), slab(wide, b));
    return;
  }
  const View entries = room(work.wide, d * r, slab.basis.cols), dK = room(work.first, d, r),
             half = room(work.second, d, r);
  real_product(entries, change.terms, slab.basis);
  for (Index b = 0; b < slab.count; ++b) {
    small_product<true, false>(half, slab(slab.left, b), unpacked(dK, entries, b));
    small_product<false, false>(slab(Q, b), half, slab(slab.right, b));
  }
}

void Iterate::pull(const Slab& slab, const View& of_Q, Work& work) const {
  const Index k = S_.rows(), d = c_.rows(), r = b_.cols();
  if (!modal_) {
    const View wide = room(work.wide, slab.outputs.rows, slab.inputs.cols);
    for (Index b = 0; b < slab.count; ++b)
      small_product<false, false>(slab(wide, b), slab(slab.outputs, b), slab(of_Q, b));
    if (work.sum.size() == 0) work.sum.setZero(k + d, k + r);
    return gemm(work.sum, panel(wide), kAdjoint, panel(slab.inputs), kPlain, 1);
  }
  const View entries = room(work.wide, d * r, slab.count), of_K = room(work.first, d, r),
             half = room(work.second, d, r);
  for (Index b = 0; b < slab.count; ++b) {
    small_product<false, false>(half, slab(slab.left, b), slab(of_Q, b));
    small_product<false, true>(of_K, half, slab(slab.right, b));
    for (Index entry = 0; entry < d * r; ++entry) entries(entry, b) = of_K(entry / r, entry % r);
  }
  // Only a curved slab is read again, and so keeps its basis.
  const View basis = slab.curved() ? View(slab.basis) : room(work.basis, 2 * k, slab.count);
  if (!slab.curved()) modal_->set_basis(slab.batches, slab.count, basis);
  if (work.modal_sum.size() == 0) work.modal_sum.setZero(d * r, 2 * k);
  add_real_outer(work.modal_sum, entries, basis.columns(0, slab.count));
}

Matrix Iterate::total(const Work* works, Index count) const {
  const Index k = S_.rows(), d = c_.rows(), r = b_.cols();
  const auto summed = [&](auto sum, auto Work::* part) {
    for (const Work* work = works; work < works + count; ++work)
      if ((work->*part).size()) sum += work->*part;
    return sum;
  };
  if (!modal_) return summed(Matrix::Zero(k + d, k + r).eval(), &Work::sum);
  return flipped(modal_->pull(summed(RowMatrix::Zero(d * r, 2 * k).eval(), &Work::modal_sum)), k);
}

void Iterate::linearise() {
  if (std::exchange(linearised_, true)) return;
  const Index d = c_.rows(), threads = execution.threads;
  backwards_ = S_.transpose().reverse();
  std::vector<Work> works(trials.size() * threads);
  for_each_task(execution, slabs.size(), 2 * slab_flops(), [&](long task, int thread) {
    Slab& slab = slabs[task];
    slab.left = {d, slab.count * d};
    for (Index b = 0; b < slab.count; ++b) {
      const View left = slab(slab.left, b);
      is_base_ ? set_zero(left) : small_product<true, true>(left, slab.batches[b].T4, slab(slab.Q, b));
      for (Index i = 0; i < d; ++i) left(i, i).re += 1;
    }
    if (!modal_)
      set_signals(slab);
    else if (slab.curved())
      modal_->set_basis(slab.batches, slab.count, slab.basis = {2 * S_.rows(), even_count(slab)});
    pull(slab, slab.pull, works[slab.plant * threads + thread]);
  });
  for (size_t plant = 0; plant < trials.size(); ++plant)
    gradients_.push_back(total(&works[plant * threads], threads));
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

Vector Iterate::curve(const Frame& composed, const Vector& direction, const Vector& shares, double stiffness,
                      bool rough) const {
  const Index k = S_.rows(), r = gains.b.cols(), rows = composed.left.cols(), cols = composed.right.rows();
  Change prepared{composed.lift({direction.data(), rows, cols, rows}, execution.threads), {}};
  Matrix& change = prepared.matrices;
  for (Index j = 0; j < angles.size(); ++j)
    for (Index i = 0; i < k; ++i) {
      const double turn = b_(k - 1 - i, j) * direction[rows * cols + j];
      change(i, k + r + j) += std::cos(angles[j]) * turn;
      change(i, k + 2 * r + j) += std::sin(angles[j]) * turn;
    }
  if (modal_) prepared.terms = modal_->push(flipped(std::move(change), k));
  std::vector<const Slab*> used;
  for (const Slab& slab : slabs)
    if (slab.curved() && shares[slab.plant] > 0) used.push_back(&slab);
  std::vector<Work> works(execution.threads);
  for_each_task(execution, used.size(), 2 * slab_flops(), [&](long task, int thread) {
    const Slab& slab = *used[task];
    Work& work = works[thread];
    push(slab, prepared, work);
    const View all = work.Q.columns(0, slab.K.cols), weighted = room(work.first, all.rows, b_.cols());
    for (Index b = 0; b < slab.count; ++b) {
      const Lane weight = shares[slab.plant] * stiffened(slab.batches[b].curved_weight, stiffness);
      const View Q = slab(all, b);
      fill(weighted, [&](Index i, Index j) { return weight * Q(i, j); });
      const Curvature& curvature = *slab.batches[b].curvature;
      rough ? curvature.apply_roughly(Q, weighted, work.scratch) : curvature.apply(Q, weighted, work.scratch);
    }
    pull(slab, all, work);
  });
  return lower(composed, total(works.data(), works.size()));
}

}  // namespace qef
