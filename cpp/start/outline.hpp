// A classical plant without the sharp modes that matter least to the cost. A controller of a low order cannot
// attend to them anyway, and the Riccati equations then cost next to nothing.
#pragma once

#include "feedback/open_loop.hpp"

namespace qef {

// Nothing, unless those modes are most of the plant. `open` is the problem's modal form.
std::optional<Problem> outline(const Problem& problem, const OpenLoop& open);

}  // namespace qef
