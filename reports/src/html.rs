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

/// A page, whose pictures are drawn when it is written.
pub struct Report {
    title: String,
    parts: Vec<Part>,
    /// Where the main figures go, and how many are there.
    opening: (usize, usize),
}

/// A page opens with at most this many figures.
const MAIN_FIGURES: usize = 2;
/// A figure's SVG, or why it could not be drawn.
type Picture = Result<String, String>;

impl Report {
    pub(crate) fn new(title: &str) -> Self {
        let mut page = Self { title: escape(title), parts: Vec::new(), opening: (0, MAIN_FIGURES) };
        page.markup(format!("<h1>{}</h1>", page.title));
        page
    }

    fn markup(&mut self, markup: String) {
        self.parts.push(Part::Markup(markup));
    }

    pub(crate) fn heading(&mut self, text: &str) {
        self.markup(format!("<h2>{}</h2>", escape(text)));
    }

    pub(crate) fn text(&mut self, text: &str) {
        self.markup(format!("<p>{}</p>", escape(text)));
    }

    pub(crate) fn code(&mut self, text: &str) {
        self.markup(format!("<pre>{}</pre>", escape(text)));
    }

    pub(crate) fn link(&mut self, text: &str, target: &str) {
        self.markup(format!("<p><a href=\"{}\">{}</a></p>", escape(target), escape(text)));
    }

    pub(crate) fn verdict(&mut self, is_good: bool, verdict: &str, reason: &str, warnings: &[String]) {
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

    pub(crate) fn table<const N: usize>(&mut self, header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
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

    /// Names, each with a few words.
    pub(crate) fn facts(&mut self, facts: &[[String; 2]]) {
        let rows: String =
            facts.iter().map(|[name, words]| format!("<dt>{}</dt><dd>{}</dd>", escape(name), escape(words))).collect();
        self.markup(format!("<dl>{rows}</dl>"));
    }

    pub(crate) fn gates(&mut self, gates: &[GateResult]) {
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
    pub(crate) fn figure(&mut self, caption: &str, figure: impl Figure + 'static) {
        self.parts.push(Part::Figure(caption.into(), Box::new(figure)));
    }

    /// The main figures will stand here.
    pub(crate) fn open_here(&mut self) {
        self.opening = (self.parts.len(), 0);
    }

    /// A figure for the opening, if that has room for it.
    pub(crate) fn main_figure(&mut self, caption: &str, figure: impl Figure + 'static) {
        self.figure(caption, figure);
        let (place, count) = self.opening;
        if count < MAIN_FIGURES {
            self.parts[place + count..].rotate_right(1);
            self.opening.1 += 1;
        }
    }

    /// Each with its caption.
    pub(crate) fn figures(&self) -> impl Iterator<Item = (&str, &dyn Figure)> {
        self.parts.iter().filter_map(|part| {
            if let Part::Figure(caption, figure) = part { Some((&caption[..], &**figure)) } else { None }
        })
    }

    pub(crate) fn pictures(&self) -> Vec<Picture> {
        Vec::from_iter(self.figures())
            .par_iter()
            .map(|(_, figure)| figure.svg().map_err(|error| error.to_string()))
            .collect()
    }

    /// The page, with its pictures inside it.
    pub fn html(&self) -> String {
        self.with_pictures(&self.pictures())
    }

    pub(crate) fn with_pictures(&self, pictures: &[Picture]) -> String {
        let show = |((caption, figure), picture): ((&str, &dyn Figure), &Picture)| {
            let (caption, encoded) =
                (escape(caption), |bytes: &[u8]| base64::engine::general_purpose::STANDARD.encode(bytes));
            let source = match (figure.animation(), picture) {
                (Some(gif), _) => format!("gif;base64,{}", encoded(&gif)),
                (None, Ok(svg)) => format!("svg+xml;base64,{}", encoded(svg.as_bytes())),
                // A picture that cannot be drawn must not cost a run its report.
                (None, Err(error)) => {
                    return format!(
                        "<figure><figcaption>{caption} (Not drawn: {}.)</figcaption></figure>",
                        escape(error)
                    );
                }
            };
            format!(
                "<figure><img alt=\"{caption}\" src=\"data:image/{source}\"><figcaption>{caption}</figcaption></figure>"
            )
        };
        let mut figures = self.figures().zip(pictures).map(show);
        let mut rendered = self.parts.iter().enumerate().map(|(index, part)| match (part, self.parts.get(index + 1)) {
            // A heading whose figures have all gone to the opening is left out.
            (Part::Markup(own), Some(Part::Markup(next))) if own.starts_with("<h2>") && next.starts_with("<h2>") => {
                String::new()
            }
            (Part::Markup(markup), _) => markup.clone(),
            (Part::Figure(..), _) => figures.next().unwrap_or_default(),
        });
        let mut body = String::new();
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
