//! The old filter board against the new one, and against their published figures.

use super::{Experiment, Findings, Needs, Reality, RunContext, TrueCurves};
use crate::config::Board;
use crate::metrics::{About, Metric, finite};
use crate::{Details, RunError, RunVerdict};
use iontwin_control::Design;
use iontwin_estimators::series::{largest, linspace};
use iontwin_hardware_models::{Apparatus, Electronics};
use iontwin_twin::{Drive, Dynamics, Motion, Voltages, step_response};
use serde::Serialize;
use std::f64::consts::TAU;

/// One board on the run and in the lab.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BoardStudy {
    /// `old` or `new`.
    pub board: &'static str,
    /// The slope from 20% to 80% of a step from −9 to +9 V.
    pub slew_v_per_us: Option<f64>,
    /// Where the response is 3 dB down.
    pub corner_mhz: f64,
    /// The delay of a slow signal, without the in-vacuum RC.
    pub delay_us: f64,
    /// How much later than the unfiltered plan the ion passes the beam, with flawless electrodes.
    pub ion_delay_us: Option<f64>,
    /// The largest deviation from the planned velocity in the beam, with flawless electrodes.
    pub filter_velocity_max_m_s: f64,
    /// The same with the real electrodes.
    pub velocity_max_m_s: f64,
    /// Times, the step response, and the same with no current limit.
    #[serde(skip)]
    pub step: [Vec<f64>; 3],
    /// Frequencies in MHz, the gain in dB and the phase in degrees.
    #[serde(skip)]
    pub bode: [Vec<f64>; 3],
    /// The motion with the real electrodes.
    #[serde(skip)]
    pub motion: TrueCurves,
}

/// One of our figures beside the published one.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// What it is, with its unit.
    pub figure: &'static str,
    /// The published value.
    pub published: f64,
    /// The twin's.
    pub simulated: Option<f64>,
    /// Why they agree or differ.
    pub note: &'static str,
}

/// Both boards.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FilterStudy {
    /// The old one, then the new.
    pub boards: [BoardStudy; 2],
    /// Against the published figures.
    pub comparisons: Vec<Comparison>,
}

struct Boards {
    old: BoardStudy,
    new: BoardStudy,
}

/// A metric that has a published value.
struct Figure {
    metric: Metric<Boards>,
    label: &'static str,
    published: f64,
    note: &'static str,
}

const CALIBRATED: &str = "No component values survive, so the current limit is calibrated to this figure.";

const FIGURES: &[Figure] = &[
    Figure {
        metric: Metric::new("old_slew_v_per_us", "The old board's slew from 20% to 80% of an 18 V step", |boards| {
            boards.old.slew_v_per_us
        }),
        label: "old board: slew (V/µs)",
        published: 0.7,
        note: CALIBRATED,
    },
    Figure {
        metric: Metric::new("new_slew_v_per_us", "The new board's", |boards| boards.new.slew_v_per_us),
        label: "new board: slew (V/µs)",
        published: 4.0,
        note: CALIBRATED,
    },
    Figure {
        metric: Metric::new("old_corner_mhz", "The old board's −3 dB frequency", |boards| {
            Some(boards.old.corner_mhz)
        }),
        label: "old board: corner (MHz)",
        published: 0.02,
        note: "The assumed 19 Ω ladder and 50 Ω output resistor are chosen to give this.",
    },
    Figure {
        metric: Metric::new("new_delay_us", "The new board's delay", |boards| Some(boards.new.delay_us)),
        label: "new board: delay (µs)",
        published: 1.25,
        note: "A third-order Butterworth at 250 kHz delays by 2/ω. The published figure is rounded.",
    },
    Figure {
        metric: Metric::new("old_ion_delay_us", "How late the ion passes the beam behind the old board", |boards| {
            boards.old.ion_delay_us
        }),
        label: "old board: delay of the ion (µs)",
        published: 14.0,
        note: "Ours is the linear delay. The lab's waveform was steep enough to saturate the op-amp, which adds to it.",
    },
    Figure {
        metric: Metric::new(
            "old_velocity_max_m_s",
            "The largest deviation from the planned velocity in the beam, behind the old board",
            |boards| Some(boards.old.velocity_max_m_s),
        ),
        label: "old board: velocity fluctuation (m/s)",
        published: 1.0,
        note: "The lab's waveform saturated the op-amp, and is not published. Ours is gentler.",
    },
    Figure {
        metric: Metric::new("new_velocity_max_m_s", "The same behind the new", |boards| {
            Some(boards.new.velocity_max_m_s)
        }),
        label: "new board: velocity fluctuation (m/s)",
        published: 0.1,
        note: "This comes from the electrodes' errors, which the scenario sizes to match. The filter adds little.",
    },
];

fn study(board: &'static str, circuit: Electronics, design: &Design, real: &Apparatus) -> Result<BoardStudy, RunError> {
    /// The step spans the AWG's range, in volts either way, and is followed for this many µs.
    const STEP_VOLTS: f64 = 9.0;
    const STEP_DURATION: f64 = 50.0;
    let (limited, linear) = (
        step_response(&circuit, STEP_VOLTS, STEP_DURATION)?,
        step_response(&Electronics { current_limit: f64::INFINITY, ..circuit }, STEP_VOLTS, STEP_DURATION)?,
    );
    let frequencies: Vec<f64> = linspace(-3.0, 0.3, 200).into_iter().map(|decade| 10f64.powf(decade)).collect();
    let response = |mhz: &f64| circuit.board_response(TAU * mhz);
    // A low-pass filter only ever lags.
    let phase = |mhz: &f64| -(-response(mhz).arg()).rem_euclid(TAU).to_degrees();

    let Design { apparatus, request, .. } = design;
    let period = apparatus.awg.sample_period;
    let play = |apparatus: &Apparatus| -> Result<TrueCurves, RunError> {
        let mut apparatus = apparatus.clone();
        apparatus.electronics.fill(circuit);
        apparatus.stages.clear();
        let motion = Motion::follow(
            &apparatus,
            &Voltages::play(&apparatus, design.waveform())?,
            request.starts()[0],
            Dynamics::Adiabatic,
        )?;
        Ok(TrueCurves::new(&motion, &Drive::from_motion(&apparatus.beam, &motion)))
    };
    let (flawless, motion, centre) = (play(apparatus)?, play(real)?, apparatus.beam.centre());
    let deviation = |curves: &TrueCurves| {
        largest(
            curves
                .judged()
                .into_iter()
                .map(|node| curves.velocity_m_s[node] - request.speed_at(curves.position_um[node], period)),
        )
    };
    let plan = TrueCurves {
        time_us: design.waveform().times(),
        position_um: request.wells[0].position.clone(),
        ..TrueCurves::default()
    };
    Ok(BoardStudy {
        board,
        slew_v_per_us: limited.slew,
        corner_mhz: circuit.board_corner() / TAU,
        delay_us: circuit.board_delay(),
        ion_delay_us: flawless.time_at(centre).zip(plan.time_at(centre)).map(|(real, planned)| real - planned),
        filter_velocity_max_m_s: deviation(&flawless),
        velocity_max_m_s: deviation(&motion),
        step: [
            (0..limited.volts.len()).map(|node| node as f64 * limited.spacing).collect(),
            limited.volts,
            linear.volts,
        ],
        bode: [
            frequencies.clone(),
            frequencies.iter().map(|mhz| 20.0 * response(mhz).norm().log10()).collect(),
            frequencies.iter().map(phase).collect(),
        ],
        motion,
    })
}

/// One design, played through each board in turn.
pub(super) struct TwoBoards;

impl Experiment for TwoBoards {
    const ABOUT: &str =
        "Compares the old and the new filter board: steps, frequency responses, and `[design]` through each.";
    const NEEDS: Needs = Needs {
        only_the_twin: Some("a filter comparison swaps the boards, which only the twin can do"),
        ..Needs::PREDICTION
    };
    type Found = Design;

    fn metrics() -> Vec<About> {
        FIGURES.iter().map(|figure| figure.metric.about).collect()
    }

    fn conduct(run: &mut RunContext) -> Result<Design, RunError> {
        run.design()
    }

    fn score(design: Design, _: &mut RunContext, reality: Option<Reality>) -> Result<Findings, RunError> {
        let real = reality.and_then(Reality::transport).map_or(&design.apparatus, |real| &real.apparatus);
        let (old, new) = (
            study("old", crate::build::board(Board::Old), &design, real)?,
            study("new", crate::build::board(Board::New), &design, real)?,
        );
        let boards = Boards { old, new };
        let metrics = finite(FIGURES.iter().map(|figure| (figure.metric.about.name, figure.metric.of(&boards))));
        let compare = |figure: &Figure| Comparison {
            figure: figure.label,
            published: figure.published,
            simulated: figure.metric.of(&boards),
            note: figure.note,
        };
        let comparisons = FIGURES.iter().map(compare).collect();
        let Boards { old, new } = boards;
        let reason = format!(
            "With flawless electrodes, the old board bends the velocity by {:.3} m/s and the new one by {:.3} m/s.",
            old.filter_velocity_max_m_s, new.filter_velocity_max_m_s
        );
        let details = Details::Filters(Box::new(FilterStudy { boards: [old, new], comparisons }));
        Ok(Findings {
            metrics,
            waveform: Some(design.checked.loaded().clone()),
            ..Findings::new(RunVerdict::Ok, reason, details)
        })
    }
}
