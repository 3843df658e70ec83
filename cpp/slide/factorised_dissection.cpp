// In the closed loop's modal form, a line is taken out by leaving out its mode.
#include "slide/dissection.hpp"

namespace qef {
namespace {

Residues residues_of(const Ports& ports, Index mode, bool real) {
  const Transfer &fields = ports.of_fields->transfer, &commands = ports.of_commands->transfer;
  const Complex pole = fields.T(mode, mode), i(0, 1);
  const double sign = pole.imag() < 0 ? -1 : 1;
  const auto upper = [&](const CVector& x) { return sign < 0 ? CVector(x.conjugate()) : x; };
  const Index records = ports.record_scale.size(), half = fields.fields() / 2;
  const CVector outputs = (real ? 2.0 : 1.0) * upper(fields.C.col(mode)),
                inputs = upper(fields.B.row(mode).transpose()) / std::sqrt(2.0);
  CMatrix r(1, 2 * half);
  r.leftCols(half) = (inputs.head(half) - i * inputs.tail(half)).transpose();
  r.rightCols(half) = (inputs.head(half) + i * inputs.tail(half)).transpose();
  return {outputs.head(outputs.size() - records),
          std::move(r),
          outputs.tail(records).cwiseQuotient(ports.record_scale),
          upper(commands.B.row(mode).head(commands.fields() / 2).transpose()),
          -pole.real(),
          real ? Frequency{0, 0} : Frequency{sign * pole.imag(), sign * fields.detuning[mode]},
          mode,
          real};
}

std::vector<Residues> lines_of(const ModalForm& form, const Ports& ports, const CVector& controller_poles) {
  const Transfer& transfer = form.transfer();
  const Index paired = form.poles().size() - transfer.modes();
  std::vector<Residues> simple;
  for (Index b = 0; b < transfer.blocks(); ++b)
    if (const Index j = transfer.starts[b]; transfer.starts[b + 1] == j + 1)
      simple.push_back(residues_of(ports, j, j >= paired));
  return choose_lines(std::move(simple), transfer.T.diagonal(), controller_poles,
                      [](const Residues& line) { return line.r; });
}

Source without(const Source& source, const std::vector<Residues>& lines) {
  const Transfer& whole = source.transfer;
  std::vector<bool> dropped(whole.modes(), false);
  for (const Residues& line : lines) dropped[line.mode] = true;
  std::vector<Index> modes, blocks;
  Transfer rest;
  for (Index b = 0; b < whole.blocks(); ++b) {
    if (dropped[whole.starts[b]]) continue;
    rest.starts.push_back(modes.size()), blocks.push_back(b);
    for (Index j = whole.starts[b]; j < whole.starts[b + 1]; ++j) modes.push_back(j);
  }
  rest.starts.push_back(modes.size());
  rest.T = whole.T(modes, modes), rest.detuning = whole.detuning(modes), rest.spread = whole.spread(blocks);
  rest.B = whole.B(modes, Eigen::all), rest.C = whole.C(Eigen::all, modes);
  rest.leftover = whole.leftover;
  return Source(std::move(rest), source.direct);
}

Source widened(const Source& source, const std::vector<Residues>& lines) {
  Transfer transfer = source.transfer;
  for (const Residues& line : lines) transfer.T(line.mode, line.mode) -= kNarrow * line.distance;
  return Source(std::move(transfer), source.direct);
}

// A Source with one workspace for its response.
struct Tapped {
  template <class Make>
  Tapped(Make make, double theta) : source(make()), scaled(source, theta, false, false), response(scaled) {}

  const Source source;
  const ScaledSource scaled;
  FactorResponse response;
};

class FactorisedDissection final : public Dissection {
 public:
  FactorisedDissection(Ports ports, std::vector<Residues> found, double theta)
      : whole_(std::move(ports)),
        fields_([&] { return without(*whole_.of_fields, found); }, 1),
        commands_([&] { return without(*whole_.of_commands, found); }, 2),
        blurred_([&] { return widened(*whole_.of_commands, found); }, 2) {
    lines = std::move(found);
    broad = fields_.source.transfer.T.diagonal();
    taps = Taps::of(whole_, theta);
    for (const Residues& line : lines)
      if (!line.real) images_.push_back(line.mirrored());
  }

  std::vector<Background> backgrounds(Index first, const std::vector<bool>& crowded) override {
    const int count = crowded.size();
    std::array<Frequency, kLanes> centres;
    for (int l = 0; l < kLanes; ++l) centres[l] = lines[first + std::min(l, count - 1)].centre;
    const View fields = fields_.response.whole(centres.data()),
               commands = commands_.response.whole(centres.data());
    const Index outputs = taps->outputs, d = taps->commands, r = taps->record_scale.size();
    const Vector per_record = taps->record_scale.cwiseInverse();
    std::vector<Background> all;
    for (int lane = 0; lane < count; ++lane) {
      const Residues& own = lines[first + lane];
      Background seen{commands.block(0, 0, outputs, d).lane(lane),
                      per_record.asDiagonal() * fields.middle_rows(outputs, r).lane(lane),
                      per_record.asDiagonal() * commands.block(outputs, 0, r, d).lane(lane), own.r,
                      crowded[lane] ? fields.middle_rows(0, outputs).lane(lane) : CMatrix()};
      for (const auto* others : {&lines, &images_})
        for (const Residues& other : *others) seen.add(other, own);
      all.push_back(std::move(seen));
    }
    return all;
  }

  void blur(const Frequency* frequencies, const View& T4) override {
    const View driven = blurred_.response.whole(frequencies);
    fill(T4, [&](Index i, Index j) {
      return broadcast(1 / taps->record_scale[i]) * driven(taps->outputs + i, j);
    });
  }

 private:
  const Ports whole_;
  Tapped fields_, commands_;  // without the lines
  Tapped blurred_;
  std::vector<Residues> images_;
};

}  // namespace

std::unique_ptr<Dissection> dissect_factorised(const Problem& problem, const Trial& trial,
                                               const CVector& controller_poles) {
  Ports ports = make_ports(problem, *trial.factorisation);
  std::vector<Residues> lines = lines_of(trial.factorisation->form, ports, controller_poles);
  return std::make_unique<FactorisedDissection>(std::move(ports), std::move(lines), trial.scale);
}

}  // namespace qef
