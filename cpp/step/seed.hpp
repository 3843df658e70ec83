// Puts idle states of a controller to use.
//
// A state that is hardly driven or hardly seen has almost no gradient, even where it could lower the cost by
// far more than the tolerance if its pole lay elsewhere. Descent then rests on a plateau. So poles are tried
// all along the axis, each as narrow as the nodes there resolve, and the one that gains most replaces the
// weakest states.
#pragma once

#include "step/metric.hpp"

namespace qef {

// States are given up only if their importance is below this. At full order, local minima differ by where
// such states have their poles, and by about as much.
constexpr double kWeak = 1e-5;

struct Seeded {
  Gains gains;
  Index added;  // the new states, which come last
};

// A controller of at most `order` states, or nothing if no pole promises a relative fall of `least_gain`, or
// if there is no room for one. `at` must be linearised, and near a minimum.
std::optional<Seeded> reseed(const Iterate& at, const Metric& metric, const Vector& multipliers, Index order,
                             double least_gain);

}  // namespace qef
