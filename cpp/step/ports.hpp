// A trial's closed loop with the record as further outputs: from the fields, and from a command that is
// added.
#pragma once

#include "factor/factorisation.hpp"
#include "feedback/feedback.hpp"
#include "frequency/gramian_form.hpp"

namespace qef {

// Those of a factorised loop.
struct Ports {
  Vector record_scale;
  std::unique_ptr<Source> of_fields, of_commands;
};

Ports make_ports(const Problem& problem, const Factorisation& factorisation);

// One thread's workspace for the ports of any loop.
class PortReader {
 public:
  virtual ~PortReader() = default;

  virtual Reader& fields() = 0;
  // T₂ above T₄, at the frequencies that `fields` has last read.
  virtual View commands(const Frequency* frequencies) = 0;
};

// What the threads share, at one θ.
class Taps {
 public:
  virtual ~Taps() = default;

  static std::unique_ptr<Taps> of(const Ports& ports, double theta);
  static std::unique_ptr<Taps> of(const Feedback& loop, double theta);

  // The loop must outlast it.
  virtual std::unique_ptr<PortReader> reader() const = 0;

  Vector record_scale;  // the records' rows are so many times the plant's
  Index outputs, fields, commands;
  double node_flops;
};

}  // namespace qef
