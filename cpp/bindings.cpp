// The Python module.
#include "bindings.hpp"

#include <algorithm>

#include "base/processor.hpp"
#include "factor/balance.hpp"
#include "factor/factorisation.hpp"
#include "factor/real_modes.hpp"
#include "factor/realizability.hpp"
#include "frequency/node_sum.hpp"
#include "frequency/round_off.hpp"
#include "frequency/spikes.hpp"
#include "frequency/threshold.hpp"

using namespace qef;

namespace {

void require_system(const Matrix& A, const Matrix& B, const Matrix& C) {
  require(A.size() && B.size() && C.size() && A.rows() == A.cols() && B.rows() == A.rows() &&
              C.cols() == A.rows(),
          "A, B and C do not fit together.");
}

std::shared_ptr<Source> make_source(std::vector<Index> starts, CMatrix T, Vector detuning, CMatrix B,
                                    CMatrix C, Vector spread, double leftover) {
  const Index n = T.rows();
  require(n > 0 && T.cols() == n && detuning.size() == n && B.rows() == n && C.cols() == n && B.cols() > 0 &&
              B.cols() % 2 == 0 && C.rows() > 0 && starts.size() == static_cast<size_t>(spread.size()) + 1 &&
              starts.front() == 0 && starts.back() == n && std::is_sorted(starts.begin(), starts.end()),
          "The arrays of a transfer function do not fit together.");
  return std::make_shared<Source>(Transfer{std::move(starts), std::move(T), std::move(detuning), std::move(B),
                                           std::move(C), std::move(spread), leftover});
}

// The kernel, the tolerance of its series, and the threads.
using Method = std::tuple<int, double, int>;

Kernel as_kernel(int index) {
  require(index >= 0 && index <= static_cast<int>(Kernel::kBlock), "There is no such kernel.");
  return static_cast<Kernel>(index);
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
      "moved_modes",
      [](const Matrix& old, const Matrix& now) -> std::optional<Matrices> {
        require(
            old.size() && old.cols() == old.rows() && now.rows() == old.rows() && now.cols() == old.rows(),
            "The matrices must be square and alike.");
        const auto first = RealModes::of(old), found = first ? first->moved_to(now, 1) : std::nullopt;
        return found ? std::optional(Matrices{found->S, found->V, found->W}) : std::nullopt;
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
      "realizability_residuals",
      [](const Matrix& A, const Matrix& B, const Matrix& C, const Matrix& D, const Matrix& ccr) {
        require(A.rows() == A.cols() && ccr.rows() == A.rows() && ccr.cols() == A.rows() &&
                    B.rows() == A.rows() && B.cols() % 2 == 0 && C.cols() == A.rows() &&
                    D.rows() == C.rows() && D.cols() == B.cols(),
                "The matrices are not those of a plant.");
        return realizability_residuals(A, B, C, D, ccr);
      },
      Release());

  module.def(
      "factorise",
      [](const Matrix& A, const Matrix& B, const Matrix& C, double tolerance, double largest_limit) {
        require_system(A, B, C);
        require(B.cols() % 2 == 0, "B must have an even number of columns.");
        const Factorised found = factorise(A, B, C, tolerance, largest_limit, 1);
        return std::pair(found.stable, found.unstable_pole);
      },
      Release());

  py::class_<Factorisation, std::shared_ptr<Factorisation>>(module, "Factorisation", py::module_local())
      .def_readonly("form", &Factorisation::form)
      .def_readonly("attempt", &Factorisation::attempt)
      .def("summary", [](const Factorisation& f) {
        return std::tuple(f.scale, f.form.poles(), f.energy.total, f.energy.noise, f.energy.terms, f.peak());
      });

  py::class_<ModalForm>(module, "ModalForm", py::module_local())
      .def("transfer", [](const ModalForm& form) { return std::make_shared<Source>(form.transfer()); })
      .def_property_readonly("V", &ModalForm::V)
      .def_property_readonly("W", &ModalForm::W)
      .def("block_variance", &ModalForm::block_variance, Release())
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
      .def(py::init([](const CVector& poles, bool cover) {
        require(poles.size() > 0, "A phase needs poles.");
        return Phase(cover ? Phase::cover(poles, kCover) : poles);
      }))
      .def_property_readonly("size", &Phase::size)
      .def_property_readonly("poles", &Phase::poles)
      .def("rule", &Phase::rule, py::arg("first"), py::arg("step"), py::arg("threads") = 1, Release());

  py::class_<Spectra, std::shared_ptr<Spectra>>(module, "Spectra", py::module_local())
      .def_property_readonly("node_flops", &Spectra::node_flops)
      .def(
          "sum",
          [](const Spectra& source, double theta, const NodesView& nodes, bool with_adjoint,
             const Method& method) {
            const auto [kernel, tolerance, threads] = method;
            NodeSum s =
                source.sum(theta, nodes, as_kernel(kernel), with_adjoint, tolerance, interruptible(threads));
            return std::tuple(s.admissible, std::move(s.values), s.value, s.value_noise, s.adjoint_size,
                              s.adjoint_noise, std::move(s.adjoint), s.flops, s.near_limit);
          },
          Release())
      .def(
          "spike_poles",
          [](const Spectra& source, double theta, const Phase& phase, const Vector& values, double step,
             const Method& method) {
            const auto [kernel, tolerance, threads] = method;
            require(values.size() > 3, "A spike needs more nodes.");
            return spike_poles(source, theta, phase, values, step, as_kernel(kernel), tolerance,
                               interruptible(threads));
          },
          Release());

  py::class_<Source, Spectra, std::shared_ptr<Source>>(module, "Transfer", py::module_local())
      .def(py::init(&make_source))
      .def("arrays",
           [](const Source& source) {
             const Transfer& t = source.transfer;
             return std::tuple(t.starts, t.T, t.detuning, t.B, t.C, t.spread, t.leftover);
           })
      .def(
          "responses",
          [](const Source& source, const NodesView& nodes, int threads) {
            return responses(source, nodes, interruptible(threads));
          },
          Release())
      .def(
          "round_off",
          [](const Source& source, const Vector& frequencies) {
            return response_round_off(source.transfer, frequencies);
          },
          Release());

  py::class_<PeakSearch>(module, "PeakSearch", py::module_local())
      .def(py::init([](const Spectra& source, const Phase& phase, double step, double unit, int threads) {
             require(step > 0 && unit > 0, "The step and the unit must be positive.");
             const py::gil_scoped_release unlocked;
             return std::make_unique<PeakSearch>(source, phase, step, unit, interruptible(threads));
           }),
           py::keep_alive<1, 2>(), py::keep_alive<1, 3>())
      .def(
          "load",
          [](const PeakSearch& search, double theta, int threads) {
            return search.highest(theta, interruptible(threads))[1];
          },
          Release())
      .def(
          "threshold",
          [](const PeakSearch& search, int threads) {
            const auto [critical, frequency] = search.threshold(interruptible(threads));
            return std::tuple(critical.theta, frequency, critical.resolved, critical.noise);
          },
          Release());
}

}  // namespace

PYBIND11_MODULE(QEF_MODULE, module) {
  load_lapack([](const char* library, const char* routine) {
    const auto exports =
        py::module_::import((std::string("scipy.linalg.cython_") + library).c_str()).attr("__pyx_capi__");
    return py::capsule(exports[routine]).get_pointer();
  });
  module.attr("lanes") = kLanes;
  module.attr("single_order") = kSingleOrder;
  module.attr("openmp") = has_openmp();
#ifdef QEF_OPENMP_MISSING
  module.attr("openmp_missing") = true;
#else
  module.attr("openmp_missing") = false;
#endif
  module.attr("compiler") = __VERSION__;
  module.attr("eigen") = py::make_tuple(EIGEN_WORLD_VERSION, EIGEN_MAJOR_VERSION, EIGEN_MINOR_VERSION);
  module.def("cpu_instruction_sets", &cpu_instruction_sets);
  module.def("available_threads", &available_threads);
  bind_factorisation(module);
  bind_riccati(module);
  bind_nodes(module);
  bind_loop(module);
  bind_step(module);
  bind_slide(module);
  bind_proof(module);
}
