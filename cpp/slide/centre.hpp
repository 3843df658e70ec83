// Newton's method for the centre: the minimum of
//   the worst plant's cost + barrier · (the walls' barriers) + damping · (the squared length of the move) /
//   2,
// within the chart's bounds. Several plants are walls too, below a level t that is minimised with x. A
// user's requirements are further logarithms in `Position::barrier`.
#pragma once

#include "slide/landscape.hpp"

namespace qef {

struct Penalty {
  double barrier, damping;
};

class Centring {
 public:
  enum Outcome {
    kCentred,
    kUnresolved,  // the centre lies where the surrogate does not hold
    kStuck
  };

  Centring(Landscape& landscape, const Execution& execution);

  // Goes to the centre from where it is.
  Outcome run(const Penalty& penalty);
  void restart(Position position);

  // At a centre: what the barrier, and the damping, still keep from the fall.
  double kept_by_barrier() const { return newton_norm(penalty_.barrier / expanded_barrier_ * push_); }
  double kept_by_damping() const { return newton_norm(penalty_.damping * (landscape_.metric * at.x)); }

  Position at;
  int iterations = 0;

 private:
  double merit(const Position& position) const;
  void expand();
  Vector gradient() const;
  bool factor();
  Vector solve(const Vector& right) const;
  double newton_norm(const Vector& force) const { return force.dot(solve(force)); }
  std::optional<Vector> direction(const Vector& gradient);
  Matrix damped_hessian() const;

  Landscape& landscape_;
  const Execution& execution_;
  Penalty penalty_{};
  // The derivatives at `at`, for the barrier's weight `expanded_barrier_`, which is zero if there are none.
  // The gradient is `pull_`, from the cost, plus `push_`, from the walls.
  double expanded_barrier_ = 0;
  Vector pull_, push_;
  Matrix hessian_;
  double shift_ = 0;  // further damping, which makes the Hessian positive
  std::vector<Index> free_;
  Matrix factor_;
};

}  // namespace qef
