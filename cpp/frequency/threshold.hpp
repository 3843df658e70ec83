// The largest load θ λmax(Φ tanc θΨ) over all frequencies, and the θ at which it reaches one.
#pragma once

#include "frequency/peaks.hpp"

namespace qef {

// Where the load reaches one. If it is not resolved, it is only known to stay below one up to that θ.
struct Threshold {
  Critical critical;
  double frequency;
};

class PeakSearch {
 public:
  // The first nodes lie `step` apart in the phase. At θ = `unit` the numbers are far from overflow and
  // underflow.
  PeakSearch(const Spectra& source, const Phase& phase, double step, double unit, const Execution& execution);

  // A row of `climb` for the largest load.
  Eigen::RowVectorXd highest(double theta, const Execution& execution) const;
  Threshold threshold(const Execution& execution) const;

 private:
  Threshold follow(double position, double reach, const Execution& execution) const;

  const Spectra& source_;
  const Phase& phase_;
  const double step_, unit_;
  const Vector gains_;  // λmax(Φ) at the first nodes
};

}  // namespace qef
