#include "feedback/term_table.hpp"

#include "frequency/gramian_form.hpp"

namespace qef {
namespace {

// So many channels are summed together, over two rows at a time, which fills the registers.
constexpr Index kTile = 6;
// The channels of round-off. Each is one for V's rows and one for the records.
enum NoiseChannel { kOfFields = 0, kOfCommands = 2, kOfCrossTerms = 4, kNoiseChannels = 6 };

Index whole_tiles(Index count) { return (count + kTile - 1) / kTile * kTile; }

void sum_terms(const RowMatrix& table, const Lane* basis, Lane* out) {
  for (Index first = 0; first < table.cols(); first += kTile) {
    Lane tile[2][kTile] = {};
    const double* row = table.data() + first;
    for (Index k = 0; k < table.rows(); k += 2, row += 2 * table.cols())
#pragma GCC unroll 6
      for (Index t = 0; t < kTile; ++t)
        tile[0][t] += row[t] * basis[k], tile[1][t] += row[table.cols() + t] * basis[k + 1];
#pragma GCC unroll 6
    for (Index t = 0; t < kTile; ++t) out[first + t] = tile[0][t] + tile[1][t];
  }
}

}  // namespace

TermTable::TermTable(const Modes& modes, const Transfer& fields, const Matrix& direct,
                     const CMatrix& commands, Index weighted)
    : modes_(modes),
      outputs_(fields.outputs()),
      weighted_(weighted),
      commands_(commands.cols()),
      first_spectrum_(outputs_ * commands_),
      direct_power_(direct.squaredNorm()) {
  for (Index i = 0; i < outputs_; ++i)
    if (i >= weighted || !fields.C.row(i).isZero(0)) rows_.push_back(i);
  if (fields.fields() < 2 * width()) rows_.clear();
  first_noise_ = first_spectrum_ + rows_.size() * rows_.size();
  const Index places = modes.places.size();
  Index height = 2 * places;
  for (Index place = 0; place < places; ++place)
    power_rows_.push_back(modes.places[place].simple ? 2 * place : height++);
  even_.setZero(height + height % 2, whole_tiles(first_noise_ + kNoiseChannels));
  odd_.setZero(2 * places, whole_tiles(first_noise_));

  const CMatrix residues = modes.residues(fields.C, commands);
  for (Index place = 0; place < places; ++place) {
    const auto [row, column, simple, roughness] = modes.places[place];
    // The even part is real, and the odd one imaginary.
    for (Index entry = 0; entry < first_spectrum_; ++entry)
      add(place, entry, residues(entry, place), Complex(0, -1) * residues(entry, place));
    for (const Index side : {0, 1}) {
      const double seen =
          fields.C.col(row).segment(side * weighted, side ? outputs_ - weighted : weighted).squaredNorm();
      add_power(place, first_noise_ + kOfFields + side, roughness * seen * fields.B.row(column).squaredNorm(),
                0);
      add_power(place, first_noise_ + kOfCommands + side,
                roughness * seen * commands.row(column).squaredNorm(), 0);
    }
  }
  if (has_spectra()) add_spectra(fields, direct);
}

// A simple mode's first row is its power, of which the real part of its resolvent is a multiple.
void TermTable::add(Index place, Index channel, Complex even, Complex odd) {
  const double unit = modes_.places[place].simple ? -modes_.poles[place].growth : 1;
  even_(2 * place, channel) += unit * even.real(), even_(2 * place + 1, channel) -= even.imag();
  odd_(2 * place, channel) += unit * odd.real(), odd_(2 * place + 1, channel) -= odd.imag();
}

void TermTable::add_power(Index place, Index channel, double even, double odd) {
  even_(power_rows_[place], channel) += even;
  if (odd != 0) odd_(power_rows_[place], channel) += odd;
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
        add(place, channel, (up + down) / 2.0, (up - down) / 2.0);
        if (!simple) continue;
        const Complex seen = C(q, row) * std::conj(C(p, row));
        const double first = form.driven[row] * (p >= q ? seen.real() : seen.imag()),
                     second = form.driven[modes + row] * (p >= q ? seen.real() : -seen.imag());
        add_power(place, channel, (first + second) / 2, (first - second) / 2);
      }
    for (const Index side : {0, 1}) {
      const Index first = side * (count - records), size = side ? records : count - records;
      const double driven = inputs.row(column).segment(first, size).squaredNorm() +
                            inputs.row(modes + column).segment(first, size).squaredNorm();
      add_power(
          place, first_noise_ + kOfCrossTerms + side,
          roughness * form.cancellation_at(column) * C.col(row).segment(first, size).squaredNorm() * driven,
          0);
    }
  }
}

TermTable::Reading::Reading(const TermTable& table)
    : commands(table.outputs_, table.commands_),
      table_(table),
      even_basis_(table.even_.rows()),
      odd_basis_(table.odd_.rows()),
      even_(table.even_.cols()),
      odd_(table.odd_.cols()),
      packed_(table.rows_.size(), table.rows_.size()),
      factor_(table.outputs_, table.width()) {
  set_zero(factor_);
}

void TermTable::Reading::evaluate(const Frequency* frequencies) {
  Lane *const even = even_basis_.data(), *const odd = odd_basis_.data();
  const Index* const power_rows = table_.power_rows_.data();
  table_.modes_.for_each<false>(Points(frequencies), [=](Index place, const Modes::Values& at) {
    const Lane up = norm(at.up), down = norm(at.down);
    const bool simple = power_rows[place] == 2 * place;
    even[power_rows[place]] = up + down;
    if (!simple) even[2 * place] = at.up.re + at.down.re;
    odd[2 * place] = simple ? up - down : at.up.re - at.down.re;
    even[2 * place + 1] = at.up.im + at.down.im, odd[2 * place + 1] = at.up.im - at.down.im;
  });
  sum_terms(table_.even_, even, even_.data());
  sum_terms(table_.odd_, odd, odd_.data());
  fill(commands,
       [&](Index i, Index j) { return Entry{even_[i * commands.cols + j], odd_[i * commands.cols + j]}; });
  const Lane* noise = &even_[table_.first_noise_];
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
      return even_[index] + sign * odd_[index];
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
