//! HDF5 through the pure-Rust `rust-hdf5` crate.

use super::{COMPRESS_FROM, Contents, Dataset, LibraryResult};
use rust_hdf5::{DatatypeMessage, H5File, H5Group, H5Type};
use std::path::Path;

pub(super) struct File(H5File);

impl File {
    pub fn open(path: &Path) -> LibraryResult<Self> {
        Ok(Self(H5File::options().no_locking().open(path)?))
    }

    pub fn datasets(&self) -> LibraryResult<Vec<(String, Vec<usize>)>> {
        let described =
            |name: String| Some((name.trim_start_matches('/').to_owned(), self.0.dataset(&name).ok()?.shape()));
        Ok(self.0.dataset_names().into_iter().filter_map(described).collect())
    }

    pub fn numbers(&self, path: &str) -> LibraryResult<Vec<f64>> {
        let dataset = self.0.dataset(path)?;
        // The library converts within integers and within floats, but not between them.
        dataset.read_numeric_as::<f64>().or_else(|error| {
            let integers = dataset.read_numeric_as::<i64>().map_err(|_| error)?;
            Ok(integers.into_iter().map(|value| value as f64).collect())
        })
    }

    pub fn texts(&self, path: &str) -> LibraryResult<Vec<String>> {
        Ok(self.0.dataset(path)?.read_strings_lossy()?)
    }

    pub fn text_attribute(&self, name: &str) -> LibraryResult<String> {
        Ok(self.0.attr_string(name)?)
    }

    pub fn integer_attribute(&self, name: &str) -> LibraryResult<u64> {
        Ok(*self.0.attr(name)?.read_numeric_as::<u64>()?.first().ok_or("the attribute is empty")?)
    }
}

pub(super) fn write(path: &Path, contents: &Contents) -> LibraryResult<()> {
    let file = H5File::options().no_locking().create(path)?;
    for (name, text) in &contents.text_attributes {
        let (datatype, bytes) = fixed_length(text)?;
        file.set_attr_typed(name, datatype, bytes)?;
    }
    for (name, value) in &contents.integer_attributes {
        file.set_attr_numeric(name, value)?;
    }
    let mut made = std::collections::HashSet::new();
    for (path, dataset) in &contents.datasets {
        let (folders, name) = path.rsplit_once('/').unwrap_or(("", path));
        let mut group = file.root_group();
        for folder in folders.split('/').filter(|folder| !folder.is_empty()) {
            let is_new = made.insert(format!("{}/{folder}", group.name()));
            group = if is_new { group.create_group(folder)? } else { group.group(folder)? };
        }
        match dataset {
            Dataset::Numbers(shape, values) => write_array(&group, name, shape, values)?,
            Dataset::Integers(shape, values) => write_array(&group, name, shape, values)?,
            Dataset::Text(text) => {
                let (datatype, bytes) = fixed_length(text)?;
                group.new_dataset::<u8>().datatype(datatype).scalar().create(name)?.write_raw_bytes(&bytes)?
            }
        }
    }
    Ok(file.close()?)
}

/// This library's variable-length strings cannot be read by libhdf5 1.10, which many labs still have.
fn fixed_length(text: &str) -> LibraryResult<(DatatypeMessage, Vec<u8>)> {
    let bytes = [text.as_bytes(), &[0]].concat();
    Ok((DatatypeMessage::fixed_string_utf8(bytes.len().try_into()?), bytes))
}

fn write_array<T: H5Type>(group: &H5Group, name: &str, shape: &[usize], values: &[T]) -> LibraryResult<()> {
    let builder =
        if shape.is_empty() { group.new_dataset::<T>().scalar() } else { group.new_dataset::<T>().shape(shape) };
    let builder = if values.len() >= COMPRESS_FROM { builder.chunk(shape).shuffle_deflate(1) } else { builder };
    Ok(builder.create(name)?.write_raw(values)?)
}
