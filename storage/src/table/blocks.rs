//! Text files that hold several tables, or several runs of rows.

use super::layout::Layout;
use super::number::is_number;
use super::records::{clean, count_numbers, filled, is_comment};
use super::{DecimalMark, Header, Table};
use csv::StringRecord;
use iontwin_lab::InputError;

/// A message lists this many blocks.
const MOST_LISTED: usize = 8;

/// Rows that follow one another with nothing between. Lines count from 1.
#[derive(Clone, Debug)]
pub(super) struct Block {
    /// The line after the block before, which is where its title or header may be.
    pub begins: usize,
    rows: (usize, usize),
    has_a_header: bool,
    /// Whether that header is not the file's first.
    pub has_another_header: bool,
    /// Whether more than one blank line sets it apart. Plotting programs put one between the lines of a 2D scan.
    is_set_apart: bool,
}

/// Follows the lines below a file's first header.
pub(super) struct Splitter<'a> {
    layout: &'a Layout,
    pub blocks: Vec<Block>,
    /// The line that the text begins with.
    first_line: usize,
    /// Since the last row: whether a header has come, and if so whether it differs from the first.
    header: Option<bool>,
}

impl<'a> Splitter<'a> {
    pub fn new(layout: &'a Layout, skipped: usize) -> Self {
        Self { layout, blocks: Vec::new(), first_line: skipped + 1, header: None }
    }

    /// Whether the record is a header, and no row. It has a name of the first header's, or one with a unit.
    pub fn is_a_header(&mut self, record: &StringRecord) -> bool {
        let first = clean(record.get(0).unwrap_or_default());
        if is_number(first) {
            return false;
        }
        let mut fields: Vec<&str> = record.iter().map(clean).collect();
        if is_comment(record) {
            fields[0] = first.trim_start_matches(['#', '%', '/', ' ']);
            fields.retain(|field| !field.is_empty());
        }
        let names = &self.layout.names;
        let is_the_same =
            fields.len() >= names.len().min(2) && fields.iter().zip(names).all(|(field, name)| field == name);
        let is_a_name = |field: &&str| {
            let Header { name, unit } = Header::parse(field);
            !name.is_empty() && (Header::is_unit(&unit) || names.iter().any(|known| known == field))
        };
        let is_of_a_matrix = self.layout.is_matrix && first == names[0] && !is_comment(record);
        // A comment is taken for a header only if it is as wide as the first, since it may be any sentence.
        let has_its_shape =
            count_numbers(record) == 0 && filled(record) > 1 && (!is_comment(record) || fields.len() == names.len());
        let is_a_header = is_the_same || is_of_a_matrix || (has_its_shape && fields.iter().any(is_a_name));
        if is_a_header {
            self.header = Some(!is_the_same);
        }
        is_a_header
    }

    /// Notes a line of numbers.
    pub fn pass(&mut self, line: usize) {
        let header = self.header.take();
        let before = match self.blocks.last_mut() {
            Some(last) if last.rows.1 + 1 == line => return last.rows.1 = line,
            last => last.map(|last| last.rows.1),
        };
        self.blocks.push(Block {
            begins: before.map_or(self.first_line, |line| line + 1),
            rows: (line, line),
            has_a_header: header.is_some() || before.is_none(),
            has_another_header: header == Some(true) && before.is_some(),
            is_set_apart: header.is_some() || before.is_some_and(|before| line - before > 2),
        });
    }
}

impl Table {
    /// The block of `text` that is `wanted`, from 0; or all of them, if they share their header.
    ///
    /// Lines that do not fit are noted in `ragged`.
    pub(crate) fn from_block(
        file: &str,
        text: &str,
        mark: Option<DecimalMark>,
        wanted: Option<usize>,
    ) -> Result<Self, InputError> {
        let mut table = Self::parse(file, text, 0, mark)?;
        let are_set_apart = table.blocks.iter().any(|block| block.is_set_apart);
        let blocks = if are_set_apart { joined(&table.blocks) } else { table.blocks.clone() };
        let named = blocks.iter().take(MOST_LISTED).enumerate();
        let named: Vec<_> =
            named.map(|(index, Block { rows, .. })| format!("{index} for lines {} to {}", rows.0, rows.1)).collect();
        let choose = format!(
            "Choose one with `--scan N`: {}{}",
            named.join(", "),
            if blocks.len() > MOST_LISTED { ", …" } else { "" }
        );
        match wanted {
            None if blocks.iter().any(|block| block.has_another_header) => {
                Err(table.error(format!("there are {} blocks, whose headers differ", blocks.len()), choose))
            }
            None => {
                let together = || format!("{file}: its {} blocks were read as one scan. {choose}", blocks.len());
                table.warnings.extend(are_set_apart.then(together));
                Ok(table)
            }
            Some(wanted) if wanted >= blocks.len() => Err(table.error(format!("there is no block {wanted}"), choose)),
            Some(wanted) => {
                let headed = blocks[..=wanted].iter().rfind(|block| block.has_a_header).unwrap_or(&blocks[0]);
                // The rows between its header and its own are blanked, so that every line keeps its number.
                let is_kept = |line: usize| line < headed.rows.0 || line >= blocks[wanted].rows.0;
                let lines = (1..).zip(text.lines()).take(blocks[wanted].rows.1).skip(headed.begins - 1);
                let own: Vec<&str> = lines.map(|(line, text)| if is_kept(line) { text } else { "" }).collect();
                Self::parse(file, &own.join("\n"), headed.begins - 1, mark)
            }
        }
    }
}

/// The blocks that are set apart, each with those that follow it after a single blank line.
fn joined(blocks: &[Block]) -> Vec<Block> {
    let join = |run: &[Block]| Block { rows: (run[0].rows.0, run[run.len() - 1].rows.1), ..run[0].clone() };
    blocks.chunk_by(|_, next| !next.is_set_apart).map(join).collect()
}
