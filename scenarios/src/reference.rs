//! The scenario format's JSON Schema and reference page, generated from its types.

use crate::campaign::CAMPAIGN_METRICS;
use crate::config::File;
use crate::experiments::Kind;
use crate::metrics::About;
use crate::validation::{plain, required};
use schemars::generate::SchemaSettings;
use serde_json::Value;
use std::fmt::Write;
use std::sync::LazyLock;

/// The JSON Schema of a scenario file.
pub fn scenario_schema() -> &'static Value {
    static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
        let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
        let mut schema = settings.into_generator().into_root_schema_for::<File>().to_value();
        (schema["title"], schema["required"]) = ("iontwin scenario".into(), vec!["kind"].into());
        drop_table_defaults(&mut schema);
        schema
    });
    &SCHEMA
}

/// A table's default only repeats those of its keys, and TOML has no null.
fn drop_table_defaults(schema: &mut Value) {
    let Value::Object(fields) = schema else { return };
    if fields.get("default").is_some_and(|default| default.is_object() || default.is_null()) {
        fields.shift_remove("default");
    }
    for (name, field) in fields {
        match (name.as_str(), field) {
            ("properties", Value::Object(keys)) => keys.values_mut().for_each(drop_table_defaults),
            ("items", items) => drop_table_defaults(items),
            _ => {}
        }
    }
}

/// docs/scenarios.md.
pub fn scenario_reference() -> String {
    let mut page = String::from(include_str!("reference-introduction.md"));
    page += "\n## Kinds and their metrics\n\nA metric marked † needs the twin's truth. On another backend its gates are skipped.\n";
    for (kind, name) in Kind::ALL {
        let about = kind.about();
        let _ = write!(page, "\n### `{name}`\n\n{about}\n\n| metric | meaning |\n| --- | --- |\n");
        for About { name: metric, needs_truth, meaning, .. } in kind.metrics() {
            let _ = writeln!(page, "| `{metric}`{} | {meaning} |", if needs_truth { " †" } else { "" });
        }
    }
    page += "\n### Campaigns\n\n`mean.M`, `min.M` and `max.M` are also metrics, for each metric M of the kind.\n\n| metric | meaning |\n| --- | --- |\n";
    for About { name: metric, meaning, .. } in CAMPAIGN_METRICS.iter().map(|metric| metric.about) {
        let _ = writeln!(page, "| `{metric}` | {meaning} |");
    }
    page += "\n## Keys\n";
    describe_table(&mut page, "", "Top level", scenario_schema());
    page
}

fn describe_table(page: &mut String, path: &str, title: &str, schema: &Value) {
    let (mut inner_tables, text) =
        (Vec::new(), |value: &Value| value.as_str().unwrap_or_default().replace('|', "\\|").replace('\n', " "));
    let _ = write!(page, "\n### {title}\n\n{}\n", text(&schema["description"]));
    let mut header = "\n| key | default | allowed | meaning |\n| --- | --- | --- | --- |\n";
    for (key, field) in schema["properties"].as_object().into_iter().flatten() {
        let (inner, full) = (required(field), format!("{path}{key}"));
        let is_list = inner["items"].get("properties").is_some();
        let is_override =
            path == "truth." && scenario_schema()["properties"]["nominal"]["properties"].get(key).is_some();
        if !is_override && (is_list || inner.get("properties").is_some()) {
            let mut table = if is_list { inner["items"].clone() } else { inner.clone() };
            table["description"] = field["description"].clone();
            inner_tables.push((
                if is_list { format!("`[[{full}]]`") } else { format!("`[{full}]`") },
                full + ".",
                table,
            ));
            continue;
        }
        let bounded = inner.get("items").unwrap_or(inner);
        let allowed = match (inner["enum"].as_array(), bounded["minimum"].as_f64().zip(bounded["maximum"].as_f64())) {
            (Some(choices), _) => choices
                .iter()
                .filter_map(Value::as_str)
                .map(|choice| format!("`{choice}`"))
                .collect::<Vec<_>>()
                .join(", "),
            (_, Some((low, high))) => format!("{} to {}", plain(low), plain(high)),
            _ => String::new(),
        };
        let default = field
            .get("default")
            .map_or(String::new(), |default| format!("`{}`", default.to_string().replace(',', ", ")));
        let _ = writeln!(
            page,
            "{}| `{key}` | {default} | {allowed} | {} |",
            std::mem::take(&mut header),
            text(&field["description"])
        );
    }
    inner_tables.iter().for_each(|(title, path, table)| describe_table(page, path, title, table));
}
