//! From a list of points, in any order, to a rectangular grid.

use super::{MAX_POINTS, SAME_PLACE, Sheet};
use iontwin_lab::InputError;

/// A solver leaves out the points within metal, but not more than this many for each that it keeps.
const MOST_MISSING: usize = 4;

impl Sheet {
    /// Takes `places`, which has each point's x, y and z, as the points of the arrays so far.
    pub fn on_points(mut self, file: &str, places: &[Vec<f64>; 3]) -> Result<Self, InputError> {
        const MEND: &str = "Export the fields on a regular grid, with each point once";
        let count = places[0].len();
        if count == 0 || places.iter().flatten().any(|value| !value.is_finite()) {
            return Err(InputError::new(file, "it has no points, or a coordinate that is not a number", MEND));
        }
        self.coordinates = places.clone();
        self.coordinates.iter_mut().for_each(|values| values.sort_unstable_by(f64::total_cmp));
        let rounding =
            SAME_PLACE * self.coordinates.iter().map(|values| values[count - 1] - values[0]).fold(0.0, f64::max);
        self.coordinates.iter_mut().for_each(|values| values.dedup_by(|next, kept| *next - *kept <= rounding));

        let [nx, ny, nz] = self.coordinates.each_ref().map(Vec::len);
        let size = nx.saturating_mul(ny).saturating_mul(nz);
        if size > MAX_POINTS.min((1 + MOST_MISSING) * count) {
            let cause = format!(
                "its {count} points have {nx} × {ny} × {nz} different coordinates, so they are no grid of up to {MAX_POINTS} points"
            );
            return Err(InputError::new(file, cause, MEND));
        }
        let mut sources = vec![None; size];
        for point in 0..count {
            let [x, y, z] =
                [0, 1, 2].map(|axis| self.coordinates[axis].partition_point(|&known| known <= places[axis][point]) - 1);
            if let Some(earlier) = sources[x + nx * (y + ny * z)].replace(point) {
                return Err(InputError::new(
                    file,
                    format!("point {} is in the place of point {}", point + 1, earlier + 1),
                    MEND,
                ));
            }
        }
        for values in self.arrays.iter_mut().flat_map(|(_, columns)| columns) {
            *values = sources.iter().map(|source| source.map_or(f64::NAN, |point| values[point])).collect();
        }
        Ok(self)
    }

    /// Takes these values of x, y and z, with x running fastest in the arrays. They need not increase.
    pub fn on_axes(self, file: &str, axes: &[Vec<f64>; 3]) -> Result<Self, InputError> {
        if axes.iter().all(|values| {
            !values.is_empty() && values.is_sorted_by(|a, b| a < b) && values.iter().all(|x| x.is_finite())
        }) {
            return Ok(Self { coordinates: axes.clone(), ..self });
        }
        let strides = [1, axes[0].len(), axes[0].len() * axes[1].len()];
        let of = |axis: usize| {
            (0..strides[2] * axes[2].len()).map(|point| axes[axis][point / strides[axis] % axes[axis].len()]).collect()
        };
        self.on_points(file, &[0, 1, 2].map(of))
    }
}

/// The components of vectors that are stored one vector after another.
pub(super) fn by_component(values: &[f64], components: usize) -> Vec<Vec<f64>> {
    (0..components).map(|first| values.iter().skip(first).step_by(components).copied().collect()).collect()
}
