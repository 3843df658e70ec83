#include "frequency/output_response.hpp"

#include "simd/real_products.hpp"

namespace qef {

// `real_product` wants an even number of columns, so there may be one of zeros.
OutputResponse::OutputResponse(const ScaledTransfer& scaled)
    : transfer_(scaled.transfer),
      B_transposed_(transfer_.fields(), 2 * transfer_.modes()),
      up_(transfer_.modes(), transfer_.outputs()),
      down_(up_.rows, up_.cols),
      weights_(2 * up_.rows, up_.cols + up_.cols % 2),
      quadratures_(transfer_.fields(), weights_.cols),
      F_(transfer_.outputs(), transfer_.fields()) {
  for (Index j = 0; j < transfer_.fields(); ++j)
    for (Index i = 0; i < transfer_.modes(); ++i) {
      B_transposed_(j, 2 * i) = scaled.root * transfer_.B(i, j).real();
      B_transposed_(j, 2 * i + 1) = scaled.root * transfer_.B(i, j).imag();
    }
  set_zero(weights_);
}

View OutputResponse::evaluate(const Frequency* frequencies) {
  const LaneFrequencies lanes(frequencies);
  for (Index b = 0; b < transfer_.blocks(); ++b)
    for (Index begin = transfer_.starts[b], i = begin; i < transfer_.starts[b + 1]; ++i) {
      const Entry up = lanes.resolvent(transfer_, i, 1), down = lanes.resolvent(transfer_, i, -1);
      for (Index j = 0; j < F_.rows; ++j) {
        Entry x = broadcast(transfer_.C(j, i)), y = x;
        for (Index k = begin; k < i; ++k) {
          const Entry coupling = broadcast(transfer_.T(k, i));
          add_product(x, coupling, up_(k, j));
          add_product(y, coupling, down_(k, j));
        }
        up_(i, j) = x = up * x;
        down_(i, j) = y = down * y;
        weights_(2 * i, j) = x + conj(y);
        weights_(2 * i + 1, j) = {-x.im - y.im, x.re - y.re};
      }
    }
  real_product(quadratures_, B_transposed_, weights_);

  // The eigenvectors of iJ are (1, ∓i) / √2.
  const Index half = F_.cols / 2;
  for (Index p = 0, q = half; p < half; ++p, ++q)
    for (Index j = 0; j < F_.rows; ++j) {
      const Entry turned{-quadratures_(q, j).im, quadratures_(q, j).re};
      F_(j, p) = quadratures_(p, j) - turned;
      F_(j, q) = quadratures_(p, j) + turned;
    }
  return F_;
}

}  // namespace qef
