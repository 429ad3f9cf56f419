//! What a parser says of a wrong value, without the names of Rust's types.

/// What each type that a file may hold is to its user.
const TYPES: [(&str, &str); 9] = [
    ("f64", "a number"),
    ("usize", "a whole number that is not negative"),
    ("u64", "a whole number that is not negative"),
    ("u32", "a whole number from 0 to 4 billion"),
    ("i64", "a whole number"),
    ("a boolean", "true or false"),
    ("a sequence", "a list in square brackets"),
    ("a string", "text in quotes"),
    ("a map", "a table"),
];
const ONE_CHOICE: &str = "expected one of its choices, as text in quotes";
const PHRASES: [(&str, &str); 18] = [
    ("invalid type: ", "found "),
    ("invalid value: ", "found "),
    ("invalid length ", "found a list of "),
    ("found unit variant, expected string only", ONE_CHOICE),
    ("wanted string or table", ONE_CHOICE),
    ("wanted exactly 1 element, more than 1 element", ONE_CHOICE),
    ("found floating point ", "found the number "),
    ("found integer ", "found the number "),
    ("found string ", "found the text "),
    ("found boolean ", "found "),
    ("found sequence", "found a list"),
    ("found map", "found a table"),
    ("found unit value", "found nothing"),
    ("an array of length ", "a list of "),
    ("a tuple of size ", "a list of "),
    ("unknown variant ", "there is no choice "),
    ("unknown field ", "there is no key "),
    ("missing field ", "there is no "),
];

/// The `message` of a TOML or JSON parser, in plain words.
pub fn in_plain_words(message: impl std::fmt::Display) -> String {
    let mut message = message.to_string();
    for (rust, plain) in TYPES {
        message = message.replace(&format!("expected {rust}"), &format!("expected {plain}"));
    }
    if let Some((before, named)) = message.split_once("expected struct ") {
        message = format!("{before}expected a table{}", named.trim_start_matches(char::is_alphanumeric));
    }
    PHRASES.iter().fold(message, |message, (rust, plain)| message.replacen(rust, plain, 1))
}
