//! Arrays from other programs, by their names or through a mapping.

use super::grid::{Array, add_arrays};
use super::roles::{OUTCOMES, SIGNAL, TIME, is_known, means};
use super::{ReadOptions, measurements_from_table};
use crate::Table;
use crate::arrays::Arrays;
use crate::numpy::LONE_ARRAY;
use iontwin_lab::{InputError, Measurements, quoted};

/// Reads the arrays that `options` maps. `known` are those of a layout that was recognised.
///
/// Arrays that are named as our columns are taken too if nothing else is, or if the file `is_small`, and holds
/// little but the scan.
pub(super) fn read(
    store: &dyn Arrays,
    mut table: Table,
    known: Vec<Array>,
    mut options: ReadOptions,
    is_small: bool,
) -> Result<(Measurements, Vec<String>), InputError> {
    options.columns = options.columns.iter().flat_map(|mapping| quadratures(store, mapping)).collect();
    let mut arrays = known;
    for (_, source) in &mut options.columns {
        if arrays.iter().any(|array| array.written.eq_ignore_ascii_case(source)) {
            continue;
        }
        let array = mapped(store, source)?;
        *source = array.written.clone();
        arrays.push(array);
    }
    let is_unmapped = arrays.is_empty();
    if is_unmapped || is_small {
        add_those_with_our_names(store, &mut arrays);
    }
    let is_outcome = |header: &str| OUTCOMES.iter().any(|&role| means(header, role));
    let outcome = options.columns.iter().find(|(header, _)| is_outcome(header)).map(|(_, source)| source);
    let is_the_outcome = |array: &&Array| {
        outcome.map_or(is_outcome(&array.written), |source| array.written.eq_ignore_ascii_case(source))
    };
    let widest = || arrays.iter().max_by_key(|array| (array.shape.len(), array.cells.len()));
    let grid = arrays.iter().find(is_the_outcome).or_else(widest).map_or(Vec::new(), |array| array.shape.clone());
    add_arrays(&mut table, arrays, &grid);

    let has_a_time = options.constants.iter().any(|(header, _)| means(header, TIME))
        || matches!(table.find(TIME.1, TIME.2, TIME.0), Ok(Some(_)));
    if is_unmapped && !has_a_time {
        let example = match store.shape(LONE_ARRAY) {
            Some(_) => "`--column time_us=1 --column count0=2 --shots 100`, counting its columns from 1",
            None => "`--column time_s=NAME --column count0=NAME --shots 100`",
        };
        let cause = format!("the layout is not one that iontwin knows. Its datasets are:\n{}", store.listing());
        return Err(table.error(cause, format!("Say what they mean, as in {example}")));
    }
    measurements_from_table(table, &options)
}

/// A signal that is a complex array is its I and its Q.
fn quadratures(store: &dyn Arrays, (header, source): &(String, String)) -> Vec<(String, String)> {
    if means(header, SIGNAL) && store.shape(&format!("{source}.real")).is_some() {
        return vec![("i".into(), format!("{source}.real")), ("q".into(), format!("{source}.imag"))];
    }
    vec![(header.clone(), source.clone())]
}

/// The array that `source` names: a path, then perhaps a matrix's column as `[2]`, or a list's axis as `[:,None]`.
fn mapped(store: &dyn Arrays, source: &str) -> Result<Array, InputError> {
    let numbered = source.parse::<usize>().ok().filter(|&number| number > 0 && store.shape(LONE_ARRAY).is_some());
    let source = numbered.map_or(source.into(), |number| format!("{LONE_ARRAY}[{}]", number - 1));
    let (name, index) = source.strip_suffix(']').and_then(|rest| rest.rsplit_once('[')).unwrap_or((&source, ""));
    let name = name.trim_start_matches('/');
    let is_named = |path: &str| path == name || path.strip_prefix("datasets/") == Some(name);
    let Some((path, shape)) = store.datasets().iter().find(|(path, _)| is_named(path)) else {
        let cause = format!("there is no dataset {}", quoted(&source));
        return Err(InputError::new(store.file(), cause, format!("Choose from:\n{}", store.listing())));
    };
    let cells = store.cells(path, index.parse().ok())?;
    let axis = |part: &str| match part.trim() {
        ":" => Some(cells.len()),
        "None" => Some(1),
        _ => None,
    };
    let shape = match index {
        "" => return Ok(Array::new(path, shape, cells)),
        _ if index.parse::<usize>().is_ok() => vec![cells.len()],
        _ => index.split(',').map(axis).collect::<Option<_>>().ok_or_else(|| {
            let mend = "Write a matrix's column from 0, as in `[2]`, or a list's axis, as in `[:,None]`";
            InputError::new("--column", format!("{} is not an index", quoted(index)), mend)
        })?,
    };
    Ok(Array::new(&format!("{path}[{index}]"), &shape, cells))
}

/// Every list, and any other array that is named as one of our columns.
fn add_those_with_our_names(store: &dyn Arrays, arrays: &mut Vec<Array>) {
    let is_whole = |array: &Array, path: &str| array.written.split('[').next() == Some(path);
    for (path, shape) in store.datasets() {
        let name = path.rsplit('/').next().unwrap_or(path);
        if (shape.len() == 1 || is_known(name)) && !arrays.iter().any(|array| is_whole(array, path)) {
            arrays.extend(store.cells(path, None).map(|cells| Array::new(name, shape, cells)));
        }
    }
}
