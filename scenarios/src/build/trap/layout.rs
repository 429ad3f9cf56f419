//! A surface trap from its polygons.

use super::{Context, Electrodes, Fields, Name};
use crate::config::LayoutSource;
use iontwin_hardware_models::series::extent;
use iontwin_hardware_models::space::{Outline, Ring, RingFault, Space, SurfaceTrap, outlines, windings};
use iontwin_lab::{InputError, quoted};
use iontwin_storage::traps::{Layout, layout_from_json, read_layout};
use std::sync::Arc;

/// Each electrode's name and rings. A polygon with no name and no label is called by its number in the file, from 1.
fn electrodes_of(file: &str, layout: Layout) -> Result<Vec<(String, Vec<Ring>)>, InputError> {
    let mut electrodes: Vec<(String, Vec<Ring>)> = Vec::new();
    for (number, polygon) in (1..).zip(layout.polygons) {
        let within =
            layout.labels.iter().filter(|(text, place)| !text.is_empty() && windings(&polygon.corners, *place) != 0);
        let mut labels = within.map(|(text, _)| text);
        let name = polygon.name.or(labels.next().cloned()).unwrap_or_else(|| number.to_string());
        if let Some(other) = labels.find(|other| **other != name) {
            let cause = format!("it holds the labels {} and {}", quoted(&name), quoted(other));
            return Err(InputError::new(file, cause, "Keep one label in each polygon").at(format!("polygon {number}")));
        }
        match electrodes.iter_mut().find(|(known, _)| *known == name) {
            Some((_, rings)) => rings.push(polygon.corners),
            None => electrodes.push((name, vec![polygon.corners])),
        }
    }
    Ok(electrodes)
}

/// A name, with where its polygon lies if it is only a number.
fn described((name, rings): &(String, Vec<Ring>)) -> String {
    let [(left, right), (front, back)] = [0, 1].map(|axis| extent(rings.iter().flatten().map(|corner| corner[axis])));
    match name.parse::<usize>() {
        Ok(_) => format!("{name} (x {left:.0} to {right:.0}, y {front:.0} to {back:.0})"),
        Err(_) => name.clone(),
    }
}

fn in_words(fault: RingFault, names: &[Name]) -> String {
    let name = |electrode: usize| quoted(&names[electrode].short);
    match fault {
        RingFault::NoArea { electrode, ring } => format!("ring {} of {} has no area", ring + 1, name(electrode)),
        RingFault::CrossesItself { electrode, ring } => {
            format!("ring {} of {} crosses itself", ring + 1, name(electrode))
        }
        RingFault::Overlap { electrode, other, is_whole: true } => {
            format!("{} lies on top of {}", name(electrode), name(other))
        }
        RingFault::Overlap { electrode, other, .. } => format!("{} overlaps {}", name(electrode), name(other)),
    }
}

pub(super) fn read(context: &Context, source: &LayoutSource) -> Result<Electrodes, InputError> {
    const MEND: &str = "Draw each piece of metal once, by its outline. A hole is another ring of the same electrode";
    let (file, layout) = match source {
        LayoutSource::File(path) => {
            let path = context.scenario.path_to(path);
            (path.display().to_string(), read_layout(&path, context.keys.layer, context.keys.cell.as_deref())?)
        }
        LayoutSource::Drawn(table) => {
            let file = format!("{}, `{}.trap.layout`", context.scenario.name(), context.side);
            (file.clone(), layout_from_json(&file, &serde_json::json!(table).to_string())?)
        }
    };
    let electrodes = electrodes_of(&file, layout)?;
    let names: Vec<Name> = electrodes.iter().map(|(name, _)| Name::new(name)).collect();
    let rf = context.rf_among(&names, &electrodes.iter().map(described).collect::<Vec<_>>().join(", "))?;
    let refuse = |fault: RingFault| InputError::new(&file, in_words(fault, &names), MEND);
    let (shapes, overlaps) = outlines(electrodes.into_iter().map(|(_, rings)| rings).collect()).map_err(refuse)?;
    if let Some(&whole) = overlaps.iter().find(|fault| matches!(fault, RingFault::Overlap { is_whole: true, .. })) {
        return Err(refuse(whole));
    }
    let overlapping: Vec<String> = overlaps.iter().map(|&fault| in_words(fault, &names)).collect();
    let warning = (!overlaps.is_empty())
        .then(|| format!("{file}: {}. What two polygons share counts twice", overlapping.join("; ")));

    let others = || (0..names.len()).filter(|index| !rf.contains(index));
    let trap = SurfaceTrap {
        electrodes: others().map(|index| shapes[index].clone()).collect(),
        rf: Outline(rf.iter().flat_map(|&index| shapes[index].0.clone()).collect()),
    };
    let (near, along) = context.hints();
    let space = Space::new(Arc::new(trap), context.axis, near, along).ok_or_else(|| context.no_null())?;
    let rf_names = rf.iter().map(|&index| names[index].short.clone()).collect();
    Ok(Electrodes {
        names: others().map(|index| names[index].clone()).collect(),
        fields: Fields::InSpace { space: Arc::new(space), rf_names, fit: None },
        warnings: Vec::from_iter(warning),
    })
}
