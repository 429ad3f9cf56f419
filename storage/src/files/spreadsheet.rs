//! An Excel workbook as the text that its sheet would be saved as. Its rows are then that text's lines.

use calamine::{DataRef, Reader, Xlsx};
use iontwin_lab::{InputError, quoted};
use std::io::Cursor;

/// Excel's own limits. A damaged file could otherwise ask for any amount of room.
const MOST_ROWS: u32 = 1 << 20;
const MOST_COLUMNS: u32 = 1 << 14;
/// With the empty ones between those that are filled.
const MOST_CELLS: usize = 1 << 26;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

fn cell_as_text(value: &DataRef) -> String {
    match value {
        // With an exponent a point cannot be taken for a mark between thousands.
        DataRef::Float(number) if number.fract() != 0.0 => format!("{number:e}"),
        DataRef::Float(number) => number.to_string(),
        DataRef::Int(number) => number.to_string(),
        DataRef::Bool(flag) => u8::from(*flag).to_string(),
        DataRef::Error(error) => error.to_string(),
        DataRef::DateTime(_) | DataRef::DateTimeIso(_) | DataRef::DurationIso(_) => "a date".into(),
        DataRef::String(text) => as_a_field(text),
        DataRef::SharedString(text) => as_a_field(text),
        DataRef::Empty => String::new(),
    }
}

fn as_a_field(text: &str) -> String {
    let text = text.replace(['\n', '\r'], " ");
    if text.contains([',', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

/// A line for each row, from the first column that has anything in it.
fn sheet_as_text(workbook: &mut Workbook, sheet: &str) -> Result<String, String> {
    let (mut reader, mut cells) =
        (workbook.worksheet_cells_reader(sheet).map_err(|error| error.to_string())?, Vec::new());
    while let Some(cell) = reader.next_cell().map_err(|error| error.to_string())? {
        cells.extend(Some((cell.get_position(), cell_as_text(cell.get_value()))).filter(|(_, text)| !text.is_empty()));
    }
    cells.sort_by_key(|(place, _)| *place);
    let columns = || cells.iter().map(|((_, column), _)| *column);
    let (Some(first), Some(last), Some(&((last_row, _), _))) = (columns().min(), columns().max(), cells.last()) else {
        return Ok(String::new());
    };
    let width = (last - first) as usize + 1;
    let rows = Vec::from_iter(cells.chunk_by(|a, b| a.0.0 == b.0.0));
    if last_row >= MOST_ROWS || last >= MOST_COLUMNS || rows.len() * width > MOST_CELLS {
        return Err(format!("the sheet {} is too large", quoted(sheet)));
    }
    let mut lines = vec![String::new(); last_row as usize + 1];
    for row in rows {
        let mut fields = vec![""; width];
        row.iter().for_each(|((_, column), text)| fields[(column - first) as usize] = text);
        lines[row[0].0.0 as usize] = fields.join(",");
    }
    Ok(lines.join("\n") + "\n")
}

/// The one sheet of an .xlsx file that has anything in it, as CSV.
pub(super) fn as_csv(file: &str, bytes: &[u8]) -> Result<String, InputError> {
    let damaged = |cause: String| {
        InputError::new(
            file,
            format!("this is not a whole .xlsx workbook: {cause}"),
            "Save it again as .xlsx or as CSV",
        )
    };
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(|error| damaged(error.to_string()))?;
    let is_a_table = |sheet: &&calamine::Sheet| sheet.typ == calamine::SheetType::WorkSheet;
    let names = Vec::from_iter(workbook.sheets_metadata().iter().filter(is_a_table).map(|sheet| sheet.name.clone()));
    let mut filled = Vec::new();
    for name in names {
        let text = sheet_as_text(&mut workbook, &name).map_err(damaged)?;
        filled.extend((!text.is_empty()).then(|| (quoted(&name), text)));
    }
    if filled.len() > 1 {
        let cause = format!("it has the sheets {}", Vec::from_iter(filled.iter().map(|sheet| &sheet.0[..])).join(", "));
        return Err(InputError::new(file, cause, "Save the one that you mean as a file of its own"));
    }
    Ok(filled.pop().map(|(_, text)| text).unwrap_or_default())
}
