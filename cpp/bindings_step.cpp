// The starts, trials and steps of a design.
#include "bindings.hpp"
#include "start/outline.hpp"
#include "start/resonances.hpp"
#include "start/truncation.hpp"
#include "step/directions.hpp"
#include "step/step.hpp"

namespace qef {
namespace {

Gains checked_gains(Matrices given, Index commands, Index records) {
  auto& [a, b, c] = given;
  require(a.size() && b.size() && a.cols() == a.rows() && b.rows() == a.rows() && c.cols() == a.rows() &&
              c.rows() == commands && commands > 0 && (records == b.cols() || records == 3 * b.cols()),
          "The controller does not fit the plant.");
  return {std::move(a), std::move(b), std::move(c)};
}

const OpenLoop* modal_form(const Problem& problem, bool by_modes, int threads) {
  return by_modes ? problem.open_loop(std::max(threads, 1)).get() : nullptr;
}

std::vector<Matrices> truncations(const Problem& problem, const Matrices& given, const Matrix& driven,
                                  const Matrix& seen, Index order) {
  const Gains gains = checked_gains(given, problem.E.cols(), problem.C.rows());
  const Index k = gains.a.rows();
  require(order > 0 && order <= k && driven.rows() == k && driven.cols() == k && seen.rows() == k &&
              seen.cols() == k,
          "The Gramians or the order do not fit the controller.");
  std::vector<Matrices> found;
  for (const auto& cut :
       {balanced_truncation(gains, driven, seen, order), strongest_modes(gains, problem.K, driven, order)})
    if (cut) found.emplace_back(cut->a, cut->b, cut->c);
  return found;
}

void bind_directions(py::module_& module) {
  py::class_<Directions>(module, "Directions", py::module_local())
      .def("record",
           [](Directions& directions, const Vector& move, const Vector& change) {
             require(move.size() == change.size() && (!directions.size || move.size() == directions.size),
                     "The move does not fit.");
             directions.record(move, change);
           })
      .def(
          "step",
          [](Directions& directions, const Vector& gradient, Slope& slope, double damping) {
            require(gradient.size() == slope.size() && (!directions.size || slope.size() == directions.size),
                    "The gradient does not fit.");
            return directions.step(gradient, slope, damping);
          },
          Release());
  py::class_<QuasiNewton, Directions>(module, "QuasiNewton", py::module_local()).def(py::init());
  py::class_<Steepest, Directions>(module, "Steepest", py::module_local()).def(py::init());
}

}  // namespace

Gains checked_gains(Matrices given, const Trials& trials) {
  require(!trials.empty(), "There is no trial.");
  for (const auto& trial : trials) {
    require(trial && trial->outcome == Trial::kFinite, "A trial has no finite cost.");
    const View &first = trials[0]->batches[0].T4, &own = trial->batches[0].T4;
    require(own.rows == first.rows && own.cols == first.cols, "The trials have different ports.");
  }
  const View& T4 = trials[0]->batches[0].T4;
  return checked_gains(std::move(given), T4.cols, T4.rows);
}

void bind_step(py::module_& module) {
  py::class_<Problem>(module, "Problem", py::module_local())
      .def(py::init([](Matrix A, Matrix B, Matrix C, Matrix D, Matrix E, Matrix S, Matrix K) {
        const Index n = A.rows();
        require(n && A.cols() == n && B.rows() == n && B.cols() && B.cols() % 2 == 0 && C.cols() == n &&
                    D.rows() == C.rows() && D.cols() == B.cols() && E.rows() == n && S.size() &&
                    S.cols() == n && K.rows() == S.rows() && K.cols() == E.cols(),
                "The matrices of a problem do not fit together.");
        return Problem{std::move(A), std::move(B), std::move(C), std::move(D),
                       std::move(E), std::move(S), std::move(K)};
      }))
      .def("close",
           [](const Problem& problem, Matrix a, Matrix b, Matrix c) {
             require(a.rows() == a.cols() && b.rows() == a.rows() && c.cols() == a.rows() &&
                         b.cols() <= problem.C.rows() && c.rows() == problem.E.cols(),
                     "The controller does not fit the problem.");
             return closed_loop(problem, {std::move(a), std::move(b), std::move(c)});
           })
      .def(
          "feed_back",
          [](const Problem& problem, const Matrices& given, int threads) {
            require(threads > 0, "A loop needs a thread.");
            const Gains gains = checked_gains(given, problem.E.cols(), problem.C.rows());
            return Feedback::close(problem, gains, interruptible(threads));
          },
          Release())
      .def(
          "poles",
          [](const Problem& problem, bool by_modes, int threads) {
            return plant_poles(problem, modal_form(problem, by_modes, threads));
          },
          Release())
      .def(
          "resonances",
          [](const Problem& problem, size_t count, double width, bool by_modes, int threads) {
            require(problem.C.size() && problem.E.size(), "The plant has no loop.");
            return leading_resonances(problem, modal_form(problem, by_modes, threads), count, width);
          },
          Release())
      .def(
          "outline",
          [](const Problem& problem, int threads) -> std::optional<std::array<Matrix, 6>> {
            const OpenLoop* open = modal_form(problem, true, threads);
            const auto found = open ? outline(problem, *open) : std::nullopt;
            if (!found) return std::nullopt;
            return std::array{found->A, found->B, found->C, found->D, found->E, found->S};
          },
          Release())
      .def("truncations", truncations, Release());

  py::class_<Feedback, Spectra, std::shared_ptr<Feedback>>(module, "Feedback", py::module_local())
      .def_property_readonly("poles", &Feedback::poles)
      .def_property_readonly("stable", &Feedback::stable)
      .def("peak", [](const Feedback& loop) { return loop.peak(); }, Release());

  py::class_<Trial, std::shared_ptr<Trial>>(module, "Trial", py::module_local())
      .def_readonly("value", &Trial::value)
      .def_readonly("error", &Trial::error)
      .def_readonly("near_limit", &Trial::near_limit)
      .def_readonly("odds", &Trial::odds)
      .def_readonly("scale", &Trial::scale)
      .def_readonly("level", &Trial::level)
      .def_readonly("factorisation", &Trial::factorisation)
      .def_readonly("feedback", &Trial::feedback);

  module.def(
      "try_on_all",
      [](const std::vector<const Problem*>& problems, const Matrices& given, double theta, double tolerance,
         int level, bool by_modes, int threads) {
        require(!problems.empty() && level >= 8 && level % 8 == 0 && threads > 0,
                "A trial needs a problem, a level and a thread.");
        Gains gains;
        for (const Problem* problem : problems) {
          require(problem, "A problem is missing.");
          gains = checked_gains(given, problem->E.cols(), problem->C.rows());
        }
        return try_on_all(problems, gains, {theta, tolerance, level, by_modes}, interruptible(threads));
      },
      Release());

  module.def(
      "take_step",
      [](const Trials& trials, const Matrices& given, const std::pair<double, Vector>& trust, double rtol,
         double limit, Index order, int threads) {
        const auto& [damping, multipliers] = trust;
        require(multipliers.size() == Index(trials.size()) && threads > 0, "Each plant needs a multiplier.");
        Step s = take_step(trials, checked_gains(given, trials), {damping, multipliers}, {rtol, limit, order},
                           interruptible(threads));
        return std::tuple(std::move(s.gains.a), std::move(s.gains.b), std::move(s.gains.c),
                          std::move(s.angles), s.trust.damping, std::move(s.trust.multipliers), s.predicted,
                          s.ending == Step::kMinimum, s.coarse, s.seeded, std::move(s.by_gain), s.peak);
      },
      Release());

  py::class_<Slope>(module, "Slope", py::module_local())
      .def(py::init([](const Trials& trials, const Matrices& given, int threads) {
        require(threads > 0, "A slope needs a thread.");
        const py::gil_scoped_release release;
        return std::make_unique<Slope>(trials, checked_gains(given, trials), threads);
      }))
      .def(
          "gradient",
          [](const Slope& slope, Index plant) {
            require(plant >= 0 && plant < slope.plants(), "There is no such plant.");
            return slope.gradient(plant);
          },
          Release())
      .def("moved",
           [](const Slope& slope, const Vector& direction) {
             require(direction.size() == slope.size(), "The direction does not fit.");
             const auto [gains, turn] = slope.moved(direction);
             return std::pair(Matrices{gains.a, gains.b, gains.c}, turn);
           })
      .def(
          "curve",
          [](const Slope& slope, Index plant, const Matrix& directions) {
            require(plant >= 0 && plant < slope.plants() && directions.rows() == slope.size(),
                    "The directions do not fit.");
            return slope.curve(plant, directions);
          },
          Release())
      .def(
          "precondition",
          [](Slope& slope, const Vector& gradient, double damping) {
            require(gradient.size() == slope.size(), "The gradient does not fit.");
            return slope.precondition(gradient, damping);
          },
          Release());
  bind_directions(module);
}

}  // namespace qef
