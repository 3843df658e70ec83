// The Riccati equations of the Python module.
#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "factor/riccati.hpp"

namespace py = pybind11;
using namespace qef;

void bind_riccati(py::module_& module) {
  module.def(
      "riccati_estimate",
      [](const Matrix& A, const Matrix& B, const Vector& signs, const Matrix& C, bool alternative,
         double inflation, double shift) {
        if (!(A.size() && A.cols() == A.rows() && B.rows() == A.rows() && C.cols() == A.rows() &&
              signs.size() == B.cols()))
          throw std::invalid_argument("The matrices of a Riccati equation do not fit together.");
        return riccati_estimate(A, B, signs, C, alternative, inflation, shift);
      },
      py::call_guard<py::gil_scoped_release>());
}
