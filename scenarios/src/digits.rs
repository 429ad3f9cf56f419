//! Numbers, for people to read.

/// A number to four significant digits. Whole numbers keep all of theirs.
pub fn significant(number: f64) -> String {
    let rounded = if number.fract() == 0.0 && number.abs() < 1e12 {
        number + 0.0
    } else {
        format!("{number:.3e}").parse().unwrap_or(number)
    };
    if rounded != 0.0 && !(1e-4..1e12).contains(&rounded.abs()) { format!("{rounded:e}") } else { rounded.to_string() }
}

/// A number, or a dash where there is none.
pub fn number(value: impl Into<Option<f64>>) -> String {
    value.into().filter(|value| !value.is_nan()).map_or("–".into(), significant)
}

/// A value and its error, both to the error's second digit.
pub fn with_error(value: impl Into<Option<f64>>, error: impl Into<Option<f64>>) -> String {
    match (value.into(), error.into()) {
        (Some(value), Some(error)) if (1e-9..1e9).contains(&error) => {
            let decimals = (1.0 - error.log10().floor()).max(0.0) as usize;
            format!("{value:.decimals$} ± {error:.decimals$}")
        }
        (Some(value), Some(error)) if (1e-300..1e-9).contains(&error) && value.abs() < 1e-6 => {
            let exponent = value.abs().max(error).log10().floor();
            let unit = 10f64.powf(exponent);
            format!("({})e{exponent}", with_error(value / unit, error / unit))
        }
        (value, _) => number(value),
    }
}
