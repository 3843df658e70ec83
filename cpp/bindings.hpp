// What the files of bindings share. They check and convert arguments, and then release the GIL.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "step/trial.hpp"

namespace py = pybind11;

namespace qef {

using Release = py::call_guard<py::gil_scoped_release>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// Lets Ctrl-C through while the GIL is released.
inline Execution interruptible(int threads) {
  return {threads, [] {
            const py::gil_scoped_acquire gil;
            if (PyErr_CheckSignals()) throw py::error_already_set();
          }};
}

// A controller as Python holds it.
using Matrices = std::tuple<Matrix, Matrix, Matrix>;

// The controller of some finite trials.
Gains checked_gains(Matrices given, const Trials& trials);

void bind_loop(py::module_& module);
void bind_proof(py::module_& module);
void bind_riccati(py::module_& module);
void bind_slide(py::module_& module);
void bind_step(py::module_& module);

}  // namespace qef
