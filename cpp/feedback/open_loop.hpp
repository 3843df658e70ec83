// A plant in its own modal form, which is found once and serves every small controller.
#pragma once

#include "feedback/problem.hpp"
#include "feedback/term_table.hpp"

namespace qef {

// Its outputs are the rows of V and then the records. Each record and each command is in a unit of its own,
// so that their round-off can be summed.
class OpenLoop {
 public:
  // Null if the plant has no accurate modal form with small blocks.
  static std::shared_ptr<const OpenLoop> of(const Problem& problem, int threads);

  OpenLoop(const Problem& problem, OpenForm form, Vector records, Vector commands);

  Index outputs() const { return C.rows(); }
  Index weighted() const { return effort.rows(); }
  Index records() const { return record_scale.size(); }
  Index commands() const { return command_scale.size(); }
  Index fields() const { return B_transposed.rows(); }

  // Sets `out` to the rows from `first` on of √2 F at s, with its direct term, in the field basis of the
  // kernels.
  void respond_to_fields(const Points& s, Index first, const View& out) const;
  double fields_flops() const { return 4.0 * entries_.size() + 40.0 * modes.size(); }

  Vector record_scale,
      command_scale;  // a record here is so many times the plant's, and a command so many times less
  Modes modes;
  CMatrix T, B_transposed, C, E;  // in the modal basis, as in a Transfer
  Matrix effort;                  // the direct term from the commands to V
  CMatrix of_commands,
      returned;  // the `Modes::residues` from the commands to all outputs, and to the records
  std::optional<TermTable> table;

 private:
  void index_fields(const CMatrix& B);

  Matrix direct_;
  // The entries of [Re B; Im B] that are more than round-off, field by field. Where each mode has a bath of
  // its own, they are few.
  struct Coupling {
    Index row;
    double value;
  };
  std::vector<Coupling> entries_;
  std::vector<Index> ends_;
};

}  // namespace qef
