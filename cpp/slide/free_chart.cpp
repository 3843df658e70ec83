#include "slide/free_chart.hpp"

namespace qef {
namespace {

// To move a combination of states that is seen so faintly, relative to the most, takes entries so large that
// their round-off shows in the cost.
constexpr double kFaintest = 1e-6;
// Long steps skew the controller's basis, until the combination that carries its response is too faint to
// move. So a step changes the basis once the states' shares of a response exceed their sum by this factor.
// Until then it stays, since a continuation extrapolates the entries.
constexpr double kMostCancellation = 1e3;

// `seen` has a column for each state.
bool cancels(const Matrix& seen, const Matrix& b) {
  const Matrix shares = real_times(Matrix(seen.colwise().norm()), Matrix(b.cwiseAbs()));
  return (shares.array() > kMostCancellation * real_times(seen, b).colwise().norm().array()).any();
}

}  // namespace

FreeChart::FreeChart(const Surrogate& surrogate, Gains gains)
    : gains_(std::move(gains)),
      d_(gains_.c.rows()),
      r_(gains_.b.cols()),
      width_(d_ + surrogate.records()),
      sites_(surrogate.sites.size()),
      angles_(surrogate.records() > r_ ? r_ : 0) {
  const Readout readout(gains_.a, gains_.c, surrogate.sites);
  const Matrix b = real_gemm(readout.into, kPlain, gains_.b, kPlain);
  responses_ = {r_, sites_ * d_};
  gemm(panel(responses_), panel(readout.states), kPlain, b, kPlain);
  choose_basis(surrogate, readout, responses_);
  const Index rank = states_.cols(), feeds = rank + (d_ > 1 ? d_ : 0);
  basis_ = {rank, sites_ * d_};
  gemm(panel(basis_), panel(readout.states), kPlain, states_, kPlain);
  states_ = real_gemm(readout.back, kPlain, states_, kPlain);

  first_b_ = feeds * d_, first_angle_ = first_b_ + rank * r_;
  const Index size = first_angle_ + angles_;
  low.setConstant(size, -kInfinity), high.setConstant(size, kInfinity);
  metric.setOnes(size), metric.segment(first_b_, rank * r_).setZero();
  derivatives_ = {size, sites_ * d_ * width_};
  set_zero(derivatives_);
  for (Index site = 0; site < sites_; ++site)
    for (Index i = 0; i < d_; ++i)
      for (Index m = 0; m < feeds; ++m) {
        const Entry seen =
            m < rank ? basis_(m, site * d_ + i) : broadcast(Complex(m - rank == i ? units_[i] : 0));
        for (Index j = 0; j < d_; ++j) {
          Entry* row = site_block(derivatives_, j * feeds + m, site, d_, width_).row(i);
          row[j] = broadcast(1 / units_[j]) * seen;
          for (Index k = 0; k < r_; ++k) row[d_ + k] = row[j] * responses_(k, site * d_ + j);
        }
        for (Index k = 0; m < rank && k < r_; ++k)
          site_block(derivatives_, of_b(m, k), site, d_, width_)(i, d_ + k) = seen;
      }
}

// L enters X as φ L (I + K T₄). The basis makes that orthonormal on the broad nodes, whatever the
// controller's own.
void FreeChart::choose_basis(const Surrogate& surrogate, const Readout& readout, const View& responses) {
  std::vector<Index> broad;
  for (const auto& plant : surrogate.plants)
    for (Index site = plant.broad; site < plant.linear; ++site) broad.push_back(site);
  units_.setZero(d_);
  for (const Index site : broad)
    for (Index i = 0; i < d_; ++i) {
      const Batch& nodes = surrogate.node(site).nodes;
      units_[i] += sum(squared_norm(nodes.curvature->commands.middle_rows(i, 1)));
    }
  units_ = units_.unaryExpr([](double power) { return power > 0 ? 1 / std::sqrt(power) : 1; });

  const Index k = readout.states.rows;
  const LaneMatrix signals(k, broad.size() * d_), sensitivity(d_, d_);
  for (size_t n = 0; n < broad.size(); ++n) {
    const Index site = broad[n];
    fill(sensitivity, [&](Index i, Index j) {
      Entry total = broadcast(Complex(i == j));
      for (Index m = 0; m < r_; ++m)
        add_product(total, responses(m, site * d_ + i), surrogate.sites[site].T4(m, j));
      return total;
    });
    Lane weight = norm(invert(sensitivity));
    for (int l = 0; l < kLanes; ++l) weight[l] = std::pow(weight[l], 0.5 / d_);
    weight *= sqrt(surrogate.node(site).share / double(surrogate.plants.size()));
    fill(signals.columns(n * d_, d_),
         [&](Index m, Index i) { return (weight / units_[i]) * readout.states(m, site * d_ + i); });
  }
  const Matrix factor = triangular_factor(panel(signals));
  const Vector scale = factor.colwise().norm().unaryExpr([](double size) { return size > 0 ? 1 / size : 1; });
  const Singular svd = singular(factor * scale.asDiagonal());
  Index rank = 0;
  while (rank < k && svd.values[rank] > kFaintest * svd.values[0]) ++rank;
  states_ = scale.asDiagonal() * svd.V_transposed.topRows(rank).transpose() *
            svd.values.head(rank).cwiseInverse().asDiagonal();
  if (cancels(real_times(factor, readout.into), gains_.b) ||
      cancels(factor, real_times(readout.into, gains_.b))) {
    into_ = real_times(svd.V_transposed, Matrix(scale.cwiseInverse().asDiagonal() * readout.into));
    back_ = real_gemm(Matrix(readout.back * scale.asDiagonal()), kPlain, svd.V_transposed, kAdjoint);
  }
}

std::array<double, 3> FreeChart::mix(const Vector& x, Index j, int derivative) const {
  const double angle = x[first_angle_ + j], sine = std::sin(angle), cosine = std::cos(angle);
  if (derivative == 0) return {1, sine, 2 * square(std::sin(angle / 2))};
  return derivative == 1 ? std::array{0.0, cosine, sine} : std::array{0.0, -sine, cosine};
}

Entry FreeChart::response(const Vector& x, Index column, Index j) const {
  Entry total = responses_(j, column);
  for (Index m = 0; m < basis_.rows; ++m) total += broadcast(x[of_b(m, j)]) * basis_(m, column);
  return total;
}

bool FreeChart::place(const Vector& x, const View& fractions) {
  gemm(panel(fractions), panel(derivatives_.middle_rows(0, first_angle_)), kPlain,
       Panel(x.data(), first_angle_, 1, x.size()), kPlain);
  for (Index j = 0; j < angles_; ++j) {
    const auto shares = mix(x, j, 0);
    for (Index column = 0; column < sites_ * d_; ++column) {
      const Entry whole = response(x, column, j);
      for (const Index m : {1, 2})
        fractions(0, column * width_ + d_ + m * r_ + j) = broadcast(shares[m]) * whole;
    }
  }
  return true;
}

View FreeChart::derivatives(const Vector& x) {
  for (Index j = 0; j < angles_; ++j) {
    const auto shares = mix(x, j, 0), turning = mix(x, j, 1);
    for (Index column = 0; column < sites_ * d_; ++column) {
      const Entry whole = response(x, column, j);
      for (const Index m : {1, 2}) {
        const Index place = column * width_ + d_ + m * r_ + j;
        derivatives_(first_angle_ + j, place) = broadcast(turning[m]) * whole;
        for (Index k = 0; k < basis_.rows; ++k)
          derivatives_(of_b(k, j), place) = broadcast(shares[m]) * basis_(k, column);
      }
    }
  }
  return derivatives_;
}

void FreeChart::add_second(const Vector& x, const View& pull, Matrix& hessian) {
  const auto dot = [](const Entry& a, const Entry& b) { return sum(a.re * b.re + a.im * b.im); };
  for (Index j = 0; j < angles_; ++j) {
    const auto turning = mix(x, j, 1), bending = mix(x, j, 2);
    const Index angle = first_angle_ + j;
    for (Index column = 0; column < sites_ * d_; ++column) {
      const Entry &first = pull(0, column * width_ + d_ + r_ + j),
                  &second = pull(0, column * width_ + d_ + 2 * r_ + j);
      hessian(angle, angle) +=
          dot(broadcast(bending[1]) * first + broadcast(bending[2]) * second, response(x, column, j));
      const Entry turned = broadcast(turning[1]) * first + broadcast(turning[2]) * second;
      for (Index k = 0; k < basis_.rows; ++k)
        hessian(angle, of_b(k, j)) = hessian(of_b(k, j), angle) += dot(turned, basis_(k, column));
    }
  }
}

std::vector<Index> FreeChart::curved() const {
  std::vector<Index> found;
  for (Index p = 0; p < first_b_; ++p)
    if (p % (first_b_ / d_) >= states_.cols()) found.push_back(p);
  for (Index j = 0; j < angles_; ++j) found.push_back(first_angle_ + j);
  return found;
}

std::pair<Gains, Vector> FreeChart::variables(const Vector& x) const {
  const Index rank = states_.cols();
  const Matrix feeds =
      Eigen::Map<const Matrix>(x.data(), first_b_ / d_, d_) * units_.cwiseInverse().asDiagonal();
  Gains next = gains_;
  if (d_ > 1)
    next.c = real_solve(Matrix::Identity(d_, d_) - units_.asDiagonal() * feeds.bottomRows(d_), gains_.c);
  next.a += real_times(real_times(states_, feeds.topRows(rank)), next.c);
  next.b += real_times(states_, Eigen::Map<const Matrix>(x.data() + first_b_, rank, r_));
  if (into_.size())
    next = {real_times(into_, real_times(next.a, back_)), real_times(into_, next.b),
            real_times(next.c, back_)};
  return {std::move(next), x.tail(angles_)};
}

}  // namespace qef
