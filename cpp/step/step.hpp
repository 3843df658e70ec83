// One step of a design: a minimisation of the trials' model, as far as that can be trusted.
//
// The model is minimised by Levenberg–Marquardt iterations, which need no kernel and no closed loop. They end
// early where the second-order term at some node nears the barrier of admissibility, where the nodes no
// longer resolve the closed loop's poles, or where the fall exceeds the caller's limit.
#pragma once

#include "step/iterate.hpp"

namespace qef {

// What one step hands to the next.
struct Trust {
  double damping;      // the importance below which a state is held back
  Vector multipliers;  // of the plants
};

struct Request {
  double rtol;
  double limit;  // the largest fall that may be predicted, relative to the cost
  Index order;   // the most states that the controller may have; zero forbids adding or replacing any
};

struct Step {
  Gains gains;
  Vector angles;  // the turn of the detectors; empty unless they are free
  Trust trust;
  double predicted;  // the fall, relative to the cost
  bool settled;      // whether this is the model's minimum, to a tenth of rtol
  bool coarse;       // whether more nodes would have let it go on
  bool seeded;       // whether it has new poles
};

Step take_step(const Trials& trials, const Gains& gains, const Trust& trust, const Request& request,
               const Execution& execution);

}  // namespace qef
