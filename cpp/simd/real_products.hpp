// Products of a constant real matrix with lane matrices.
#pragma once

#include "simd/lanes.hpp"

namespace qef {

// out = c x. The lane matrices have an even number of columns.
void real_product(const View& out, const RowMatrix& c, const View& x);

// sum += Re(a b*), summed over the lanes. `b` has an even number of rows.
void add_real_outer(RowMatrix& sum, const View& a, const View& b);

}  // namespace qef
