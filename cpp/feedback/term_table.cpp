#include "feedback/term_table.hpp"

#include "frequency/gramian_form.hpp"

namespace qef {
namespace {

// The channels of round-off. Each is one for V's rows and one for the records.
enum NoiseChannel { kOfFields = 0, kOfCommands = 2, kOfCrossTerms = 4, kNoiseChannels = 6 };

// The outputs that are not zero, if a factor of their spectra is far narrower than F.
std::vector<Index> rows_with_spectra(const Transfer& fields, Index weighted) {
  std::vector<Index> rows;
  for (Index i = 0; i < fields.outputs(); ++i)
    if (i >= weighted || !fields.C.row(i).isZero(0)) rows.push_back(i);
  if (fields.fields() < 4 * Index(rows.size())) rows.clear();
  return rows;
}

}  // namespace

TermTable::TermTable(const Modes& modes, const Transfer& fields, const Matrix& direct,
                     const CMatrix& commands, Index weighted)
    : modes_(modes),
      outputs_(fields.outputs()),
      weighted_(weighted),
      commands_(commands.cols()),
      rows_(rows_with_spectra(fields, weighted)),
      first_spectrum_(outputs_ * commands_),
      first_noise_(first_spectrum_ + rows_.size() * rows_.size()),
      sum_(modes, first_noise_ + kNoiseChannels, first_noise_),
      direct_power_(direct.squaredNorm()) {
  const CMatrix residues = modes.residues(fields.C, commands);
  for (Index place = 0; place < residues.cols(); ++place) {
    const auto [row, column, simple, roughness] = modes.places[place];
    // The even part is real, and the odd one imaginary.
    for (Index entry = 0; entry < first_spectrum_; ++entry)
      sum_.add(place, entry, residues(entry, place), Complex(0, -1) * residues(entry, place));
    for (const Index side : {0, 1}) {
      const double seen =
          fields.C.col(row).segment(side * weighted, side ? outputs_ - weighted : weighted).squaredNorm();
      sum_.add_power(place, first_noise_ + kOfFields + side,
                     roughness * seen * fields.B.row(column).squaredNorm(), 0);
      sum_.add_power(place, first_noise_ + kOfCommands + side,
                     roughness * seen * commands.row(column).squaredNorm(), 0);
    }
  }
  if (has_spectra()) add_spectra(fields, direct);
  sum_.make_windows();
}

// Channel (p, q) is the real part of S₊(p, q) if p ≥ q, and else the imaginary part of S₊(q, p).
void TermTable::add_spectra(const Transfer& fields, const Matrix& direct) {
  const GramianForm form(fields, direct, GramianForm::kApart);
  // Two poles that mirror each other in the axis, as those of a free mass do, have no Gramian.
  if (!form.inputs.allFinite()) return rows_.clear();
  direct_spectrum_ = form.direct_spectrum(rows_, rows_);
  const Index count = rows_.size(), modes = modes_.size();
  const CMatrix C = fields.C(rows_, Eigen::all), inputs = form.inputs(Eigen::all, rows_);
  const Index records = outputs_ - weighted_;
  for (Index place = 0; place < Index(modes_.places.size()); ++place) {
    const auto [row, column, simple, roughness] = modes_.places[place];
    const CMatrix own = C.col(row) * inputs.row(column),
                  image = C.col(row).conjugate() * inputs.row(modes + column);
    for (Index p = 0; p < count; ++p)
      for (Index q = 0; q < count; ++q) {
        const auto part = [&](const CMatrix& a) {
          return p >= q ? a(p, q) + a(q, p) : Complex(0, -1) * (a(q, p) - a(p, q));
        };
        const Complex up = part(own), down = std::conj(part(image));
        const Index channel = first_spectrum_ + p * count + q;
        sum_.add(place, channel, (up + down) / 2.0, (up - down) / 2.0);
        if (!simple) continue;
        const Complex seen = C(q, row) * std::conj(C(p, row));
        const double first = form.driven[row] * (p >= q ? seen.real() : seen.imag()),
                     second = form.driven[modes + row] * (p >= q ? seen.real() : -seen.imag());
        sum_.add_power(place, channel, (first + second) / 2, (first - second) / 2);
      }
    for (const Index side : {0, 1}) {
      const Index first = side * (count - records), size = side ? records : count - records;
      const double driven = inputs.row(column).segment(first, size).squaredNorm() +
                            inputs.row(modes + column).segment(first, size).squaredNorm();
      sum_.add_power(
          place, first_noise_ + kOfCrossTerms + side,
          roughness * form.cancellation_at(column) * C.col(row).segment(first, size).squaredNorm() * driven,
          0);
    }
  }
}

TermTable::Reading::Reading(const TermTable& table)
    : commands(table.outputs_, table.commands_),
      table_(table),
      sums_(table.sum_),
      packed_(table.rows_.size(), table.rows_.size()),
      factor_(table.outputs_, table.width()) {
  set_zero(factor_);
}

void TermTable::Reading::evaluate(const Frequency* frequencies) {
  sums_.evaluate(frequencies);
  fill(commands, [&](Index i, Index j) {
    return Entry{sums_.even[i * commands.cols + j], sums_.odd[i * commands.cols + j]};
  });
  const Lane* noise = &sums_.even[table_.first_noise_];
  fields_variance = {noise[kOfFields], noise[kOfFields + 1] + square(kEpsilon) * table_.direct_power_};
  commands_variance = {noise[kOfCommands], noise[kOfCommands + 1]};
  // The variances are powers times ε², and a spectrum's own terms are rounded to ε of those.
  spectra_noise = {fields_variance.weighted / kEpsilon + 4 * sqrt(noise[kOfCrossTerms]),
                   fields_variance.recorded / kEpsilon + 4 * sqrt(noise[kOfCrossTerms + 1])};
}

// S₋ at λ is the conjugate of S₊ at −λ.
View TermTable::Reading::factor() {
  const Index count = packed_.rows;
  for (const Index side : {0, 1}) {
    const double sign = side ? -1 : 1;
    const auto channel = [&](Index p, Index q) {
      const Index index = table_.first_spectrum_ + p * count + q;
      return sums_.even[index] + sign * sums_.odd[index];
    };
    fill_lower(packed_, [&](Index p, Index q) {
      const Complex direct = table_.direct_spectrum_(p, q);
      if (p > q) return Entry{channel(p, q) + direct.real(), sign * (channel(q, p) + direct.imag())};
      const Lane& ridge =
          table_.rows_[p] < table_.weighted_ ? spectra_noise.weighted : spectra_noise.recorded;
      return Entry{channel(p, p) + direct.real() + ridge, Lane{}};
    });
    cholesky(packed_, Lane{}, 4 * kEpsilon);
    for (Index p = 0; p < count; ++p)
      for (Index q = 0; q <= p; ++q) factor_(table_.rows_[p], side * count + q) = packed_(p, q);
  }
  return factor_;
}

}  // namespace qef
