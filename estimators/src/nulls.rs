//! `null` for the entries of an array that the data do not fix.
//!
//! The released result types hold plain numbers. So such an entry keeps a finite stand-in in Rust, is written as `null`,
//! and is read back as a zero with a huge error bar.

use serde::{Deserialize, Deserializer};

/// What serde_json writes as `null`.
pub(crate) const NULL: f64 = f64::NAN;
/// The error bar of a value that was read as `null`.
const UNKNOWN: f64 = 1e30;

/// A number, or an array of any depth of them.
pub(crate) trait Entries: Sized {
    /// The same with `null` allowed for each number.
    type Nullable: for<'de> Deserialize<'de>;

    fn filled(nullable: Self::Nullable, stand_in: f64) -> Self;
}

impl Entries for f64 {
    type Nullable = Option<f64>;

    fn filled(nullable: Option<f64>, stand_in: f64) -> Self {
        nullable.unwrap_or(stand_in)
    }
}

impl<T: Entries> Entries for [T; 3] {
    type Nullable = [T::Nullable; 3];

    fn filled(nullable: Self::Nullable, stand_in: f64) -> Self {
        nullable.map(|entry| T::filled(entry, stand_in))
    }
}

impl<T: Entries> Entries for Vec<T> {
    type Nullable = Vec<T::Nullable>;

    fn filled(nullable: Self::Nullable, stand_in: f64) -> Self {
        nullable.into_iter().map(|entry| T::filled(entry, stand_in)).collect()
    }
}

impl<T: Entries> Entries for Option<[T; 3]> {
    type Nullable = Option<[T::Nullable; 3]>;

    fn filled(nullable: Self::Nullable, stand_in: f64) -> Self {
        nullable.map(|entries| <[T; 3]>::filled(entries, stand_in))
    }
}

pub(crate) fn values<'de, D: Deserializer<'de>, T: Entries>(from: D) -> Result<T, D::Error> {
    Ok(T::filled(T::Nullable::deserialize(from)?, 0.0))
}

pub(crate) fn errors<'de, D: Deserializer<'de>, T: Entries>(from: D) -> Result<T, D::Error> {
    Ok(T::filled(T::Nullable::deserialize(from)?, UNKNOWN))
}

/// Implements `Serialize` through `as_reported`, and `Deserialize`, for a type that derives both with `remote = "Self"`.
macro_rules! written_with_nulls {
    ($result:ty) => {
        impl serde::Serialize for $result {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                <$result>::serialize(&self.as_reported(), to)
            }
        }

        impl<'de> serde::Deserialize<'de> for $result {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                <$result>::deserialize(from)
            }
        }
    };
}
pub(crate) use written_with_nulls;
