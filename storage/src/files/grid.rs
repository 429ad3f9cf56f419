//! Arrays of several shapes, such as a matrix of counts with its two axes, as the columns of one table.

use crate::arrays::size_of_shape;
use crate::{Cell, Table};
use iontwin_lab::quoted;

/// One array of a file.
pub(super) struct Array {
    /// What the file calls it.
    pub written: String,
    /// The header that says what it means, if that is not its name.
    pub meaning: Option<String>,
    pub shape: Vec<usize>,
    pub cells: Vec<Cell>,
}

impl Array {
    pub fn new(written: &str, shape: &[usize], cells: Vec<Cell>) -> Self {
        Self { written: written.into(), meaning: None, shape: shape.into(), cells }
    }

    /// The shapes in which it could be repeated over a `grid`, as NumPy would. A list may run along any axis of its length.
    fn placings(&self, grid: &[usize]) -> Vec<Vec<usize>> {
        let along = |axis: usize| (0..grid.len()).map(|other| if other == axis { grid[axis] } else { 1 }).collect();
        match self.shape[..] {
            _ if self.cells.len() != size_of_shape(&self.shape) => Vec::new(),
            [] => vec![vec![1; grid.len()]],
            [length] => (0..grid.len()).filter(|&axis| grid[axis] == length).map(along).collect(),
            _ => {
                let fits = |(own, whole): (&usize, &usize)| own == whole || *own == 1;
                Vec::from_iter(
                    (self.shape.len() == grid.len() && self.shape.iter().zip(grid).all(fits))
                        .then(|| self.shape.clone()),
                )
            }
        }
    }

    fn repeated(&self, placing: &[usize], grid: &[usize]) -> Vec<Cell> {
        let cell = |mut place: usize| {
            let (mut own, mut stride) = (0, 1);
            for (&length, &own_length) in grid.iter().zip(placing).rev() {
                own += stride * (place % length % own_length);
                stride *= own_length;
                place /= length;
            }
            self.cells[own].clone()
        };
        (0..size_of_shape(grid)).map(cell).collect()
    }
}

/// Adds the `arrays` to `table`, with a row for each entry of the `grid`. One that does not fit is an error if it is used.
pub(super) fn add_arrays(table: &mut Table, arrays: Vec<Array>, grid: &[usize]) {
    for array in arrays {
        let placings = array.placings(grid);
        let cells = if let [placing] = &placings[..] { array.repeated(placing, grid) } else { array.cells };
        let doubt = (placings.len() > 1).then(|| {
            let name = &array.written;
            let cause = format!("{} could run along either side of the grid, whose shape is {grid:?}", quoted(name));
            let header = if super::roles::is_known(name) { name } else { "MEANING" };
            table.error(cause, format!("Say which, as in `--column '{header}={name}[:,None]'` for the first or `{name}[None,:]` for the second"))
        });
        table.push(&array.written, cells);
        if let Some(column) = table.columns.last_mut() {
            column.doubt = doubt;
            column.name = array.meaning.unwrap_or(array.written);
        }
    }
}
