//! A key that holds one number for all channels, or a list with one for each.

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(untagged, expecting = "expected a number, or a list with one number for each channel")]
pub(crate) enum PerChannel {
    All(f64),
    Each(Vec<f64>),
}

impl PerChannel {
    /// The length of the list, if it is one.
    pub fn listed(&self) -> Option<usize> {
        if let Self::Each(values) = self { Some(values.len()) } else { None }
    }

    /// The value of `channel`, which a list must reach.
    pub fn of(&self, channel: usize) -> f64 {
        match self {
            Self::All(value) => *value,
            Self::Each(values) => values[channel],
        }
    }
}

impl JsonSchema for PerChannel {
    fn schema_name() -> Cow<'static, str> {
        "PerChannel".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["number", "array"], "items": { "type": "number" } })
    }
}
