// The steps of the descents that use the gradient alone. Vectors have the layout of a Slope.
#pragma once

#include <deque>

#include "step/slope.hpp"

namespace qef {

class Directions {
 public:
  virtual ~Directions() = default;

  // Learns from a move, and the change of the gradient over it.
  virtual void record(const Vector& move, const Vector& change) = 0;
  // What to subtract from the variables at first. `damping` is that of `Slope::precondition`.
  virtual Vector step(Vector gradient, Slope& slope, double damping) = 0;

  Index size = 0;  // of the vectors that it holds, if any
};

// L-BFGS about the preconditioner of the point at hand.
class QuasiNewton final : public Directions {
 public:
  void record(const Vector& move, const Vector& change) override;
  Vector step(Vector gradient, Slope& slope, double damping) override;

 private:
  struct Secant {
    Vector move, change;
    double curvature;
  };
  std::deque<Secant> secants_;  // the latest first
};

// The gradient itself, with the Barzilai–Borwein length. The preconditioner sets only the first length.
class Steepest final : public Directions {
 public:
  void record(const Vector& move, const Vector& change) override;
  Vector step(Vector gradient, Slope& slope, double damping) override;

 private:
  double length_ = 0;
};

}  // namespace qef
