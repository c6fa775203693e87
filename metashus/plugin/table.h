// Interpolates a table of the bias, and its slopes. tables.py lays the tables out.

#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <vector>

namespace {

// One axis of a table. A value between knots i and i + 1 reads the entries at `offsets` i and up.
struct Axis {
  unsigned argument;
  double low, high, period;
  std::vector<double> knots, offsets;
};

// A table over up to three arguments. It is read from `order` points along each axis: one for a
// bias that is constant on strata, two for a line, and four for the cubic of Catmull and Rom.
struct Table {
  unsigned order;
  std::vector<Axis> axes;
  double energy, slopes[3];

  void evaluate(const double* arguments, const std::vector<double>& entries) {
    double weights[3][4] = {{1}, {1}, {1}}, rates[3][4] = {};
    size_t offsets[3][4] = {};
    unsigned counts[] = {1, 1, 1};
    for (unsigned k = 0; k < axes.size(); ++k) {
      const Axis& axis = axes[k];
      double x = arguments[axis.argument];
      if (axis.period) x -= axis.period * std::floor((x - axis.low) / axis.period);
      x = std::min(std::max(x, axis.low), axis.high);
      const auto above = std::upper_bound(axis.knots.begin() + 1, axis.knots.end() - 1, x);
      const double scale = 1 / (above[0] - above[-1]), t = (x - above[-1]) * scale, s = 1 - t;
      const double line[2][4] = {{s, t}, {-1, 1}}, constant[2][4] = {{1}};
      const double cubic[2][4] = {
          {-0.5 * t * s * s, s * (1 + t * (1 - 1.5 * t)), t * (1 + s * (1 - 1.5 * s)), -0.5 * s * t * t},
          {s * (1.5 * t - 0.5), t * (4.5 * t - 5), s * (5 - 4.5 * s), t * (0.5 - 1.5 * s)}};
      const auto chosen = order == 4 ? cubic : order == 2 ? line : constant;
      counts[k] = order;
      for (unsigned i = 0; i < order; ++i) {
        weights[k][i] = chosen[0][i];
        rates[k][i] = chosen[1][i] * scale;
        offsets[k][i] = axis.offsets[above - axis.knots.begin() - 1 + i];
      }
    }
    energy = slopes[0] = slopes[1] = slopes[2] = 0;
    for (unsigned a = 0; a < counts[0]; ++a)
      for (unsigned b = 0; b < counts[1]; ++b)
        for (unsigned c = 0; c < counts[2]; ++c) {
          const double entry = entries[offsets[0][a] + offsets[1][b] + offsets[2][c]];
          energy += entry * weights[0][a] * weights[1][b] * weights[2][c];
          slopes[0] += entry * rates[0][a] * weights[1][b] * weights[2][c];
          slopes[1] += entry * weights[0][a] * rates[1][b] * weights[2][c];
          slopes[2] += entry * weights[0][a] * weights[1][b] * rates[2][c];
        }
  }
};

}  // namespace
