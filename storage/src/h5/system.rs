//! HDF5 through the system's libhdf5.

use super::{COMPRESS_FROM, Contents, Dataset, LibraryResult};
use hdf5::types::{FixedAscii, FixedUnicode, TypeDescriptor, VarLenAscii, VarLenUnicode};
use hdf5::{Container, Group, H5Type};
use std::path::Path;

/// Hard links can form a cycle.
const DEEPEST_GROUP: usize = 16;
/// Of a fixed-length string, such as a scenario. The library needs the size when it is compiled.
const LONGEST_TEXT: usize = 1 << 24;

pub(super) struct File(hdf5::File);

impl File {
    pub fn open(path: &Path) -> LibraryResult<Self> {
        Ok(Self(hdf5::File::open(path)?))
    }

    pub fn datasets(&self) -> LibraryResult<Vec<(String, Vec<usize>)>> {
        let (mut found, mut groups) = (Vec::new(), vec![(self.0.as_group()?, 0)]);
        while let Some((group, depth)) = groups.pop() {
            found.extend(
                group.datasets()?.iter().map(|set| (set.name().trim_start_matches('/').to_owned(), set.shape())),
            );
            groups
                .extend(group.groups()?.into_iter().filter(|_| depth < DEEPEST_GROUP).map(|inner| (inner, depth + 1)));
        }
        Ok(found)
    }

    pub fn numbers(&self, path: &str) -> LibraryResult<Vec<f64>> {
        Ok(self.0.dataset(path)?.read_raw()?)
    }

    pub fn texts(&self, path: &str) -> LibraryResult<Vec<String>> {
        let dataset = self.0.dataset(path)?;
        texts(&dataset)
    }

    pub fn text_attribute(&self, name: &str) -> LibraryResult<String> {
        let attribute = self.0.attr(name)?;
        Ok(texts(&attribute)?.concat())
    }

    pub fn integer_attribute(&self, name: &str) -> LibraryResult<u64> {
        Ok(self.0.attr(name)?.read_scalar()?)
    }
}

fn texts(container: &Container) -> LibraryResult<Vec<String>> {
    fn read<T: H5Type + AsRef<[u8]>>(container: &Container) -> LibraryResult<Vec<String>> {
        Ok(container.read_raw::<T>()?.iter().map(|text| String::from_utf8_lossy(text.as_ref()).into_owned()).collect())
    }
    match container.dtype()?.to_descriptor()? {
        TypeDescriptor::VarLenAscii => read::<VarLenAscii>(container),
        TypeDescriptor::FixedAscii(..=4096) => read::<FixedAscii<4096>>(container),
        TypeDescriptor::FixedUnicode(..=4096) => read::<FixedUnicode<4096>>(container),
        TypeDescriptor::FixedUnicode(..=LONGEST_TEXT) if container.size() == 1 => {
            read::<FixedUnicode<LONGEST_TEXT>>(container)
        }
        _ => read::<VarLenUnicode>(container),
    }
}

pub(super) fn write(path: &Path, contents: &Contents) -> LibraryResult<()> {
    let file = hdf5::File::create(path)?;
    for (name, text) in &contents.text_attributes {
        file.new_attr::<VarLenUnicode>().create(*name)?.write_scalar(&text.parse::<VarLenUnicode>()?)?;
    }
    for (name, value) in &contents.integer_attributes {
        file.new_attr::<u64>().create(*name)?.write_scalar(value)?;
    }
    for (path, dataset) in &contents.datasets {
        match dataset {
            Dataset::Numbers(shape, values) => write_array(&file, path, shape, values)?,
            Dataset::Integers(shape, values) => write_array(&file, path, shape, values)?,
            Dataset::Text(text) => write_array(&file, path, &[], &[text.parse::<VarLenUnicode>()?])?,
        }
    }
    Ok(file.close()?)
}

fn write_array<T: H5Type>(root: &Group, path: &str, shape: &[usize], values: &[T]) -> LibraryResult<()> {
    let builder = root.new_dataset::<T>().create_intermediate_group(true).shape(shape);
    let builder = if values.len() >= COMPRESS_FROM { builder.chunk(shape).shuffle().deflate(1) } else { builder };
    Ok(builder.create(path)?.write_raw(values)?)
}
