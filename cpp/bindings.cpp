// The Python module. Arguments are checked and converted, and then the GIL is released.
#include <pybind11/complex.h>
#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>

#include "factor/balance.hpp"
#include "factor/modal_form.hpp"
#include "frequency/peaks.hpp"
#include "kernel/series_batch.hpp"
#include "simd/compensated.hpp"

namespace py = pybind11;
using namespace qef;

void bind_riccati(py::module_& module);

namespace {

using Release = py::call_guard<py::gil_scoped_release>;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

void require_system(const Matrix& A, const Matrix& B, const Matrix& C) {
  require(A.size() && B.size() && C.size() && A.rows() == A.cols() && B.rows() == A.rows() &&
              C.cols() == A.rows(),
          "A, B and C do not fit together.");
}

// Lets Ctrl-C through while the GIL is released.
Execution interruptible(int threads) {
  return {threads, [] {
            const py::gil_scoped_acquire gil;
            if (PyErr_CheckSignals()) throw py::error_already_set();
          }};
}

Transfer make_transfer(std::vector<Index> starts, CMatrix T, Vector detuning, CMatrix B, CMatrix C,
                       Vector spread, double leftover) {
  const Index n = T.rows();
  require(n > 0 && T.cols() == n && detuning.size() == n && B.rows() == n && C.cols() == n && B.cols() > 0 &&
              B.cols() % 2 == 0 && C.rows() > 0 && starts.size() == static_cast<size_t>(spread.size()) + 1 &&
              starts.front() == 0 && starts.back() == n && std::is_sorted(starts.begin(), starts.end()),
          "The arrays of a transfer function do not fit together.");
  return {std::move(starts), std::move(T), std::move(detuning), std::move(B), std::move(C),
          std::move(spread), leftover};
}

// The compiler's probe also asks whether the operating system saves the wider registers.
std::vector<std::string> cpu_instruction_sets() {
  std::vector<std::string> names{"baseline"};
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return names;
  names.emplace_back("avx2");
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    names.emplace_back("avx512");
#endif
  return names;
}

void bind_factorisation(py::module_& module) {
  module.def(
      "balance",
      [](const Matrix& A) {
        require(A.size() && A.rows() == A.cols(), "A must be square.");
        return balance(A);
      },
      Release());
  module.def(
      "balance_system",
      [](const Matrix& A, const Matrix& B, const Matrix& C, bool alternative) {
        require_system(A, B, C);
        return balance(A, B, C, alternative);
      },
      Release());
  module.def(
      "grade",
      [](const Matrix& A, const Vector& scale) {
        require(A.size() && A.rows() == A.cols() && scale.size() == A.rows(), "The scale does not fit A.");
        return grade(A, scale);
      },
      Release());
  module.def(
      "accurate_product",
      [](const Matrix& a, const Matrix& b) {
        require(a.cols() == b.rows(), "The factors do not fit together.");
        return accurate_product(a, b);
      },
      Release());

  module.def(
      "ridge_inverse",
      [](const Matrix& a, double ridge) {
        require(a.size() && a.rows() == a.cols(), "The matrix must be square.");
        return ridge_inverse(a, ridge);
      },
      Release());

  py::class_<BalancedSystem>(module, "BalancedSystem", py::module_local())
      .def(py::init([](const Matrix& A, const Matrix& B, const Matrix& C, const Vector& scale) {
        require_system(A, B, C);
        require(scale.size() == A.rows(), "The scale does not fit A.");
        require(B.cols() % 2 == 0, "B must have an even number of columns.");
        const py::gil_scoped_release release;
        return BalancedSystem(A, B, C, scale);
      }))
      .def_property_readonly("scale", [](const BalancedSystem& system) -> Vector { return system.scale; });

  py::class_<ModalForm>(module, "ModalForm", py::module_local())
      .def(py::init([](const BalancedSystem& system, double limit) {
        const py::gil_scoped_release release;
        return ModalForm(system, limit);
      }))
      .def_property_readonly("transfer", &ModalForm::transfer)
      .def_property_readonly("poles", &ModalForm::poles)
      .def_property_readonly("decoupled",
                             [](const ModalForm& form) {
                               return form.transfer().blocks() == form.transfer().modes() &&
                                      form.transfer().leftover < 1e-8;
                             })
      .def_property_readonly("unstable_pole", &ModalForm::unstable_pole)
      .def_property_readonly("V", &ModalForm::V)
      .def_property_readonly("W", &ModalForm::W)
      .def_property_readonly("inputs", &ModalForm::inputs)
      .def_property_readonly("outputs", &ModalForm::outputs)
      .def(
          "energy",
          [](const ModalForm& form) {
            const auto energy = form.energy();
            return std::tuple(energy.total, energy.noise, energy.terms);
          },
          Release())
      .def("modal_gramian", &ModalForm::modal_gramian, Release())
      .def(
          "from_modal",
          [](const ModalForm& form, const CMatrix& X, bool dual) {
            require(X.rows() == form.V().rows() && X.cols() == X.rows(), "X does not fit the system.");
            return form.from_modal(X, dual);
          },
          Release())
      .def(
          "lyapunov",
          [](const ModalForm& form, CMatrix R, bool dual) {
            require(R.rows() == form.V().rows() && R.cols() == R.rows(), "R does not fit the system.");
            return form.lyapunov(std::move(R), dual);
          },
          Release())
      .def(
          "gradient",
          [](const ModalForm& form, CVector adjoint) {
            require(adjoint.size() == TransferAdjoint::size(form.transfer()),
                    "The adjoint does not fit the system.");
            auto g = form.gradient(std::move(adjoint));
            return std::tuple(std::move(g.A), std::move(g.B), std::move(g.C), g.noise_A, g.noise_B,
                              g.noise_C);
          },
          Release());
}

void bind_nodes(py::module_& module) {
  py::class_<Phase>(module, "Phase", py::module_local())
      .def(py::init([](const CVector& poles, double level) {
        require(poles.size() > 0, "A phase needs poles.");
        return Phase(level > 0 ? Phase::cover(poles, level) : poles);
      }))
      .def_property_readonly("size", &Phase::size)
      .def_property_readonly("poles", &Phase::poles)
      .def("rule", &Phase::rule, Release())
      .def(
          "nodes",
          [](const Phase& phase, const Vector& positions) {
            require(positions.allFinite(), "Positions must be finite.");
            Nodes nodes(positions.size(), 3);
            for (Index k = 0; k < positions.size(); ++k) nodes.row(k) = phase.node(positions[k]);
            return nodes;
          },
          Release());

  py::class_<Transfer>(module, "Transfer", py::module_local())
      .def(py::init(&make_transfer))
      .def("arrays",
           [](const Transfer& t) {
             return std::tuple(t.starts, t.T, t.detuning, t.B, t.C, t.spread, t.leftover);
           })
      .def_property_readonly("node_flops", &Transfer::node_flops)
      .def(
          "sum",
          [](const Transfer& transfer, double theta, const NodesView& nodes, int kernel, bool with_adjoint,
             double tolerance, int threads) {
            require(kernel >= 0 && kernel <= static_cast<int>(Kernel::kBlock), "There is no such kernel.");
            NodeSum s = sum_nodes(transfer, theta, nodes, static_cast<Kernel>(kernel), with_adjoint,
                                  tolerance, interruptible(threads));
            return std::tuple(s.admissible, std::move(s.values), s.value, s.value_noise, s.adjoint_size,
                              s.adjoint_noise, std::move(s.adjoint), s.flops, s.near_limit);
          },
          Release())
      .def(
          "responses",
          [](const Transfer& transfer, const NodesView& nodes, int threads) {
            return responses(transfer, nodes, interruptible(threads));
          },
          Release())
      .def(
          "gains",
          [](const Transfer& transfer, double theta, const NodesView& nodes, int threads) {
            return gains(transfer, theta, nodes, interruptible(threads));
          },
          Release())
      .def(
          "climb",
          [](const Transfer& transfer, double theta, const Phase& phase, const Vector& positions,
             double reach,
             int threads) { return climb(transfer, theta, phase, positions, reach, interruptible(threads)); },
          Release())
      .def(
          "critical_theta",
          [](const Transfer& transfer, double unit, double anchor, double offset, double radius) {
            const Critical critical = critical_theta(transfer, unit, {anchor, offset}, radius);
            return std::tuple(critical.theta, critical.resolved, critical.noise);
          },
          Release());
}

}  // namespace

PYBIND11_MODULE(QEF_MODULE, module) {
  const py::capsule dgees = py::module_::import("scipy.linalg.cython_lapack").attr("__pyx_capi__")["dgees"];
  set_dgees(dgees.get_pointer());
  module.attr("lanes") = kLanes;
  module.attr("single_order") = kSingleOrder;
  module.attr("openmp") = has_openmp();
  module.attr("compiler") = __VERSION__;
  module.attr("eigen") = py::make_tuple(EIGEN_WORLD_VERSION, EIGEN_MAJOR_VERSION, EIGEN_MINOR_VERSION);
  module.def("cpu_instruction_sets", &cpu_instruction_sets);
  module.def("available_threads", &available_threads);
  bind_factorisation(module);
  bind_riccati(module);
  bind_nodes(module);
}
