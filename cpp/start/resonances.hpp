// The resonances of a plant beside which a new pole of the controller may be of use.
#pragma once

#include <vector>

#include "feedback/open_loop.hpp"

namespace qef {

// The plant's poles, or at least one of each conjugate pair. `open` is its modal form, or null.
CVector plant_poles(const Problem& problem, const OpenLoop* open);

// A frequency, and the command that drives the mode there at the least cost.
using Resonance = std::pair<double, CVector>;

// At most `count`: those that grow, and then by turns those that weigh most in the cost and in the record.
// One that lies within the relative `width` of an earlier one is left out.
std::vector<Resonance> leading_resonances(const Problem& problem, const OpenLoop* open, size_t count,
                                          double width);

}  // namespace qef
