//! Reads both dialects of PYON as plain JSON values.
//!
//! Version 2 is JSON with `__jsonclass__` wrappers, and version 1 is Python literals. Tuples, sets and NumPy arrays
//! become lists, bytes become text, and NaN and infinity become null. Nothing is evaluated.

use base64::Engine;
use serde_json::{Map, Value};

const DEEPEST: usize = 32;

pub(super) fn parse(text: &str) -> Result<Value, String> {
    let mut parser = Parser { rest: text };
    let value = parser
        .value(0)
        .and_then(|value| if parser.rest.trim().is_empty() { Ok(value) } else { Err("more follows the value".into()) });
    value.map_err(|cause| format!("{cause}, at byte {}", text.len() - parser.rest.len()))
}

struct Parser<'a> {
    rest: &'a str,
}

impl Parser<'_> {
    fn eat(&mut self, token: char) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn value(&mut self, depth: usize) -> Result<Value, String> {
        if depth > DEEPEST {
            return Err("the value is nested too deeply".into());
        }
        for (open, close) in [('[', ']'), ('(', ')'), ('{', '}')] {
            if self.eat(open) {
                return self.items(close, depth);
            }
        }
        if self.rest.starts_with(['"', '\'']) {
            return self.text();
        }
        let end =
            self.rest.find(|c: char| !(c.is_ascii_alphanumeric() || "+-._".contains(c))).unwrap_or(self.rest.len());
        let word;
        (word, self.rest) = self.rest.split_at(end);
        match word {
            "b" if self.rest.starts_with(['"', '\'']) => self.text(),
            "null" | "None" => Ok(Value::Null),
            "true" | "True" => Ok(true.into()),
            "false" | "False" => Ok(false.into()),
            _ if !word.is_empty() && self.eat('(') => construct(word, self.items(')', depth)?),
            _ => (word.parse::<i64>().map(Value::from).or(word.parse::<f64>().map(Value::from)))
                .map_err(|_| "expected a value".into()),
        }
    }

    /// A list, tuple, set or dictionary, up to `close`.
    fn items(&mut self, close: char, depth: usize) -> Result<Value, String> {
        let (mut list, mut fields) = (Vec::new(), Map::new());
        while !self.eat(close) {
            let item = self.value(depth + 1)?;
            if close == '}' && self.eat(':') {
                fields.insert(key(item), self.value(depth + 1)?);
            } else {
                list.push(item);
            }
            if !self.eat(',') && !self.rest.starts_with(close) {
                return Err(format!("expected `,` or `{close}`"));
            }
        }
        match fields.remove("__jsonclass__") {
            Some(Value::Array(mut wrapper)) if wrapper.len() == 2 => {
                let arguments = wrapper.remove(1);
                construct(wrapper[0].as_str().unwrap_or_default(), arguments)
            }
            _ if close == '}' && list.is_empty() => Ok(fields.into()),
            _ if fields.is_empty() => Ok(list.into()),
            _ => Err("a set and a dictionary are mixed".into()),
        }
    }

    fn text(&mut self) -> Result<Value, String> {
        let quote = self.rest.as_bytes()[0];
        let mut escaped = false;
        let mut closes = |&byte: &u8| {
            let closes = byte == quote && !escaped;
            escaped = byte == b'\\' && !escaped;
            closes
        };
        let end = self.rest.as_bytes()[1..].iter().position(&mut closes).ok_or("the text has no closing quote")?;
        let literal;
        (literal, self.rest) = self.rest.split_at(end + 2);
        // Python's own escapes occur only in bytes and messages, which are readable as they stand.
        Ok(serde_json::from_str(literal).unwrap_or_else(|_| literal[1..=end].into()))
    }
}

fn key(value: Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// The plain value that the constructor `name` stands for.
fn construct(name: &str, arguments: Value) -> Result<Value, String> {
    let Value::Array(mut arguments) = arguments else { return Err(format!("{name} has no arguments")) };
    match (name, &mut arguments[..]) {
        ("tuple" | "set" | "bytes" | "np.float64" | "np.int64", [inner]) => Ok(inner.take()),
        ("dict" | "OrderedDict", [Value::Array(pairs)]) => {
            let pair = |pair: &mut Value| Some((key(pair.get_mut(0)?.take()), pair.get_mut(1)?.take()));
            Ok(pairs.iter_mut().map(pair).collect::<Option<Map<_, _>>>().ok_or("a dictionary needs pairs")?.into())
        }
        ("npscalar", [Value::String(dtype), Value::String(data)]) => nest(&[], elements(dtype, data)?),
        ("nparray", [Value::Array(shape), Value::String(dtype), Value::String(data)]) if shape.len() <= DEEPEST => {
            let shape =
                shape.iter().map(|length| length.as_u64().map(|length| length as usize)).collect::<Option<Vec<_>>>();
            nest(&shape.ok_or("an array's shape is not whole numbers")?, elements(dtype, data)?)
        }
        _ => Err(format!("the type {} is not supported", iontwin_lab::quoted(name))),
    }
}

fn elements(dtype: &str, data: &str) -> Result<Vec<Value>, String> {
    let bytes = base64::engine::general_purpose::STANDARD.decode(data).map_err(|error| error.to_string())?;
    let (order, kind, size) = match *dtype.as_bytes() {
        [order, kind @ (b'i' | b'u' | b'b'), size @ (b'1' | b'2' | b'4' | b'8')]
        | [order, kind @ b'f', size @ (b'4' | b'8')] => (order, kind, usize::from(size - b'0')),
        _ => return Err(format!("the NumPy type {} is not supported", iontwin_lab::quoted(dtype))),
    };
    let element = |bytes: &[u8]| {
        let push = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        let bits = if order == b'>' { bytes.iter().fold(0, push) } else { bytes.iter().rev().fold(0, push) };
        let unused = 64 - 8 * size;
        match (kind, size) {
            (b'f', 4) => Value::from(f64::from(f32::from_bits(bits as u32))),
            (b'f', _) => f64::from_bits(bits).into(),
            (b'i', _) => ((bits << unused) as i64 >> unused).into(),
            _ => bits.into(),
        }
    };
    Ok(bytes.chunks_exact(size).map(element).collect())
}

fn nest(shape: &[usize], mut values: Vec<Value>) -> Result<Value, String> {
    if shape.iter().try_fold(1usize, |size, &length| size.checked_mul(length)) != Some(values.len()) {
        return Err(format!("an array of shape {shape:?} has {} elements", values.len()));
    }
    if values.is_empty() {
        return Ok(values.into());
    }
    for &length in shape.iter().rev() {
        values = values.chunks(length).map(Value::from).collect();
    }
    Ok(values.swap_remove(0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    const SAMPLES: [(&str, &str); 7] = [
        (r#"{"a": (1, ), "b": {"x", "y"}, 3: nan}"#, r#"{"a": [1], "b": ["x", "y"], "3": null}"#),
        (r#"nparray((2, 1), "<i2", b"AwD//w==")"#, "[[3], [-1]]"),
        (r#"npscalar(">f4", b"P8AAAA==")"#, "1.5"),
        (r#"OrderedDict([("k", -1e-05)])"#, r#"{"k": -1e-5}"#),
        (r#"{"__jsonclass__":["nparray",[[2],"|u1","BQY="]]}"#, "[5, 6]"),
        (r#"{"__jsonclass__":["tuple",[[NaN,"µ\"\u00b5"]]]}"#, r#"[null, "µ\"µ"]"#),
        (r#"{"__jsonclass__":["dict",[[[1,true]]]]}"#, r#"{"1": true}"#),
    ];

    #[test]
    fn reads_both_dialects() {
        for (pyon, json) in SAMPLES {
            assert_eq!(parse(pyon), Ok(serde_json::from_str(json).unwrap()), "{pyon}");
        }
    }

    #[test]
    fn refuses_code_depth_and_wrong_shapes() {
        for text in ["exit(1)", &"[".repeat(10_000), r#"nparray((9, ), "<i2", b"AwD//w==")"#, "[1 2]", "\"open", ""] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn plain_json_reads_as_itself(x in any::<f64>(), n in any::<i64>(), text in ".{0,12}") {
            let value = json!({ "list": [x, n, null], "text": text });
            prop_assert_eq!(parse(&value.to_string()), Ok(value));
        }

        #[test]
        fn a_mangled_message_gives_a_value_or_a_place(sample in 0..7usize, at in 0..60usize, cut in 0..4usize, patch in r#"[\[\](){}:,"'\\b0-9µ]{0,3}"#) {
            let mut text: Vec<char> = SAMPLES[sample].0.chars().collect();
            let at = at % text.len();
            text.splice(at..(at + cut).min(text.len()), patch.chars());
            prop_assert!(parse(&String::from_iter(text)).err().is_none_or(|error| error.contains("at byte")));
        }
    }
}
