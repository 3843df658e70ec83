// Where the eigenvalues of a stable loop's responses cross a line, along the edge of stability.
#pragma once

#include "base/parallel.hpp"
#include "edge/ports.hpp"

namespace qef {

// An eigenvalue on a line. Its error is NaN where round-off leaves it open whether the line is reached at
// all.
struct Crossing {
  double frequency;
  Index group;
  Complex value;
  double error;
};

// Unlike those of an open loop these eigenvalues are bounded, and vary no faster than its poles allow.
class Loci {
 public:
  // An eigenvalue that is smaller than `least` is of no interest.
  Loci(const Edge& edge, const PortRows& rows, const CMatrix& direct, double least);

  // The largest real eigenvalue of each sign, if it is above `floor` in size. Others may be among them. A
  // high floor saves most of the work.
  std::vector<Crossing> extreme_real(double floor, const Execution& execution);
  // All real eigenvalues above `floor`, and then those whose reciprocals turn back short of the real axis.
  std::pair<std::vector<Crossing>, std::vector<Crossing>> real_and_near(double floor,
                                                                        const Execution& execution);
  // The eigenvalues with this real part.
  std::vector<Crossing> with_real_part(double real, const Execution& execution);

 private:
  // The signed distance from the real axis, or from a line parallel to the imaginary one.
  struct Side {
    bool upright;
    double place;
    double operator()(Complex value) const { return upright ? value.real() - place : value.imag(); }
  };
  // One group's eigenvalues at nodes. `joined` says whether the next node is the one's neighbour.
  struct Track {
    std::vector<double> frequencies;
    std::vector<Complex> values;
    std::vector<char> joined;
  };
  // A span of frequencies over which the side of one rank changes sign, with the values at its ends.
  struct Bracket {
    Frequency start;
    double span;
    Index group, rank;
    CVector first, last;
  };
  // The eigenvalue that crosses, its change, and whether the others are too far off to be mistaken for it.
  struct Passage {
    Complex first, step;
    bool sure;
  };

  template <class Visit>
  void for_each_chunk(const Visit& visit) const;
  std::vector<Track> tracks(double floor, const Execution& execution);
  std::vector<Crossing> real(std::vector<Track>& all, double floor, bool extremes);
  void park(Complex* values) const;
  CVector values_at(Index group, const Frequency& frequency);
  Eigen::Map<const CVector> values_of(const Track& track, size_t node) const;
  Matrix sides(const Track& track, Side side) const;
  bool is_large(const Track& track, size_t node, double floor) const;
  void resolve_turns(Index group, Track& track, Side side, double floor);
  void add_brackets(Index group, Track& track, Side side, double floor, std::vector<Bracket>& brackets);
  void add_flat(Index group, const Track& track, std::vector<Crossing>& found);
  void add_ends(Index group, const Track& track, std::vector<Crossing>& found);
  void add_near(Index group, const Track& track, double floor, std::vector<Crossing>& found);
  void keep_possible_extremes(std::vector<Bracket>& brackets, Side side) const;
  void narrow(Bracket& bracket, Side side);
  void solve(std::vector<Bracket> brackets, Side side, bool extremes, std::vector<Crossing>& found);
  static Passage follow(const Bracket& bracket, Side side);

  const Edge& edge_;
  const Index size_;
  const double least_, direct_size_;
  const std::vector<double> grid_;
  std::vector<PortGroup> groups_;
  Matrix bounds_;  // on the eigenvalues of each group at each node, once they are needed
};

}  // namespace qef
