// Per-frequency quantities for the search of the largest load and of the risk threshold.
#pragma once

#include "frequency/phase.hpp"
#include "frequency/spectra.hpp"

namespace qef {

// θ λmax(Φ) at each node, from below and typically within a few percent. It bounds the load.
Vector gains(const Spectra& source, double theta, const NodesView& nodes, const Execution& execution);

// For each position, a row with the position of the largest load within `reach` of it, and that Load.
Matrix climb(const Spectra& source, double theta, const Phase& phase, const Vector& positions, double reach,
             const Execution& execution);

struct Critical {
  double theta;   // where the load at this frequency reaches one
  bool resolved;  // if not, `theta` is only where ‖θΨ‖ reaches `radius`, with the load still below one
  double noise;   // the relative error of `theta`
};
// θ is in multiples of `unit`, which keeps the numbers in range.
Critical critical_theta(const Spectra& source, double unit, const Frequency& frequency, double radius);

}  // namespace qef
