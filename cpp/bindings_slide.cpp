// The sliding steps of a design.
#include <pybind11/functional.h>

#include "bindings.hpp"
#include "slide/built_chart.hpp"
#include "slide/free_chart.hpp"
#include "slide/path.hpp"

namespace qef {
namespace {

using Problems = std::vector<const Problem*>;
using Build = std::function<std::optional<Matrices>(Vector)>;
using Stencils = std::function<std::vector<std::vector<std::pair<double, Matrices>>>(Vector, Index)>;
using Building = std::tuple<Build, Stencils, Vector, Vector, Vector>;

// A surrogate with its chart.
struct Terrain {
  Terrain(const Problems& problems, const Trials& trials, Index limited, const Gains& gains, double stability,
          int threads)
      : surrogate(problems, trials, limited, poles_of(gains.a), stability, {std::max(threads, 1), nullptr}) {}

  void adopt(std::unique_ptr<Chart> variables) {
    chart = std::move(variables);
    landscape.emplace(surrogate, *chart);
    landscape->walls.ceilings.setZero(surrogate.limits.size());
  }
  const Vector& checked(const Vector& x) const {
    require(x.size() == chart->metric.size(), "The variables do not fit the chart.");
    return x;
  }

  Surrogate surrogate;
  std::unique_ptr<Chart> chart;
  std::optional<Landscape> landscape;
};

Gains gains_like(const Gains& first, Matrices given) {
  auto& [a, b, c] = given;
  const auto alike = [](const Matrix& x, const Matrix& y) {
    return x.rows() == y.rows() && x.cols() == y.cols();
  };
  require(alike(a, first.a) && alike(b, first.b) && alike(c, first.c), "A controller has changed its sizes.");
  return {std::move(a), std::move(b), std::move(c)};
}

Builder builder_of(const Gains& first, const Building& building) {
  const Build build = std::get<Build>(building);
  const Stencils stencils = std::get<Stencils>(building);
  const Vector &low = std::get<2>(building), &high = std::get<3>(building), &sizes = std::get<4>(building);
  require(sizes.size() && low.size() == sizes.size() && high.size() == sizes.size(),
          "The bounds do not fit.");
  return {[=](const Vector& x) -> std::optional<Gains> {
            if (auto built = build(x)) return gains_like(first, std::move(*built));
            return std::nullopt;
          },
          [=](const Vector& x, Index count) {
            std::vector<Builder::Stencil> all;
            for (auto& stencil : stencils(x, count)) {
              all.emplace_back();
              for (auto& [weight, gains] : stencil)
                all.back().emplace_back(weight, gains_like(first, std::move(gains)));
            }
            return all;
          },
          low, high, sizes};
}

bool fits(const Problem& problem, Index order, const Trial& trial) {
  if (trial.feedback) return trial.feedback->plant == problem.memo->open_loop;
  const Transfer& transfer = trial.factorisation->form.transfer();
  return problem.A.rows() + order == trial.factorisation->scale.size() &&
         problem.B.cols() == transfer.fields() && problem.S.rows() == transfer.outputs();
}

Gains checked_loop(const Problems& problems, const Trials& trials, const Matrices& given) {
  Gains gains = checked_gains(given, trials);
  require(problems.size() == trials.size(), "Each trial needs its problem.");
  for (size_t k = 0; k < trials.size(); ++k) {
    const View& T4 = trials[k]->batches[0].T4;
    require(problems[k] && problems[k]->C.rows() == T4.rows && problems[k]->E.cols() == T4.cols &&
                fits(*problems[k], gains.a.rows(), *trials[k]),
            "A trial does not belong to its problem.");
  }
  return gains;
}

template <Slide (*Follow)(Landscape&, const Errand&, const Execution&)>
auto follow(Terrain& terrain, const std::array<double, 5>& trust, double rtol) {
  const auto [barrier, damping, radius, limit, share] = trust;
  require(barrier > 0 && damping > 0, "A path needs a barrier and a damping.");
  Slide s = Follow(*terrain.landscape, {{barrier, damping}, radius, limit, share, rtol}, interruptible(1));
  return std::tuple(std::move(s.x), s.predicted, s.left, s.length, s.last.barrier, s.last.damping, s.settled,
                    s.iterations);
}

}  // namespace

void bind_slide(py::module_& module) {
  py::class_<Terrain>(module, "Terrain", py::module_local())
      .def(
          py::init([](const Problems& problems, const Trials& trials, const Matrices& given, double stability,
                      int threads, const std::optional<Building>& building, Index limited) {
            const Gains gains = checked_loop(problems, trials, given);
            require(0 <= limited && limited < Index(trials.size()),
                    "Some trial must have a cost to minimise.");
            require(!building || trials[0]->batches[0].T4.rows == gains.b.cols(),
                    "A built controller cannot turn the detectors.");
            std::optional<py::gil_scoped_release> release;
            if (!building) release.emplace();
            auto terrain = std::make_unique<Terrain>(problems, trials, limited, gains, stability, threads);
            if (building)
              terrain->adopt(
                  std::make_unique<BuiltChart>(terrain->surrogate, gains, builder_of(gains, *building)));
            else
              terrain->adopt(std::make_unique<FreeChart>(terrain->surrogate, gains));
            return terrain;
          }),
          py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg("limited") = 0)
      .def("set_walls",
           [](Terrain& terrain, Matrix slopes, Matrix curvatures, Vector weights, Vector ceilings,
              Vector ceiling_weights) {
             const Index size = terrain.chart->metric.size(), limits = terrain.surrogate.limits.size();
             require(slopes.rows() == size && slopes.cols() == weights.size() && curvatures.rows() == size &&
                         curvatures.cols() <= slopes.size() && (size == 0 || curvatures.cols() % size == 0) &&
                         ceilings.size() == limits && ceiling_weights.size() == limits,
                     "The walls do not fit the chart.");
             terrain.landscape->walls = {std::move(slopes), std::move(curvatures), std::move(weights),
                                         std::move(ceilings), std::move(ceiling_weights)};
           })
      .def_property_readonly("metric", [](const Terrain& terrain) { return terrain.landscape->metric; })
      .def_property_readonly("curved",
                             [](const Terrain& terrain) {
                               const auto* chart = dynamic_cast<const FreeChart*>(terrain.chart.get());
                               require(chart, "The caller builds this controller.");
                               return chart->curved();
                             })
      .def_property_readonly("size", [](const Terrain& terrain) { return terrain.chart->metric.size(); })
      .def("slide", follow<slide>, Release())
      .def("make_room", follow<make_room>, Release())
      .def("variables",
           [](const Terrain& terrain, const Vector& x) {
             const auto* chart = dynamic_cast<const FreeChart*>(terrain.chart.get());
             require(chart, "The caller builds this controller.");
             auto [gains, turn] = chart->variables(terrain.checked(x));
             return std::tuple(std::move(gains.a), std::move(gains.b), std::move(gains.c), std::move(turn));
           })
      .def("at",
           [](Terrain& terrain, const Vector& x) {
             const Position at = terrain.landscape->at(terrain.checked(x));
             return at.kind == Position::kBeyondWall ? std::nullopt
                                                     : std::optional(std::pair(at.costs, at.barrier));
           })
      .def("derivatives", [](Terrain& terrain, const Vector& x, const Vector& shares, double barrier) {
        require(shares.size() == Index(terrain.surrogate.plants.size()) &&
                    terrain.landscape->at(terrain.checked(x)).kind != Position::kBeyondWall,
                "Derivatives need a share for each plant, and a place within the walls.");
        Derivatives found = terrain.landscape->derivatives(x, shares, barrier);
        return std::tuple(std::move(found.of_costs), std::move(found.of_barrier), std::move(found.hessian));
      });
}

}  // namespace qef
