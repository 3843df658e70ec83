#include "feedback/open_loop.hpp"

namespace qef {
namespace {

// The powers of two that take these sizes near `target`.
Vector units_for(const Vector& sizes, double target) {
  return sizes.unaryExpr([&](double size) {
    return size > 0 && target > 0 ? std::exp2(std::ilogb(target) - std::ilogb(size)) : 1;
  });
}

}  // namespace

// All ports go through the modal form, which gives each residue its own relative accuracy.
std::shared_ptr<const OpenLoop> OpenLoop::of(const Problem& p, int threads) {
  // Records get equal noises, and commands equal effects.
  Vector records = units_for(p.D.rowwise().stableNorm(), 1);
  records *= units_for(Vector::Constant(1, (records.asDiagonal() * p.C).stableNorm()), p.S.stableNorm())[0];
  const Vector commands = units_for(p.E.colwise().stableNorm(), p.B.stableNorm());
  Matrix inputs(p.A.rows(), p.B.cols() + p.E.cols()), outputs(p.S.rows() + p.C.rows(), p.A.rows());
  inputs << p.B, p.E * commands.asDiagonal();
  outputs << p.S, records.asDiagonal() * p.C;
  std::optional<OpenForm> form = OpenForm::of(p.A, inputs, outputs, threads);
  return form ? std::make_shared<OpenLoop>(p, std::move(*form), records, commands) : nullptr;
}

OpenLoop::OpenLoop(const Problem& p, OpenForm form, Vector records, Vector commands)
    : record_scale(std::move(records)),
      command_scale(std::move(commands)),
      modes(form),
      C(form.transfer.C),
      E(form.transfer.B.rightCols(p.E.cols())),
      effort(p.K * command_scale.asDiagonal()),
      of_commands(modes.residues(C, E)),
      returned(modes.residues(C.bottomRows(p.C.rows()), E)),
      direct_(Matrix::Zero(C.rows(), p.B.cols())) {
  direct_.bottomRows(p.D.rows()) = record_scale.asDiagonal() * p.D;
  form.transfer.B.conservativeResize(Eigen::NoChange, p.B.cols());
  table.emplace(modes, form.transfer, direct_, E, weighted());
  B_transposed = form.transfer.B.transpose(), T = std::move(form.transfer.T);
  index_fields(form.transfer.B);
}

void OpenLoop::index_fields(const CMatrix& B) {
  const Vector least = B.rowwise().norm() * (kEpsilon / 4 / std::sqrt(2.0 * fields()));
  for (Index j = 0; j < fields(); ++j) {
    for (Index i = 0; i < B.rows(); ++i) {
      if (std::abs(B(i, j).real()) > least[i]) entries_.push_back({2 * i, B(i, j).real()});
      if (std::abs(B(i, j).imag()) > least[i]) entries_.push_back({2 * i + 1, B(i, j).imag()});
    }
    ends_.push_back(entries_.size());
  }
}

void OpenLoop::respond_to_fields(const Points& s, Index first, const View& out) const {
  const LaneMatrix all(1, 2 * modes.size());
  Entry* const weights = all.row(0);
  const auto quadrature = [&](Index row, Index field) {
    Entry even{broadcast(direct_(row, field)), Lane{}}, odd{};
    const Coupling *next = entries_.data() + (field ? ends_[field - 1] : 0),
                   *end = entries_.data() + ends_[field];
    for (; next + 1 < end; next += 2) {
      even += broadcast(next[0].value) * weights[next[0].row];
      odd += broadcast(next[1].value) * weights[next[1].row];
    }
    if (next < end) even += broadcast(next->value) * weights[next->row];
    return even + odd;
  };
  const Index half = fields() / 2;
  for (Index row = first; row < first + out.rows; ++row) {
    set_zero(all);
    modes.for_each<true>(s, [&](Index place, const Modes::Values& at) {
      const Modes::Place& where = modes.places[place];
      const Entry seen = broadcast(C(row, where.row)), x = seen * at.up, y = seen * at.down;
      weights[2 * where.column] += x + conj(y);
      weights[2 * where.column + 1] += {-x.im - y.im, x.re - y.re};
    });
    // The eigenvectors of iJ are (1, ∓i) / √2.
    for (Index j = 0; j < half; ++j) {
      const Entry plain = quadrature(row, j), other = quadrature(row, half + j), turned{-other.im, other.re};
      out(row - first, j) = plain - turned;
      out(row - first, half + j) = plain + turned;
    }
  }
}

}  // namespace qef
