//! Which electrode each polygon of a layout belongs to. Where that is ambiguous the layout is refused.

use iontwin_hardware_models::space::{LAYOUT_ROUNDING, Outline, distance_to_an_edge, windings};
use iontwin_lab::{InputError, quoted};
use iontwin_storage::traps::{Label, Layout, Nesting, Polygon};
use std::collections::BTreeSet;

/// gdstk and gdspy cut a polygon of more corners than this into pieces. Each gets its share of the corners, so none has
/// fewer than the second number.
const MOST_UNCUT_CORNERS: usize = 199;
const FEWEST_CUT_CORNERS: usize = 50;
/// A cut crosses a pair of rails, or a frame around them, in no more edges than this.
const MOST_CUTS: usize = 4;

/// What the scenario says of a drawing.
pub(super) struct Choices<'a> {
    pub datatypes: &'a [i16],
    pub label_layers: Vec<String>,
    /// The names that it gives as RF or wires to a channel. A polygon's number among them makes it an electrode.
    pub mentioned: Vec<String>,
}

/// A polygon of metal.
pub(super) struct Piece {
    /// In the file, from 1.
    number: usize,
    pub polygon: Polygon,
    pub region: Outline,
}

impl Piece {
    fn reaches(&self, label: &Label) -> bool {
        self.has_on_an_edge(label) || windings(&self.polygon.corners, label.place) != 0
    }

    fn has_on_an_edge(&self, label: &Label) -> bool {
        distance_to_an_edge(&self.polygon.corners, label.place) < LAYOUT_ROUNDING
    }

    fn begins_at(&self, label: &Label) -> bool {
        distance_to_an_edge(&self.polygon.corners[..1].to_vec(), label.place) < LAYOUT_ROUNDING
    }

    pub fn place(&self) -> String {
        format!("polygon {} ({})", self.number, extent_in_words(&self.region))
    }
}

pub(super) fn extent_in_words(region: &Outline) -> String {
    let [(left, right), (front, back)] = region.bounds();
    format!("x {left:.0} to {right:.0}, y {front:.0} to {back:.0}")
}

/// The pieces of metal, each with its electrode's name. One that has none is called by its number.
pub(super) fn named_pieces(file: &str, layout: &Layout, choices: &Choices) -> Result<Vec<Piece>, InputError> {
    let piece = |(number, polygon): (usize, &Polygon)| Piece {
        number,
        region: Outline::union_of([polygon.corners.clone()]),
        polygon: polygon.clone(),
    };
    let pieces = (1..).zip(&layout.polygons).map(piece).collect();
    let mut namer = Namer { file, pieces: metal(file, pieces, &layout.labels, choices.datatypes)? };
    let labels = namer.labels(layout, &choices.label_layers)?;
    namer.apply(labels)?;
    let has_names = namer.pieces.iter().any(|piece| piece.polygon.name.is_some());
    for Piece { number, polygon, .. } in &mut namer.pieces {
        polygon.name =
            polygon.name.take().or(Some(number.to_string()).filter(|number| choices.mentioned.contains(number)));
    }
    if layout.nesting != Nesting::Hole {
        namer.join(has_names)?;
    }
    for Piece { number, polygon, .. } in &mut namer.pieces {
        polygon.name.get_or_insert_with(|| number.to_string());
    }
    Ok(namer.pieces)
}

/// Leaves out the markers: shapes of another datatype that lie on the metal, as pins do, or frame all of it.
fn metal(file: &str, mut pieces: Vec<Piece>, labels: &[Label], chosen: &[i16]) -> Result<Vec<Piece>, InputError> {
    let datatypes: BTreeSet<i16> = pieces.iter().map(|piece| piece.polygon.datatype).collect();
    let ask = |cause: String| {
        InputError::new(
            file,
            cause,
            format!("List those that are metal in `trap.datatypes`, from {:?}", Vec::from_iter(&datatypes)),
        )
    };
    if let Some(absent) = chosen.iter().find(|datatype| !datatypes.contains(datatype)) {
        return Err(ask(format!("no polygon has the datatype {absent}")));
    } else if !chosen.is_empty() || datatypes.len() == 1 {
        pieces.retain(|piece| chosen.is_empty() || chosen.contains(&piece.polygon.datatype));
        return Ok(pieces);
    }
    let drawn = pieces.iter().filter(|piece| piece.polygon.datatype == 0);
    let drawn = Outline::union_of(drawn.map(|piece| piece.polygon.corners.clone()));
    let mut kept = Vec::new();
    for piece in pieces {
        let is_named = || piece.polygon.name.is_some() || labels.iter().any(|label| piece.reaches(label));
        if piece.polygon.datatype == 0 || (piece.region.shared_with(&drawn).is_none() && is_named()) {
            kept.push(piece);
        } else if drawn.0.is_empty() || !(drawn.covers(&piece.region) || piece.region.covers(&drawn)) {
            return Err(ask(format!("it has the datatype {}, and may be metal or a marker", piece.polygon.datatype))
                .at(piece.place()));
        }
    }
    Ok(kept)
}

struct Namer<'a> {
    file: &'a str,
    pieces: Vec<Piece>,
}

impl Namer<'_> {
    fn name(&self, index: usize) -> Option<&str> {
        self.pieces[index].polygon.name.as_deref()
    }

    /// The texts that name electrodes.
    fn labels<'b>(&self, layout: &'b Layout, chosen: &[String]) -> Result<Vec<&'b Label>, InputError> {
        let mut labels =
            Vec::from_iter(layout.labels.iter().filter(|label| self.pieces.iter().any(|piece| piece.reaches(label))));
        let layers: BTreeSet<&str> = labels.iter().map(|label| &label.layer[..]).collect();
        let has_own_names =
            layers.contains(&layout.layer[..]) || (0..self.pieces.len()).any(|index| self.name(index).is_some());
        if !chosen.is_empty() {
            labels.retain(|label| chosen.iter().any(|layer| layer.eq_ignore_ascii_case(&label.layer)));
        } else if has_own_names {
            labels.retain(|label| label.layer == layout.layer);
        } else if layers.len() > 1 {
            let cause = format!("its polygons have texts from the layers [{}]", Vec::from_iter(layers).join(", "));
            return Err(InputError::new(
                self.file,
                cause,
                "List those that name the electrodes in `trap.label_layers`",
            ));
        }
        Ok(labels)
    }

    fn give(&mut self, index: usize, name: &str) -> Result<(), InputError> {
        let piece = &mut self.pieces[index];
        match piece.polygon.name.get_or_insert_with(|| name.into()).clone() {
            known if known == name => Ok(()),
            known => {
                let cause = format!("it is called both {} and {}", quoted(&known), quoted(name));
                Err(InputError::new(self.file, cause, "Keep one name on each piece of metal").at(piece.place()))
            }
        }
    }

    fn those(&self, is_wanted: impl Fn(&Piece) -> bool) -> Vec<usize> {
        (0..self.pieces.len()).filter(|&index| is_wanted(&self.pieces[index])).collect()
    }

    /// A text names each polygon that it lies within. One on an edge names the only polygon there that is still unnamed.
    fn apply(&mut self, labels: Vec<&Label>) -> Result<(), InputError> {
        // NIST's `electrode` puts each text on its polygon's first corner.
        let is_on_first_corners = labels.iter().all(|label| self.those(|piece| piece.begins_at(label)).len() == 1);
        let mut on_edges = Vec::new();
        for label in labels {
            let holders = self.those(|piece| match is_on_first_corners {
                true => piece.begins_at(label),
                false => piece.reaches(label) && !piece.has_on_an_edge(label),
            });
            holders.iter().try_for_each(|&index| self.give(index, &label.text))?;
            on_edges.extend(holders.is_empty().then(|| (label, self.those(|piece| piece.reaches(label)))));
        }
        while !on_edges.is_empty() {
            // Which polygon a text is for, if that is clear by now.
            let owner = |(label, touched): &(&Label, Vec<usize>)| {
                let unnamed = Vec::from_iter(touched.iter().copied().filter(|&index| self.name(index).is_none()));
                let namesake = touched.iter().copied().find(|&index| self.name(index) == Some(&label.text));
                let is_one_piece = unnamed.array_windows().all(|&[one, next]| self.are_one_piece(one, next));
                namesake.or(unnamed.first().copied().filter(|_| is_one_piece))
            };
            let clear = on_edges.iter().enumerate().find_map(|(place, entry)| Some((place, owner(entry)?)));
            let Some((place, index)) = clear else {
                let (Label { text, place: [x, y], .. }, touched) = &on_edges[0];
                let places = Vec::from_iter(touched.iter().map(|&index| self.pieces[index].place())).join(" and ");
                let cause = format!(
                    "the text {} lies on the edge of {places}, and it is not clear what it names",
                    quoted(text)
                );
                return Err(
                    InputError::new(self.file, cause, "Move it inside its electrode").at(format!("({x}, {y}) µm"))
                );
            };
            self.give(index, &on_edges.swap_remove(place).0.text)?;
        }
        Ok(())
    }

    /// Whether two polygons overlap, or are what a writer has cut one large polygon into.
    fn are_one_piece(&self, one: usize, other: usize) -> bool {
        let (one, other) = (&self.pieces[one], &self.pieces[other]);
        let is_cut = || {
            // A cut runs along x or y, and leaves the same edge in both.
            let edges = |piece: &Piece| {
                let corners = &piece.polygon.corners;
                let all = corners.iter().copied().zip(corners.iter().copied().cycle().skip(1));
                Vec::from_iter(all.filter(|(from, to)| (from[0] == to[0]) != (from[1] == to[1])))
            };
            let theirs = edges(other);
            let shared = edges(one)
                .into_iter()
                .filter(|&(from, to)| theirs.contains(&(to, from)) || theirs.contains(&(from, to)));
            (1..=MOST_CUTS).contains(&shared.count())
        };
        let corners = [one, other].map(|piece| piece.polygon.corners.len());
        let may_be_cut = corners[0] + corners[1] > MOST_UNCUT_CORNERS
            && corners.iter().all(|count| (FEWEST_CUT_CORNERS..=MOST_UNCUT_CORNERS + 1).contains(count));
        one.region.shared_with(&other.region).is_some() || (may_be_cut && is_cut())
    }

    /// Gives the polygons that have no name that of the metal which they are part of.
    fn join(&mut self, has_names: bool) -> Result<(), InputError> {
        for group in self.groups(|one, other| self.are_one_piece(one, other)) {
            self.share_a_name(&group)?;
        }
        let all = 0..self.pieces.len();
        let touch = |one: usize, other: usize| self.pieces[one].region.touches(&self.pieces[other].region);
        let unnamed = self.those(|piece| piece.polygon.name.is_none());
        let joined_to_a_name =
            unnamed.iter().find(|&&one| all.clone().any(|other| self.name(other).is_some() && touch(one, other)));
        if let Some(&loose) = joined_to_a_name.filter(|_| has_names) {
            // Metal that touches is connected, unless the layout is drawn with no gaps at all.
            let differ = |one: usize, other: usize| self.name(one).zip(self.name(other)).is_some_and(|(a, b)| a != b);
            if all.clone().any(|one| (0..one).any(|other| differ(one, other) && touch(one, other))) {
                let cause = "it has no name, and may be part of a neighbour or an electrode of its own";
                let mend = "Put a text in it: its neighbour's name, a new one, or GND";
                return Err(InputError::new(self.file, cause, mend).at(self.pieces[loose].place()));
            }
            for group in self.groups(touch) {
                self.share_a_name(&group)?;
            }
        }
        // What is still unnamed takes the number of its first polygon.
        for group in self.groups(|one, other| self.are_one_piece(one, other)) {
            let name = self.pieces[group[0]].number.to_string();
            group.iter().try_for_each(|&index| self.give(index, &name))?;
        }
        Ok(())
    }

    /// Each set of unnamed polygons that `are_linked`, followed by the named ones that it is linked to.
    fn groups(&self, are_linked: impl Fn(usize, usize) -> bool) -> Vec<Vec<usize>> {
        let mut groups: Vec<Vec<usize>> = Vec::new();
        for first in self.those(|piece| piece.polygon.name.is_none()) {
            if groups.iter().any(|group| group.contains(&first)) {
                continue;
            }
            let (mut group, mut done) = (vec![first], 0);
            while let Some(&member) = group.get(done) {
                iontwin_lab::checkpoint();
                let is_new =
                    |other: &usize| self.name(member).is_none() && !group.contains(other) && are_linked(member, *other);
                let linked = Vec::from_iter((0..self.pieces.len()).filter(is_new));
                group.extend(linked);
                done += 1;
            }
            groups.push(group);
        }
        groups
    }

    /// Gives a `group` the name that any of it has. Two names are a short circuit.
    fn share_a_name(&mut self, group: &[usize]) -> Result<(), InputError> {
        let names: BTreeSet<String> = group.iter().filter_map(|&index| self.name(index)).map(String::from).collect();
        names.iter().try_for_each(|name| group.iter().try_for_each(|&index| self.give(index, name)))
    }
}
