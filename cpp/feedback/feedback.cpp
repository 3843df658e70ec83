#include "feedback/feedback.hpp"

#include <algorithm>
#include <stdexcept>

#include "feedback/closed_poles.hpp"
#include "frequency/factor_kernel.hpp"

namespace qef {
namespace {

// Every rule has a node at zero. A pole that is this much nearer to it than the closed loop's, as an
// integrator is, would cost that node its digits.
constexpr double kLeastPole = 1e-4;
// The round-off that `peak` may have.
constexpr double kPeakTolerance = 1e-3;

double slowest(const std::vector<Point>& poles) {
  double least = kInfinity;
  for (const Point& pole : poles) least = std::min(least, std::norm(pole.value()));
  return std::sqrt(least);
}

}  // namespace

std::shared_ptr<Feedback> Feedback::close(const Problem& problem, const Gains& gains,
                                          const Execution& execution) {
  const auto open = gains.b.cols() == problem.C.rows() ? problem.open_loop(execution.threads) : nullptr;
  if (!(open && gains.a.size() && gains.a.allFinite() && gains.b.allFinite() && gains.c.allFinite()))
    return nullptr;
  const auto form = OpenForm::of(gains.a, gains.b * open->record_scale.cwiseInverse().asDiagonal(),
                                 open->command_scale.cwiseInverse().asDiagonal() * gains.c, 1);
  if (!form) return nullptr;
  const auto loop = std::make_shared<Feedback>(open, *form);
  const Index r = open->records(), d = open->commands();
  auto roots =
      closed_poles({open->modes, open->returned, r, d}, {loop->controller, loop->gains, d, r}, execution);
  if (!roots ||
      std::min(slowest(open->modes.poles), slowest(loop->controller.poles)) < kLeastPole * slowest(*roots))
    return nullptr;
  loop->roots = std::move(*roots);
  return loop;
}

Feedback::Feedback(std::shared_ptr<const OpenLoop> open, const OpenForm& form)
    : plant(std::move(open)),
      controller(form),
      gains(controller.residues(form.transfer.C, form.transfer.B)) {}

CVector Feedback::poles() const {
  return CVector::NullaryExpr(roots.size(), [&](Index j) { return roots[j].value(); });
}

double Feedback::peak(double enough) const {
  // Off the centre, which may be that of an undamped mode of the plant.
  std::vector<Frequency> places;
  for (const auto& [growth, frequency] : roots)
    if (frequency.anchor + frequency.offset >= growth)
      places.push_back({frequency.anchor, frequency.offset - growth});
  std::sort(places.begin(), places.end(),
            [](const Frequency& a, const Frequency& b) { return a.anchor < b.anchor; });
  while (places.size() % kLanes) places.push_back(places.back());
  FeedbackReader reader(*this, 1, false);
  double most = 0;
  for (size_t first = 0; first < places.size() && most < enough; first += kLanes)
    most = std::max(most, largest(squared_norm(reader.evaluate(&places[first], kPeakTolerance, outputs()))));
  return 2 * most;
}

double Feedback::node_flops() const {
  const TermTable& table = *plant->table;
  const double width = table.has_spectra() ? table.width() : fields(),
               order = std::min<double>(width, outputs());
  return 4000 + 2 * table.flops() + (table.has_spectra() ? 0 : plant->outputs() * plant->fields_flops()) +
         12 * order * width * outputs() + 50 * order * square(order);
}

std::function<std::unique_ptr<Reader>()> Feedback::readers(double theta) const {
  return [this, theta] { return std::make_unique<FeedbackReader>(*this, theta, false); };
}

Spectra::Sample Feedback::sample(double theta, const Frequency& frequency) const {
  FeedbackReader reader(*this, theta, false);
  const CMatrix F = reader.whole(in_all_lanes(frequency).data()).lane(0);
  return {F, F.norm() > 0 ? reader.noise[0] / (2 * F.norm()) : 0};
}

NodeSum Feedback::sum(double theta, const NodesView& nodes, Kernel kernel, bool with_adjoint,
                      double tolerance, const Execution& execution) const {
  if (with_adjoint) throw std::invalid_argument("A loop that is closed at each node has no adjoint.");
  const int size = team_size(execution, batch_count(nodes), kLanes * node_flops());
  NodeSum total;
  total.values.setZero(nodes.rows());
  std::vector<NodeSum> sums(size);
  run_team(size, execution, [&](Member& member) {
    FeedbackReader reader(*this, theta, false);
    FactorKernel factor_kernel(outputs(), fields(), kernel, tolerance, false);
    NodeSum own;
    for_each_batch(member, nodes, [&](const Frequency* frequencies, Index first, int count) {
      BatchKernel::Results results;
      if (!factor_kernel(reader, frequencies, count, kGramianSlack * tolerance, results))
        return own.admissible = false, member.stop();
      for (int l = 0; l < count; ++l) {
        const NodeResult& result = *results[l];
        total.values[first + l] = result.value;
        own.near_limit += result.inverse > kNearLimit;
        own.value_noise +=
            std::abs(nodes(first + l, 2)) * (result.value_noise + reader.noise[l] * (1 + result.inverse));
      }
    });
    sums[member.index()] = std::move(own);
  });
  for (const NodeSum& own : sums) {
    total.admissible &= own.admissible;
    total.value_noise += own.value_noise, total.near_limit += own.near_limit;
  }
  total.value = total.values.dot(nodes.col(2));
  return total;
}

Closure::Closure(const OpenLoop& plant)
    : K(plant.commands(), plant.records()),
      dK(K.rows, K.cols),
      open(plant.outputs(), K.rows),
      inverse(K.rows, K.rows),
      driven(open.rows, K.rows),
      spread(open.rows, K.cols) {}

void Closure::close(const OpenLoop& plant) {
  for (Index i = 0; i < plant.weighted(); ++i)
    for (Index j = 0; j < K.rows; ++j) open(i, j).re += plant.effort(i, j);
  small_product<false, false>(inverse, K, open.middle_rows(plant.weighted(), K.cols));
  fill(inverse, [&](Index i, Index j) { return broadcast(Complex(i == j)) - inverse(i, j); });
  invert(inverse);
  small_product<false, false>(driven, open, inverse);
  small_product<false, false>(spread, driven, K);
}

void Closure::apply(const View& out, const View& G, double factor) const {
  small_product<false, false>(out, spread, G.middle_rows(G.rows - K.cols, K.cols));
  fill(out, [&](Index i, Index j) { return broadcast(factor) * (G(i, j) + out(i, j)); });
}

FeedbackReader::FeedbackReader(const Feedback& loop, double theta, bool with_records)
    : closure(*loop.plant),
      loop_(loop),
      plant_(*loop.plant),
      root_(std::sqrt(theta / 2)),
      rows_(with_records ? plant_.outputs() : plant_.weighted()),
      reading_(*plant_.table),
      factor_(plant_.outputs(), plant_.table->width()) {}

void FeedbackReader::close(const Frequency* frequencies) {
  reading_.evaluate(frequencies);
  fill(closure.open, reading_.commands.middle_rows(0, plant_.outputs()));
  const View K = closure.K;
  set_zero(K);
  controller_variance_ = Lane{};
  loop_.controller.for_each<false>(Points(frequencies), [&](Index place, const Modes::Values& at) {
    const auto residues = loop_.gains.col(place);
    for (Index i = 0; i < K.rows; ++i)
      for (Index j = 0; j < K.cols; ++j) {
        const Entry residue = broadcast(residues[i * K.cols + j]);
        K(i, j) += residue * at.up + conj(residue * at.down);
      }
    controller_variance_ +=
        loop_.controller.places[place].roughness * residues.squaredNorm() * (norm(at.up) + norm(at.down));
  });
  closure.close(plant_);
}

// An error of the plant reaches V directly, and from the record through `spread`.
Lane FeedbackReader::judge(const View& open, const View& closed) {
  const auto of_V = [&](const View& a) { return squared_norm(a.middle_rows(0, plant_.weighted())); };
  const auto of_records = [&](const View& a) {
    return squared_norm(a.middle_rows(plant_.weighted(), plant_.records()));
  };
  const Lane lever = of_V(closure.spread), gain = squared_norm(closure.K), recorded = of_records(closed);
  const auto through = [&](const TermTable::Pair& variance) {
    return variance.weighted + lever * variance.recorded;
  };
  const Lane terms = of_V(closure.open) * squared_norm(closure.inverse) * gain * of_records(open);
  const Lane variance =
      square(root_) * (2 * through(reading_.fields_variance) + square(2 * kEpsilon) * terms) +
      (through(reading_.commands_variance) * gain + of_V(closure.driven) * controller_variance_) * recorded;
  const Lane size = of_V(closed), error = sqrt(variance);
  noise = error * (2 * sqrt(size) + error);
  return size;
}

View FeedbackReader::evaluate(const Frequency* frequencies, double tolerance, Index) {
  close(frequencies);
  if (!plant_.table->has_spectra()) return whole_as_closed(frequencies);
  const View open = reading_.factor();
  closure.apply(factor_, open, root_);
  const Lane size = judge(open, factor_),
             lever = squared_norm(closure.spread.middle_rows(0, plant_.weighted()));
  // Each column of the factor has a ridge of that size.
  const Lane added = square(root_) * factor_.cols *
                     (reading_.spectra_noise.weighted + lever * reading_.spectra_noise.recorded);
  for (int l = 0; l < kLanes; ++l)
    if (!(added[l] <= std::max(tolerance * size[l], noise[l]))) return whole_as_closed(frequencies);
  noise += added;
  return factor_.middle_rows(0, rows_);
}

View FeedbackReader::whole(const Frequency* frequencies) {
  close(frequencies);
  return whole_as_closed(frequencies);
}

View FeedbackReader::whole_as_closed(const Frequency* frequencies) {
  if (open_.rows == 0) open_ = {plant_.outputs(), plant_.fields()}, whole_ = {open_.rows, open_.cols};
  plant_.respond_to_fields(Points(frequencies), 0, open_);
  closure.apply(whole_, open_, root_);
  judge(open_, whole_);
  return whole_.middle_rows(0, rows_);
}

}  // namespace qef
