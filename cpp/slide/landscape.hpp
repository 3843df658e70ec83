// A surrogate as a function of a chart's variables, with its exact first and second derivatives.
#pragma once

#include "slide/chart.hpp"
#include "slide/walls.hpp"

namespace qef {

struct Position {
  enum Kind {
    kInside,
    kBeyondWall,
    kUnresolved  // the surrogate does not hold so far out
  };

  double cost() const { return costs.maxCoeff(); }

  Vector x, costs;  // the latter for each plant
  double barrier = 0;
  Kind kind = kBeyondWall;
};

struct Derivatives {
  Matrix of_costs;  // a column for each plant
  Vector of_barrier;
  Matrix hessian;  // of the weighted sum
};

class Landscape {
 public:
  Landscape(Surrogate& surrogate, Chart& chart);

  Position at(const Vector& x);
  // x must be inside. `shares` weigh the plants' costs.
  Derivatives derivatives(const Vector& x, const Vector& shares, double barrier);

  Chart& chart;
  // The squared length of a move. A length of one takes a broad pole by about its width, or a line as far as
  // it may go.
  Matrix metric;
  Walls walls;

 private:
  // A plant's cost at the fractions that are in place, and the barrier of its terms.
  struct Level {
    double cost = 0, barrier = 0;
    Position::Kind kind = Position::kBeyondWall;
  };
  struct Work;

  Level level_of(const Surrogate::Plant& plant);
  // Returns the gradient of a plant's cost. That of its barrier, and half the weighted Hessian, are added.
  Vector add_plant(const Surrogate::Plant& plant, const Weights& weights, Work& work, Derivatives& sums);
  bool place(const Vector& x);
  // Sets `inverse_` to (I − X)⁻¹ and `Q_`, and returns det(I − X).
  Entry solve(Index site);
  void set_metric();

  Surrogate& surrogate_;
  const Index d_, r_;
  LaneMatrix fractions_, inverse_, Q_;
  Vector placed_;
};

}  // namespace qef
