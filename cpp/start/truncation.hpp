// Two ways to give a controller fewer states, by the Gramians that its state has in a stable closed loop. The
// controller itself need not be stable.
#pragma once

#include "feedback/problem.hpp"

namespace qef {

// Keeps the `order` states that are most driven and most seen. Nothing, if a Gramian is not finite.
std::optional<Gains> balanced_truncation(const Gains& gains, const Matrix& driven, const Matrix& seen,
                                         Index order);

// Keeps the modes that spend the most effort |K u|², up to `order` states. Beside sharp modes of the plant, a
// balanced truncation mixes the notches into the filter that does the work. Nothing, if no mode fits, or the
// controller has no modal form.
std::optional<Gains> strongest_modes(const Gains& gains, const Matrix& K, const Matrix& driven, Index order);

}  // namespace qef
