#include "feedback/modal_sum.hpp"

#include <algorithm>
#include <utility>

namespace qef {
namespace {

// So many channels are summed together, over two rows at a time, which fills the registers.
constexpr Index kTile = 6;
// A pole is far from a window if it is a whole length away. The series then gains a factor 5.8 with each
// term, and reaches round-off with these.
constexpr Index kTerms = 24;
// A window is halved while it has more rows than this for its poles, but only so often: poles can coincide.
constexpr Index kFewRows = 32;
constexpr int kMostHalvings = 40;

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

// The angle of a Chebyshev point, times a degree. It is reduced exactly, to keep the series at round-off.
double chebyshev_angle(Index point, Index degree) {
  return kPi * double(degree * (2 * point + 1) % (4 * kTerms)) / (2 * kTerms);
}

}  // namespace

ModalSum::ModalSum(const Modes& modes, Index channels, Index odd)
    : modes_(modes), first_rows_(modes.places.size()), whole_{0, 0, modes.all, {}, {}, {}} {
  Index rows = 0;
  modes.for_each<false>(Points(), [&](Index place, const Modes::Values& at) {
    first_rows_[place] = rows, rows += at.simple ? 2 : 4;
  });
  whole_.even.setZero(rows, whole_tiles(channels)), whole_.odd.setZero(rows, whole_tiles(odd));
}

// A place's rows are its power and its imaginary part. In a block its real part follows, which for a simple
// mode is a multiple of the power.
void ModalSum::add(Index place, Index channel, Complex even, Complex odd) {
  const Index row = first_rows_[place];
  whole_.even(row + 1, channel) -= even.imag(), whole_.odd(row + 1, channel) -= odd.imag();
  if (const double growth = modes_.poles[modes_.places[place].row].growth; modes_.places[place].simple)
    return add_power(place, channel, -growth * even.real(), -growth * odd.real());
  whole_.even(row + 2, channel) += even.real(), whole_.odd(row + 2, channel) += odd.real();
}

void ModalSum::add_power(Index place, Index channel, double even, double odd) {
  whole_.even(first_rows_[place], channel) += even;
  if (odd != 0) whole_.odd(first_rows_[place], channel) += odd;
}

std::vector<Index> ModalSum::rows_of(const Modes::Selection& selection) const {
  std::vector<Index> rows;
  modes_.for_each<false>(Points(), selection, [&](Index place, const Modes::Values& at) {
    for (Index k = 0; k < (at.simple ? 2 : 4); ++k) rows.push_back(first_rows_[place] + k);
  });
  return rows;
}

void ModalSum::make_windows() {
  if (whole_.even.rows() <= kFewRows + kTerms) return;
  for (const Point& pole : modes_.poles)
    whole_.middle = std::max(whole_.middle, std::abs(pole.frequency.anchor));
  whole_.reach = whole_.middle;
  Sums work(*this);
  for (const double side : {-0.5, 0.5})
    whole_.halves.push_back(window((1 + side) * whole_.middle, whole_.reach / 2, modes_.all, work, 1));
}

ModalSum::Window ModalSum::window(double middle, double reach, const Modes::Selection& candidates, Sums& work,
                                  int depth) const {
  Window result{middle, reach, {}, {}, {}, {}};
  result.near = modes_.select(candidates, [&](const Point& pole) {
    const double beyond = std::max(std::abs(std::abs(pole.frequency.anchor) - middle) - reach, 0.0);
    return square(beyond) + square(pole.growth) < square(2 * reach);
  });
  const std::vector<Index> rows = rows_of(result.near);
  const Index count = rows.size();
  result.even.setZero(count + kTerms, whole_.even.cols()),
      result.odd.setZero(count + kTerms, whole_.odd.cols());
  result.even.topRows(count) = whole_.even(rows, Eigen::all),
  result.odd.topRows(count) = whole_.odd(rows, Eigen::all);
  for (Index first = 0; first < kTerms; first += kLanes) {
    Points s;
    for (int l = 0; l < kLanes; ++l) s.set(l, {0, {middle, reach * std::cos(chebyshev_angle(first + l, 1))}});
    work.set_basis(modes_.all, s);
    for (const Index row : rows) work.even_basis_[row] = work.odd_basis_[row] = Lane{};
    sum_terms(whole_.even, work.even_basis_.data(), work.even.data());
    sum_terms(whole_.odd, work.odd_basis_.data(), work.odd.data());
    for (Index degree = 0; degree < kTerms; ++degree) {
      Lane weights{};
      for (int l = 0; l < kLanes; ++l)
        weights[l] = (degree ? 2.0 : 1.0) / kTerms * std::cos(chebyshev_angle(first + l, degree));
      for (Index j = 0; j < result.even.cols(); ++j)
        result.even(count + degree, j) += sum(weights * work.even[j]);
      for (Index j = 0; j < result.odd.cols(); ++j)
        result.odd(count + degree, j) += sum(weights * work.odd[j]);
    }
  }
  if (count > kFewRows && depth < kMostHalvings)
    for (const double side : {-0.5, 0.5})
      result.halves.push_back(window(middle + side * reach, reach / 2, result.near, work, depth + 1));
  return result;
}

double ModalSum::flops() const {
  return 2.0 * std::min(whole_.even.rows(), kFewRows + kTerms) * (whole_.even.cols() + whole_.odd.cols());
}

ModalSum::Sums::Sums(const ModalSum& sum)
    : even(sum.whole_.even.cols()),
      odd(sum.whole_.odd.cols()),
      sum_(sum),
      even_basis_(sum.whole_.even.rows() + kTerms),
      odd_basis_(even_basis_.size()) {}

Index ModalSum::Sums::set_basis(const Modes::Selection& near, const Points& s) {
  Lane *plus = even_basis_.data(), *minus = odd_basis_.data();
  sum_.modes_.for_each<false>(s, near, [&](Index, const Modes::Values& at) {
    const auto put = [&](const Lane& up, const Lane& down) { *plus++ = up + down, *minus++ = up - down; };
    put(norm(at.up), norm(at.down)), put(at.up.im, at.down.im);
    if (!at.simple) put(at.up.re, at.down.re), put(Lane{}, Lane{});
  });
  return plus - even_basis_.data();
}

void ModalSum::Sums::evaluate(const Frequency* frequencies) {
  const Points s(frequencies);
  const auto place_in = [&](const Window& window) {
    return ((s.anchor - window.middle) + s.offset) / window.reach;
  };
  const Window* window = &sum_.whole_;
  while (!window->halves.empty()) {
    const Window& half = window->halves[s.anchor[0] + s.offset[0] > window->middle];
    if (const Lane x = place_in(half); !(largest(x * x) <= 1)) break;
    window = &half;
  }
  const Index count = set_basis(window->near, s);
  if (window != &sum_.whole_) {
    const Lane x = place_in(*window);
    Lane current = broadcast(1.0), before = x;
    for (Index degree = 0; degree < kTerms; ++degree) {
      even_basis_[count + degree] = odd_basis_[count + degree] = current;
      before = std::exchange(current, 2 * x * current - before);
    }
  }
  sum_terms(window->even, even_basis_.data(), even.data());
  sum_terms(window->odd, odd_basis_.data(), odd.data());
}

}  // namespace qef
