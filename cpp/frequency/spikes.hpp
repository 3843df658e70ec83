// Admissibility between the nodes.
//
// Where the load nears one, −ln det Δ has a logarithmic spike, whichever eigenvalue causes it and however
// little its line adds to the rate. If the load passes one between two admissible nodes, the values at the
// nodes have a second difference of at least ½ ln 9. Halving the spacing there either meets an inadmissible
// node or resolves the spike, and then gives the distance of the singularity from the axis.
#pragma once

#include "frequency/phase.hpp"
#include "frequency/spectra.hpp"

namespace qef {

// The poles that a rule needs to resolve the spikes, or nothing if θ is inadmissible. `values` are those at
// the positions 0, step, 2 step, … to the end of the phase. `kernel` and `tolerance` are those of
// `Spectra::sum`.
std::optional<CVector> spike_poles(const Spectra& source, double theta, const Phase& phase,
                                   const Vector& values, double step, Kernel kernel, double tolerance,
                                   const Execution& execution);

}  // namespace qef
