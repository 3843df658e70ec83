// A quick guess at the central H∞ controller, which is the classical risk-sensitive one, and LQG at θ = 0.
#pragma once

#include "base/parallel.hpp"
#include "factor/riccati.hpp"

namespace qef {

// Minimise |S x + K u|² for dx = (A x + E u) dt. An estimator is the transpose of such a problem.
//
// With u = basis (v − cross x), the cost is |v|² + |outputs x|² and dx = (drift x + inputs v) dt. The columns
// of K basis are orthonormal, and leave out the directions of u that cost nothing.
struct Regulator {
  Regulator(const Matrix& given_A, const Matrix& E, const Matrix& given_S, const Matrix& K);

  // The equation of the game against a disturbance that enters through `disturbance`, which may be empty.
  Riccati equation(const Matrix& disturbance) const;

  Matrix A, S, basis, cross, drift, inputs, outputs;
  bool acts_for_free = false;  // whether a direction that costs nothing moves the state
};

struct Central {
  // θ ρ(Y X), or infinity if X or Y was not found. The matrices are empty unless it is below one.
  double coupling = kInfinity;
  Matrix a, b, c;
};
Central guess_central(const Regulator& regulator, const Regulator& estimator, double theta,
                      const Execution& execution);

}  // namespace qef
