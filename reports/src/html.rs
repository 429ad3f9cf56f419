//! A self-contained page. All text that goes into one is escaped here.

use crate::draw::Figure;
use base64::Engine;
use iontwin_scenarios::GateResult;
pub(crate) use iontwin_scenarios::{number, with_error};
use rayon::prelude::*;

/// Makes text safe in HTML and XML, as content and in a quoted attribute.
pub(crate) fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => safe += "&amp;",
            '<' => safe += "&lt;",
            '>' => safe += "&gt;",
            '"' => safe += "&quot;",
            '\'' => safe += "&#39;",
            '\n' | '\t' => safe.push(character),
            // XML has no way to write these.
            '\0'..='\u{1f}' | '\u{fffe}' | '\u{ffff}' => safe.push('\u{fffd}'),
            _ => safe.push(character),
        }
    }
    safe
}

enum Part {
    Markup(String),
    Figure(String, Box<dyn Figure>),
}

pub(crate) struct Page {
    title: String,
    parts: Vec<Part>,
}

impl Page {
    pub fn new(title: &str) -> Self {
        let mut page = Self { title: escape(title), parts: Vec::new() };
        page.markup(format!("<h1>{}</h1>", page.title));
        page
    }

    fn markup(&mut self, markup: String) {
        self.parts.push(Part::Markup(markup));
    }

    pub fn heading(&mut self, text: &str) {
        self.markup(format!("<h2>{}</h2>", escape(text)));
    }

    pub fn text(&mut self, text: &str) {
        self.markup(format!("<p>{}</p>", escape(text)));
    }

    pub fn code(&mut self, text: &str) {
        self.markup(format!("<pre>{}</pre>", escape(text)));
    }

    pub fn link(&mut self, text: &str, target: &str) {
        self.markup(format!("<p><a href=\"{}\">{}</a></p>", escape(target), escape(text)));
    }

    pub fn verdict(&mut self, is_good: bool, verdict: &str, reason: &str, warnings: &[String]) {
        self.markup(format!(
            "<p class=\"note {}\"><b>{}</b> {}</p>",
            if is_good { "good" } else { "bad" },
            escape(verdict),
            escape(reason)
        ));
        warnings.iter().for_each(|warning| {
            self.markup(format!("<p class=\"note warning\"><b>warning</b> {}</p>", escape(warning)))
        });
    }

    pub fn table<const N: usize>(&mut self, header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
        let cell = |tag: &str, text: &str| {
            format!("<{tag}{}>{}</{tag}>", if text.len() > 44 { " class=\"long\"" } else { "" }, escape(text))
        };
        let body: String =
            rows.into_iter().map(|row| format!("<tr>{}</tr>", row.map(|text| cell("td", &text)).concat())).collect();
        if !body.is_empty() {
            self.markup(format!(
                "<div class=\"table\"><table><tr>{}</tr>{body}</table></div>",
                header.map(|text| cell("th", text)).concat()
            ));
        }
    }

    pub fn gates(&mut self, gates: &[GateResult]) {
        let row = |gate: &GateResult| {
            [
                gate.metric.clone(),
                (if gate.passed { "pass" } else { "FAIL" }).into(),
                number(gate.value),
                gate.bounds(),
                number(gate.margin),
            ]
        };
        self.table(["gate", "outcome", "value", "allowed", "margin"], gates.iter().map(row));
    }

    /// Figures that follow one another share a grid.
    pub fn figure(&mut self, caption: &str, figure: impl Figure + 'static) {
        self.parts.push(Part::Figure(escape(caption), Box::new(figure)));
    }

    pub fn finish(self) -> String {
        let render = |part: &Part| match part {
            Part::Markup(markup) => markup.clone(),
            Part::Figure(caption, figure) => match figure.render() {
                Ok((format, bytes)) => {
                    let data = base64::engine::general_purpose::STANDARD.encode(bytes);
                    format!(
                        "<figure><img alt=\"{caption}\" src=\"data:image/{format};base64,{data}\"><figcaption>{caption}</figcaption></figure>"
                    )
                }
                // A picture that cannot be drawn must not cost a run its report.
                Err(error) => format!(
                    "<figure><figcaption>{caption} (Not drawn: {}.)</figcaption></figure>",
                    escape(&error.to_string())
                ),
            },
        };
        let (mut rendered, mut body) =
            (self.parts.par_iter().map(render).collect::<Vec<_>>().into_iter(), String::new());
        let class = |part: &Part| {
            if let Part::Figure(_, figure) = part {
                Some(if figure.is_small() { "figures small" } else { "figures" })
            } else {
                None
            }
        };
        for run in self.parts.chunk_by(|a, b| class(a) == class(b)) {
            let inner = rendered.by_ref().take(run.len()).collect::<Vec<_>>().join("\n");
            body += &class(&run[0])
                .map_or(format!("{inner}\n"), |class| format!("<div class=\"{class}\">\n{inner}\n</div>\n"));
        }
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{}</title>\n<style>\n{}</style></head>\n<body>\n{body}<footer>iontwin {}. Error bars and bands are one standard deviation.</footer>\n</body></html>\n",
            self.title,
            include_str!("style.css"),
            env!("CARGO_PKG_VERSION"),
        )
    }
}
