// What the Python module has for the analysis of a loop: its edge of stability, and its motion in time.
#include "bindings.hpp"
#include "edge/grid.hpp"
#include "edge/loci.hpp"
#include "edge/shifted.hpp"
#include "factor/balance.hpp"
#include "time/correlations.hpp"
#include "time/interval.hpp"
#include "time/late_equation.hpp"
#include "time/steps.hpp"

// A Twofold comes from a matrix, or from anything with `high` and `low`, and goes back as that pair.
template <>
struct pybind11::detail::type_caster<qef::Twofold> {
  PYBIND11_TYPE_CASTER(qef::Twofold, const_name("Twofold"));

  bool load(handle source, bool) {
    if (isinstance<array>(source)) {
      value = source.cast<qef::Matrix>();
      return true;
    }
    value = {source.attr("high").cast<qef::Matrix>(), source.attr("low").cast<qef::Matrix>()};
    return value.high.rows() == value.low.rows() && value.high.cols() == value.low.cols();
  }
  static handle cast(const qef::Twofold& matrix, return_value_policy, handle) {
    return make_tuple<return_value_policy::copy>(matrix.high, matrix.low).release();
  }
};

namespace qef {
namespace {

template <class Any>
void require_shape(const Any& matrix, Index rows, Index columns) {
  require(matrix.rows() == rows && matrix.cols() == columns, "The matrices do not fit together.");
}

template <class Any>
Index order_of(const Any& matrix) {
  require(matrix.rows() > 0 && matrix.rows() == matrix.cols(), "A matrix must be square, and not empty.");
  return matrix.rows();
}

auto as_columns(const std::vector<Crossing>& crossings) {
  const Index count = Index(crossings.size());
  std::tuple columns{Vector(count), Eigen::VectorXi(count), CVector(count), Vector(count)};
  auto& [frequencies, groups, values, errors] = columns;
  for (Index k = 0; k < count; ++k) {
    frequencies[k] = crossings[k].frequency;
    groups[k] = int(crossings[k].group);
    values[k] = crossings[k].value;
    errors[k] = crossings[k].error;
  }
  return columns;
}

void bind_edge(py::module_& module) {
  module.def(
      "resolving_grid",
      [](const CVector& features, double low, double high, double fineness, double narrowest) {
        require(features.allFinite() && 0 <= low && low < high && high < kInfinity && fineness > 0,
                "There is no such grid.");
        const std::vector<double> grid = resolving_grid(features, low, high, fineness, narrowest);
        return Vector(Eigen::Map<const Vector>(grid.data(), Index(grid.size())));
      },
      Release());
  module.def(
      "row_sizes",
      [](const Matrix& M, const Matrix& B, const Vector& gaps,
         const std::vector<std::vector<Index>>& groups) {
        require(order_of(M) == B.rows() && gaps.size() == B.rows(), "M, B and the gaps do not fit together.");
        for (const auto& group : groups)
          for (const Index row : group) require(0 <= row && row < M.rows(), "There is no such row.");
        return row_sizes(M, B, gaps, groups);
      },
      Release());
  module.def(
      "solve_shifted",
      [](const Twofold& real, const Twofold& imaginary, const Twofold& M, const Twofold& B,
         const std::vector<Index>& wanted, int rounds, int threads) {
        require_shape(real, imaginary.rows(), order_of(M));
        require_shape(imaginary, real.rows(), B.rows());
        require_shape(B, M.rows(), B.cols());
        for (const Index row : wanted) require(0 <= row && row < M.rows(), "There is no such row.");
        ShiftedSolutions found = solve_shifted(real, imaginary, M, B, wanted, rounds, interruptible(threads));
        return std::pair(std::move(found.rows), std::move(found.errors));
      },
      Release());

  module.def(
      "substitute_shifted",
      [](const Twofold& real, const Twofold& imaginary, const Twofold& A, const Matrix& B, const Matrix& C,
         int threads) {
        require_shape(real, imaginary.rows(), 1);
        require_shape(imaginary, real.rows(), 1);
        require(B.cols() && B.rows() == order_of(A) && C.cols() == A.rows(),
                "A, B and C do not fit together.");
        Substituted found = substitute_shifted(real, imaginary, A, B, C, interruptible(threads));
        return std::pair(std::move(found.values), std::move(found.doubts));
      },
      Release());

  module.def(
      "substitute_roughly",
      [](const CVector& shifts, const Matrix& A, const Matrix& B, const Matrix& C, int threads) {
        require(B.cols() && B.rows() == order_of(A) && C.cols() == A.rows(),
                "A, B and C do not fit together.");
        const Vector scale = balance(A, B, C, false);
        return substitute_roughly(shifts, scaled(A, scale), scale.cwiseInverse().asDiagonal() * B,
                                  C * scale.asDiagonal(), interruptible(threads));
      },
      Release());

  module.def("in_s", &in_s);
  py::class_<Edge>(module, "Edge", py::module_local())
      .def(py::init([](const ModalForm& form, const Vector& scale, double shift, const Matrix& drive,
                       const Matrix& command, double dt, int latency) {
        require_shape(drive, form.V().rows(), command.rows());
        require_shape(command, drive.cols(), scale.size());
        require(scale.size() == drive.rows() && latency >= 0 && (!latency || (dt > 0 && drive.size())),
                "There is no such loop.");
        const py::gil_scoped_release unlocked;
        return std::make_unique<Edge>(form, scale, shift, drive, command, dt, latency);
      }))
      .def_readonly("drive", &Edge::drive)
      .def_readonly("poles", &Edge::poles)
      .def_readonly("error", &Edge::error)
      .def_readonly("growth_error", &Edge::growth_error);

  py::class_<Loci>(module, "Loci", py::module_local())
      .def(py::init([](const Edge& edge, const CMatrix& into, const CMatrix& out, const CMatrix& through,
                       const CMatrix& direct, double least) {
             require_shape(through, out.rows(), edge.command.rows());
             require(into.rows() > 0 && into.rows() == out.rows() && into.rows() % order_of(direct) == 0 &&
                         std::max(into.cols(), out.cols()) <= edge.order(),
                     "The ports do not fit the loop.");
             return std::make_unique<Loci>(edge, PortRows{into, out, through}, direct, least);
           }),
           py::keep_alive<1, 2>())
      .def(
          "extreme_real",
          [](Loci& loci, double floor, int threads) {
            return as_columns(loci.extreme_real(floor, interruptible(threads)));
          },
          Release())
      .def(
          "real_and_near",
          [](Loci& loci, double floor, int threads) {
            const auto [crossings, near_ones] = loci.real_and_near(floor, interruptible(threads));
            return std::pair(as_columns(crossings), as_columns(near_ones));
          },
          Release())
      .def(
          "with_real_part",
          [](Loci& loci, double real) { return as_columns(loci.with_real_part(real, interruptible(1))); },
          Release());
}

void bind_time(py::module_& module) {
  module.def(
      "sum_of_products",
      [](const std::vector<std::pair<Twofold, Twofold>>& pairs) {
        require(!pairs.empty(), "A sum needs a term.");
        Twofold total = Matrix::Zero(pairs[0].first.rows(), pairs[0].second.cols());
        for (const auto& [a, b] : pairs) {
          require_shape(a, total.rows(), b.rows());
          require_shape(b, a.cols(), total.cols());
          total = total + a * b;
        }
        return total;
      },
      Release());
  module.def("turn", &turn, Release());
  module.def("correlations", &correlations, Release());
  module.def(
      "run_steps",
      [](const std::vector<Matrix>& F, const std::vector<Matrix>& roots, const Matrix& start,
         const Matrix& noises) {
        require(F.size() && F.size() == roots.size() && start.size() && noises.cols() % start.cols() == 0,
                "There are no such steps.");
        for (const Matrix& each : F) require_shape(each, start.rows(), start.rows());
        for (const Matrix& root : roots)
          require_shape(root, start.rows(), std::min(root.cols(), noises.rows()));
        return run_steps(F, roots, start, noises);
      },
      Release());
  module.def("twofold_entrywise", [](const Matrix& parts, bool product) {
    require(parts.cols() == 4, "The columns must be the two parts of each operand.");
    const Twofold a{parts.col(0), parts.col(1)}, b{parts.col(2), parts.col(3)};
    return product ? entrywise_product(a, b) : a + b;
  });
  module.def(
      "twofold_inverse",
      [](const Twofold& a) {
        require_shape(a, a.cols(), a.cols());
        return inverse(a);
      },
      Release());
  module.def(
      "exact_step",
      [](const Twofold& A, const Twofold& B, double dt, double pace) {
        require_shape(A, B.rows(), B.rows());
        return exact_step(A, B, dt, pace);
      },
      Release());
  module.def(
      "log_radius",
      [](const Twofold& F) {
        order_of(F);
        return log_radius(F);
      },
      Release());
  module.def(
      "stationary",
      [](const Twofold& F, const Twofold& Q) {
        require_shape(Q, order_of(F), F.rows());
        return stationary(F, Q);
      },
      Release());
  module.def(
      "covariance_root",
      [](const Twofold& Q) {
        order_of(Q);
        return covariance_root(Q);
      },
      Release());
  module.def(
      "interval_determinant",
      [](const Matrix& A, const Matrix& G, const Matrix& C, const Vector& signs, double length, int parts) {
        require_shape(G, order_of(A), signs.size());
        require_shape(C, signs.size(), A.rows());
        require(signs.size() && length > 0 && parts > 0, "There is no such interval.");
        const auto found = interval_determinant(A, G, C, signs, length, parts, interruptible(1));
        return found ? std::optional(std::pair(found->logarithm, found->crossings)) : std::nullopt;
      },
      Release());

  py::class_<LateEquation>(module, "LateEquation", py::module_local())
      .def(py::init([](const Twofold& F, const Twofold& G, const Matrix& K, const Twofold& Q, int latency) {
        require_shape(Q, order_of(F), K.cols());
        require_shape(G, F.rows(), K.rows());
        require(K.size() && K.cols() == F.rows() && latency > 0, "There is no such loop.");
        const py::gil_scoped_release unlocked;
        return std::make_unique<LateEquation>(F, G, K, Q, latency);
      }))
      .def(
          "joint",
          [](const LateEquation& equation, const Twofold& Sigma) {
            require_shape(Sigma, equation.order(), equation.order());
            return equation.joint(Sigma);
          },
          Release())
      .def(
          "correction",
          [](const LateEquation& equation, const Twofold& Sigma) {
            require_shape(Sigma, equation.order(), equation.order());
            return equation.correction(Sigma);
          },
          Release());
}

}  // namespace

void bind_loop(py::module_& module) {
  bind_edge(module);
  bind_time(module);
}

}  // namespace qef
