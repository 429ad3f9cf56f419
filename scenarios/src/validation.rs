//! Finds faults in a scenario's text, and the lines they are on. Ranges come from the schema.

use serde_json::Value;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// Something wrong with one key.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    /// Dotted, with list entries by their index from 0.
    pub key: String,
    pub cause: String,
    pub mend: String,
}

impl Fault {
    pub fn new(key: impl ToString, cause: impl ToString, mend: impl ToString) -> Self {
        Self { key: key.to_string(), cause: cause.to_string(), mend: mend.to_string() }
    }
}

/// The schema with its "or null" taken off.
pub(crate) fn required(schema: &Value) -> &Value {
    match schema["anyOf"].as_array().map(Vec::as_slice) {
        Some([inner, null]) if null["type"] == "null" => inner,
        _ => schema,
    }
}

/// The schema of a dotted key, if there is such a key.
pub(crate) fn schema_of<'a>(root: &'a Value, key: &str) -> Option<&'a Value> {
    key.split('.').try_fold(root, |schema, part| {
        // A table such as `bias_v` takes any name.
        let by_name =
            || schema["properties"].get(part).or(schema.get("additionalProperties").filter(|any| any.is_object()));
        if part.parse::<usize>().is_ok() { schema.get("items") } else { by_name() }.map(required)
    })
}

/// The first number that is not finite, or is outside its range.
pub(crate) fn out_of_range(value: &toml::Value, schema: &Value, key: &str) -> Option<Fault> {
    let (schema, below) = (
        required(schema),
        |part: &dyn std::fmt::Display| if key.is_empty() { part.to_string() } else { format!("{key}.{part}") },
    );
    let number = match value {
        toml::Value::Table(table) => {
            return table
                .iter()
                .find_map(|(name, value)| out_of_range(value, &schema["properties"][name], &below(name)));
        }
        toml::Value::Array(items) => {
            return items
                .iter()
                .enumerate()
                .find_map(|(index, value)| out_of_range(value, &schema["items"], &below(&index)));
        }
        toml::Value::Integer(number) => *number as f64,
        toml::Value::Float(number) => *number,
        _ => return None,
    };
    let (low, high) = (schema["minimum"].as_f64().unwrap_or(-1e30), schema["maximum"].as_f64().unwrap_or(1e30));
    let mend = if schema.get("maximum").is_some() {
        format!("Give a value from {} to {}", plain(low), plain(high))
    } else {
        "Give a finite number".into()
    };
    (!(low..=high).contains(&number)).then(|| Fault::new(key, format!("{} is out of range", plain(number)), mend))
}

/// A number in its shortest readable form.
pub(crate) fn plain(number: f64) -> String {
    if number != 0.0 && !(1e-3..1e6).contains(&number.abs()) { format!("{number:e}") } else { number.to_string() }
}

pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

/// The line of `key`, or of as much of it as is written, and whether all of it is.
pub(crate) fn line_of(text: &str, key: &str) -> Option<(usize, bool)> {
    let root = DeTable::parse(text).ok()?;
    let root = Spanned::new(root.span(), DeValue::Table(root.into_inner()));
    let (mut value, mut found) = (&root, None);
    for part in key.split('.') {
        let Some(inner) =
            part.parse::<usize>().map_or_else(|_| value.get_ref().get(part), |index| value.get_ref().get(index))
        else {
            return found.map(|line| (line, false));
        };
        (value, found) = (inner, Some(line_at(text, inner.span().start)));
    }
    found.map(|line| (line, true))
}
