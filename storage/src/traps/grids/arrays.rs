//! Grids in NumPy's archives and in HDF5.
//!
//! `x`, `y` and `z` are either as large as the other arrays, and give each entry's place; or they are the three axes of
//! arrays that are indexed [x, y, z]. A field has one more index, first or last, for its components.

use super::Sheet;
use super::names::natural_order;
use super::points::by_component;
use super::text::in_one_unit;
use crate::arrays::{Arrays, size_of_shape};
use crate::table::Header;
use iontwin_lab::{InputError, quoted};

/// The orders in which the axes may index an array: as `meshgrid` gives them with `ij` and with `xy`, and as VTK does.
const ORDERS: [[usize; 3]; 3] = [[0, 1, 2], [1, 0, 2], [2, 1, 0]];

fn last_part(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// The one or three components of an array, if each has the shape `wanted`.
fn components(
    store: &impl Arrays,
    path: &str,
    shape: &[usize],
    wanted: &[usize],
) -> Option<Result<Vec<Vec<f64>>, InputError>> {
    let split: fn(Vec<f64>) -> Vec<Vec<f64>> = match shape {
        _ if shape == wanted => |values| vec![values],
        [rest @ .., 3] if rest == wanted => |values| by_component(&values, 3),
        [3, rest @ ..] if rest == wanted => |values| values.chunks(values.len() / 3).map(<[f64]>::to_vec).collect(),
        _ => return None,
    };
    Some(store.numbers(path).map(split))
}

pub(super) fn read(store: &impl Arrays) -> Result<Sheet, InputError> {
    let file = store.file();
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
    let has = |wanted: &[usize]| others.iter().any(|(_, shape)| shape.windows(3).any(|part| part == wanted));
    let are_axes = coordinates.iter().all(|(_, shape)| shape.len() == 1);
    let orders: Vec<&[usize; 3]> = ORDERS.iter().filter(|order| are_axes && has(&shape_in(order))).collect();
    let wanted = orders.first().map_or(coordinates[0].1.clone(), |order| shape_in(order).to_vec());
    for (path, shape) in others {
        match components(store, path, shape, &wanted) {
            Some(columns) => sheet.arrays.push((path.clone(), columns?)),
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
