// The Riccati equations of the Python module.
#include "bindings.hpp"
#include "factor/central.hpp"

namespace qef {
namespace {

void require_fit(const Matrix& A, const Matrix& B, const Matrix& C, bool rest) {
  require(
      A.size() && C.size() && A.cols() == A.rows() && B.rows() == A.rows() && C.cols() == A.rows() && rest,
      "The matrices of a Riccati equation do not fit together.");
}

}  // namespace

void bind_riccati(py::module_& module) {
  module.def(
      "riccati_estimate",
      [](const Matrix& A, const Matrix& B, const Vector& signs, const Matrix& C) {
        require_fit(A, B, C, B.size() && signs.size() == B.cols());
        return riccati_estimate({A, B, signs, C});
      },
      Release());
  module.def(
      "riccati_by_schur",
      [](const Matrix& A, const Matrix& B, const Vector& signs, const Matrix& C, const Vector& scale) {
        require_fit(A, B, C, B.size() && signs.size() == B.cols() && scale.size() == A.rows());
        return riccati_by_schur({A, B, signs, C}, scale);
      },
      Release());

  py::class_<Regulator>(module, "Regulator", py::module_local())
      .def(py::init([](const Matrix& A, const Matrix& E, const Matrix& S, const Matrix& K) {
        require_fit(A, E, S, K.rows() == S.rows() && K.cols() == E.cols());
        return Regulator(A, E, S, K);
      }))
      .def_readonly("acts_for_free", &Regulator::acts_for_free)
      .def_property_readonly("rank", [](const Regulator& side) { return side.basis.cols(); })
      .def("arrays",
           [](const Regulator& side) {
             return std::tuple(side.basis, side.cross, side.drift, side.inputs, side.outputs);
           })
      .def(
          "guess_central",
          [](const Regulator& regulator, const Regulator& estimator, double theta, int threads) {
            require_fit(regulator.A, estimator.inputs, estimator.S, theta >= 0);
            Central found = guess_central(regulator, estimator, theta, {threads, nullptr});
            return std::tuple(found.coupling, std::move(found.a), std::move(found.b), std::move(found.c));
          },
          Release());
}

}  // namespace qef
