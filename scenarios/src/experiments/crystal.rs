//! The verdict on ions that feel each other, and its reason.

use crate::{RunVerdict, number};
use iontwin_twin::{CrystalTrack, ModeTrack, PartingTrack};

/// For ions that did this in the `lab`, which is named in words. If all is well, the reason begins with the `wells`' own.
pub(super) fn verdict(crystal: &CrystalTrack, lab: &str, wells: Option<String>) -> (RunVerdict, String) {
    if let Some(split) = crystal.failed_split() {
        return (RunVerdict::NotParted, not_parted(split, lab));
    } else if crystal.order_changed {
        let order: Vec<String> =
            crystal.final_order.iter().map(|ion| format!("{ion} ({})", crystal.ions[ion - 1])).collect();
        let reason = format!(
            "In the {lab} the ions change their order, first at {} µs, and end as {}. Move more slowly, cancel the stray field across the axis, or raise `nominal.trap.rf_amplitude_v`.",
            number(crystal.first_swap_us),
            order.join(", ")
        );
        return (RunVerdict::Reordered, reason);
    }
    let heating = crystal.total(ModeTrack::heating_quanta);
    let mut reason = wells.unwrap_or_else(|| {
        format!(
            "The waveform passes its check. In the {lab} the motion leaves at most {} quanta in a mode.",
            number(crystal.hottest_mode())
        )
    });
    if heating > 0.0 {
        reason += &format!(" Noise adds {} quanta to all modes together.", number(heating));
    }
    for parting in &crystal.partings {
        reason += &format!(
            " The {} at {} µm goes down to {} MHz",
            parting.kind,
            number(parting.at_um),
            number(parting.softest_mhz)
        );
        reason += &parting.window_v_per_m.map_or(".".into(), |[low, high]| {
            format!(", and the ions part with {} to {} V/m more along the axis.", number(low), number(high))
        });
    }
    (RunVerdict::Ok, reason)
}

fn not_parted(split: &PartingTrack, lab: &str) -> String {
    let [first, second] = split.ions;
    let mend = match split.window_v_per_m {
        Some([low, high]) => {
            format!(
                "They part with {} to {} V/m more along the axis: add that much of the tilt shim.",
                number(low),
                number(high)
            )
        }
        None => "Scan the tilt shim to cancel it.".into(),
    };
    format!(
        "In the {lab} ions {first} and {second} do not part: both end {} {} µm, since a stray field or an electrode's error tilts the double well. {mend}",
        if split.side < Some(0) { "below" } else { "above" },
        number(split.at_um)
    )
}

/// What the user should know of ions that passed, where the design may leave `most_quanta` in a mode.
pub(super) fn warnings(crystal: &CrystalTrack, lab: &str, most_quanta: f64) -> impl Iterator<Item = String> {
    let hot = (crystal.hottest_mode() > most_quanta && crystal.failed_split().is_none()).then(|| {
        format!(
            "In the {lab} a mode is left with {} quanta, which is over `design.max_quanta`.",
            number(crystal.hottest_mode())
        )
    });
    let swapped = crystal.first_swap_us.filter(|_| !crystal.order_changed);
    hot.into_iter().chain(swapped.map(|time| {
        format!("In the {lab} two ions pass each other at {} µs, and end in their order only by chance.", number(time))
    }))
}
