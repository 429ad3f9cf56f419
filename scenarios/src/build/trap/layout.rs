//! A surface trap from its polygons.

use super::naming::{Choices, Piece, extent_in_words, named_pieces};
use super::{Context, Electrodes, Fields, Name};
use crate::config::LayoutSource;
use iontwin_hardware_models::space::{Outline, RingFault, Space, SurfaceTrap, outlines, with_gaps_closed};
use iontwin_lab::{InputError, quoted};
use iontwin_storage::traps::{Layout, LayoutOptions, Nesting, layout_from_json, length_in_um, read_layout};
use std::sync::Arc;

/// In µm: what lies between the RF and its nearest neighbour counts as a gap within this range. More is undrawn ground.
const GAPS: (f64, f64) = (0.25, 32.0);

/// Each electrode's name and its pieces, in the file's order.
fn electrodes_of(pieces: &[Piece]) -> Vec<(&str, Vec<&Piece>)> {
    let mut electrodes: Vec<(&str, Vec<&Piece>)> = Vec::new();
    for piece in pieces {
        let name = piece.polygon.name.as_deref().unwrap_or_default();
        match electrodes.iter_mut().find(|(known, _)| *known == name) {
            Some((_, own)) => own.push(piece),
            None => electrodes.push((name, vec![piece])),
        }
    }
    electrodes
}

/// The region of an electrode, as its format means its `pieces`.
fn region_of(file: &str, name: &str, pieces: &[&Piece], nesting: Nesting) -> Result<Outline, InputError> {
    let rings = || pieces.iter().map(|piece| piece.polygon.corners.clone());
    if nesting == Nesting::Hole {
        let mend = "Draw each piece of metal by its outline. A hole is another ring of the same electrode";
        let found =
            outlines(vec![rings().collect()]).map_err(|fault| InputError::new(file, in_words(fault, name), mend))?;
        return Ok(found.0.into_iter().next().unwrap_or_default());
    }
    let lies_within = |inner: &Piece, outer: &Piece| {
        inner.region.shared_with(&outer.region).is_some()
            && outer.region.covers(&inner.region)
            && !inner.region.covers(&outer.region)
    };
    let is_nested = |inner: &&&Piece| pieces.iter().any(|outer| lies_within(inner, outer));
    if let Some(inner) = pieces.iter().filter(|_| nesting == Nesting::Unclear).find(is_nested) {
        let cause = format!("it lies within another outline of {}, and may be a hole or more metal", quoted(name));
        let mend = "Merge the two in your editor, or export the layout as GDS";
        return Err(InputError::new(file, cause, mend).at(inner.place()));
    }
    Ok(Outline::union_of(rings()))
}

fn in_words(fault: RingFault, name: &str) -> String {
    match fault {
        RingFault::NoArea { ring, .. } => format!("ring {} of {} has no area", ring + 1, quoted(name)),
        RingFault::CrossesItself { ring, .. } => format!("ring {} of {} crosses itself", ring + 1, quoted(name)),
        RingFault::Overlap { .. } => format!("{} overlaps itself", quoted(name)),
    }
}

/// Refuses two electrodes that cover one place, unless both carry the `rf`.
fn check_for_overlaps(file: &str, names: &[Name], regions: &[Outline], rf: &[usize]) -> Result<(), InputError> {
    let pairs = (0..regions.len()).flat_map(|one| (0..one).map(move |other| (one, other)));
    for (one, other) in pairs.filter(|(one, other)| !(rf.contains(one) && rf.contains(other))) {
        if let Some(shared) = regions[one].shared_with(&regions[other]) {
            let cause = format!("{} overlaps {}", quoted(&names[one].short), quoted(&names[other].short));
            let mend = "Cut one out of the other, or give them one name if they are one electrode";
            return Err(InputError::new(file, cause, mend).at(extent_in_words(&shared)));
        }
    }
    Ok(())
}

/// The gap between the RF and the nearest other electrode, if the layout is drawn with one.
fn narrowest_gap(trap: &SurfaceTrap) -> Option<f64> {
    /// They narrow the range down to 0.01 µm.
    const HALVINGS: usize = 12;
    let others = Outline(trap.electrodes.iter().flat_map(|own| own.0.clone()).collect());
    let is_bridged = |gap: f64| trap.rf.grown(gap).shared_with(&others).is_some();
    (!is_bridged(GAPS.0) && is_bridged(GAPS.1)).then_some(())?;
    let halve = |(open, bridged): (f64, f64), _| {
        let middle = (open + bridged) / 2.0;
        if is_bridged(middle) { (open, middle) } else { (middle, bridged) }
    };
    Some((0..HALVINGS).fold(GAPS, halve).0)
}

/// The layout, and what messages call its file.
fn drawing(context: &Context, source: &LayoutSource) -> Result<(String, Layout), InputError> {
    let keys = context.keys;
    match source {
        LayoutSource::File(path) => {
            let path = context.scenario.path_to(path);
            let options = LayoutOptions {
                layer: keys.layer.as_ref().map(ToString::to_string),
                cell: keys.cell.clone(),
                length_unit: keys.length_unit.as_deref().and_then(length_in_um),
            };
            Ok((path.display().to_string(), read_layout(&path, &options)?))
        }
        LayoutSource::Drawn(table) => {
            let file = format!("{}, `{}.trap.layout`", context.scenario.name(), context.side);
            Ok((file.clone(), layout_from_json(&file, &serde_json::json!(table).to_string())?))
        }
    }
}

pub(super) fn read(context: &Context, source: &LayoutSource) -> Result<Electrodes, InputError> {
    let (keys, (file, layout)) = (context.keys, drawing(context, source)?);
    let choices = Choices {
        datatypes: &keys.datatypes,
        label_layers: keys.label_layers.iter().map(ToString::to_string).collect(),
        mentioned: keys.rf.iter().chain(keys.channels.iter().flatten()).map(ToString::to_string).collect(),
    };
    let pieces = named_pieces(&file, &layout, &choices)?;
    let electrodes = electrodes_of(&pieces);
    let names: Vec<Name> = electrodes.iter().map(|(name, _)| Name::new(name)).collect();
    let regions = electrodes.iter().map(|(name, pieces)| region_of(&file, name, pieces, layout.nesting));
    let mut regions = regions.collect::<Result<Vec<Outline>, _>>()?;

    // A name that is only a number is told with where its polygon lies.
    let described = |(name, region): (&Name, &Outline)| match name.short.parse::<usize>() {
        Ok(number) => format!("{number} ({})", extent_in_words(region)),
        Err(_) => name.short.clone(),
    };
    let rf = context.rf_among(&names, &Vec::from_iter(names.iter().zip(&regions).map(described)).join(", "))?;
    check_for_overlaps(&file, &names, &regions, &rf)?;
    if let Some(gap) = keys.layout_gap_um.filter(|&gap| gap > 0.0) {
        regions = with_gaps_closed(&regions, gap);
    }

    let others = || (0..names.len()).filter(|index| !rf.contains(index));
    let mut trap = SurfaceTrap {
        electrodes: others().map(|index| regions[index].clone()).collect(),
        rf: Outline(rf.iter().flat_map(|&index| regions[index].0.clone()).collect()).merged(),
    };
    let mut warnings = layout.warnings;
    warnings.extend(keys.layout_gap_um.is_none().then(|| narrowest_gap(&trap)).flatten().map(|gap| {
        format!(
            "{file}: it is drawn with gaps, of {gap:.1} µm beside the RF. They count as ground, which lowers the frequencies by \
             several percent. Set `trap.layout_gap_um` to the widest, and each electrode is grown to the middle of its gaps"
        )
    }));
    trap.electrodes.extend(rf.iter().map(|&index| regions[index].clone()));
    let (near, along) = context.hints();
    let space = Space::new(Arc::new(trap), context.axis, near, along).ok_or_else(|| context.no_null())?;
    let space = context.along_its_null(space, &mut warnings)?;
    let rf_names = rf.iter().map(|&index| names[index].short.clone()).collect();
    Ok(Electrodes {
        names: others().map(|index| names[index].clone()).chain(rf.iter().map(|&index| names[index].as_rf())).collect(),
        fields: Fields::InSpace { space, rf_names, fit: None },
        warnings,
    })
}
