//! Each channel's circuit.

use crate::config::{Board, Filter, PerChannel, Shape};
use crate::validation::Fault;
use iontwin_hardware_models::{Electronics, Network};
use std::f64::consts::TAU;

pub(crate) fn board(board: Board) -> Electronics {
    if board == Board::Old { Electronics::old_board() } else { Electronics::new_board() }
}

/// The keys that may differ from channel to channel.
fn per_channel_keys(filter: &Filter) -> [(&'static str, Option<&PerChannel>); 9] {
    [
        ("corner_mhz", Some(&filter.corner_mhz)),
        ("resistance_ohm", filter.resistance_ohm.as_ref()),
        ("c1_nf", filter.c1_nf.as_ref()),
        ("inductance_uh", filter.inductance_uh.as_ref()),
        ("c3_nf", filter.c3_nf.as_ref()),
        ("impedance_scale", Some(&filter.impedance_scale)),
        ("output_resistance_ohm", filter.output_resistance_ohm.as_ref()),
        ("current_limit_ma", filter.current_limit_ma.as_ref()),
        ("vacuum_corner_mhz", filter.vacuum_corner_mhz.as_ref()),
    ]
}

/// Refuses a `key` that is a list of this `length`, unless that has a value for each of the `channels`.
pub(super) fn for_each_channel(length: Option<usize>, key: &str, channels: usize) -> Result<(), Fault> {
    length.filter(|&count| count != channels).map_or(Ok(()), |count| {
        let cause = format!("there are {count} values for {channels} channels");
        Err(Fault::new(key, cause, "Give one number, or one for each channel"))
    })
}

/// A `channel`'s in-vacuum RC, if it has one. A measured response is taken to have it within.
pub(super) fn vacuum_corner(filter: &Filter, channel: usize) -> Option<f64> {
    let usual = board(filter.board).vacuum_corner.filter(|_| filter.response.is_none());
    filter.vacuum_corner_mhz.as_ref().map_or(usual, |mhz| Some(TAU * mhz.of(channel)).filter(|&corner| corner > 0.0))
}

/// `side` is `nominal` or `truth`, and says where a fault is to be found.
pub(super) fn electronics(filter: &Filter, side: &str, channels: usize) -> Result<Vec<Electronics>, Fault> {
    for (key, values) in per_channel_keys(filter) {
        for_each_channel(values.and_then(PerChannel::listed), &format!("{side}.filter.{key}"), channels)?;
    }
    (0..channels).map(|channel| of_channel(filter, side, channel)).collect()
}

fn of_channel(filter: &Filter, side: &str, channel: usize) -> Result<Electronics, Fault> {
    let given = |key: &Option<PerChannel>| key.as_ref().map(|values| values.of(channel));
    let preset = board(filter.board);
    let corner = TAU * filter.corner_mhz.of(channel);
    let r = given(&filter.resistance_ohm).unwrap_or(preset.network.resistance());
    // The first order of every kind is an RC.
    let shape = if filter.order == Some(1) { Shape::Rc } else { filter.shape };
    let network = match (shape, given(&filter.c1_nf), given(&filter.inductance_uh), given(&filter.c3_nf)) {
        (Shape::Butterworth, None, None, None) => Network::butterworth(corner, r),
        (Shape::Bessel, None, None, None) => Network::bessel(corner, r),
        (Shape::Rc, None, None, None) => Network::rc(corner, r),
        (Shape::Rc, Some(c), None, None) => Network::Rc { r, c: c / 1e3 },
        (Shape::Butterworth | Shape::Bessel, Some(c1), Some(l), Some(c3)) => {
            Network::Ladder { r, c1: c1 / 1e3, l, c3: c3 / 1e3 }
        }
        _ => {
            return Err(Fault::new(
                format!("{side}.filter.c1_nf"),
                "the components do not make the filter's shape",
                "Give `c1_nf` alone for an RC, and with `inductance_uh` and `c3_nf` for a ladder",
            ));
        }
    };
    Ok(Electronics {
        current_limit: given(&filter.current_limit_ma).map_or(preset.current_limit, |limit| limit / 1e3),
        output_resistance: given(&filter.output_resistance_ohm).unwrap_or(preset.output_resistance),
        filters: filter.filters_per_channel,
        network: network.with_impedance_times(filter.impedance_scale.of(channel)),
        vacuum_corner: vacuum_corner(filter, channel),
    })
}
