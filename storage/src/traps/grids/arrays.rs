//! Grids in NumPy's archives, MATLAB's files and HDF5.
//!
//! `x`, `y` and `z` are either as large as the other arrays, and give each entry's place; or they are the three axes of
//! arrays that are indexed [x, y, z]. A field has one more index, first or last, for its components.

use super::names::natural_order;
use super::points::by_component;
use super::text::in_one_unit;
use super::{MAX_POINTS, Sheet};
use crate::arrays::{Arrays, size_of_shape};
use crate::table::Header;
use iontwin_lab::{InputError, quoted};

/// The orders in which the axes may index an array: as `meshgrid` gives them with `ij` and with `xy`, and as VTK does.
const ORDERS: [[usize; 3]; 3] = [[0, 1, 2], [1, 0, 2], [2, 1, 0]];

fn last_part(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// A shape without its indices of length one, which change no entry's place.
fn squeezed(shape: &[usize]) -> Vec<usize> {
    shape.iter().copied().filter(|&length| length != 1).collect()
}

/// Refuses an array of more points than a grid may have.
pub(super) fn admit(shape: &[usize]) -> Result<(), String> {
    let has_components = matches!(shape, [3, _] | [_, 3] | [3, _, _, _] | [_, _, _, 3]);
    match size_of_shape(shape) / if has_components { 3 } else { 1 } {
        ..=MAX_POINTS => Ok(()),
        _ => Err(format!("an array has the shape {shape:?}, and a grid has at most {MAX_POINTS} points")),
    }
}

pub(super) fn check_size(file: &str, shape: &[usize]) -> Result<(), InputError> {
    admit(shape).map_err(|cause| InputError::new(file, cause, "Export a coarser grid, or only the part near the ion"))
}

/// Takes an array apart into its components.
type Split = fn(Vec<f64>) -> Vec<Vec<f64>>;

/// How an array of this `shape` gives one or three components, if each has the shape `wanted`.
fn components(shape: &[usize], wanted: &[usize]) -> Option<Split> {
    let wanted = &squeezed(wanted)[..];
    Some(match &squeezed(shape)[..] {
        shape if shape == wanted => |values| vec![values],
        [rest @ .., 3] if rest == wanted => |values| by_component(&values, 3),
        [3, rest @ ..] if rest == wanted => |values| values.chunks(values.len() / 3).map(<[f64]>::to_vec).collect(),
        _ => return None,
    })
}

/// Whether axes of these `shapes` may index arrays in this `order`. Those of `ogrid` say which index each is.
fn allows(shapes: [&[usize]; 3], order: &[usize; 3]) -> bool {
    let fits = |(index, &axis): (usize, &usize)| match shapes[axis] {
        shape @ [_, _, _] => shape[index] == size_of_shape(shape),
        shape => squeezed(shape).len() <= 1,
    };
    order.iter().enumerate().all(fits)
}

pub(super) fn read(store: &impl Arrays) -> Result<Sheet, InputError> {
    let file = store.file();
    store.datasets().iter().try_for_each(|(_, shape)| check_size(file, shape))?;
    let coordinate = |name: &str| {
        let is_it = |(path, shape): &&(String, Vec<usize>)| {
            Header::parse(last_part(path)).name == name && size_of_shape(shape) > 0
        };
        store.datasets().iter().find(is_it).ok_or_else(|| {
            let cause = format!("there is no array `{name}` among\n{}", store.listing());
            InputError::new(file, cause, "Store the coordinates like `x_um`, `y_um` and `z_um`")
        })
    };
    let coordinates = [coordinate("x")?, coordinate("y")?, coordinate("z")?];
    let [x, y, z] = coordinates.map(|(path, _)| store.numbers(path));
    let mut places = [x?, y?, z?];
    let unit = in_one_unit(file, coordinates.map(|(path, _)| last_part(path)), &mut places)?;
    let mut sheet = Sheet { unit, ..Sheet::default() };
    let mut others: Vec<_> = store.datasets().iter().filter(|dataset| !coordinates.contains(dataset)).collect();
    others.sort_by_key(|(path, _)| natural_order(path));

    let counts = places.each_ref().map(Vec::len);
    let shape_in = |order: &[usize; 3]| order.map(|axis| counts[axis]);
    let has = |wanted: &[usize]| others.iter().any(|(_, shape)| components(shape, wanted).is_some());
    let shapes = coordinates.map(|(_, shape)| &shape[..]);
    let mut orders: Vec<&[usize; 3]> =
        ORDERS.iter().filter(|order| allows(shapes, order) && has(&shape_in(order))).collect();
    // Two orders are one if they differ only in an axis with a single point.
    orders.dedup_by_key(|order| Vec::from_iter(order.iter().copied().filter(|&axis| counts[axis] > 1)));
    let wanted = orders.first().map_or(coordinates[0].1.clone(), |order| shape_in(order).to_vec());
    for (path, shape) in others {
        match components(shape, &wanted) {
            Some(split) => sheet.arrays.push((path.clone(), split(store.numbers(path)?))),
            None if size_of_shape(shape) == 0 => {
                sheet.warnings.push(format!("{file}: ignored {}, which holds no numbers", quoted(path)))
            }
            None => sheet
                .warnings
                .push(format!("{file}: ignored {}, whose shape {shape:?} is not the grid's", quoted(path))),
        }
    }
    let Some(order) = orders.first() else {
        if coordinates.iter().any(|(_, shape)| *shape != wanted) || sheet.arrays.is_empty() {
            let cause = format!("no array has the shape that x, y and z call for, among\n{}", store.listing());
            return Err(InputError::new(file, cause, "Store an array for each electrode, indexed [x, y, z]"));
        }
        return sheet.on_points(file, &places);
    };
    if orders.len() > 1 {
        let names = order.map(|axis| ["x", "y", "z"][axis]).join(", ");
        sheet.warnings.push(format!("{file}: two axes are equally long, and the arrays are taken to be indexed [{names}]. If they are not, store each point's x, y and z"));
    }
    let mut strides = [0; 3];
    for (place, &axis) in order.iter().enumerate() {
        strides[axis] = size_of_shape(&wanted[place + 1..]);
    }
    let stored_at = |point: usize| {
        point % counts[0] * strides[0]
            + point / counts[0] % counts[1] * strides[1]
            + point / (counts[0] * counts[1]) * strides[2]
    };
    for values in sheet.arrays.iter_mut().flat_map(|(_, columns)| columns) {
        *values = (0..values.len()).map(|point| values[stored_at(point)]).collect();
    }
    sheet.on_axes(file, &places)
}
